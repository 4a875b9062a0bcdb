"""Answers for a reader who asks with `?language=`: in it, with the site's units and names.

Only words change. Keys, ids and numbers are the same for every client, and stay in SI.
"""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args

from fastapi import Depends, Query, Request
from msgspec import Struct
from msgspec.structs import replace

from dispatch.evaluation.limits import violation_words
from dispatch.language import Language, Reader, reading, translated
from dispatch.plan import Plan, Violation
from dispatch.site.schema import Site, per_site
from services.api.views import BandLevel
from services.explain.words import retold
from services.runtime.fleet import Fleet

T = TypeVar("T")

Asked = Annotated[
    Language | None,
    Query(description="Words come in this language, with the site's units and display names."),
]
# The fields that hold stored words. An operator's `note` is never among them.
_WORDS = {"message", "cause", "reason", "refusal", "violations", "broken", "changes"}
_REMEMBERED = 2048


class Audience(NamedTuple):
    site: Site
    reader: Reader

    def told(self, value: T) -> T:
        """A value that holds words in English, with those words for this reader."""
        if self.reader.is_default:
            return value
        with reading(self.reader):
            return cast("T", self._told(value, isinstance(value, str)))

    def made(self, make: Callable[..., T], *arguments: Any) -> T:
        """What is worded anew for each request. `make` must store nothing."""
        with reading(self.reader):
            return make(*arguments)

    def _told(self, value: Any, is_words: bool) -> Any:
        if isinstance(value, str):
            return _reteller(self.site)(value, self.reader.language) if is_words else value
        if isinstance(value, Violation):
            return replace(value, message=violation_words(value))
        if isinstance(value, Struct):
            fields = value.__struct_fields__
            told = {f: self._told(getattr(value, f), f in _WORDS) for f in fields}
            if isinstance(value, Plan):  # a note is one message, which may be several sentences
                told["notes"] = [translated(each) for each in value.notes]
            elif isinstance(value, BandLevel):
                told["name"] = translated(value.name)
            return replace(value, **told)
        if isinstance(value, dict):
            return {key: self._told(each, False) for key, each in value.items()}
        if isinstance(value, list) and value and isinstance(value[0], str | Struct):
            return [self._told(each, is_words) for each in value]
        return value


@per_site
def _reteller(site: Site) -> Callable[[str, Language], str]:
    """A console asks for the same alarms and audit entries every few seconds."""
    known = weakref.proxy(site)
    return lru_cache(_REMEMBERED)(lambda text, _language: retold(text, known))


def audience_of(site: Site, language: Language | None) -> Audience:
    return Audience(site, site.reader(language) if language else Reader())


def audience(fleet: Fleet) -> Any:
    """A dependency that follows `known_site`."""

    async def asked(id: str, language: Asked = None) -> Audience:
        return audience_of(fleet.sites[id], language)

    return Depends(asked)


def refusal_words(fleet: Fleet, request: Request, detail: str) -> str:
    site = fleet.sites.get(request.path_params.get("id", ""))
    language = request.query_params.get("language")
    if site is None or language not in get_args(Language):
        return detail
    return audience_of(site, cast("Language", language)).told(detail)

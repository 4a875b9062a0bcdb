"""Whom the text is for: a language, a system of units, a clock, and the names of assets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, tzinfo
from types import MappingProxyType
from typing import Literal, NamedTuple

Language = Literal["en", "es", "pt"]
Units = Literal["si", "us"]

LOCALES: dict[Language, str] = {"en": "en", "es": "es", "pt": "pt_BR"}


class Reader(NamedTuple):
    language: Language = "en"
    units: Units = "si"
    zone: tzinfo = UTC
    names: Mapping[str, str] = MappingProxyType({})

    @property
    def locale(self) -> str:
        return LOCALES[self.language]

    @property
    def tag(self) -> str:
        """The language as HTML and HTTP name it."""
        return self.locale.replace("_", "-")

    @property
    def is_default(self) -> bool:
        """Whether it reads text just as it is stored."""
        return (self.language, self.units) == ("en", "si") and not self.names


_DEFAULT = Reader()
_current = ContextVar("reader", default=_DEFAULT)


def reader() -> Reader:
    return _current.get()


@contextmanager
def reading(who: Reader = _DEFAULT) -> Iterator[None]:
    """Inside it, text is made for this reader. With none, it is made as it is stored."""
    token = _current.set(who)
    try:
        yield
    finally:
        _current.reset(token)

"""How large a site may be. This is checked first, before any time is spent on it."""

from collections.abc import Iterator
from typing import Any

from dispatch.site.mistakes import Mistake
from dispatch.site.schema import ASSET_SECTIONS

MAX_ASSETS = 10_000
MAX_TAGS = 50_000
MAX_NAME = 200


def mistakes(data: dict[str, Any]) -> Iterator[Mistake]:
    sections = {key: names for key, names in data.items() if isinstance(names, dict | list)}
    if (count := sum(len(sections.get(key, ())) for key in ASSET_SECTIONS)) > MAX_ASSETS:
        yield Mistake((), f"has {count:,} assets, more than the limit of {MAX_ASSETS:,}")
    if (count := len(sections.get("tags", ()))) > MAX_TAGS:
        yield Mistake(("tags",), f"there are {count:,}, more than the limit of {MAX_TAGS:,}")
    for key, names in sections.items():
        for name in names:
            if isinstance(name, str) and len(name) > MAX_NAME:
                yield Mistake((key, name), f"a name may have {MAX_NAME} letters at most")

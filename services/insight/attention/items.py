"""One thing that needs an operator."""

from typing import Literal

from msgspec import Struct

from services.words import sentence

Severity = Literal["alarm", "warning", "note"]
# More items of one kind than this are told together.
MOST_ALIKE = 3


class Item(Struct, frozen=True):
    severity: Severity
    kind: str
    asset: str
    message: str


def item(severity: Severity, kind: str, asset: str, words: str) -> Item:
    return Item(severity, kind, asset, sentence(words))

"""Messages, from the gettext catalogues beside this file.

A message names its values as `str.format` does: `_("{share:.0%} more", share=0.2)`. A number or a
date with a format is written as the reader writes it.
"""

from collections.abc import Mapping
from datetime import date
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from string import Formatter
from typing import Any

from dispatch.language import formats
from dispatch.language.readers import reader

CATALOGUES = Path(__file__).with_name("catalogues")
_PYTHON_DOMAINS = ("stored", "events", "explain", "reports")


def _(message: str, /, **values: Any) -> str:
    """The message for the reader. Without `values`, it keeps its places for them."""
    text = _translations(reader().locale).get(message, (message,))[0]
    return filled(text, values) if values else text


def ngettext(one: str, other: str, count: float, /, **values: Any) -> str:
    """The form of a message that suits `count`, which is also one of its values."""
    forms = _translations(reader().locale).get(one, (one, other))
    return filled(forms[0 if count == 1 else -1], {"count": count} | values)


def N_(message: str) -> str:  # noqa: N802
    """Marks a constant for the catalogues. `_` translates it where it is shown."""
    return message


def english(message: str, /, **values: Any) -> str:
    """A message to be stored. It is in English for every reader, and `translated` reads it."""
    return message.format(**values)


def clauses(*parts: str) -> str:
    """Stored messages as one text. Empty ones are left out."""
    return "; ".join(filter(None, parts))


def disclaimer() -> str:
    """What each translated page says of itself. In English, nothing."""
    if reader().language == "en":
        return ""
    return _("This translation is machine-made and has not been reviewed.")


def filled(text: str, values: Mapping[str, Any]) -> str:
    return _LocalFormatter().vformat(text, (), values)


def catalogue_path(domain: str, locale: str) -> Path:
    return CATALOGUES / locale / f"{domain}.po"


@cache
def catalogue(domain: str, locale: str) -> Mapping[str, tuple[str, ...]]:
    """The translated forms of each message, by its first English form. English has none."""
    if locale == "en":
        return {}
    from babel.messages.pofile import read_po  # slow, and English does without it

    with catalogue_path(domain, locale).open("rb") as file:
        found = [(_forms(m.id)[0], _forms(m.string or "")) for m in read_po(file) if not m.fuzzy]
    return {message: forms for message, forms in found if message and all(forms)}


def _forms(text: str | tuple[str, ...] | list[str]) -> tuple[str, ...]:
    return (text,) if isinstance(text, str) else tuple(text)


@cache
def _translations(locale: str) -> Mapping[str, tuple[str, ...]]:
    return {
        m: forms for domain in _PYTHON_DOMAINS for m, forms in catalogue(domain, locale).items()
    }


class _LocalFormatter(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, date) and format_spec:
            return formats.dated(value, format_spec)
        if isinstance(value, Integral | Real):
            return formats.with_marks(format(value, format_spec))
        # A stored number is text already, and was written to its format when it was stored.
        return str(value)

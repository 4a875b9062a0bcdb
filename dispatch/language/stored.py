"""The reader's version of text that was stored in English, such as a plan's notes.

The text is matched against the messages of the domain `stored`, and the values that it gives up are
read in the same way. So plans of any age are translated, and their form stays as it is. Text that
matches no message, such as an operator's own words, is left alone.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from string import Formatter

from dispatch.language import formats
from dispatch.language.messages import _, catalogue
from dispatch.language.readers import LOCALES, reader

# What a place holds is known by its name. Any other holds a number, a quantity, a time or a clause.
_ASSETS = {"asset", "assets", "tank", "pump", "zone", "node", "plant", "source", "reservoir"}
_VERBATIM = {"text", "file"}

_NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})( ?%| \S+)?")
_TIMES = ("%d %b %H:%M", "%d %b %Y %H:%M", "%d %b %Y", "%Y-%m-%d %H:%M", "%Y-%m-%d")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
# Matching takes more than linear time, and no message is this long.
_LONGEST = 2000


def translated(text: str) -> str:
    """Clauses that are joined by semicolons are translated one by one."""
    if reader().is_default or len(text) > _LONGEST:
        return text
    return "; ".join(_clauses(text.split("; ")))


def _clauses(parts: list[str]) -> Iterator[str]:
    """A message may have semicolons of its own, so the longest run of parts is tried first."""
    while parts:
        runs = ((n, _matched("; ".join(parts[:n]))) for n in range(len(parts), 0, -1))
        count, words = next((run for run in runs if run[1] is not None), (1, parts[0]))
        yield words or ""
        parts = parts[count:]


def _matched(text: str) -> str | None:
    for message, longest_literal in _messages():
        if longest_literal in text and (match := _pattern(message).fullmatch(text)):
            return _(message, **{key: _value(key, each) for key, each in match.groupdict().items()})
    return None


@cache
def _messages() -> list[tuple[str, str]]:
    """Each with its longest fixed part. Those with the most fixed text come first."""
    fixed = {
        m: [part[0] for part in Formatter().parse(m)] for m in catalogue("stored", LOCALES["pt"])
    }
    in_order = sorted(fixed, key=lambda message: -len("".join(fixed[message])))
    return [(message, max(fixed[message], key=len)) for message in in_order]


@cache
def _pattern(message: str) -> re.Pattern[str]:
    parts, seen = [], set()
    for literal, key, spec, _conversion in Formatter().parse(message):
        parts.append(re.escape(literal))
        if key in seen:
            parts.append(f"(?P={key})")
        elif key:
            parts.append(f"(?P<{key}>{_place(message, key, spec or '')})")
            seen.add(key)
    return re.compile("".join(parts))


def _place(message: str, key: str, spec: str) -> str:
    if spec.startswith("%"):
        return re.sub("%[aAbB]", "[A-Z][a-z]+", re.sub("%[dmYHM]", "[0-9]+", spec))
    if spec or key == "count":
        return f"{_NUMBER}%?"
    # Only a sentence holds several clauses in one place. A time in brackets is of the whole clause.
    return ".+?" if message.endswith(".") else r"(?:(?! \(\w{3} \d\d:\d\d\)$)[^;])+?"


def _value(key: str, text: str) -> str:
    if key in _VERBATIM:
        return text
    if key in _ASSETS:
        return _names(text)
    if quantity := _QUANTITY.fullmatch(text):
        return _matched(text) or _quantity(quantity[1], quantity[2] or "", key)
    if key == "items":
        return ", ".join(_matched(each) or _names(each) for each in text.split(", "))
    return _time(text) or translated(text)


def _names(text: str) -> str:
    if text in reader().names:
        return formats.name(text)
    return formats.names(text.split(", "))


def _quantity(digits: str, symbol: str, key: str) -> str:
    kind = formats.SI_SYMBOLS.get(symbol.strip())
    if kind is None or reader().units == "si":
        return formats.with_marks(digits) + symbol
    value = float(digits.replace(",", "")) * formats.si_unit(kind).size
    return formats.measure(value, "pressure" if key == "pressure" else kind)


def _time(text: str) -> str | None:
    """With no year, a date does not tell its day of the week, so that is read apart."""
    weekday, _space, rest = text.partition(" ")
    if weekday in _WEEKDAYS:
        day = formats.dated(_MONDAY + timedelta(_WEEKDAYS.index(weekday)), "%a")
        return f"{day} {_time(rest) or rest}"
    for spec in _TIMES:
        with suppress(ValueError):
            year = "" if "%Y" in spec else "2024 "  # a leap year, which has every date
            when = datetime.strptime(year + text, (year and "%Y ") + spec).replace(tzinfo=UTC)
            return formats.dated(when, spec.replace("%d ", "%d " if text[0] == "0" else "%-d "))
    return None

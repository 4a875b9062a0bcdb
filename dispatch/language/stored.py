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
from dispatch.language.messages import N_, _, catalogue, filled
from dispatch.language.readers import LOCALES, reader

# What a place holds is known by its name. Any other holds a number, a quantity, a time or a clause.
_ASSETS = {"asset", "assets", "tank", "pump", "zone", "node", "plant", "source", "reservoir"}
_QUANTITIES = {"amount", "level", "pressure", "volume", "flow"}
_MESSAGES = {"what", "why", "kind", "quantity"}  # each holds another message, and nothing else
_VERBATIM = {"text", "file", "id", "error_type"}

# Stored values that messages quote: kinds of asset, quantities, modes and statuses.
QUOTED = (
    *(N_("pump"), N_("valve"), N_("main"), N_("plant"), N_("source"), N_("tank"), N_("link")),
    *(N_("level"), N_("status"), N_("flow"), N_("pressure"), N_("power"), N_("fault")),
    *(N_("capacity"), N_("inflow"), N_("reading"), N_("reserve"), N_("top"), N_("normal")),
    *(N_("advisory"), N_("approve-first"), N_("automatic")),
    *(N_("verified"), N_("relaxed"), N_("fallback")),
)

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
            values = {key: _value(key, each) for key, each in match.groupdict().items()}
            if None not in values.values():
                return filled(_catalogue(reader().locale).get(message, [message])[0], values)
    return None


@cache
def _catalogue(locale: str) -> dict[str, tuple[str, ...]]:
    return {**catalogue("events", locale), **catalogue("stored", locale)}


@cache
def _literals() -> dict[str, list[str]]:
    """The fixed parts of each message. Any language's catalogue has them all."""
    messages = _catalogue(LOCALES["pt"])
    return {message: [part[0] for part in Formatter().parse(message)] for message in messages}


@cache
def _messages() -> list[tuple[str, str]]:
    """Each with its longest fixed part. One that holds another must be tried before it."""
    fixed = _literals()
    in_order = sorted(fixed, key=lambda m: (len(fixed[m][0]), len("".join(fixed[m]))), reverse=True)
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
    if key in _QUANTITIES:
        return rf"{_NUMBER} [^\s,;]+"
    if key in _ASSETS:
        return r"(?:(?!; |: | \(\w{3} \d\d:\d\d\)).)+?"
    if key == "why":  # it follows a name, which may have spaces
        beginnings = (re.escape(fixed[0]) for fixed in _literals().values() if fixed[0])
        return f"(?={'|'.join(beginnings)})[^;]+"
    # Only a whole sentence holds several clauses in one place.
    return ".+?" if message.endswith(".") else "[^;]+?"


def _value(key: str, text: str) -> str | None:
    if key in _VERBATIM:
        return text
    if key in _ASSETS:
        return _names(text)
    if key in _MESSAGES:
        return _matched(text)
    if key == "items":
        return _items(text)
    if quantity := _QUANTITY.fullmatch(text):
        return _matched(text) or _quantity(quantity[1], quantity[2] or "", key)
    return _time(text) or translated(text)


def _items(text: str) -> str:
    """A list of names or of phrases."""
    if more := re.fullmatch(r"(.+) and (\d+) more", text):
        return _("{items} and {count} more", items=_items(more[1]), count=more[2])
    parts = re.split("(, | and )", text)
    parts[::2] = [_item(each) for each in parts[::2]]
    parts[1::2] = [formats.listed(["", ""]) if "and" in each else each for each in parts[1::2]]
    return "".join(parts)


def _item(text: str) -> str:
    kind, _space, asset = text.partition(" ")
    if " " in text and (known := _matched(text)):
        return known
    return f"{_(kind)} {formats.name(asset)}" if kind in QUOTED and asset else formats.name(text)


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
        return f"{day} {_time(rest) or translated(rest)}"
    for spec in _TIMES:
        with suppress(ValueError):
            year = "" if "%Y" in spec else "2024 "  # a leap year, which has every date
            when = datetime.strptime(year + text, (year and "%Y ") + spec).replace(tzinfo=UTC)
            return formats.dated(when, spec if text[0] == "0" else re.sub("^%d", "%-d", spec))
    return None

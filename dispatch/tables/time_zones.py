"""Time zones as tables state them."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dispatch.tables.headings import words
from dispatch.tables.table import Column, RawTable
from dispatch.units import HOUR

# Winter and summer names, the hours by which winter is ahead of UTC, and a place that keeps them.
_SEASONS = [
    ("CET", "CEST", 1, "Europe/Brussels"),
    ("MEZ", "MESZ", 1, "Europe/Berlin"),
    ("EET", "EEST", 2, "Europe/Athens"),
    ("WET", "WEST", 0, "Europe/Lisbon"),
    ("GMT", "BST", 0, "Europe/London"),
    ("EST", "EDT", -5, "America/New_York"),
    ("CST", "CDT", -6, "America/Chicago"),
    ("MST", "MDT", -7, "America/Denver"),
    ("PST", "PDT", -8, "America/Los_Angeles"),
]
# "Prevailing time" is the American name for a clock that changes with the seasons.
_PREVAILING = {f"{winter[0]}PT": place for winter, _, _, place in _SEASONS if "America" in place}
_FIXED = {"Z": 0, "UTC": 0, "BRT": -3, "JST": 9, "AEST": 10, "AEDT": 11}
_HOURS = _FIXED | {winter: hours for winter, _, hours, _ in _SEASONS}
_HOURS |= {summer: hours + 1 for _, summer, hours, _ in _SEASONS}
_OFFSET = re.compile(r"([-+−]) ?(\d\d?)(?::?([0-5]\d))?")
_STATED_OFFSET = re.compile(rf"(?:UTC|GMT) ?{_OFFSET.pattern}", re.IGNORECASE)
_PLACE = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][\w+-]+){1,2}")
_ABOUT_ZONE = re.compile(
    r"time ?zone|zeitzone|\btimes? (?:are|in)\b|(?:in |\()UTC|(?:standard|prevailing) time"
    r"|(?:zona|huso|fuso) hor[aá]ri",
    re.IGNORECASE,
)


@lru_cache(maxsize=64)
def offset_seconds(zone: str) -> float:
    """How far `+01:00` or `CEST` is ahead of UTC. Raises ValueError with the cause."""
    if (match := _OFFSET.search(zone)) and int(match[2]) <= 14:
        return (1 if match[1] == "+" else -1) * (int(match[2]) * HOUR + int(match[3] or 0) * 60)
    if zone.upper() not in _HOURS:
        raise ValueError(f"{zone!r} is not a known time zone; write an offset such as +01:00")
    return _HOURS[zone.upper()] * HOUR


def is_offset(cell: str) -> bool:
    """Whether a cell is `+01:00`, `UTC-3` or `CEST`, and not the name of a district."""
    return cell.upper() in _HOURS or bool(re.fullmatch(r"(UTC|GMT)[-+].+|[-+]\d\d:?\d\d", cell))


def table_zone(table: RawTable, times: list[Column], default: tzinfo) -> tzinfo:
    """The zone of a table's clock: the one it states, else the user's, else the default."""
    chosen = table.options.timezone
    texts = [f"{column.heading} {column.unit}" for column in times]
    for text in texts + [title for title in table.titles if _ABOUT_ZONE.search(title)]:
        try:
            if zone := _stated(text, chosen):
                return zone
        except ValueError as error:
            raise table.error(str(error)) from None
        if not chosen and (unknown := re.search(r"[(\[]([A-Z]{2,4}T)[)\]]", text)):
            raise table.error(f"{unknown[1]!r} is not a known time zone; {table.options.ask_zone}")
    return chosen or default


def zone_names(column: Column) -> set[str]:
    """The zones that a heading names, such as UTC in `HourUTC`."""
    return _names(f"{column.heading} {column.unit}") & {*_HOURS, *_PREVAILING}


def _names(text: str) -> set[str]:
    said = words(text).upper()
    # No word begins or ends so by chance, so they count even in `FECHAUTC`.
    return {*re.findall(r"[A-Z]+", said), *re.findall(r"\b(?:UTC|GMT)|(?:UTC|GMT)\b", said)}


def _stated(text: str, chosen: tzinfo | None) -> tzinfo | None:
    for place in _PLACE.findall(text):
        try:
            return ZoneInfo(place)
        except (ZoneInfoNotFoundError, OSError):
            continue  # "Date/Time"
    names = _names(text)
    if prevailing := names & _PREVAILING.keys():
        return ZoneInfo(_PREVAILING[min(prevailing)])
    for winter, summer, _, place in _SEASONS:
        if {winter, summer} <= names:
            return ZoneInfo(place)
    if offset := _STATED_OFFSET.search(text):
        return timezone(timedelta(seconds=offset_seconds(offset[0])))
    standard = [winter for winter, *_ in _SEASONS if "STANDARD" in names]
    if fixed := names & {"GMT", *_FIXED, *standard}:
        return timezone(timedelta(hours=_HOURS[min(fixed)]))
    # "CET" alone is said both of clocks that change and of clocks that do not.
    places = (place for winter, summer, _, place in _SEASONS if {winter, summer} & names)
    return next((chosen or ZoneInfo(place) for place in places), None)

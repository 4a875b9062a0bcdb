"""Parses one cell: a number (`1,022.27`, `1.022,27`, `ON`), a date, a time or an interval."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from dispatch.units import DAY, HOUR

# Longer text is never a number or a time, and patterns are not tried on it.
LONGEST_VALUE = 100
_PLAIN = {
    ".": str.maketrans("−–", "--", ", '’"),
    ",": str.maketrans("−–,", "--.", ". '’"),
}
_NUMBER_LIKE = re.compile(r"[-+−–(]?\s*(?:R\$|[€$£])?\s*[.,]?\d(?!\.#)")
_STATES = dict.fromkeys(["on", "true", "open", "running", "yes"], 1.0)
_STATES |= dict.fromkeys(["off", "false", "closed", "stopped", "no"], 0.0)
_MISSING = re.compile(
    r"[-–—?*.]*|nan|n/?[ae]|null|none|(bad|no) (data|input|value)|bad|#[a-z].*", re.IGNORECASE
)

# English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = [
    "january januar jänner janvier enero janeiro gennaio januari",
    "february februar février febrero fevereiro febbraio februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dezembro dicembre",
]
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, None)
}

_WORD = r"[^\W\d_]{3,10}\.?"
_YEAR = r"(?:\d{4}|\d\d)"
_DATE = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        rf"\d\d?[-/.]\d\d?[-/.]{_YEAR}",
        rf"\d\d?\.?[-/ ]?{_WORD}[-/ ]?{_YEAR}",
        rf"{_WORD} \d\d?,? \d{{4}}",
        rf"\d{{4}}[-/]\d\d|\d\d?/\d{{4}}|{_WORD}[-/ ]\d{{4}}",
    ]
)
_CLOCK = r"\d\d?(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|h)?(?: ?[ap]\.?m\.?| uhr)?"
_ZONE = r"(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|[a-z]{1,4}"
_CLOCK_ZONE = r"z|utc|[a-z]{2,3}t|\+\d\d:?\d\d"  # with a minus, it would be an interval
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_STAMP = re.compile(
    rf"(?:{_WEEKDAY})?({_DATE})(?:(?:t|,? +| - |_)({_CLOCK})(?: ?\(?({_ZONE})\)?)?)?", re.IGNORECASE
)
_TIME = re.compile(rf"(?=.*[:hm])()({_CLOCK})(?: ?\(?({_CLOCK_ZONE})\)?)?", re.IGNORECASE)
# As Java writes a time: Wed Jan 14 07:00:00 CET 2026.
_YEAR_LAST = re.compile(rf"{_WEEKDAY}({_WORD} \d\d?) (\d\d:\S+(?: \S+)?) (\d{{4}})", re.IGNORECASE)
_HOURS = re.compile(rf"({_CLOCK}) ?(?:[-–]|to) ?({_CLOCK})", re.IGNORECASE)
_UNTIL = re.compile(r" (?:[-–]|to) |/(?=\d{4}-)", re.IGNORECASE)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−–]?{digits}(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class StoredNumber(str):
    """A number that a workbook stored as one, so that its point is surely a decimal point."""


def is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and any(form.fullmatch(cell) for form in _NUMBER.values())


def is_state(cell: str) -> bool:
    return cell.lower() in _STATES


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def possible_decimal_marks(cell: str) -> str:
    """The decimal marks with which a cell could have been written: none if it has no mark."""
    if isinstance(cell, StoredNumber) or ("." not in cell and "," not in cell):
        return ""
    point, comma = _NUMBER["."].fullmatch(cell), _NUMBER[","].fullmatch(cell)
    if point and comma and "e" in cell.lower():  # no thousands are marked before an exponent
        return "." if "." in cell else ","
    return ("." if point else "") + ("," if comma else "")


def to_number(cell: str, decimal: str) -> float:
    """A cell's value, or NaN for words such as `Bad Data`. Raises ValueError with the cause."""
    if isinstance(cell, StoredNumber):
        value = float(cell)
    elif _NUMBER[decimal].fullmatch(cell):
        value = float(cell.translate(_PLAIN[decimal]))
    elif is_number(cell):
        raise ValueError(f"{cell!r} is not a number where the decimal mark is {decimal!r}")
    elif _NUMBER_LIKE.match(cell):
        raise ValueError(f"{cell[:LONGEST_VALUE]!r} is not a number")
    else:
        return _STATES.get(cell.lower(), math.nan)
    if not math.isfinite(value):
        raise ValueError(f"{cell[:LONGEST_VALUE]!r} is too large a number")
    return value


class WrittenTime(NamedTuple):
    """The parts of a time stamp. Any of them may be empty."""

    date: str
    clock: str
    zone: str


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(name.lower().rstrip("."))


def full_year(year: int) -> int:
    """Two digits stand for 1969 to 2068."""
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def split_time(cell: str) -> list[WrittenTime]:
    """A cell's time stamp, or the two ends of its interval, or nothing if it holds neither."""
    if len(cell) > LONGEST_VALUE:
        return []
    ends = [_single_time(part) for part in _UNTIL.split(cell)]
    start, end = ends[0], ends[-1]
    # In "2024-01-05 - 07:00" the dash only separates the time from the date.
    if start and end and len(ends) <= 2 and (start.clock or end.date):
        return [start, end][: len(ends)]
    if point := _single_time(cell):
        return [point]
    hours = _HOURS.fullmatch(cell)
    return [WrittenTime("", clock, "") for clock in hours.groups()] if hours else []


def _single_time(text: str) -> WrittenTime | None:
    match = _STAMP.fullmatch(text) or _TIME.fullmatch(text)
    if not match and (turned := _YEAR_LAST.fullmatch(text)):
        match = _STAMP.fullmatch(turned.expand(r"\1 \3 \2"))
    if not match or (match[1] and not date_fields(match[1])):
        return None
    return WrittenTime(*match.groups(""))


@lru_cache(maxsize=4096)
def date_fields(date: str) -> tuple[int, int, int, bool] | None:
    """Year, month and day if the day comes first, and whether day and month could be swapped."""
    parts = re.findall(r"\d+|[^\W\d_]+", date)
    numbers = [int(part) for part in parts if part.isdecimal()]
    if len(numbers) < len(parts):
        month = month_number(next(part for part in parts if not part.isdecimal()))
        day = numbers[0] if len(numbers) == 2 else 1
        return (numbers[-1], month, day, False) if month else None
    if len(numbers) == 2:
        return max(numbers), min(numbers), 1, False
    if len(parts[0]) == 4:
        return numbers[0], numbers[1], numbers[2], False
    return numbers[2], numbers[1], numbers[0], True


@lru_cache(maxsize=4096)
def clock_seconds(clock: str) -> float:
    """Seconds since midnight, up to 24:00. Raises ValueError with the cause."""
    hour, minute, second, fraction = [*re.findall(r"\d+", clock), "0", "0", "0", "0"][:4]
    half = re.search(r"[ap]", clock.lower())
    hours = int(hour) % 12 + 12 * (half[0] == "p") if half else int(hour)
    seconds = hours * HOUR + int(minute) * 60 + float(f"{second}.{fraction}")
    if int(minute) > 59 or int(second) > 59 or seconds > DAY or (half and int(hour) > 12):
        raise ValueError(f"{clock!r} is not a time of day")
    return seconds

"""What the heading of a column says, and which heading a user means."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import groupby, pairwise
from pathlib import Path

from dispatch.errors import InputError
from dispatch.tables.cells import LONGEST_VALUE, is_number, split_time
from dispatch.units import HOUR, UNITS, spelt_as

_KNOWN = {unit.lower() for units in UNITS.values() for unit in units if unit}
_KNOWN |= {"hz", "rpm", "kwh", "mwh", "mws", "mca", "mh2o", "mbar", "ntu", "lps", "ppm", "a", "v"}
_KNOWN |= {
    "mm3",
    "mcm",
    "acre-ft",
    "ac-ft",
    "ct",
    "cents",
    "wh",
    "gw",
    "pa",
    "mpa",
    "kv",
    "ma",
    "ms",
}
_FACTOR = re.compile(r"(?:[x×] ?)?(?:10+|10\^?[3-9³⁶]|thousand|million) ?(.+)", re.IGNORECASE)
UNIT_WORD = re.compile(
    r"units?|uom|eng ?units|einheit|unita|unite|unidade?( de)?( medida)?|unit of measure(ment)?"
)
_UNIT_LIKE = re.compile(r"[^\s\d/]\S{0,7} ?(?:/| per ) ?(?:\d+ ?)?[^\W\d]\w{0,4}|°\w|[€$£]|R\$")
_BRACKETS = [re.compile(r"\[([^][]*)\]"), re.compile(r"\(([^()]*)\)")]
_GAP = re.compile(r",? in |_in_|[,:] |[ _]", re.IGNORECASE)
# The units that are known without brackets. Others, such as `A` and `kW`, are often part of a name.
_FLOWS = [*UNITS["flow"], *(f"{volume}/month" for volume in UNITS["volume"])]
_BARE_UNITS = ["m", "mm", "cm", "km", "ft", "m3", "hm3", "bar", "psi", "kPa", "%", *_FLOWS]
_PREFIXES = {"m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_METRIC = re.compile(r"([mckMG]?)((?:Wh?|m|[lL]|bar|Pa|V|A|Hz)(?:/.+)?)")

_NEW_WORD = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
# Headings such as `SETTLEMENTDATE` are split if they consist of these words alone.
_PART = re.compile(
    "date|time|stamp|hour|interval|period|settlement|delivery|trading|start|beginning|begin|ending"
    "|end|utc|gmt|cest|cet|local|zone|data|quality|integrity|opc|status|code|tag|var|name|value"
    "|spot|price|last|changed"
)
_TIME_WORD = re.compile(
    r"(?<!run )(?<!running )\b"
    r"(date|time|stamp|ts|epoch|unix|datum|zeit|uhrzeit|data|fecha|hora|heure|ora|instante)\b"
)
_END_WORD = re.compile(r"\b(end|ends|ending|ended|he|to|until|bis|ende|fin|fim|final|hasta|ate)\b")
_START_WORD = re.compile(
    r"\b(start|starting|begin|beginning|hb|from|von|ab|desde|inicio|inicial)\b"
)
_HOUR = r"hour|hr|he|hb|stunde|heure|hora|ora|uur"
_PERIOD = (
    r"period[oe]?|interval[ol]?|sp|mtu|isp|ptu|quarter|cuarto|(?:time )?(?:block|slot)|half hour"
)
_OF_MARKET = r"(?:(?:delivery|opr|oper|trading|market|settlement|local|utc) )?"
_HOUR_HEADING = re.compile(
    rf"{_OF_MARKET}(?:{_HOUR})(?: end| ending| start| starting| begin| beginning| of day| fin"
    r"| final| fim| inicio| inicial)?(?: utc| gmt| local| [cemp][esp]s?t)?"
)
_PERIOD_HEADING = re.compile(rf"{_OF_MARKET}(?:{_PERIOD}|hours|horas)(?: number| no| id| of day)?")
# A letter after the number tells the two hours apart when the clocks go back.
_PERIOD_LABEL = re.compile(
    rf"(?:(?:[a-z]+ )?(?:{_HOUR}|{_PERIOD}|[hp])(?: ending| beginning)? ?)?(\d{{1,3}})"
    r"(?:(?: 00| 0){0,2}| ?[habx])"
)
# The seconds of a period, by how many there are in a day of 23, 24 or 25 hours.
PERIOD_LENGTHS = {hours * n: HOUR / n for hours in (23, 24, 25) for n in (1, 2, 4, 12)}
_AMOUNT = re.compile(r"([-+−]?)(R\$|[€$£]|) ?([-+−]?[\d.,]+(?: \d[\d.,]*)*) ?(.*)")


def is_unit(text: str) -> bool:
    text = unicodedata.normalize("NFKC", text)
    if text.lower() in _KNOWN or _UNIT_LIKE.fullmatch(text):
        return True
    return 0 < len(text) < 20 and text[0].isalpha() and _bare_unit(text) is not None


def _is_scaled_unit(text: str) -> bool:
    """Such as `1000 m3/d`. It is kept whole, so that it is never read as m3/d."""
    scaled = _FACTOR.fullmatch(text) if len(text) < 30 else None
    return bool(scaled and re.search(r"3|³|/", scaled[1]) and is_unit(scaled[1]))


def says_time(heading: str) -> bool:
    return bool(_TIME_WORD.search(words(heading)))


def says_start(heading: str) -> bool:
    return bool(_START_WORD.search(words(heading)))


def says_end(heading: str) -> bool:
    return bool(_END_WORD.search(re.sub(r"(?<=\D)\d", " ", words(heading))))


def is_hour(heading: str) -> bool:
    return bool(_HOUR_HEADING.fullmatch(words(heading.partition("(")[0])))


def is_period(heading: str) -> bool:
    return bool(_PERIOD_HEADING.fullmatch(words(heading.partition("(")[0])))


@lru_cache(maxsize=4096)
def period_number(label: str) -> int | None:
    """The number in `7`, `07:00`, `HE 7`, `P7` or `3B`. `H2Q3` is the seventh quarter hour."""
    if quarter := re.fullmatch(r"H(\d\d?)Q([1-4])", label):
        return 4 * (int(quarter[1]) - 1) + int(quarter[2])
    is_short = len(label) < 30 and not re.search(r"[-+]", label)
    found = _PERIOD_LABEL.fullmatch(words(label)) if is_short else None
    return int(found[1]) if found else None


def day_span(headings: Sequence[str]) -> slice | None:
    """Where a run of headings names every hour or period of a day, in order."""

    def is_clock(heading: str) -> bool:
        return any(not end.date for end in split_time(heading))

    start = 0
    for is_run, group in groupby(headings, lambda h: period_number(h) is not None or is_clock(h)):
        run = list(group)
        if is_run and len(run) in PERIOD_LENGTHS:
            numbers = [number for number in map(period_number, run) if number is not None]
            steps = {after - before for before, after in pairwise(numbers)}
            is_count = len(numbers) == len(run) and numbers[0] <= 1 and 1 in steps <= {0, 1, 2}
            if is_count or all(map(is_clock, run)):
                return slice(start, start + len(run))
        start += len(run)
    return None


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in `Level [m]`, `Level (m)`, `level_m` or `Flow in L/s`."""
    for brackets in _BRACKETS:
        for match in brackets.finditer(heading):
            if match[0].startswith("[") or is_unit(match[1]) or _is_scaled_unit(match[1]):
                return heading[: match.start()].strip() or heading, match[1].strip()
    for gap in _GAP.finditer(heading, max(len(heading) - 24, 1)):
        written = heading[gap.end() :]
        if _is_scaled_unit(re.sub(r"(?<=3)_", "/", written).replace("_", " ")):
            return heading[: gap.start()], written
        # `Tank M` is a name, and `PU1 FT` a flow transmitter.
        if not (gap[0] == " " and written in ("M", "FT")) and (unit := _bare_unit(written)):
            return heading[: gap.start()], unit
    return heading, ""


@lru_cache(maxsize=4096)
def _bare_unit(written: str) -> str | None:
    return None if written.lower() == "meter" else spelt_as(written, _BARE_UNITS)  # "Flow meter"


def unit_in_titles(titles: list[str]) -> str:
    """From `Inflow (m³/s)` or `Unit: L/s`, but not from `Main 300 mm` or `[draft]`."""
    for name, unit in map(split_heading, titles):
        if unit and is_unit(unit) and not name[-1].isdigit():
            return unit
    return ""


def split_amount(cell: str) -> tuple[str, str]:
    """The number and the unit in `$0.08` or `2,5 bar`. Any other cell comes back as it is."""
    match = _AMOUNT.fullmatch(cell) if len(cell) <= LONGEST_VALUE else None
    if match and is_unit(unit := match[2] + match[4]) and is_number(match[1] + match[3]):
        return match[1] + match[3], unit
    return cell, ""


def unit_factor(unit: str, wanted: str) -> float | None:
    """What turns `kW` into `W`, or None unless the two differ by a metric prefix at most."""
    if unit == wanted:
        return 1.0
    one, other = _METRIC.fullmatch(unit), _METRIC.fullmatch(wanted)
    if not one or not other or one[2].lower() != other[2].lower():
        return None
    return _PREFIXES[one[1]] / _PREFIXES[other[1]]


def spaced(text: str) -> str:
    """`HourUTC` as `Hour UTC`."""
    return _NEW_WORD.sub(" ", text)


@lru_cache(maxsize=4096)
def words(heading: str) -> str:
    """A heading as plain words, even if it was written without spaces."""
    found: list[str] = []
    for word in plain(spaced(heading)).split():
        parts = _PART.findall(word)
        found += parts if "".join(parts) == word else [word]
    return " ".join(found)


def plain(text: str) -> str:
    """Text as it is compared: lower-case words with no accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join(re.findall(r"[^\W_]+|%", re.sub("[\u0300-\u036f]", "", letters)))


def find_heading(wanted: str, names: Mapping[str, str], path: Path | str) -> str:
    """The one heading that a user means, among headings mapped to their names without units."""
    key, parts = plain(wanted), set(words(wanted).split())
    for found in (
        [heading for heading in names if heading == wanted],
        [heading for heading in names if plain(heading) == key],
        [heading for heading, name in names.items() if plain(name) == key],
        [heading for heading in names if key in map(plain, heading.split("."))],
        [heading for heading in names if f" {key} " in f" {plain(heading)} "],
        [heading for heading in names if parts and parts <= set(words(heading).split())],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{wanted!r} could be any of {listed(found)}", path)
    raise InputError(f"has no column {wanted!r}; it has {listed(list(names))}", path)


def listed(names: list[str], most: int = 30) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:LONGEST_VALUE]) for name in names[:most]) + more

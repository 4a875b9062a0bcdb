"""The name and unit in the heading of a column, and which heading a user means."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from dispatch.errors import InputError
from dispatch.tables.cells import LONGEST_VALUE, is_number
from dispatch.units import UNITS, spelt_as

_KNOWN = {unit.lower() for units in UNITS.values() for unit in units if unit}
_KNOWN |= {"hz", "rpm", "kwh", "mwh", "mws", "mca", "mh2o", "mbar", "ntu", "lps", "ppm", "a", "v"}
_KNOWN |= {"mm3", "mcm", "acre-ft", "ac-ft", "ct", "cents"}
_FACTOR = re.compile(r"(?:[x×] ?)?(?:10+|10\^?[3-9³⁶]|thousand|million) ?(.+)", re.IGNORECASE)
UNIT_WORD = re.compile(r"units?|uom|eng ?units|einheit|unita|unite|unidade?")
_UNIT_LIKE = re.compile(r"[^\s\d/]\S{0,7} ?(?:/| per ) ?(?:\d+ ?)?[^\W\d]\w{0,4}|°\w|[€$£]|R\$")
_BRACKETS = [re.compile(r"\[([^][]*)\]"), re.compile(r"\(([^()]*)\)")]
_GAP = re.compile(r",? in |_in_|[,:] |[ _]", re.IGNORECASE)
# The units that are known without brackets. Others, such as `A` and `kW`, are often part of a name.
_FLOWS = [*UNITS["flow"], *(f"{volume}/month" for volume in UNITS["volume"])]
_BARE_UNITS = ["m", "mm", "cm", "km", "ft", "m3", "hm3", "bar", "psi", "kPa", "%", *_FLOWS]
_TIME_WORD = re.compile(
    r"\b(date|time|datetime|timestamp|ts|epoch|unix|datum|zeit|uhrzeit|data|fecha|hora|heure|ora)\b"
)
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
    return bool(_TIME_WORD.search(plain(heading)))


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


def plain(text: str) -> str:
    """Text as it is compared: lower-case words with no accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join(re.findall(r"[^\W_]+|%", re.sub("[\u0300-\u036f]", "", letters)))


def find_heading(wanted: str, names: Mapping[str, str], path: Path | str) -> str:
    """The one heading that a user means, among headings mapped to their names without units."""
    key = plain(wanted)
    for found in (
        [heading for heading in names if heading == wanted],
        [heading for heading in names if plain(heading) == key],
        [heading for heading, name in names.items() if plain(name) == key],
        [heading for heading in names if f" {key} " in f" {plain(heading)} "],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{wanted!r} could be any of {listed(found)}", path)
    raise InputError(f"has no column {wanted!r}; it has {listed(list(names))}", path)


def listed(names: list[str], most: int = 30) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:LONGEST_VALUE]) for name in names[:most]) + more

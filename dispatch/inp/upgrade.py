"""Rewrites the lines that EPANET 2.3 refuses or misreads, so that it reads what they mean.

- EPANET 2.2 reads empty quotes as no pattern, as no curve, or as the number 0.
- EPANET 2.2 reads the pump lines of version 1, which give numbers in place of a curve.
- In metric units EPANET 2.3 converts a pump's POWER from kW to hp twice, so that 28 kW runs as
  37.5 kW. The power of a version-1 line is scaled, because only EPANET 2.2 runs such a line. POWER
  is left as EPANET 2.3 reads it, so that a plan holds there, and the user gets a note.
- Other programs export longer lines than any EPANET reads.

Both the simulations and plan.inp use the result.
"""

import math
import re
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError
from dispatch.inp import text
from dispatch.inp.text import MAX_LINE, MAX_WORDS, UNREAD_SECTIONS, line_of, number_in, words_of

MAX_LINES = 2_000_000

# So many values fit on a line, even if each is as long as a word may be.
_VALUES_PER_LINE = 8
# A comment or a title that is too long is cut to so many letters, of up to four bytes each.
_KEPT_LETTERS = 200
# The position of the first word that is not an id, where that is not 1.
_FIRST_VALUE = {"[PIPE": 3, "[PUMP": 3, "[VALV": 3, "[CONT": 2}
# The position from which empty quotes mean that the word is left out.
_FIRST_OPTIONAL = {"[JUNC": 3, "[DEMA": 2, "[SOUR": 3, "[PIPE": 7}
_METRIC_UNITS = ("LPS", "LPM", "MLD", "CMH", "CMD", "CMS", "SI")
KW_PER_HP = 0.7457  # EPANET's own value
_NO_PATTERN = "~none~"  # EPANET takes a default pattern that is not defined as none


class UpgradedSection(NamedTuple):
    """Each line, the heading first, comes with the number of the user's line that it stands for."""

    name: str
    lines: list[tuple[int, str]]


@lru_cache(maxsize=4)
def upgraded(content: str, path: Path) -> list[UpgradedSection]:
    """The sections of a file, in which every line that needs no change is as it was written."""
    if content.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", path)
    upgrade, result = _Upgrade(content), []
    for name, first, lines in text.sections(content):
        result.append(section := UpgradedSection(name, []))
        is_data = name.startswith("[") and name not in UNREAD_SECTIONS
        for number, line in enumerate(lines, first):
            try:
                new = upgrade.lines(name, number, line) if is_data and number > first else None
            except ValueError as error:
                raise text.error_at(str(error), content, path, number) from None
            section.lines.extend((number, each) for each in new or [_shortened(line, is_data)])
    for section in result if upgrade.cancelled else ():
        section.lines[:] = [row for row in section.lines if row[0] not in upgrade.cancelled]
    if upgrade.curves:
        heading = (upgrade.curves[0][0], "[CURVES]")
        result.append(UpgradedSection("[CURV", [heading, *upgrade.curves]))
    return result


class _Upgrade:
    """Rewrites single lines, and collects the changes that they need elsewhere in the file."""

    def __init__(self, content: str) -> None:
        self.curves: list[tuple[int, str]] = []
        self.cancelled: set[int] = set()
        self._price_patterns: dict[tuple[str, ...], list[int]] = {}
        options = (words for _, words in text.rows(content, "[OPTI") if len(words) > 1)
        units = [words[1] for words in options if words[0].upper().startswith("UNIT")]
        self._is_metric = bool(units) and units[-1].upper().startswith(_METRIC_UNITS)
        taken = set(re.findall(r"Curve\d+_", content))
        self._curve_prefix = next(p for n in count(1) if (p := f"Curve{n}_") not in taken)

    def lines(self, section: str, number: int, line: str) -> list[str] | None:
        """What replaces a line, or None if it stays. Raises ValueError with the cause."""
        if section not in ("[PUMP", "[ENER", "[PATT", "[REPO") and '""' not in line:
            return None
        words = written = words_of(line)
        if section == "[ENER" and len(words) > 2 and words[-2].upper().startswith("PATT"):
            self._price_pattern(number, words)
        elif "" in words:
            words = _without_empty_quotes(section, words)
        if section == "[PUMP" and len(words) > 3 and not math.isnan(number_in(words[3])):
            words = self._old_pump(number, words)
        _, semicolon, comment = line.partition(";")
        if _is_list(section, words) and (len(words) > MAX_WORDS or _is_long(line_of(words))):
            starts = range(1, len(words), _VALUES_PER_LINE)
            return [line_of([words[0], *words[at : at + _VALUES_PER_LINE]]) for at in starts]
        if words == written:
            return None
        return [_shortened(f"{line_of(words)} {semicolon}{comment}", is_data=True)]

    def _price_pattern(self, number: int, words: list[str]) -> None:
        """Empty quotes take back the patterns that earlier lines gave to the same price."""
        pump = () if words[0].upper().startswith("GLOB") else (words[1],)
        self._price_patterns.setdefault(pump, []).append(number)
        if not words[-1]:
            self.cancelled.update(self._price_patterns.pop(pump))

    def _old_pump(self, number: int, words: list[str]) -> list[str]:
        """Version 1 gives `power`, `h1 q1` or `h0 h1 q1 h2 q2`. Later numbers have no effect."""
        link, values = words[:3], words[3:]
        numbers = [number_in(value) for value in values]
        if len(values) in (3, 4) or any(map(math.isnan, numbers)):
            forms = "a power; a head and a flow; or a shut-off head and two pairs of head and flow"
            raise ValueError(f"pump {link[0]} needs HEAD or POWER, or else only numbers: {forms}")
        if len(values) == 1:
            return [*link, "POWER", f"{numbers[0] * (KW_PER_HP if self._is_metric else 1):.10g}"]
        if len(values) == 2:
            points, is_valid = [values[::-1]], min(numbers) > 0
        else:
            h0, h1, q1, h2, q2 = numbers[:5]
            points = [["0", values[0]], [values[2], values[1]], [values[4], values[3]]]
            is_valid = h0 > h1 > h2 and 0 < q1 < q2
        if not is_valid:
            needs = "flows above 0, and heads that fall as they rise"
            raise ValueError(f"pump {link[0]} needs {needs}")
        curve = f"{self._curve_prefix}{number}"
        self.curves += [(number, line_of([curve, *point])) for point in points]
        return [*link, "HEAD", curve]


def _without_empty_quotes(section: str, words: list[str]) -> list[str]:
    """Where an id is required they stay, and EPANET reports the error."""
    keyword = words[0].upper()
    if section in ("[TAGS", "[REPO"):
        return []
    if section == "[OPTI" and keyword.startswith(("PATT", "QUAL")):
        nothing = [_NO_PATTERN] if keyword.startswith("PATT") else []
        return [*filter(None, words), *nothing]
    if section in ("[ENER", "[RULE"):
        return [*words[:-1], words[-1] or "0"]
    if section == "[PUMP" and len(words) > 3 and words[3][:1].isalpha():
        pairs = zip(words[3::2], words[4::2], strict=False)
        kept = [(key, value) for key, value in pairs if value or key.upper()[:4] != "PATT"]
        zeroed = ((k, "0" if not v and k.upper()[:4] == "SPEE" else v) for k, v in kept)
        return [*words[:3], *(word for pair in zeroed for word in pair)]
    optional = _FIRST_OPTIONAL.get(section, len(words))
    if section in ("[RESE", "[TANK"):
        optional = 2 if len(words) == 3 else 7
        if len(words) > 8 and not words[7]:  # the place of the volume curve, before `overflow`
            words = [*words[:7], "*", *words[8:]]
    elif section == "[CONT" and len(words) == 7:  # the unit of a time
        optional = 6
    first = _FIRST_VALUE.get(section, 1)
    values = [word or "0" for word in words[first:optional]]
    return [*words[:first], *values, *filter(None, words[optional:])]


def _is_list(section: str, words: list[str]) -> bool:
    """Whether a line lists values that may continue on more lines with the same first word."""
    if len(words) < 2:
        return False
    return section == "[PATT" or (section == "[REPO" and words[0].upper()[:4] in ("NODE", "LINK"))


def _is_long(line: str) -> bool:
    return len(line) > MAX_LINE // 4 and len(line.encode()) > MAX_LINE


def _shortened(line: str, is_data: bool) -> str:
    """EPANET would read the end of a long line, even of its comment, as a new line."""
    if not _is_long(line):
        return line
    if not is_data:
        return line[:_KEPT_LETTERS]
    data = line_of(words_of(line))
    commented = f"{data} ;{line.partition(';')[2][:_KEPT_LETTERS]}"
    return data if _is_long(commented) else commented

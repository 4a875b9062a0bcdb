"""Rows of cells, the limits on their number, and the reader of delimited text such as CSV."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError
from dispatch.tables.cells import is_number, split_time
from dispatch.tables.options import TableOptions
from dispatch.text_files import decode

MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 20_000_000

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = str.maketrans("\u00a0\u202f\u2009\n", "    ", "\ufeff\u200b") | _FULL_WIDTH

_DELIMITERS = "\t;,|"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty. A text file is one sheet with no name."""

    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    warning: str = ""


def clean(cell: str) -> str:
    if cell.isascii() and "\n" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", cell).translate(_PLAIN).strip()


@dataclass
class SizeLimits:
    """Counts the rows and cells in all sheets of a file, and refuses one that has too many."""

    path: Path | str
    rows: int = 0
    cells: int = 0

    def non_empty(self, rows: Iterable[Row]) -> list[Row]:
        """Count the rows, and return those that are not empty."""
        non_empty, width, before = [], 0, self.cells
        for row in rows:
            self.rows += 1
            self.cells += len(row.cells)
            if any(row.cells):
                non_empty.append(row)
                width = max(width, len(row.cells))
            # Short rows will be filled up to the width of the longest.
            self.cells = max(self.cells, before + width * len(non_empty))
            self.check(self.rows, width, self.cells)
        return non_empty

    def check(self, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
        if rows > MAX_ROWS:
            raise self._refusal(f"{MAX_ROWS:,} rows")
        if columns > MAX_COLUMNS:
            raise self._refusal(f"{MAX_COLUMNS:,} columns")
        if cells > MAX_CELLS:
            raise self._refusal(f"{MAX_CELLS:,} cells")

    def _refusal(self, limit: str) -> InputError:
        return InputError(f"has more than the limit of {limit}; split it in parts", self.path)


def read_delimited(raw: bytes, path: Path | str, options: TableOptions) -> Sheet:
    remedy = f"save it as UTF-8, or name its code page, as in {options.flag('encoding')} cp1251"
    text, limits = decode(raw, path, remedy, options.encoding), SizeLimits(path)
    if text.is_garbled:
        raise InputError(f"is not UTF-8, and in cp1252 it reads {text.sample!r}; {remedy}", path)
    limits.check(rows=text.content.count("\n"))
    lines = text.content.split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = stated[1], ""
    else:
        delimiter = _delimiter(lines)
    if delimiter != " ":  # counting is much faster than splitting
        counts = [line.count(delimiter) + 1 for line in lines if line]
        limits.check(columns=max(counts, default=0), cells=sum(counts))
    warning = f"{path} {text.assumption(remedy)}" if text.sample else ""
    return Sheet(limits.non_empty(_split(lines, delimiter, path)), "", delimiter, warning)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that separates the most numbers and times."""
    sample = [line[:2000] for line in lines if line.strip()]
    sample = sample[:: len(sample) // 40 + 1]

    def score(delimiter: str) -> tuple[int, int]:
        split = (next(csv.reader([line], delimiter=delimiter)) for line in sample)
        rows = [[clean(cell) for cell in row] for row in split if len(row) > 1]
        values = sum(is_number(cell) or bool(split_time(cell)) for row in rows for cell in row)
        return values, 2 * len(rows) > len(sample)

    best = max(_DELIMITERS, key=score)
    return best if any(score(best)) else " "


def _split(lines: list[str], delimiter: str, path: Path | str) -> Iterator[Row]:
    # Without `strict`, a quote that is never closed would swallow the rest of the file.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    text = ((padding.sub("", line) if '" ' in line else line) + "\n" for line in lines)
    try:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    except ValueError:
        raise InputError(f"{delimiter!r} cannot set cells apart", path, 1) from None
    line = 1
    try:
        for cells in reader:
            yield Row(line, [clean(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        cause = f"has a quotation mark out of place, or too long a cell ({error})"
        raise InputError(cause, path, line) from None

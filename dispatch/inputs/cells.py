"""The rows of a text file or a workbook, whatever its dialect."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError
from dispatch.inputs.dates import split_time
from dispatch.inputs.numbers import Stored, is_number
from dispatch.inputs.text import MAX_BYTES, decode, read_bytes

MAX_CELLS = 20_000_000
MAX_UNPACKED_BYTES = 5 * MAX_BYTES

_DELIMITERS = "\t;,|"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = str.maketrans("\u00a0\u202f\u2009\n", "    ", "\ufeff\u200b") | _FULL_WIDTH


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


def read_sheets(path: Path | str) -> list[Sheet]:
    raw = read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or locked Excel workbook; save it as .xlsx or CSV", path)
    lines = decode(raw, path).split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = stated[1], ""
    else:
        delimiter = _delimiter(lines)
    return [Sheet(_kept(_split(lines, delimiter, path), path), delimiter=delimiter)]


def _delimiter(lines: list[str]) -> str:
    """The one that sets apart the most numbers and times."""
    sample = [line[:2000] for line in lines if line.strip()]
    sample = sample[:: len(sample) // 40 + 1]

    def score(delimiter: str) -> tuple[int, int]:
        split = (next(csv.reader([line], delimiter=delimiter)) for line in sample)
        rows = [[_clean(cell) for cell in row] for row in split if len(row) > 1]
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
            yield Row(line, [_clean(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        cause = f"has a quotation mark out of place, or too long a cell ({error})"
        raise InputError(cause, path, line) from None


def _clean(cell: str) -> str:
    if cell.isascii() and "\n" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", cell).translate(_PLAIN).strip()


def _kept(rows: Iterable[Row], path: Path | str) -> list[Row]:
    kept, width, cells = [], 0, 0
    for row in rows:
        cells += len(row.cells)
        if any(row.cells):
            kept.append(row)
            width = max(width, len(row.cells))
        if max(cells, width * len(kept), row.line) > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_CELLS:,} cells", path)
    return kept


def _workbook(raw: bytes, path: Path | str) -> list[Sheet]:
    import openpyxl  # slow to load, and most tables are text

    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise InputError(f"unpacks to more than the limit of {limit}", path)
        sheets = []
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some exporters state a size that is too small
                if sheet.sheet_state == "visible":
                    sheets.append(Sheet(_sheet_rows(sheet.values, path), sheet.title))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in any number of ways
        raise InputError(f"is not an .xlsx workbook that can be opened ({error})", path) from None
    return sheets


def _sheet_rows(values: Iterable[Iterable[object]], path: Path | str) -> list[Row]:
    rows = _kept((Row(n, list(map(_text, row))) for n, row in enumerate(values, 1)), path)
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _text(value: object) -> str:
    if type(value) in (int, float):
        return Stored(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else _clean(str(value))

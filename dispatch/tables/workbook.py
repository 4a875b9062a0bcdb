"""The cells of an .xlsx workbook, as the text that a spreadsheet would show."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

import openpyxl

from dispatch.errors import InputError
from dispatch.tables.cells import StoredNumber
from dispatch.tables.sheets import Row, Sheet, SizeLimits, clean

MAX_UNPACKED_BYTES = 500_000_000

_CHUNK_BYTES = 2**22
_ROOT = re.compile(rb"(<(?:\w+:)?)worksheet\b")  # some programs give every tag a prefix


def read_workbook(raw: bytes, path: Path | str) -> list[Sheet]:
    try:
        _check_size(zipfile.ZipFile(io.BytesIO(raw)), path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            limits = SizeLimits(path)
            shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            return [Sheet(_padded(limits.non_empty(_rows(sheet))), sheet.title) for sheet in shown]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in any number of ways
        raise InputError(f"is not an .xlsx workbook that can be opened ({error})", path) from None


def _check_size(archive: zipfile.ZipFile, path: Path | str) -> None:
    """Counting the tags of too many cells takes seconds, and reading them minutes."""
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB", path)
    rows = cells = 0
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        with archive.open(name) as part:
            xml = part.read(_CHUNK_BYTES)
            opening = root[1] if (root := _ROOT.search(xml)) else b"<"
            while xml:
                rows += xml.count(opening + b"row ") + xml.count(opening + b"row>")
                cells += xml.count(opening + b"c ") + xml.count(opening + b"c>")
                SizeLimits(path).check(rows=rows, cells=cells)
                xml = part.read(_CHUNK_BYTES)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some exporters state a size that is too small
    return (Row(line, list(map(_text, row))) for line, row in enumerate(sheet.rows, 1))


def _padded(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        return f"{100 * value:.10f}%" if _is_percent(cell.number_format) else StoredNumber(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else clean(str(value))


@lru_cache(maxsize=256)
def _is_percent(number_format: str) -> bool:
    """Such a cell holds 0.55 and shows 55%. A sign in quotation marks only decorates."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format)

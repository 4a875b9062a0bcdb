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
from dispatch.inputs.numbers import Stored
from dispatch.inputs.rows import Budget, Row, Sheet, clean

MAX_UNPACKED_BYTES = 500_000_000


def read_workbook(raw: bytes, path: Path | str) -> list[Sheet]:
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise InputError(f"unpacks to more than the limit of {limit}", path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            budget = Budget(path)
            shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            return [Sheet(_padded(budget.kept(_rows(sheet))), sheet.title) for sheet in shown]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in any number of ways
        raise InputError(f"is not an .xlsx workbook that can be opened ({error})", path) from None


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some exporters state a size that is too small
    return (Row(line, list(map(_text, row))) for line, row in enumerate(sheet.rows, 1))


def _padded(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        return f"{100 * value:.10f}%" if _is_percent(cell.number_format) else Stored(value)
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

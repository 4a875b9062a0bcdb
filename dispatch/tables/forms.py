"""Finds the series in a dated table, in any of three forms.

Wide form has a column for each series. Long form has columns of tags and values. Hydrological
records may have a year to a row and a month to a column.
"""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.tables.cells import is_missing, is_number, month_number
from dispatch.tables.headings import UNIT_WORD, listed, plain, unit_in_titles
from dispatch.tables.table import Column, RawTable
from dispatch.tables.timestamps import Timestamps, is_dated

MAX_SERIES = 50_000

_TAG = re.compile(
    r"(tag|sensor|point|signal|series|variable|parameter|item|channel|meter|device|asset|station)"
    r"( ?(name|id))?|name|id"
)
_VALUE = re.compile(r"value|val|mean|average|avg|media|wert|messwert|valore?|valeur|waarde")
_QUALITY = re.compile(r"(.+ )?(quality|qualitat|qualita|qualite|status|flag)( code)?")
_YEAR = re.compile(r"((?:1[89]|2[01])\d\d)(?:[.,]0+)?")
_OPC_CODES = {str(code): code for code in (*range(32), *range(64, 96), 192, 216)}
_BAD = re.compile(
    r"(?<!no )\b(bad|invalid|error|fault|fail|offline|missing|(not |dis)connected|out of service"
    r"|no data|schlecht|ungültig)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class RawSeries:
    """One series: its values, and the table's rows that they came from."""

    heading: str
    name: str
    unit: str
    rows: NDArray[np.intp]
    values: Array


def month_to_a_row(table: RawTable) -> RawTable:
    """Unpivot a table with a year to a row and a month to a column. Any other is unchanged."""
    numbers = [str(month_number(c.name) or c.name).lstrip("0") for c in table.columns]
    calendar = [str(number) for number in range(1, 13)]
    first = next((at for at, number in enumerate(numbers) if number in calendar), 0)
    months, numbers = table.columns[first : first + 12], numbers[first : first + 12]
    others = table.columns[:first][::-1] + table.columns[first + 12 :]
    year = next((column for column in others if _YEAR.fullmatch(column.cells[0])), None)
    # A dated table of twelve districts may have the same headings.
    if set(numbers) != set(calendar) or not year or is_dated(table):
        return table
    if numbers != calendar:
        raise table.error("has a year to a row, so its months must run from January to December")
    years = [found[1] if (found := _YEAR.fullmatch(cell)) else cell for cell in year.cells]
    dates = [f"{cell}-{month}-1" for cell in years for month in calendar]
    cells = [cell for row in zip(*(month.cells for month in months), strict=True) for cell in row]
    value = Column("value", "value", months[0].unit or year.unit, cells)
    lines = [line for line in table.lines for _ in months]
    return replace(table, columns=[Column("month", "month", "", dates), value], lines=lines)


def find_series(table: RawTable, stamps: Timestamps) -> list[RawSeries]:
    """Each series of the table, with NaN where a column of qualities marks its value as bad."""
    others = [c for c in table.columns if c not in stamps.columns and not c.time_form]
    flagged = {c: bad for c in _named(others, _QUALITY) if (bad := _bad_rows(c)) is not None}
    unit = _named(others, UNIT_WORD)
    notes = {*flagged, *unit}
    tags = _tag_columns(table, [c for c in others if c not in notes], stamps)
    notes.update(tags)
    columns = [c for c in others if c not in notes and (c.has_numbers or (c.is_empty and not tags))]
    if all(column.is_empty for column in columns):
        raise table.error(
            f"has no numbers beside its times; its columns are {listed(table.headings)}"
        )
    values = {column: table.numbers(column) for column in columns}
    before = {after: column for column, after in pairwise(table.columns) if column in values}
    is_shared = len(columns) == 1 or (tags and len(flagged) == 1)
    for flags, bad in flagged.items():
        # In long form, one quality applies to the whole row. Else, to the column before it.
        for column in columns if is_shared else filter(None, [before.get(flags)]):
            values[column][bad] = np.nan
    if not tags:
        _refuse_several_clocks(table, columns)
    main = columns if len(columns) == 1 else _named(columns, _VALUE)[:1]
    all_series, by_tag = [], _rows_by_tag(table, tags)
    if (count := len(by_tag) * len(columns)) > MAX_SERIES:
        raise table.error(f"has {count:,} series, more than the limit of {MAX_SERIES:,}")
    titled = unit_in_titles(table.titles) if count == 1 else ""
    for tag, rows in by_tag.items():
        for column in columns:
            heading, name = (
                tag if tag and column in main else f"{tag}.{own}" if tag else own
                for own in (column.heading, column.name)
            )
            stated = _row_unit(table, unit[0], rows) if unit and column in main else ""
            stated = stated or column.unit or titled
            all_series.append(RawSeries(heading, name, stated, rows, values[column][rows]))
    return all_series


def _bad_rows(column: Column) -> list[bool] | None:
    """The rows that a column of qualities marks as bad, or None if it holds something else."""
    codes = set(column.cells) - {""}
    if not column.has_numbers:
        return [bool(_BAD.search(cell)) for cell in column.cells] if codes else None
    # In OPC's codes, 192 is good and those below 64 are bad.
    if "192" in codes and "qual" in plain(column.name) and codes <= _OPC_CODES.keys():
        return [_OPC_CODES.get(cell, 192) < 64 for cell in column.cells]
    return None


def _named(columns: list[Column], words: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if words.fullmatch(plain(column.name))]


def _tag_columns(table: RawTable, columns: list[Column], stamps: Timestamps) -> list[Column]:
    """The columns that say which series a row belongs to. A wide table has none."""
    count = len(table.lines)
    # A column of numbers that all differ counts the rows, and the last column holds values.
    named = [c for c in _named(columns, _TAG) if not c.has_numbers or len(set(c.cells)) < count]
    repeats = len(np.unique(stamps.walls)) < 0.75 * count
    if not repeats and not _named(columns, _VALUE):  # `meter` may also be the name of a series
        named = [column for column in named if not _has_decimals(column)]
    if named := [column for column in named if len(columns) > 1 and not column.is_empty]:
        return named
    words = [c for c in columns if not c.has_numbers and not c.is_empty and len(set(c.cells)) > 1]
    if repeats or not table.has_header:
        return [column for column in words if repeats or column is columns[0]]
    # Tags that are each read at their own times are recognised by a heading such as `value`.
    return words[:1] if _named(columns[1:2], _VALUE) and columns[0] in words else []


def _has_decimals(column: Column) -> bool:
    cells = [cell for cell in set(column.cells) if not is_missing(cell)]
    return all(map(is_number, cells)) and any("." in cell or "," in cell for cell in cells)


def _rows_by_tag(table: RawTable, tags: list[Column]) -> dict[str, NDArray[np.intp]]:
    if not tags:
        return {"": np.arange(len(table.lines))}
    rows: dict[str, list[int]] = {}
    for row, parts in enumerate(zip(*(column.cells for column in tags), strict=True)):
        if not any(parts):
            raise table.error(f"has nothing under {tags[0].heading!r} to name its series", row)
        rows.setdefault(".".join(filter(None, parts)), []).append(row)
    return {tag: np.array(found) for tag, found in rows.items()}


def _row_unit(table: RawTable, units: Column, rows: NDArray[np.intp]) -> str:
    found = {units.cells[row]: row for row in rows[::-1] if units.cells[row]}
    if len(found) > 1:
        raise table.error(f"one series is in both {listed(sorted(found))}", max(found.values()))
    return next(iter(found), "")


def _refuse_several_clocks(table: RawTable, columns: list[Column]) -> None:
    pairs = list(zip(table.columns[::2], table.columns[1::2], strict=False))
    series = set(columns)
    is_paired = all(times.time_form and values in series for times, values in pairs)
    if is_paired and any(times.cells != pairs[0][0].cells for times, _ in pairs):
        raise table.error("has its own times for each series; export it as tag, time and value")

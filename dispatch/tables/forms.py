"""Finds the series in a dated table.

Wide form has a column for each series. Long form has columns of tags and values.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.tables.cells import is_missing, is_number
from dispatch.tables.headings import UNIT_WORD, is_hour, is_period, listed, unit_in_titles, words
from dispatch.tables.quality import bad_rows, owner
from dispatch.tables.table import Column, RawTable
from dispatch.tables.timestamps import Timestamps

MAX_SERIES = 50_000

_TAG = re.compile(
    r"(tag|sensor|point|signal|series|var|variable|parameter|item|channel|meter|device|asset"
    r"|station)( ?(name|id|path))?|name|id|field"
)
_VALUE = re.compile(
    r"(var |tag )?value|val|mean|average|avg|media|wert|messwert|valore?|valeur|waarde"
)
# In long form, such numbers identify a row and measure nothing.
_KEY = re.compile(
    r"(.+ |pt|geo|p?node)id|nod[eo]|bus|zon[ae]|region|regiao|location|submercado"
    r"|table|pos|group|version( nbr)?|time ms|checksum"
)


@dataclass(frozen=True)
class RawSeries:
    """One series: its values, and the table's rows that they came from."""

    heading: str
    name: str
    unit: str
    rows: NDArray[np.intp]
    values: Array
    is_tagged: bool
    bad_values: int  # that a column of qualities turned into NaN


def find_series(table: RawTable, stamps: Timestamps) -> list[RawSeries]:
    """Each series of the table, with NaN where a column of qualities marks its value as bad."""
    others = [c for c in table.columns if c not in stamps.columns and not c.time_form]
    flagged = bad_rows(table, others)
    unit = _named(others, UNIT_WORD)
    notes = {*flagged, *unit}
    tags = _tag_columns(table, [c for c in others if c not in notes], stamps)
    tags.sort(key=lambda column: words(column.name) == "field")  # last, as in `tower.level`
    notes.update(tags)
    columns = [c for c in others if c not in notes and (c.has_numbers or (c.is_empty and not tags))]
    if tags:
        columns = [column for column in columns if not _is_key(column)] or columns
    if all(column.is_empty for column in columns):
        raise table.error(
            f"has no numbers beside its times; its columns are {listed(table.headings)}"
        )
    values = {column: table.bare_numbers(column) for column in columns}
    is_bad = _bad_values(table, values, flagged, is_long=bool(tags))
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
            numbers = np.where(is_bad[column][rows], np.nan, values[column][rows])
            if column.cell_units:
                own_units = (column.cell_units[row] for row in rows)
                stated = next(filter(None, own_units), "") if tags else column.unit
                numbers *= table.factors(column, rows, stated)
            stated, bad = stated or column.unit or titled, int(is_bad[column][rows].sum())
            all_series.append(RawSeries(heading, name, stated, rows, numbers, bool(tags), bad))
    return all_series


def _bad_values(
    table: RawTable, values: dict[Column, Array], flagged: dict[Column, list[bool]], is_long: bool
) -> dict[Column, NDArray[np.bool_]]:
    """A quality is about the series that it names, else about its row or the column before it."""
    is_bad = {column: np.zeros(len(table.lines), bool) for column in values}
    named = {re.sub(" value$", "", words(column.name)): column for column in values}
    before = {after: column for column, after in pairwise(table.columns) if column in values}
    for flags, bad in flagged.items():
        is_last = flags is table.columns[-1] and "quality" in words(flags.name)
        is_for_row = len(flagged) == 1 and (is_long or is_last)
        if own := named.get(owner(flags)):
            about = [own]
        elif flags in before and not is_for_row:
            about = [before[flags]]
        else:
            about = list(values) if is_long or 1 in (len(values), len(flagged)) else []
        for column in about:
            is_bad[column] |= bad & ~np.isnan(values[column])
    return is_bad


def _is_key(column: Column) -> bool:
    name = column.name
    is_named = _KEY.fullmatch(words(name)) or is_hour(name) or is_period(name)
    return bool(is_named) and (words(name) == "time ms" or not _has_decimals(column))


def _named(columns: list[Column], pattern: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(words(column.name))]


def _tag_columns(table: RawTable, columns: list[Column], stamps: Timestamps) -> list[Column]:
    """The columns that say which series a row belongs to. A wide table has none."""
    count = len(table.lines)
    # A column of numbers that all differ counts the rows, and the last column holds values.
    named = [c for c in _named(columns, _TAG) if not c.has_numbers or len(set(c.cells)) < count]
    repeats = len(np.unique(stamps.walls)) < 0.75 * count
    if not repeats and not _named(columns, _VALUE):  # `meter` may also be the name of a series
        named = [column for column in named if not _has_decimals(column)]
    named = [column for column in named if len(columns) > 1 and not column.is_empty]
    texts = [c for c in columns if not c.has_numbers and not c.is_empty and len(set(c.cells)) > 1]
    if repeats:
        keys = [c for c in _named(columns, _KEY) if c.has_numbers and _is_key(c)]
        return _telling_apart(named or texts, texts + keys, stamps)
    if named or not table.has_header:
        return named or [column for column in texts if column is columns[0]]
    # Tags that are each read at their own times are recognised by a heading such as `value`.
    return texts[:1] if _named(columns[1:2], _VALUE) and columns[0] in texts else []


def _telling_apart(tags: list[Column], spare: list[Column], stamps: Timestamps) -> list[Column]:
    """The tags, and each spare column that separates many rows with the same tags and time."""

    def refined(groups: NDArray[np.intp], column: Column) -> NDArray[np.intp]:
        found: dict[tuple[int, str], int] = {}
        pairs = zip(groups.tolist(), column.cells, strict=True)
        return np.array([found.setdefault(pair, len(found)) for pair in pairs])

    tags, groups = list(tags), np.unique(stamps.walls, return_inverse=True)[1]
    for column in tags if set(spare) - set(tags) else ():
        groups = refined(groups, column)
    for column in (each for each in spare if each not in tags):
        finer = refined(groups, column)
        if finer.max() + 1 > 1.1 * (groups.max() + 1):
            tags, groups = [*tags, column], finer
    return tags


def _has_decimals(column: Column) -> bool:
    cells = [cell for cell in set(column.cells) if not is_missing(cell)]
    return all(map(is_number, cells)) and any("." in cell or "," in cell for cell in cells)


def _rows_by_tag(table: RawTable, tags: list[Column]) -> dict[str, NDArray[np.intp]]:
    if not tags:
        return {"": np.arange(len(table.lines))}
    rows: dict[str, list[int]] = {}
    for row, parts in enumerate(
        zip(*(column.written or column.cells for column in tags), strict=True)
    ):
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

"""A table: named columns of cells, with their units and the line of each row."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import TypeVar

import numpy as np

from dispatch.errors import InputError
from dispatch.gc_pause import collector_paused
from dispatch.series import Array
from dispatch.tables.cells import (
    WrittenTime,
    is_missing,
    is_number,
    is_state,
    possible_decimal_marks,
    split_time,
    to_number,
)
from dispatch.tables.headings import (
    find_heading,
    listed,
    plain,
    split_amount,
    split_heading,
    unit_factor,
)
from dispatch.tables.layout import TableLayout, find_layout
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.sheets import Row, Sheet, SizeLimits, clean, read_delimited
from dispatch.text_files import read_bytes

Cell = TypeVar("Cell")
Value = TypeVar("Value")

_DIGIT = re.compile(r"\d")
_DATE_PARTS = [("year", 1900, 2199), ("month", 1, 12), ("day", 1, 31), ("period", 0, 300)]


@dataclass(frozen=True)
class MemoryTable:
    """A table that is not in a file, such as a data frame. Messages call it by `name`."""

    name: str
    rows: Sequence[Sequence[str]]  # the headings come first

    def sheet(self) -> Sheet:
        rows = (Row(line, list(map(clean, cells))) for line, cells in enumerate(self.rows, 1))
        return Sheet(SizeLimits(self.name).non_empty(rows))


TableSource = Path | str | MemoryTable


@dataclass(frozen=True, eq=False)
class Column:
    """`heading` is as written, and unique in its table. `name` is the heading without its unit."""

    heading: str
    name: str
    unit: str
    cells: Sequence[str]
    written: Sequence[str] = ()  # the cells with their units, since `12A` may be a name
    cell_units: Sequence[str] = ()  # the unit in each cell, if they are not all the same

    @cached_property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.cells))

    @cached_property
    def has_numbers(self) -> bool:
        return any(is_number(cell) or is_state(cell) for cell in dict.fromkeys(self.cells))

    @cached_property
    def time_form(self) -> WrittenTime | None:
        """The first time stamp, if that is what most of the first cells hold."""
        cells = [cell for cell in self.cells[:20] if not is_missing(cell)]
        stamps = [ends[0] for ends in map(split_time, cells) if ends]
        return stamps[0] if stamps and 2 * len(stamps) >= len(cells) else None


@dataclass(frozen=True)
class RawTable:
    path: Path | str
    columns: list[Column]
    lines: list[int]
    titles: list[str]
    has_header: bool
    delimiter: str
    options: TableOptions
    footnotes: Sequence[Row] = ()  # the closing totals and notes, which are left out
    warnings: Sequence[str] = ()
    title_date: str = ""  # the day that the whole table is about, if a title is one date

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    def column(self, wanted: str) -> Column:
        """The column of that name, in any letter case and with or without its unit."""
        names = {column.heading: column.name for column in self.columns}
        return self.columns[list(names).index(find_heading(wanted, names, self.path))]

    def numbers(self, column: Column, *, required: bool = False) -> Array:
        """A column's values in its own unit, with NaN where it has words or nothing."""
        values = self.bare_numbers(column)
        if column.cell_units:
            values *= self.factors(column, range(len(values)), column.unit)
        if required and np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            found = listed([column.cells[row]])
            raise self.error(f"{column.heading!r} needs a number, and has {found}", row)
        return values

    def bare_numbers(self, column: Column) -> Array:
        """A column's values, whatever the unit in each cell."""
        mark = self.options.decimal or self._decimal_mark(column)
        return np.array(self.each(column.cells, lambda cell: to_number(cell, mark)), dtype=float)

    def factors(self, column: Column, rows: Iterable[int], unit: str) -> list[float]:
        """What turns the cells of some rows into one unit. A dashboard writes `0 W` and `20 kW`."""
        factors = []
        for row in rows:
            if (factor := unit_factor(column.cell_units[row] or unit, unit)) is None:
                found = listed([column.written[row]])
                raise self.error(f"{found} is not a number in {unit}, as the others are", row)
            factors.append(factor)
        return factors

    def with_rows(
        self, headings: list[str], rows: list[Row], units: Sequence[str] = ()
    ) -> "RawTable":
        """The same table with its cells rearranged. Line 0 is for a row that is on no one line."""
        layout = TableLayout([], Row(0, headings), Row(0, list(units)), rows, [])
        return replace(self, columns=_columns(layout), lines=[row.line for row in rows])

    def each(self, cells: Sequence[Cell], parse: Callable[[Cell], Value]) -> list[Value]:
        """Parse one cell of every row. A ValueError becomes an InputError with the line."""
        values: list[Value] = []
        try:
            for cell in cells:
                values.append(parse(cell))
        except ValueError as error:
            raise self.error(str(error), len(values)) from None
        return values

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(cause, self.path, None if row is None else self.lines[row] or None)

    def _decimal_mark(self, column: Column) -> str:
        if mark := _certain_mark(column):
            return mark
        marked = (row for row, cell in enumerate(column.cells) if possible_decimal_marks(cell))
        if (row := next(marked, None)) is None:
            return "."
        if len(self._certain_marks) == 1:
            return min(self._certain_marks)
        # Programs that write decimal commas use another delimiter.
        if self.delimiter == "," and not any("," in cell for cell in column.cells):
            return "."
        cause = f"the mark in {column.cells[row]!r} could set apart decimals or thousands"
        flag = self.options.flag("decimal")
        raise self.error(f"{cause}; name the decimal mark with {flag} . or {flag} ,", row)

    @cached_property
    def _certain_marks(self) -> set[str]:
        return set(map(_certain_mark, self.columns)) - {""}


def _certain_mark(column: Column) -> str:
    possible = map(possible_decimal_marks, column.cells)
    return next((marks for marks in possible if len(marks) == 1), "")


@collector_paused()
def read_table(source: TableSource, options: TableOptions = NO_OPTIONS) -> RawTable:
    """Read delimited text, an .xlsx workbook or rows in memory. Raises InputError."""
    path = source.name if isinstance(source, MemoryTable) else source
    sheets = [source.sheet()] if isinstance(source, MemoryTable) else _sheets(source, options)
    sheet, layout = _choose_sheet(sheets, path, options)
    headings = layout.header.cells if layout.header else []
    width = len(headings) or Counter(len(row.cells) for row in layout.body).most_common(1)[0][0]
    for line, cells in layout.body:
        if any(cells[width:]):
            cause = f"has {len(cells)} cells in a table of {width} columns"
            hint = "; a number with a comma needs quotation marks" if sheet.delimiter == "," else ""
            raise InputError(cause + hint, path, line)
    return RawTable(
        path=path,
        columns=_columns(layout) if headings else _with_date_parts(_columns(layout)),
        lines=[row.line for row in layout.body],
        titles=[" ".join(row.filled) for row in layout.titles],
        has_header=bool(headings),
        delimiter=sheet.delimiter,
        options=options,
        footnotes=layout.footnotes,
        warnings=[sheet.warning] if sheet.warning else [],
        title_date=_title_date(layout.titles),
    )


def _title_date(titles: list[Row]) -> str:
    stamps = (split_time(cell) for row in titles for cell in row.filled)
    dates = {ends[0].date for ends in stamps if len(ends) == 1 and not ends[0].clock}
    return dates.pop() if len(dates) == 1 else ""


def _with_date_parts(columns: list[Column]) -> list[Column]:
    """Names the first columns of a table with no headings, if its rows begin as 2025;01;31;7."""

    def fits(column: Column, low: int, high: int) -> bool:
        return all(c.isdecimal() and len(c) <= 4 and low <= int(c) <= high for c in column.cells)

    named = []
    for column, (name, low, high) in zip(columns[:-1], _DATE_PARTS, strict=False):
        if not fits(column, low, high):
            break
        named.append(replace(column, heading=name, name=name))
    return named + columns[len(named) :] if len(named) >= 3 else columns


def _sheets(path: Path | str, options: TableOptions) -> list[Sheet]:
    raw = read_bytes(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or locked Excel workbook; save it as .xlsx or CSV", path)
    if not raw.startswith(b"PK\x03\x04"):
        return [read_delimited(raw, path, options)]
    from dispatch.tables.workbook import read_workbook  # slow to load, and most tables are text

    return read_workbook(raw, path)


def _choose_sheet(
    sheets: list[Sheet], path: Path | str, options: TableOptions
) -> tuple[Sheet, TableLayout]:
    name, names = options.sheet, [sheet.name for sheet in sheets]
    if name is not None and any(names):
        sheets = [sheet for sheet in sheets if plain(sheet.name) == plain(name)]
        if not sheets:
            raise InputError(f"has no sheet {name!r}; it has {listed(names)}", path)
    found = [(sheet, layout) for sheet in sheets if (layout := find_layout(sheet.rows))]
    if len(found) > 1:
        cause = f"has tables on the sheets {listed([sheet.name for sheet, _ in found])}"
        raise InputError(f"{cause}; choose with {options.flag('sheet')}", path)
    if found:
        return found[0]
    rows = [row for sheet in sheets for row in sheet.rows]
    if not rows:
        raise InputError("is empty", path)
    # An export that failed ends with the reason.
    ending = listed([" ".join(rows[-1].filled)])
    raise InputError(f"has no rows of numbers or times; it ends with {ending}", path, rows[-1].line)


def _columns(layout: TableLayout) -> list[Column]:
    top = [row.cells if row else [] for row in (layout.header, layout.units)]
    grid = zip_longest(*top, *(row.cells for row in layout.body), fillvalue="")
    columns, seen = [], Counter[str]()
    for number, (heading, unit, *cells) in enumerate(grid, 1):
        if not heading and not any(cells):
            continue
        heading = heading.removeprefix("# ") or f"column {number}"
        name, own_unit = split_heading(heading)
        while seen[heading]:
            seen[heading] += 1
            heading = f"{heading} #{seen[heading]}"
        seen[heading] = 1
        unit = ("" if is_missing(unit) else unit.strip("[]()")) or own_unit
        columns.append(_with_cell_units(Column(heading, name, unit, cells, cells)))
    return columns


def _with_cell_units(column: Column) -> Column:
    """Takes off the unit that a spreadsheet's number format or a dashboard puts in every cell."""
    # A zero may have no unit, and a word such as `Timeout` has none.
    amounts = (cell for cell in column.cells if cell.strip("0.,") and _DIGIT.search(cell))
    first = next((cell for cell in amounts if not is_missing(cell)), "")
    if not (usual := split_amount(first)[1]):
        return column
    bare, units = zip(*map(split_amount, column.cells), strict=True)
    # `$0.08` under `$/kWh` repeats a part of the heading's unit.
    if set(units) <= {usual, ""} and unit_factor(usual, column.unit) in (None, 1):
        return replace(column, unit=column.unit or usual, cells=list(bare))
    counts = Counter(
        unit for number, unit in zip(bare, units, strict=True) if unit and number != "0"
    )
    usual = column.unit or max(counts, key=counts.__getitem__, default=usual)
    return replace(column, unit=usual, cells=list(bare), cell_units=units)

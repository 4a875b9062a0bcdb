"""The time of each row of a table, as its wall clock shows it."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from dispatch.inputs.dates import Written, clock_seconds, month_number, split_time
from dispatch.inputs.days import read_days
from dispatch.inputs.headings import listed, plain, says_time
from dispatch.inputs.numbers import is_missing
from dispatch.inputs.short_months import short_months
from dispatch.inputs.table import Column, Table
from dispatch.inputs.time_parts import add_parts
from dispatch.inputs.units import DAY
from dispatch.inputs.zones import offset_seconds
from dispatch.series import Array

_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_HOUR_WORD = re.compile(r"(hour|hr|he|stunde|heure|hora|ora|uur)( (ending|beginning|of day))?")
_COMPACT = re.compile(r"([01]\d|2[0-4])([0-5]\d)")
_END_WORD = re.compile(r"\b(end|ending|he|to|until|bis|ende|fin|fim)\b")
_YEAR_MONTH_DAY = ["year|jahr|annee|ano|anno|jaar", "month|monat|mois|mese?|maand", "day|jour|dia"]


@dataclass(frozen=True)
class Stamps:
    """In seconds. `offsets` from UTC and `lengths` of intervals are NaN where none is written."""

    columns: list[Column]
    walls: Array
    offsets: Array
    lengths: Array
    # Whether each stamp closes the step that its row describes, as in "hour ending".
    closing: bool


def is_dated(table: Table) -> bool:
    return _find_dates(table) is not None


def read_stamps(table: Table) -> Stamps:
    found = _find_dates(table)
    if found is None:
        headings = listed([column.heading for column in table.columns])
        raise table.error(f"has no column of dates such as 2025-01-31 07:00; it has {headings}")
    columns, cells = found
    rows = _ends_for_offsets(table.each(cells, _dated))
    others = [column for column in table.columns if column not in columns]
    if not any(row[0].clock.strip("0:.") for row in rows):
        rows = _add_clocks(table, rows, others, columns)
    rows = add_parts(table, rows, columns, has_hours=is_hour(columns[-1]))
    rows = _add_ends(rows, others, columns)
    days = read_days(table, rows, columns[0])

    def wall(stamp: Written) -> float:
        return days[stamp.date] + clock_seconds(stamp.clock)

    def length(row: list[Written]) -> float:
        seconds = wall(row[-1]._replace(date=row[-1].date or row[0].date)) - wall(row[0])
        seconds = seconds if row[-1].date else seconds % DAY
        return seconds if seconds > 0 else math.nan

    walls = np.array(table.each(rows, lambda row: wall(row[0])))
    offsets = table.each(rows, lambda row: offset_seconds(row[0].zone) if row[0].zone else math.nan)
    lengths = table.each(rows, lambda row: length(row) if len(row) > 1 else math.nan)
    clocks = {clock_seconds(row[0].clock) for row in rows}
    closing = len(rows[0]) == 1 and (
        (DAY in clocks and 0 not in clocks) or any(map(says_end, columns))
    )
    return Stamps(columns, walls, np.array(offsets), np.array(lengths), closing)


def says_end(column: Column) -> bool:
    return bool(_END_WORD.search(plain(column.name)))


def is_hour(column: Column) -> bool:
    return bool(_HOUR_WORD.fullmatch(plain(column.name.partition("(")[0])))


def _find_dates(table: Table) -> tuple[list[Column], list[str]] | None:
    """The columns that give the dates, and their cells in a form that `split_time` knows."""
    dated = [column for column in table.columns if column.time_form and column.time_form.date]
    if dated:
        first = min(dated, key=says_end)
        return [first], list(first.cells)
    for column in table.columns:
        if says_time(column.name) and _spelt_out(column.cells[0]) != column.cells[0]:
            return [column], list(map(_spelt_out, column.cells))
    return _dates_in_parts(table) or _months_alone(table)


def _months_alone(table: Table) -> tuple[list[Column], list[str]] | None:
    """Tried last, since `OUT-01` and `GEN-02` may be tags."""
    found = ((column, short_months(table, column)) for column in table.columns)
    return next((([column], cells) for column, cells in found if cells), None)


def _dates_in_parts(table: Table) -> tuple[list[Column], list[str]] | None:
    parts = [
        next((column for column in table.columns if re.fullmatch(word, plain(column.name))), None)
        for word in _YEAR_MONTH_DAY
    ]
    year, month, day = parts
    if not year or not month:
        return None
    days = day.cells if day else ["1"] * len(table.lines)
    fields = zip(year.cells, month.cells, days, strict=True)
    return list(filter(None, parts)), [f"{y}-{month_number(m) or m}-{d}" for y, m, d in fields]


def _spelt_out(cell: str) -> str:
    """A date that was written as a number: 20250131, Unix time, or a spreadsheet's day count."""
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?)?", cell):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if unix := re.fullmatch(r"(1\d{9})(?:(\d{3})|\.(\d+))?", cell):
        moment = datetime.fromtimestamp(int(unix[1]), UTC)
        return f"{moment:%Y-%m-%d %H:%M:%S}.{unix[2] or unix[3] or 0}Z"
    if re.fullmatch(r"[3-5]\d{4}([.,]\d+)?", cell):
        seconds = round(float(cell.replace(",", ".")) * DAY)
        return f"{_SPREADSHEET_EPOCH + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
    return cell


def _dated(cell: str) -> list[Written]:
    ends = split_time(cell)
    if not ends or not ends[0].date:
        raise ValueError(f"{listed([cell])} is not a date such as 2025-01-31 07:00")
    return ends


def _ends_for_offsets(rows: list[list[Written]]) -> list[list[Written]]:
    """07:00-08:00 is an interval where the second part moves as no offset from UTC does."""
    zones = {row[0].zone for row in rows}
    if len(zones) <= 2 or not all(re.fullmatch(r"-\d\d?(:\d\d)?", zone) for zone in zones):
        return rows
    return [[row[0]._replace(zone=""), Written("", row[0].zone[1:], "")] for row in rows]


def _add_clocks(
    table: Table, rows: list[list[Written]], others: list[Column], used: list[Column]
) -> list[list[Written]]:
    """Joins dates to times of day in another column."""
    clocks = [c for c in others if (c.time_form and not c.time_form.date) or is_hour(c)]
    # 0730, as loggers write it.
    clocks = clocks or [
        c for c in others if says_time(c.name) and all(map(_COMPACT.fullmatch, c.cells))
    ]
    if len({row[0].date for row in rows}) == len(rows):
        # With a row a day, 05:30 may be how long a pump ran.
        clocks = [c for c in clocks if says_time(c.name) or is_hour(c) or not table.has_header]
    else:
        clocks = clocks or [c for c in others if plain(c.name) in ("time", "zeit")]
    if not clocks:
        return rows
    used.append(column := min(clocks, key=says_end))
    times = table.each(column.cells, times_of_day)
    return [
        [time._replace(date=row[0].date) for time in ends]
        for row, ends in zip(rows, times, strict=True)
    ]


def times_of_day(cell: str) -> list[Written]:
    """A time of day, a whole hour, or the two ends of an interval."""
    cell = _COMPACT.sub(r"\1:\2", cell) if len(cell) == 4 else cell
    is_bare = re.fullmatch(r"\d\d?(\.(00?|15|30|45))?", cell)
    ends = [Written("", cell, "")] if is_bare else split_time(cell)
    if not ends or ends[0].date:
        raise ValueError(f"{listed([cell])} is not a time of day such as 07:00")
    return ends


def _add_ends(
    rows: list[list[Written]], others: list[Column], used: list[Column]
) -> list[list[Written]]:
    """Joins starts to the ends of their intervals in another column."""
    ends = [column for column in others if column.time_form and says_end(column)]
    ends = [column for column in ends if column not in used]
    if len(ends) != 1:
        return rows
    used.append(ends[0])
    return [
        row if is_missing(cell) else [row[0], *split_time(cell)[:1]]
        for row, cell in zip(rows, ends[0].cells, strict=True)
    ]

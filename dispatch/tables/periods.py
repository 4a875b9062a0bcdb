"""Days that are divided into numbered hours or periods, as electricity markets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from dispatch.series import Array
from dispatch.tables.headings import (
    PERIOD_LENGTHS,
    is_hour,
    is_period,
    period_number,
    says_end,
    says_start,
    words,
)
from dispatch.tables.table import Column, RawTable
from dispatch.units import DAY, HOUR

_PARTS_OF_AN_HOUR = (2, 4, 6, 12)
_HALF_HOURLY = re.compile(r"(settlement|trading) period")


@dataclass(frozen=True)
class Periods:
    columns: list[Column]
    starts: Array  # of each row, in seconds after midnight on a day of 24 hours
    step: float
    closing: bool  # whether a number names the end of its period, as in "hour ending"
    is_hours: bool  # numbers of hours may follow the clock, whereas periods are counted
    doubt: str = ""  # why it is not known how the hours are numbered, except on a counted day


def find_periods(table: RawTable, columns: list[Column], repeat: bool) -> Periods | None:
    """The numbering of the rows of each day. `repeat` is whether some date has several rows."""
    hours = _numbered([column for column in columns if is_hour(column.name)])
    periods = _numbered([column for column in columns if repeat and is_period(column.name)])
    if hours and periods and periods[1].min() == 1 and periods[1].max() in _PARTS_OF_AN_HOUR:
        whole, step = _hours(table, *hours), HOUR / periods[1].max()
        starts = whole.starts + (periods[1] - 1) * step
        return Periods([hours[0], periods[0]], starts, step, whole.closing, True, whole.doubt)
    if hours and not (periods and _length(*periods) and hours[1].max() < periods[1].max()):
        return _hours(table, *hours)
    if not periods or not _is_count(periods[1]):
        return None
    column, numbers = periods
    if not (length := _length(column, numbers)):
        cause = f"{column.heading!r} counts to {numbers.max():g}, which does not show their length"
        raise table.error(f"{cause}; give at least one whole day, or a column of times")
    return Periods([column], (numbers - numbers.min()) * length, length, False, False)


def _numbered(columns: list[Column]) -> tuple[Column, Array] | None:
    for column in sorted(columns, key=lambda each: says_end(each.name)):
        numbers = [period_number(cell) for cell in column.written or column.cells]
        # Hours that run from 1 to 23 and then 0 are times of day.
        if None not in numbers and not (numbers[0] == 1 and 0 in numbers):
            return column, np.array(numbers, dtype=float)
    return None


def _is_count(numbers: Array) -> bool:
    """Whether the numbers are 1, 2, 3 and so on, about equally often. Running hours are not."""
    found, counts = np.unique(numbers, return_counts=True)
    is_dense = len(found) >= max(3, 0.9 * found[-1]) and 2 * np.median(counts) >= counts.max()
    return bool(found[0] <= 1 and is_dense)


def _length(column: Column, numbers: Array) -> float | None:
    count = int(numbers.max()) + (numbers.min() == 0)
    usual = HOUR / 2 if count <= 50 and _HALF_HOURLY.fullmatch(words(column.name)) else None
    return PERIOD_LENGTHS.get(count, usual)


def _hours(table: RawTable, column: Column, numbers: Array) -> Periods:
    """Hours 0 to 23 are named for their starts, and hours 1 to 24 for their ends."""
    first, last = numbers.min(), numbers.max()
    doubt = ""
    if last > 25:
        row = int(numbers.argmax())
        raise table.error(f"{column.cells[row]!r} is not an hour of the day", row)
    if table.options.stamps:
        closing = table.options.stamps == "end"
    elif says_end(column.name) or (first > 0 and last >= 24):
        closing = True
    elif first == 1 and not says_start(column.name) and ":" not in column.cells[0]:
        closing = True
        doubt = f"{column.heading!r} runs from 1 to {last:g}, so hour 1 may begin or end at 01:00"
    else:
        closing = False
    return Periods([column], (numbers - closing) * HOUR, HOUR, closing, True, doubt)


def on_the_clock(
    table: RawTable, periods: Periods, midnights: Array, zone: tzinfo
) -> tuple[Array, Array]:
    """When each row begins on the wall clock, and its offset from UTC where counting gives it.

    On a day of 23 or 25 hours, some markets count the hours that have passed, and others skip or
    repeat a number with the clock. If a day has as many numbers as periods, they were counted.
    """
    walls, offsets = midnights + periods.starts, np.full(len(midnights), np.nan)
    order = np.argsort(midnights, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(midnights[order])) + 1):
        begins, ends = (_moment(midnights[rows[0]] + days * DAY, zone) for days in (0, 1))
        starts = periods.starts[rows]
        numbers, ranks = np.unique(starts, return_inverse=True)
        span, length = numbers[-1] + periods.step, ends - begins
        spare = HOUR if periods.is_hours and not periods.closing else 0  # for hours 0 to 24
        if length != DAY and len(numbers) * periods.step == length:
            starts = ranks.astype(np.float64) * periods.step
        elif periods.doubt:
            raise table.error(f"{periods.doubt}; {table.options.ask_stamps}")
        elif span > max(length, DAY + spare):
            day = f"{datetime.fromtimestamp(begins, zone):%Y-%m-%d}"
            cause = f"has {span / HOUR:g} hours on {day}, more than that day has in {zone}"
            raise table.error(f"{cause}; {table.options.ask_zone}", int(rows[starts.argmax()]))
        elif length == DAY or span == DAY or (periods.is_hours and span < length):
            continue
        offsets[rows] = _offsets(begins + starts, zone)
        walls[rows] = begins + starts + offsets[rows]
    return walls, offsets


def _moment(wall: float, zone: tzinfo) -> float:
    return datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone).timestamp()


def _offsets(moments: Array, zone: tzinfo) -> Sequence[float]:
    walls = (datetime.fromtimestamp(moment, zone).replace(tzinfo=UTC) for moment in moments)
    return [wall.timestamp() - moment for wall, moment in zip(walls, moments, strict=True)]

"""A table of one day that repeats, by the local clock."""

from datetime import datetime, time, timedelta, tzinfo

import numpy as np

from dispatch.inputs.dates import clock_seconds
from dispatch.inputs.headings import listed
from dispatch.inputs.stamps import is_hour, says_end, times_of_day
from dispatch.inputs.table import Column, Table
from dispatch.inputs.units import DAY, HOUR
from dispatch.series import Array, Steps

# With this many rows at even steps, a longer step is a lost row and not a longer rate.
_GRID_ROWS = 8


def clock_columns(table: Table) -> list[Column]:
    """The column of times of day, and that of their ends if there is one."""
    clocks = [column for column in table.columns if column.time_form or is_hour(column)]
    start = min(clocks, key=says_end) if clocks else table.columns[0]
    ends = [
        c for c in table.columns if c is not start and says_end(c) and (c.time_form or not clocks)
    ]
    if len(table.columns) == 1:
        raise table.error(f"has only {listed([start.heading])}; a day's prices need hour and price")
    return [start, *(ends or [column for column in clocks if column is not start])[:1]]


def read_profile(table: Table, clocks: list[Column], values: Array) -> Steps:
    """The values by seconds since local midnight. Every moment of the day must have one."""
    times = np.column_stack([_seconds(table, column) for column in clocks])
    starts, rows = times[:, 0], np.arange(len(values))
    if times.shape[1] == 1:
        # Hours 1 to 24 are named for their ends.
        if says_end(clocks[0]) or starts.max() == starts.min() * len(starts) == DAY:
            starts = np.roll(np.sort(starts), 1)[starts.argsort().argsort()]
        elif np.ptp(starts) == DAY and values[starts.argmax()] == values[starts.argmin()]:
            rows = np.delete(rows, starts.argmax())
    starts = starts % DAY
    rows = rows[np.argsort(starts[rows], kind="stable")]
    starts = starts[rows]
    gaps = np.diff(starts, append=starts[0] + DAY)
    if not gaps.all():
        at = int(gaps.argmin())
        raise table.error(f"has a second row for {_clock(starts[at])}", rows[at + 1])
    if times.shape[1] > 1:
        lengths = (times[rows, 1] - starts - 1) % DAY + 1
    else:
        lengths = _usual_lengths(gaps, is_hours=not clocks[0].time_form)
    _check_cover(table, rows.tolist(), starts, lengths, gaps)
    # The last rate of the day runs on past midnight.
    return Steps(np.append(starts[-1] - DAY, starts), values[np.append(rows[-1], rows)])


def repeat_daily(day: Steps, zone: tzinfo, start: datetime, seconds: float) -> Steps:
    """A day's profile over a stretch. An hour that the clocks repeat has its value twice."""
    begins, first = start.timestamp(), start.astimezone(zone).date()
    changes = [
        (datetime.combine(first, time(), zone) + timedelta(days, clock)).replace(fold=fold)
        for days in range(int(seconds // DAY) + 2)
        for clock in day.times[1:]
        for fold in (0, 1)
    ]
    # The clocks themselves change on a quarter of an hour.
    quarters = np.arange(begins - begins % 900, begins + seconds + 900, 900)
    times = np.union1d(quarters, [change.timestamp() for change in changes])
    walls = (datetime.fromtimestamp(moment, zone) for moment in times)
    values = day.at([wall.hour * HOUR + wall.minute * 60 + wall.second for wall in walls])
    changed = np.append(True, np.diff(values) != 0)
    return Steps(times[changed], values[changed])


def _seconds(table: Table, column: Column) -> Array:
    if not column.time_form and column.has_numbers:
        hours = table.numbers(column, required=True)
        if (outside := (hours < 0) | (hours > 24)).any():
            row = int(outside.argmax())
            raise table.error(f"{column.cells[row]!r} is not an hour from 0 to 24, or a date", row)
        return np.round(hours * HOUR)
    rows = table.each(
        column.cells, lambda cell: [clock_seconds(t.clock) for t in times_of_day(cell)]
    )
    for row, ends in enumerate(rows):
        if len(ends) != len(rows[0]):
            raise table.error("mixes times of day with intervals", row)
    return np.round(rows)


def _usual_lengths(gaps: Array, is_hours: bool) -> Array:
    step = gaps.min()
    if is_hours:
        return np.full(len(gaps), min(step, HOUR))
    is_grid = len(gaps) >= _GRID_ROWS and np.mean(gaps == step) >= 0.75
    return np.full(len(gaps), step) if is_grid else gaps


def _check_cover(table: Table, rows: list[int], starts: Array, lengths: Array, gaps: Array) -> None:
    for row, start, length, gap in zip(rows, starts, lengths, gaps, strict=True):
        if length > gap:
            raise table.error(f"has two prices from {_clock(start + gap)}", row)
        if length < gap - 60:  # an interval may end at 06:59
            hole = f"{_clock(start + length)} to {_clock(start + gap)}"
            hint = "give every step of the day, or intervals such as 07:00-17:00"
            raise table.error(f"has no price from {hole}; {hint}", row)


def _clock(seconds: float) -> str:
    return f"{int(seconds % DAY // HOUR):02}:{int(seconds % HOUR // 60):02}"

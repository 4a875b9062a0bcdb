"""Turns a table whose time runs across its columns into one with a row for each time.

Hydrological records may have a year to a row, and markets and meters a day to a row.
"""

import re
from dataclasses import replace

from dispatch.tables.cells import month_number
from dispatch.tables.headings import day_span, is_hour, period_number, says_end
from dispatch.tables.sheets import Row
from dispatch.tables.table import Column, RawTable
from dispatch.tables.timestamps import is_dated

_YEAR = re.compile(r"((?:1[89]|2[01])\d\d)(?:[.,]0+)?")


def unpivoted(table: RawTable, *, has_prices: bool = False) -> RawTable:
    """A table that already has a row for each time is unchanged."""
    return _from_day_rows(_from_year_rows(table), has_prices)


def _from_year_rows(table: RawTable) -> RawTable:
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


def _from_day_rows(table: RawTable, has_prices: bool) -> RawTable:
    if not (span := day_span([column.name for column in table.columns])):
        return table
    periods = table.columns[span]
    # Numbers after the last hour are the day's totals.
    keys = table.columns[: span.start] + [
        c for c in table.columns[span.stop :] if not c.has_numbers
    ]
    if any(c.time_form and _has_times_of_day(c) for c in keys[:1]):
        return table  # the headings name 24 series
    has_hours = any(is_hour(c.name) or (c.time_form and not c.time_form.date) for c in keys)
    if re.fullmatch(r"[Pp]\W?\d+", periods[0].name) and (has_hours or not has_prices):
        return table  # P1 is more often a pump or a pressure
    heading, labels = _labels(periods)
    if is_dated(replace(table, columns=keys)):
        rows = [
            Row(line, [*(key.written[row] for key in keys), label, period.written[row]])
            for row, line in enumerate(table.lines)
            for label, period in zip(labels, periods, strict=True)
            # An empty hour may be one that the day does not have. The first shows how they count.
            if period.cells[row] or period is periods[0]
        ]
        units = [*(key.unit for key in keys), "", periods[0].unit]
        return table.with_rows([*(key.heading for key in keys), heading, "value"], rows, units)
    # Each row is a series. Without a date in the titles, it is a day that repeats.
    names = [
        ".".join(filter(None, parts)) for parts in zip(*(c.written for c in keys), strict=True)
    ]
    dated = [table.title_date] if table.title_date else []
    rows = [
        Row(0, [*dated, label, *period.written])
        for label, period in zip(labels, periods, strict=True)
        if any(period.cells) or period is periods[0]
    ]
    return table.with_rows([*["date"] * len(dated), heading, *(names or ["value"])], rows)


def _has_times_of_day(column: Column) -> bool:
    return any(
        re.search(r"[ T](?!0?0:00|12:00(:00)? ?AM)\d\d?:\d\d", cell) for cell in column.cells
    )


def _labels(periods: list[Column]) -> tuple[str, list[str]]:
    """The heading and the cells of a column that says what the headings of the periods say."""
    labels = [column.name for column in periods]
    ending = " ending" if says_end(re.sub(r"\bto\b", "", labels[0])) else ""
    numbers = [period_number(label) for label in labels]
    if None not in numbers and numbers[-1]:
        return "period" if len(labels) > 25 else f"hour{ending}", list(map(str, numbers))
    labels[-1] = re.sub(r"^0?0:00(:00)?$", "24:00", labels[-1])
    return "time", labels

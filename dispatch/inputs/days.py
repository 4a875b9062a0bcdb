"""Which day each written date means, where 01/02/2024 could be either of two."""

import re
from datetime import date

from dispatch.inputs.dates import Written, date_fields, full_year
from dispatch.inputs.table import Column, Table
from dispatch.inputs.units import DAY

YEARS = range(1800, 2200)

_EPOCH = date(1970, 1, 1)
_STATED_ORDER = re.compile(r"\b(?:(dd?|tt|jj)[-/.]mm?|mm?[-/.]dd?)[-/.](?:yy|jj|aa)", re.IGNORECASE)


def read_days(table: Table, rows: list[list[Written]], column: Column) -> dict[str, float]:
    """The midnight of each date in the rows, in seconds since 1970 on the wall clock."""
    first_rows: dict[str, int] = {}
    for at, row in enumerate(rows):
        for stamp in row:
            if stamp.date:
                first_rows.setdefault(stamp.date, at)
    readings = {first: {text: _day(text, first) for text in first_rows} for first in (True, False)}
    day_first = table.options.day_first
    if day_first is None:
        day_first = _order(readings, rows, column)
    if day_first is None:
        text = next(text for text in first_rows if readings[True][text] != readings[False][text])
        cause = f"{text!r} could have its day or its month first"
        flags = " or ".join(map(table.options.flag, ("day-first", "month-first")))
        raise table.error(f"{cause}; say which with {flags}", first_rows[text])
    days = {}
    for text, day in readings[day_first].items():
        if day is None:
            order = f" with the {'day' if day_first else 'month'} first"
            hint = order if readings[not day_first][text] else ""
            raise table.error(f"{text!r} is not a date{hint}", first_rows[text])
        days[text] = (day - _EPOCH).total_seconds()
    if _may_be_year_first(days):
        cause = f"{rows[0][0].date!r} seems to have its year first; write years with four digits"
        raise table.error(cause, 0)
    return days


def _day(text: str, day_first: bool) -> date | None:
    year, month, day, swappable = date_fields(text) or (0, 0, 0, False)
    if swappable and not day_first:
        month, day = day, month
    year = full_year(year)
    try:
        return date(year, month, day) if year in YEARS else None
    except ValueError:
        return None


def _order(
    readings: dict[bool, dict[str, date | None]], rows: list[list[Written]], column: Column
) -> bool | None:
    """Whether the day comes first, or None if nothing in the table shows it."""
    faults = {first: list(days.values()).count(None) for first, days in readings.items()}
    if faults[True] or faults[False] or readings[True] == readings[False]:
        return faults[True] <= faults[False]
    if stated := _STATED_ORDER.search(f"{column.heading} {column.unit}"):
        return bool(stated[1])
    if all("." in text for text in readings[True]):
        return True  # no country writes the month first between points
    for start, end in (row for row in rows if len(row) == 2 and row[0].clock != row[1].clock):
        for first, days in readings.items():
            begins, ends = days[start.date], days.get(end.date)
            if begins and ends and (ends - begins).days == 1:
                return first  # an interval that runs over midnight
    return None


def _may_be_year_first(days: dict[str, float]) -> bool:
    """Whether dates such as 24-01-15 would lie days apart that way, and lie years apart now."""
    if not all(re.fullmatch(r"\d\d\D\d\d\D\d\d", text) for text in days):
        return False
    turned = [_day(f"20{text}", True) for text in days]
    valid = [day.toordinal() * DAY for day in turned if day]
    span = max(days.values()) - min(days.values())
    return len(valid) == len(turned) and 100 * (max(valid) - min(valid)) < span

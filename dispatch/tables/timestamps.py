"""The time of each row of a table, on the table's own wall clock.

The date is found first. Times of day, numbered periods, minutes, zones and the ends of intervals
may have columns of their own, and are joined to it. Last, the order of day and month is decided for
the whole table.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from dispatch.series import Array
from dispatch.tables.cells import (
    WrittenTime,
    clock_seconds,
    date_fields,
    full_year,
    is_missing,
    month_number,
    split_time,
)
from dispatch.tables.headings import is_hour, listed, says_end, says_time, words
from dispatch.tables.periods import Periods, find_periods, on_the_clock
from dispatch.tables.table import Column, RawTable
from dispatch.tables.time_zones import is_offset, offset_seconds, table_zone, zone_names
from dispatch.units import DAY, HOUR

_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_COMPACT = re.compile(r"([01]\d|2[0-4])([0-5]\d)")
_YEAR_MONTH_DAY = [
    "year|jahr|annee|ano|anno|jaar",
    "month|monat|mois|mese?|maand|(year|ano) (month|mes)|mes (de )?referencia",
    "day|jour|dia",
]
_ABOUT_THE_FILE = re.compile(r"\b(creat|publi|updat|chang|modifi|insert|receiv|export|issu|last)")
_ENDING_HEADINGS = ("settlement date", "interval date time")  # as AEMO uses them
_ENDING_TITLE = re.compile(r"\b(hour|interval|period)s? ending\b")

_SHORT = re.compile(r"([^\W\d_]{3,10}\.?)[-/ ]?'?(\d\d)")
# A year further ahead than this is more likely one of the last century.
_MAX_YEARS_AHEAD = 5

_MINUTE, _SECOND = re.compile(r"minut[eo]?s?|min"), re.compile(r"seconds?|sec|sekunde|segundo")
_ZONE_WORD = re.compile(r"(time ?)?zone|zeitzone|tz( .+)?|(utc |gmt )?offset")

_YEARS = range(1800, 2200)  # any other number is not taken as a year

_EPOCH = date(1970, 1, 1)
_STATED_ORDER = re.compile(r"\b(?:(dd?|tt|jj)[-/.]mm?|mm?[-/.]dd?)[-/.](?:yy|jj|aa)", re.IGNORECASE)

_Rows = list[list[WrittenTime]]  # for each row, its time or the two ends of its interval
_Dates = tuple[list[Column], list[str]]  # columns, and their dates in a form for `split_time`
_Join = Callable[[WrittenTime, str], WrittenTime]


@dataclass(frozen=True)
class Timestamps:
    """In seconds. `walls` count from 1970. `offsets` and `lengths` are NaN where not written."""

    columns: list[Column]
    walls: Array
    offsets: Array
    lengths: Array
    zone: tzinfo  # of the walls that have no offset
    # Whether each stamp closes the step that its row describes, as in "hour ending".
    closing: bool
    # From each wall to its stamp. "Hour 2" ends at a time that the clocks may skip, so its wall is
    # that of its start.
    lag: float = 0.0
    has_seconds: bool = False
    has_offsets: bool = False  # whether the file itself writes them


def read_timestamps(table: RawTable, default_zone: tzinfo) -> Timestamps:
    if (found := _find_dates(table)) is None:
        headings = listed(table.headings)
        raise table.error(f"has no column of dates such as 2025-01-31 07:00; it has {headings}")
    columns, cells = found
    rows = _ends_for_offsets(table.each(cells, _dated))
    others = [column for column in table.columns if column not in columns]
    has_clocks = any(row[0].clock.strip("0:.") for row in rows)
    is_settled = has_clocks and words(columns[0].name) in _ENDING_HEADINGS
    if not has_clocks:
        if periods := _periods(table, rows, others):
            return _of_periods(table, rows, columns, periods, default_zone)
        rows = _add_clocks(table, rows, others, columns)
    for column, join in list(_parts(table, columns[-1])):
        columns.append(column)
        rows = _joined(table, rows, column, join)
    rows = _add_ends(rows, others, columns)
    days = _read_days(table, rows, columns[0])

    def wall(stamp: WrittenTime) -> float:
        return days[stamp.date] + clock_seconds(stamp.clock)

    def length(row: list[WrittenTime]) -> float:
        seconds = wall(row[-1]._replace(date=row[-1].date or row[0].date)) - wall(row[0])
        seconds = seconds if row[-1].date else seconds % DAY
        return seconds if seconds > 0 else math.nan

    walls = np.array(table.each(rows, lambda row: wall(row[0])))
    offsets = table.each(rows, lambda row: offset_seconds(row[0].zone) if row[0].zone else math.nan)
    lengths = table.each(rows, lambda row: length(row) if len(row) > 1 else math.nan)
    clocks = {clock_seconds(row[0].clock) for row in rows}
    is_said = any(says_end(column.name) for column in columns) or is_settled
    is_said |= any(_ENDING_TITLE.search(words(title)) for title in table.titles)
    closing = is_said or (DAY in clocks and 0 not in clocks)
    if table.options.stamps:
        closing = table.options.stamps == "end"
    return Timestamps(
        columns,
        walls,
        np.array(offsets),
        np.array(lengths),
        table_zone(table, columns, default_zone),
        closing=closing and len(rows[0]) == 1,
        has_seconds=rows[0][0].clock.count(":") == 2,
        has_offsets=all(row[0].zone for row in rows),
    )


def is_dated(table: RawTable) -> bool:
    return _find_dates(table) is not None


def _periods(table: RawTable, rows: _Rows, others: list[Column]) -> Periods | None:
    """The numbered periods of each date, unless other columns say more about the time."""
    periods = find_periods(table, others, repeat=len({row[0].date for row in rows}) < len(rows))
    if periods is None or any(_parts(table, periods.columns[0])):
        return None
    clocks = [c for c in others if c.time_form and not c.time_form.date]
    return periods if set(clocks) <= set(periods.columns) else None


def _of_periods(
    table: RawTable, rows: _Rows, dates: list[Column], periods: Periods, default_zone: tzinfo
) -> Timestamps:
    columns, days = dates + periods.columns, _read_days(table, rows, dates[0])
    zone = table_zone(table, columns, default_zone)
    walls, offsets = on_the_clock(table, periods, np.array([days[r[0].date] for r in rows]), zone)
    # Readings at every third hour hold until the next.
    lengths = np.full(len(rows), math.nan if periods.is_hours else periods.step)
    lag = periods.step * periods.closing
    return Timestamps(columns, walls, offsets, lengths, zone, periods.closing, lag)


def times_of_day(cell: str) -> list[WrittenTime]:
    """A time of day, a whole hour, or the two ends of an interval."""
    cell = _COMPACT.sub(r"\1:\2", cell) if len(cell) == 4 else cell
    is_bare = re.fullmatch(r"\d\d?(\.(00?|15|30|45))?", cell)
    ends = [WrittenTime("", cell, "")] if is_bare else split_time(cell)
    if not ends or ends[0].date:
        raise ValueError(f"{listed([cell])} is not a time of day such as 07:00")
    return ends


def _find_dates(table: RawTable) -> _Dates | None:
    dated = [column for column in table.columns if column.time_form and column.time_form.date]
    if dated:
        first = min(dated, key=_unfitness) if len(dated) > 1 else dated[0]
        return [first], list(first.cells)
    for column in sorted(table.columns, key=lambda each: not zone_names(each)):
        is_time = says_time(column.name) or is_hour(column.name) or words(column.name) == "from"
        if is_time and _numeric_date_as_text(column.cells[0]) != column.cells[0]:
            return [column], list(map(_numeric_date_as_text, column.cells))
    return _dates_in_parts(table) or _months_alone(table)


def _unfitness(column: Column) -> tuple[bool, ...]:
    """Of several columns of dates, the first that is about each row and surest of its zone."""
    form, zones = column.time_form, zone_names(column)
    assert form
    return (
        bool(_ABOUT_THE_FILE.search(words(column.name))),
        bool(form.clock.strip("0:.") or form.zone)
        and len(set(column.cells)) == 1,  # a query's span
        not (form.zone or zones & {"UTC", "GMT"}),
        not zones,
        says_end(column.name),
    )


def _numeric_date_as_text(cell: str) -> str:
    """A date that was written as a number: 20250131, Unix time, or a spreadsheet's day count."""
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?)?", cell):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if unix := re.fullmatch(r"(1\d{9})(?:((?:\d{3}){1,3})|\.(\d+))?", cell):
        moment = datetime.fromtimestamp(int(unix[1]), UTC)
        return f"{moment:%Y-%m-%d %H:%M:%S}.{unix[2] or unix[3] or 0}Z"
    if re.fullmatch(r"[3-5]\d{4}([.,]\d+)?", cell):
        seconds = round(float(cell.replace(",", ".")) * DAY)
        return f"{_SPREADSHEET_EPOCH + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
    return cell


def _dates_in_parts(table: RawTable) -> _Dates | None:
    parts = [
        next((column for column in table.columns if re.fullmatch(word, words(column.name))), None)
        for word in _YEAR_MONTH_DAY
    ]
    year, month, day = parts
    if not month:
        return None
    months = list(map(_whole, month.cells))
    days = map(_whole, day.cells) if day else ["1"] * len(months)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", months[0]):
        dates = [f"{m[:4]}-{m[4:]}-{d}" for m, d in zip(months, days, strict=True)]
        return list(filter(None, (month, day))), dates
    if not year:
        return None
    fields = zip(map(_whole, year.cells), months, days, strict=True)
    return list(filter(None, parts)), [f"{y}-{month_number(m) or m}-{d}" for y, m, d in fields]


def _whole(cell: str) -> str:
    """Without what a number format adds, as in `2,025` or `14.0`."""
    return cell if cell.isdecimal() else re.sub(r"[.,]00?$|(?<=\d)[., ](?=\d{3})", "", cell)


def _months_alone(table: RawTable) -> _Dates | None:
    """Tried last, since `OUT-01` and `GEN-02` may be tags."""
    found = ((column, _short_months(table, column)) for column in table.columns)
    return next((([column], cells) for column, cells in found if cells), None)


def _short_months(table: RawTable, column: Column) -> list[str] | None:
    """Months such as `Jan-24` as `2024-01`, or None if the cells are something else.

    Raises InputError if they could also be days, such as the 24th of January.
    """
    months = []
    for cell in column.cells:
        if not (found := _SHORT.fullmatch(cell)) or not (month := month_number(found[1])):
            return None
        months.append((full_year(int(found[2])), month))
    advice = "write years with four digits"
    if not _are_years(months):
        raise table.error(f"{column.cells[0]!r} could be a month or a day; {advice}", 0)
    for row, (year, _) in enumerate(months):
        if year > datetime.now(UTC).year + _MAX_YEARS_AHEAD:
            cause = f"{column.cells[row]!r} could be in {year - 100} or {year}"
            raise table.error(f"{cause}; {advice}", row)
    return [f"{year}-{month:02}" for year, month in months]


def _are_years(months: list[tuple[int, int]]) -> bool:
    """True if some number cannot be a day, or if the rows go month by month."""
    numbers = {year % 100 for year, _ in months}
    if not numbers <= set(range(1, 32)):
        return True
    counted = dict.fromkeys(12 * year + month for year, month in months)
    steps = [abs(after - before) for before, after in pairwise(counted)]
    return numbers != {1} and 2 * steps.count(1) > len(steps)


def _dated(cell: str) -> list[WrittenTime]:
    ends = split_time(cell)
    if not ends or not ends[0].date:
        raise ValueError(f"{listed([cell])} is not a date such as 2025-01-31 07:00")
    return ends


def _ends_for_offsets(rows: _Rows) -> _Rows:
    """Read 07:00-08:00 as an interval if its second part varies more than a UTC offset can."""
    zones = {row[0].zone for row in rows}
    if len(zones) <= 2 or not all(re.fullmatch(r"-\d\d?(:\d\d)?", zone) for zone in zones):
        return rows
    return [[row[0]._replace(zone=""), WrittenTime("", row[0].zone[1:], "")] for row in rows]


def _add_clocks(table: RawTable, rows: _Rows, others: list[Column], used: list[Column]) -> _Rows:
    """Joins dates to times of day in another column."""
    clocks = [c for c in others if (not c.time_form.date if c.time_form else is_hour(c.name))]
    # 0730, as loggers write it.
    clocks = clocks or [
        c for c in others if says_time(c.name) and all(map(_COMPACT.fullmatch, c.cells))
    ]
    if len({row[0].date for row in rows}) == len(rows):
        # With a row a day, 05:30 may be how long a pump ran.
        clocks = [c for c in clocks if says_time(c.name) or is_hour(c.name) or not table.has_header]
    else:
        clocks = clocks or [c for c in others if words(c.name) in ("time", "zeit")]
    if not clocks:
        return rows
    used.append(column := min(clocks, key=lambda each: says_end(each.name)))
    times = _with_last_midnights(rows, table.each(column.cells, times_of_day))
    return [
        [time._replace(date=row[0].date) for time in ends]
        for row, ends in zip(rows, times, strict=True)
    ]


def _with_last_midnights(dates: _Rows, times: _Rows) -> _Rows:
    """Where a day runs from 01:00 through 23:00 to 00:00, its last time means 24:00."""
    if not times[0][0].clock.strip("0:"):
        return times
    mended, late_date = [], ""
    for row, ends in zip(dates, times, strict=True):
        if ends[0].clock.strip("0:"):
            late_date = row[0].date if ends[0].clock.startswith("23") else ""
        is_last = row[0].date == late_date and len(ends) == 1 and not ends[0].clock.strip("0:")
        mended.append([ends[0]._replace(clock="24:00")] if is_last else ends)
    return mended


def _add_ends(rows: _Rows, others: list[Column], used: list[Column]) -> _Rows:
    """Joins starts to the ends of their intervals in another column."""
    ends = [column for column in others if column.time_form and says_end(column.name)]
    ends = [column for column in ends if column not in used]
    # The same times may be given in UTC and in local time.
    ends = [column for column in ends if zone_names(column) == zone_names(used[0])] or ends
    if says_end(used[-1].name):
        return rows
    if len(ends) != 1:
        return rows
    used.append(ends[0])
    return [
        row if is_missing(cell) else [row[0], *split_time(cell)[:1]]
        for row, cell in zip(rows, ends[0].cells, strict=True)
    ]


def _joined(table: RawTable, rows: _Rows, column: Column, join: _Join) -> _Rows:
    return table.each(range(len(rows)), lambda n: [join(end, column.cells[n]) for end in rows[n]])


def _parts(table: RawTable, last: Column) -> Iterator[tuple[Column, _Join]]:
    """The columns of minutes, seconds, AM or PM, and zones, and how each is joined to a time."""
    # Only right after the hour is `min` a minute. Elsewhere it is a minimum.
    following = table.columns[table.columns.index(last) + 1 :] if is_hour(last.name) else []
    for column, word in zip(following, (_MINUTE, _SECOND), strict=False):
        if not word.fullmatch(words(column.name)) or not column.cells[0].isdecimal():
            break
        yield column, _with_minute_or_second
    for column in table.columns:
        if all(cell.lower() in ("am", "pm") for cell in column.cells):
            yield column, _with_am_or_pm
        elif _holds_zones(column):
            yield column, lambda stamp, cell: stamp._replace(zone=stamp.zone or cell)


def _holds_zones(column: Column) -> bool:
    if words(column.name) == "zone":  # a market's zone may be called WEST
        return all(map(is_offset, set(column.cells) - {""})) and bool(
            set(column.cells) - {"WEST", ""}
        )
    return bool(_ZONE_WORD.fullmatch(words(column.name))) and is_offset(column.cells[0])


def _with_minute_or_second(stamp: WrittenTime, cell: str) -> WrittenTime:
    if not re.fullmatch(r"[0-5]?[0-9]", cell):
        raise ValueError(f"{listed([cell])} is not a minute or a second from 0 to 59")
    return stamp._replace(clock=f"{stamp.clock}:{cell:0>2}")


def _with_am_or_pm(stamp: WrittenTime, cell: str) -> WrittenTime:
    if not stamp.clock or clock_seconds(stamp.clock) >= 13 * HOUR:
        return stamp
    return stamp._replace(clock=f"{stamp.clock} {cell}")


def _read_days(table: RawTable, rows: _Rows, column: Column) -> dict[str, float]:
    """The midnight of each date in the rows, in seconds since 1970 on the wall clock."""
    first_rows: dict[str, int] = {}
    for at, row in enumerate(rows):
        for stamp in row:
            if stamp.date:
                first_rows.setdefault(stamp.date, at)
    readings = {first: {text: _day(text, first) for text in first_rows} for first in (True, False)}
    day_first = table.options.day_first
    if day_first is None:
        day_first = _is_day_first(readings, rows, column)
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
        return date(year, month, day) if year in _YEARS else None
    except ValueError:
        return None


def _is_day_first(
    readings: dict[bool, dict[str, date | None]], rows: _Rows, column: Column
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

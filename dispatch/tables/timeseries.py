"""Users' dated tables as pandas frames in UTC. Importing this loads pandas, which is slow."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dispatch.errors import InputError
from dispatch.gc_pause import collector_paused
from dispatch.series import Array
from dispatch.tables.forms import RawSeries, find_series, month_to_a_row
from dispatch.tables.headings import find_heading
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.table import RawTable, TableSource, read_table
from dispatch.tables.time_zones import ask_zone, table_zone
from dispatch.tables.timestamps import Timestamps, read_timestamps
from dispatch.units import DAY, HOUR

MAX_VALUES = 100_000_000  # series × distinct times

_PLACEHOLDERS = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999]


@dataclass(frozen=True)
class TimeSeries:
    """A float column for each series, in its own unit, on a rising UTC index with no repeats."""

    path: Path | str
    frame: pd.DataFrame
    # By column: its name without the unit, and the unit as written ("" if none is).
    names: dict[str, str]
    units: dict[str, str]
    timezone: tzinfo  # in which the file's clock was read
    # The time of each row as the file writes it, whatever its offset from UTC.
    walls: "pd.Series[pd.Timestamp]"
    # Seconds that each row lasts, where the file gives intervals, else NaN.
    lengths: "pd.Series[float]"
    # Whether each time closes the step that its row describes, as in "hour ending".
    closing: bool
    warnings: list[str]  # what was dropped and why, to be shown to the user

    def find(self, wanted: str) -> str:
        """The column of that name, in any letter case and with or without its unit."""
        return find_heading(wanted, self.names, self.path)

    def without_placeholders(self) -> "TimeSeries":
        """With -9999 and the like as missing values, unless the series has values near them."""
        marked = self.frame.isin(_PLACEHOLDERS)
        marked &= ~(self.frame.mask(marked) < _PLACEHOLDERS[0] / 2).any()
        warnings = [
            f"{self.path}: {heading!r} has {count} such as -9999, taken for missing values"
            for heading, count in marked.sum().items()
            if count
        ]
        return replace(self, frame=self.frame.mask(marked), warnings=self.warnings + warnings)

    def intervals(self) -> tuple[Array, Array]:
        """When each row begins and ends, in Unix seconds. A lost row leaves a gap."""
        times = to_seconds(pd.DatetimeIndex(self.frame.index))
        stated = np.asarray(self.lengths, dtype=np.float64)
        if len(times) == 1 and np.isnan(stated[0]):
            raise InputError("has one row, and does not say how long it holds", self.path)
        if self.closing:
            return -_ends(-times[::-1], stated[::-1])[::-1], times
        return times, _ends(times, stated)


def read_series(
    source: TableSource, *, timezone: tzinfo = UTC, options: TableOptions = NO_OPTIONS
) -> TimeSeries:
    """`timezone` holds where neither the file nor the options name one. Raises InputError."""
    return to_series(read_table(source, options), timezone)


@collector_paused()
def to_series(table: RawTable, timezone: tzinfo) -> TimeSeries:
    table = month_to_a_row(table)
    stamps = read_timestamps(table)
    zone = table_zone(table, stamps.columns, timezone)
    warnings = list(table.warnings)
    all_series = find_series(table, stamps)
    times = _unix_times(table, stamps, all_series, zone)
    known = ~np.isnan(times)
    index, firsts = np.unique(times[known], return_index=True)
    if len(index) * len(all_series) > MAX_VALUES:
        cause = f"has {len(all_series):,} series at {len(index):,} times"
        raise table.error(f"{cause}, more than the limit of {MAX_VALUES:,}; split it in parts")
    columns = {t.heading: _aligned(table, stamps, t, times, index, warnings) for t in all_series}
    moments = _to_moments(index).tz_localize(UTC).rename("time")
    lengths = pd.Series(stamps.lengths[known]).groupby(times[known]).min().set_axis(moments)
    return TimeSeries(
        path=table.path,
        frame=pd.DataFrame(columns, index=moments),
        names={series.heading: series.name for series in all_series},
        units={series.heading: series.unit for series in all_series},
        timezone=zone,
        walls=pd.Series(_to_moments(stamps.walls[known][firsts]), index=moments),
        lengths=lengths,
        closing=stamps.closing,
        warnings=warnings,
    )


def _ends(times: Array, stated: Array) -> Array:
    """Each row holds until the next, unless that is further off than its own length."""
    nexts = np.append(times[1:], np.inf)
    gaps = pd.Series(nexts - times)
    # Markets change their step, so the usual one is that of the last run of four equal steps.
    runs = gaps.groupby(gaps.ne(gaps.shift()).cumsum()).transform("size")
    usual = gaps.where(runs >= 4).ffill().bfill().fillna(gaps.min()).to_numpy()
    lengths = np.where(np.isnan(stated), usual, stated)
    # An interval may end at 06:59, a day may have 25 hours, and a month 31 days.
    slack = np.select([lengths >= 27 * DAY, lengths >= DAY - HOUR], [3 * DAY + HOUR, 2 * HOUR], 60)
    return np.where(nexts - times <= lengths + slack, nexts, times + lengths)


def _aligned(
    table: RawTable,
    stamps: Timestamps,
    series: RawSeries,
    times: Array,
    index: Array,
    warnings: list[str],
) -> Array:
    """A series on the common index. If one time has two different values, both are dropped."""
    known = ~np.isnan(series.values)
    rows, values = series.rows[known], series.values[known]
    places = np.searchsorted(index, times[rows])
    aligned = np.full(len(index), np.nan)
    aligned[places] = values
    clashes = aligned[places] != values
    if clashes.any():
        row = rows[clashes][0]
        wall = _to_moments(stamps.walls[[row]])[0]
        cause = f"{series.heading!r} has two values for {wall:%Y-%m-%d %H:%M:%S}"
        if any(map(_may_be_clock_change, _to_moments(stamps.walls[rows[clashes]]))):
            raise table.error(f"{cause}; if the clocks went back then, {ask_zone(table)}", row)
        if clashes.sum() > 0.01 * len(rows):
            advice = "if it holds several series, name them in a 'tag' column"
            raise table.error(f"{cause}; {advice}", row)
        aligned[places[clashes]] = np.nan
        warnings.append(str(table.error(f"{cause}; {clashes.sum()} such left out", row)))
    return aligned


def _to_moments(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))


def to_seconds(moments: pd.DatetimeIndex) -> Array:
    since = moments.tz_convert(None).to_numpy() - np.datetime64(0, "s")
    return np.asarray(since / np.timedelta64(1, "s"), dtype=float)


def _unix_times(
    table: RawTable, stamps: Timestamps, all_series: list[RawSeries], zone: tzinfo
) -> Array:
    """The time of each row in UTC. NaN for an empty row in the hour that the clocks skip."""
    walls, is_local = _to_moments(stamps.walls), np.isnan(stamps.offsets)
    # A date is valid even if the clocks skip its midnight.
    if_skipped: Any = "shift_forward" if (stamps.walls % DAY == 0).all() else "NaT"

    def localized(summer: bool) -> Array:
        local = walls.tz_localize(zone, np.full(len(walls), summer), nonexistent=if_skipped)
        return np.where(is_local, to_seconds(local), stamps.walls - stamps.offsets)

    readings = localized(True), localized(False)
    times, later = np.minimum(*readings), np.maximum(*readings)
    is_skipped, is_repeated = np.isnan(times), later > times
    for series in all_series:
        lost = series.rows[is_skipped[series.rows] & ~np.isnan(series.values)]
        if len(lost):
            cause = f"the clocks of {zone} skip {walls[lost[0]]:%Y-%m-%d %H:%M}"
            raise table.error(f"{cause}; {ask_zone(table)}", lost[0])
        second = _second_pass(stamps.walls, series.rows, is_repeated)
        times[second] = later[second]
    return times


def _second_pass(walls: Array, rows: NDArray[np.intp], is_repeated: NDArray[np.bool_]) -> list[int]:
    """The rows of a series that were written after the clocks went back."""
    if np.sign(np.diff(walls[rows])).sum() < 0:
        rows = rows[::-1]
    rows = rows[is_repeated[rows]]
    second: list[int] = []
    for day in np.unique(walls[rows] // DAY):
        night = rows[walls[rows] // DAY == day]
        backs = np.flatnonzero(np.diff(walls[night]) <= 0)
        # More than one step back means that the rows were sorted by the wall clock.
        is_again = pd.Index(walls[night]).duplicated()
        second.extend(night[backs[0] + 1 :] if len(backs) == 1 else night[is_again])
    return second


def _may_be_clock_change(wall: pd.Timestamp) -> bool:
    """Clocks go back on a Saturday night in the autumn of either hemisphere."""
    night = wall + pd.Timedelta(seconds=HOUR)
    return night.weekday() == 6 and night.hour < 5 and night.month in (2, 3, 4, 10, 11)

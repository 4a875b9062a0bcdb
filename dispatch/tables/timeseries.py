"""Users' dated tables as pandas frames in UTC. Importing this loads pandas, which is slow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_zone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dispatch.errors import InputError
from dispatch.gc_pause import collector_paused
from dispatch.series import Array
from dispatch.tables.forms import RawSeries, find_series
from dispatch.tables.headings import find_heading
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.pivots import unpivoted
from dispatch.tables.reading import Reading
from dispatch.tables.table import RawTable, TableSource, read_table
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
    # The time of each row on the file's clock, whatever its offset from UTC. One that ends its
    # interval is moved back into it, so that midnight counts for the day before.
    walls: "pd.Series[pd.Timestamp]"
    # Seconds that each row lasts, where the file gives intervals, else NaN.
    lengths: "pd.Series[float]"
    # Whether each time closes the step that its row describes, as in "hour ending".
    closing: bool
    warnings: list[str]  # what was dropped and why, to be shown to the user
    time_columns: Sequence[str] = ()
    zone_name: str = ""  # of `timezone`, or of the offsets that the file writes
    bad_values: Mapping[str, int] = field(default_factory=dict)  # left out of each column

    def reading(self, units: Mapping[str, str] | None = None) -> Reading:
        """How the table was read. `units` has the columns that were used, if not all were."""
        units = units or {heading: self.units[heading] for heading in self.frame.columns}
        bad = sum(self.bad_values.get(heading, 0) for heading in units)
        return Reading(self.path, units, self.time_columns, self.zone_name, self.closing, bad)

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
    return to_series(unpivoted(read_table(source, options)), timezone)


@collector_paused()
def to_series(table: RawTable, timezone: tzinfo, *, sampled: bool = True) -> TimeSeries:
    """`sampled` is whether the values are readings, of which one second may have several."""
    stamps = read_timestamps(table, timezone)
    stamps = replace(stamps, has_seconds=stamps.has_seconds and sampled)
    warnings = list(table.warnings)
    all_series = find_series(table, stamps)
    times = _unix_times(table, stamps, all_series, stamps.zone) + stamps.lag
    known = ~np.isnan(times)
    index, firsts = np.unique(times[known], return_index=True)
    if len(index) * len(all_series) > MAX_VALUES:
        cause = f"has {len(all_series):,} series at {len(index):,} times"
        raise table.error(f"{cause}, more than the limit of {MAX_VALUES:,}; split it in parts")
    columns = {t.heading: _aligned(table, stamps, t, times, index, warnings) for t in all_series}
    moments = _to_moments(index).tz_localize(UTC).rename("time")
    lengths = pd.Series(stamps.lengths[known]).groupby(times[known]).min().set_axis(moments)
    walls = stamps.walls[known][firsts]
    if stamps.closing and not stamps.lag and (table.options.stamps or (walls % DAY).any()):
        walls = walls - 1
    return TimeSeries(
        path=table.path,
        frame=pd.DataFrame(columns, index=moments),
        names={series.heading: series.name for series in all_series},
        units={series.heading: series.unit for series in all_series},
        timezone=stamps.zone,
        walls=pd.Series(_to_moments(walls), index=moments),
        lengths=lengths,
        closing=stamps.closing,
        warnings=warnings,
        time_columns=[column.heading for column in stamps.columns],
        zone_name=_zone_name(stamps),
        bad_values={series.heading: series.bad_values for series in all_series},
    )


def _zone_name(stamps: Timestamps) -> str:
    if not stamps.has_offsets:
        return str(stamps.zone)
    offsets = (timedelta(seconds=offset) for offset in np.unique(stamps.offsets).tolist())
    return " or ".join(str(fixed_zone(offset)) for offset in offsets)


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
    """A series on the common index. If one time has two different values, both are dropped.

    But an export that cuts off fractions of a second has several readings at many of its times.
    """
    known = ~np.isnan(series.values)
    rows, values = series.rows[known], series.values[known]
    places = np.searchsorted(index, times[rows])
    aligned = np.full(len(index), np.nan)
    aligned[places] = values
    clashes = aligned[places] != values
    if not clashes.any():
        return aligned
    row, walls = rows[clashes][0], _to_moments(stamps.walls[rows[clashes]])
    cause = f"{series.heading!r} has two values for {walls[0]:%Y-%m-%d %H:%M:%S}"
    at_night = list(map(_may_be_clock_change, walls.unique()))
    is_common = clashes.sum() > 0.01 * len(rows)
    may_be_cut_off = stamps.has_seconds and is_common and not all(at_night)
    if may_be_cut_off and _is_one_signal(series, places, values):
        if places[0] > places[-1]:  # the newest row comes first
            aligned[places[::-1]] = values[::-1]
        outcome = "the last of each second is kept"
    elif any(at_night):
        raise table.error(f"{cause}; if the clocks went back then, {table.options.ask_zone}", row)
    elif is_common:
        raise table.error(f"{cause}; if it holds several series, name them in a 'tag' column", row)
    else:
        aligned[places[clashes]] = np.nan
        outcome = f"{clashes.sum()} such left out"
    warnings.append(str(table.error(f"{cause}; {outcome}", row)))
    return aligned


def _is_one_signal(series: RawSeries, places: NDArray[np.intp], values: Array) -> bool:
    """Whether the rows of each time follow each other, and are like the rows around them."""
    is_same, jumps = np.diff(places) == 0, np.abs(np.diff(values))
    if is_same.sum() != len(places) - len(np.unique(places)):
        return False
    # Two signals in turn would jump as far between two times as within one.
    is_smooth = not is_same.all() and jumps[is_same].mean() <= 0.5 * jumps[~is_same].mean()
    return bool(series.is_tagged or is_smooth)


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
            raise table.error(f"{cause}; {table.options.ask_zone}", lost[0])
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
        steps = np.diff(walls[night])
        backs = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        # More than one step back means that the rows were sorted by the wall clock.
        is_again = pd.Index(walls[night]).duplicated()
        second.extend(night[backs[0] + 1 :] if len(backs) == 1 else night[is_again])
    return second


def _may_be_clock_change(wall: pd.Timestamp) -> bool:
    """Clocks go back on a Saturday night in the autumn of either hemisphere."""
    night = wall + pd.Timedelta(seconds=HOUR)
    return night.weekday() == 6 and night.hour < 5 and night.month in (2, 3, 4, 10, 11)

"""From a table's wall clock to UTC, through the hours that are skipped and repeated."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dispatch.inputs.forms import Track
from dispatch.inputs.stamps import Stamps
from dispatch.inputs.table import Table
from dispatch.inputs.units import DAY, HOUR
from dispatch.inputs.zones import ask_zone
from dispatch.series import Array


def to_moments(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))


def to_seconds(moments: pd.DatetimeIndex) -> Array:
    since = moments.tz_convert(None).to_numpy() - np.datetime64(0, "s")
    return np.asarray(since / np.timedelta64(1, "s"), dtype=float)


def unix_times(table: Table, stamps: Stamps, tracks: list[Track], zone: tzinfo) -> Array:
    """NaN for an empty row in the hour that the clocks skip."""
    walls, is_local = to_moments(stamps.walls), np.isnan(stamps.offsets)

    def localized(summer: bool) -> Array:
        flags = np.full(len(walls), summer)
        if (stamps.walls % DAY == 0).all():  # a date stands even if the clocks skip its midnight
            local = walls.tz_localize(zone, ambiguous=flags, nonexistent="shift_forward")
        else:
            local = walls.tz_localize(zone, ambiguous=flags, nonexistent="NaT")
        return np.where(is_local, to_seconds(local), stamps.walls - stamps.offsets)

    readings = localized(True), localized(False)
    times, later = np.minimum(*readings), np.maximum(*readings)
    is_skipped, is_repeated = np.isnan(times), later > times
    for track in tracks:
        lost = track.rows[is_skipped[track.rows] & ~np.isnan(track.values)]
        if len(lost):
            cause = f"the clocks of {zone} skip {walls[lost[0]]:%Y-%m-%d %H:%M}"
            raise table.error(f"{cause}; {ask_zone(table)}", lost[0])
        second = _second_pass(stamps.walls, track.rows, is_repeated)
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


def may_be_clock_change(wall: pd.Timestamp) -> bool:
    """Clocks go back on a Saturday night in the autumn of either hemisphere."""
    night = wall + pd.Timedelta(seconds=HOUR)
    return night.weekday() == 6 and night.hour < 5 and night.month in (2, 3, 4, 10, 11)

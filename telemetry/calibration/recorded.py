"""Samples from a recorded history, and the choice of those to fit and those to test on."""

from collections.abc import Iterable, Iterator
from math import inf, nan

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR
from telemetry.calibration.hydraulics import LONGEST_GAP_S
from telemetry.calibration.samples import QUIET_STEP_S, Samples
from telemetry.frames import Frame
from telemetry.site_model.compartments import tank_geometries
from telemetry.tags import points
from telemetry.validation import LatestReadings, PointValue, check_noise, validate_reading

HELD_OUT_SHARE = 0.2


def recorded_samples(site: Site, frames: Iterable[Frame]) -> tuple[Samples, dict[str, int]]:
    """The samples, and how many readings of each point were rejected.

    Readings pass the twin's checks of range, rate and stuck sensors. They do not pass its filter,
    which would reject true levels for as long as the model is far off.
    """
    table, tanks = points(site), tank_geometries(site)
    values, rejected = dict[str, PointValue](), dict[str, int]()
    accepted: dict[str, list[tuple[float, float]]] = {name: [] for name in tanks}

    def moments() -> Iterator[LatestReadings]:
        for frame in frames:
            time = frame.time.timestamp()
            for tag, raw in frame.readings.items():
                assert isinstance(raw, float)
                point, last = table[tag], values.get(table[tag].name)
                value, is_level = raw * point.scale + point.offset, point.quantity == "level"
                rests = tanks[point.asset].is_at_limit(value) if is_level else not value
                new = validate_reading(point, value, time, "good", last, rests or point.is_count)
                values[point.name] = new = check_noise(new, last) if is_level else new
                if new.quality == "bad":
                    rejected[point.name] = rejected.get(point.name, 0) + 1
                if is_level:
                    _note_level(accepted[point.asset], new)
            yield LatestReadings(time, values, table)

    samples = Samples.collected(moments())
    for name, readings in accepted.items():
        if (level := f"{name}.level") in samples.columns:
            samples.columns[level] = _level_at(samples.times, readings, table[level].stale_s)
    return samples, rejected


def _note_level(accepted: list[tuple[float, float]], new: PointValue) -> None:
    """In hindsight, a stuck sensor was stuck from its first repeat."""
    while new.fault == "flat" and accepted and accepted[-1][0] > new.flat_since:
        accepted.pop()
    accepted.append((new.time, new.value if new.quality == "good" else nan))


def _level_at(times: Array, readings: list[tuple[float, float]], longest_s: float) -> Array:
    """A historian may log a level at other times than the statuses, so it is interpolated."""
    read, levels = np.array(readings).T
    after = np.searchsorted(read, times)
    gaps = np.diff([-inf, *read, inf])[after]
    is_read = np.append(read, inf)[after] == times
    return np.where(is_read | (gaps <= longest_s), np.interp(times, read, levels), nan)


def has_level(site: Site, samples: Samples) -> NDArray[np.bool_]:
    levels = [samples.column(f"{name}.level") for name in site.tanks]
    return np.asarray((~np.isnan(levels)).any(axis=0))


def covered_s(site: Site, samples: Samples) -> Array:
    """For each sample, the time so far in which levels were read often enough."""
    times = samples.times[has_level(site, samples)]
    steps = np.diff(times, prepend=times[:1])
    covered = np.cumsum(np.where(steps > LONGEST_GAP_S, 0.0, steps))
    return np.asarray(np.interp(samples.times, times, covered))


def split(site: Site, samples: Samples) -> tuple[Samples, Samples]:
    """The samples to fit, and the last whole days, which are held out."""
    covered = covered_s(site, samples)
    days = max(round(HELD_OUT_SHARE * covered[-1] / DAY), 1)
    first = int(np.searchsorted(covered, covered[-1] - days * DAY, side="right")) - 1
    return samples.between(0, samples.times[first]), samples.between(samples.times[first])


def thinned(samples: Samples, most: int) -> Samples:
    """At most so many rows. Demand needs many days, so steps grow to an hour before days go."""
    rows = np.arange(len(samples.times))
    for step in (QUIET_STEP_S, HOUR):
        if len(rows) > most:
            rows = np.unique(samples.times // step, return_index=True)[1]
    rows = rows[-most:]
    return Samples(samples.times[rows], {n: each[rows] for n, each in samples.columns.items()})

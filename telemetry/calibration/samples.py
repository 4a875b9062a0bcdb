"""Samples: the readings that a calibration uses, as a table with a row for each chosen moment.

Little happens between two switches. So a row is kept for every half hour, and for the moments just
before and just after each change of a status.
"""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, nan

import numpy as np
from msgspec import Struct

from dispatch.series import Array
from dispatch.units import HOUR
from telemetry.validation import LatestReadings

STEP_S = 300  # the least time between two rows
QUIET_STEP_S = 1800
# The twin keeps enough for a trial of the model's predictions, with time to spare.
KEPT_S = 9 * HOUR
# More pressures add little, and the twin is stored with every frame.
MAX_PRESSURES = 40
_QUANTITIES = ("level", "status", "flow", "power", "pressure")


class Sample(Struct, frozen=True, array_like=True, gc=False):
    time: float
    values: bytes  # single precision, in the order of the buffer's names; NaN if not known
    follows_switch: bool


class SampleBuffer(Struct, frozen=True, array_like=True, gc=False):
    names: tuple[str, ...] = ()  # of the points. New ones are added at the end.
    rows: tuple[Sample, ...] = ()
    statuses: tuple[float, ...] = ()  # in the last row, with -1 for an unknown one
    points_seen: int = 0


def extend_samples(
    buffer: SampleBuffer, now: LatestReadings, kept_s: float = KEPT_S
) -> SampleBuffer:
    """The buffer with the readings of a moment, unless its last row is too recent."""
    rows = buffer.rows
    if rows and now.time // STEP_S == rows[-1].time // STEP_S:
        return buffer
    if rows and now.time < rows[-1].time:  # the site's clock was set back
        rows = tuple(row for row in rows if row.time < now.time - STEP_S)
    names = buffer.names if len(now.values) == buffer.points_seen else _with_new(buffer.names, now)
    values, statuses, oldest = array("f"), [], now.time - STEP_S
    for name in names:
        value = now.values.get(name)
        if name.endswith(".status"):  # often sent only when it changes
            statuses.append(value.value if value and value.quality != "bad" else -1.0)
            values.append(statuses[-1] if statuses[-1] >= 0 else nan)
        else:
            is_fresh = value and value.time > oldest and value.quality == "good"
            values.append(value.value if value and is_fresh else nan)
    row = Sample(now.time, values.tobytes(), tuple(statuses) != buffer.statuses)
    is_quiet = len(rows) > 1 and not (row.follows_switch or rows[-1].follows_switch)
    if is_quiet and now.time - rows[-2].time <= QUIET_STEP_S:
        rows = rows[:-1]
    while rows and rows[0].time < now.time - kept_s:
        rows = rows[1:]
    return SampleBuffer(names, (*rows, row), tuple(statuses), len(now.values))


def _with_new(names: tuple[str, ...], now: LatestReadings) -> tuple[str, ...]:
    known = dict.fromkeys(names)
    room = MAX_PRESSURES - sum(name.endswith(".pressure") for name in names)
    for name in now.values:
        quantity = name.rpartition(".")[2]
        if name not in known and quantity in _QUANTITIES and (quantity != "pressure" or room > 0):
            known[name], room = None, room - (quantity == "pressure")
    return tuple(known)


@dataclass(frozen=True)
class Samples:
    """Columns by point, in SI, with NaN for what is not known. Times are Unix seconds."""

    times: Array
    columns: dict[str, Array]

    @classmethod
    def of(cls, buffer: SampleBuffer) -> "Samples":
        table = np.full((len(buffer.rows), len(buffer.names)), nan)
        for line, row in zip(table, buffer.rows, strict=True):
            line[: len(row.values) // 4] = np.frombuffer(row.values, np.float32)
        times = np.array([row.time for row in buffer.rows])
        return cls(times, dict(zip(buffer.names, table.T, strict=True)))

    @classmethod
    def collected(cls, moments: Iterable[LatestReadings]) -> "Samples":
        """From the readings of any number of moments, in time order."""
        buffer, settled = SampleBuffer(), list[Sample]()
        for now in moments:
            buffer = extend_samples(buffer, now, inf)
            settled += buffer.rows[:-2]  # only the last two rows decide what is kept next
            buffer = SampleBuffer(
                buffer.names, buffer.rows[-2:], buffer.statuses, buffer.points_seen
            )
        return cls.of(SampleBuffer(buffer.names, (*settled, *buffer.rows)))

    def between(self, since: float, until: float = inf) -> "Samples":
        """With both ends included."""
        rows = (self.times >= since) & (self.times <= until)
        return Samples(self.times[rows], {name: each[rows] for name, each in self.columns.items()})

    def column(self, point: str) -> Array:
        return self.columns.get(point, np.full(len(self.times), nan))

    def running(self, asset: str) -> Array:
        """The pumps that run, or 1 for open. With no status, a flow or a power tells it."""
        found = self.column(f"{asset}.status")
        for quantity, noise in (("flow", 2e-4), ("power", 200.0)):
            meter = np.abs(self.column(f"{asset}.{quantity}"))
            if np.isnan(found).all() and not np.isnan(meter).all():
                found = np.where(np.isnan(meter), nan, meter > max(noise, 0.05 * np.nanmax(meter)))
        return found

    def interpolated(self, point: str, longest_s: float) -> Array:
        """A column with its gaps filled, where they are no longer than `longest_s`."""
        values = self.column(point)
        known = self.times[~np.isnan(values)]
        if not len(known):
            return values
        edges = np.concatenate([[-inf], known, [inf]])
        gaps = np.diff(edges)[np.searchsorted(known, self.times)]
        filled = np.interp(self.times, known, values[~np.isnan(values)])
        return np.where(np.isnan(values) & (gaps > longest_s), nan, filled)

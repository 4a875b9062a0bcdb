"""The hourly demands of a zone over its last weeks, packed small enough for every message."""

import math

import numpy as np
from msgspec import Struct

from dispatch.series import Array
from dispatch.units import HOUR

MEMORY_HOURS = 8 * 7 * 24

# In this unit a 16-bit float keeps three figures, from a dripping tap to 650 m3/s.
_UNIT = 0.01
_PACKED = np.dtype("<f2")
_LARGEST = float(np.finfo(_PACKED).max) * _UNIT
_GAP = np.array(np.nan, _PACKED).tobytes()


class DemandHistory(Struct, frozen=True, array_like=True, gc=False):
    """Hourly mean flows, oldest first, up to `end` in Unix seconds."""

    end: float
    packed: bytes

    @property
    def flows(self) -> Array:
        """In m3/s, with NaN for an hour that is not known."""
        return np.frombuffer(self.packed, _PACKED).astype(np.float64) * _UNIT


def record_hour(history: DemandHistory | None, hour: float, flow: float) -> DemandHistory:
    """Record the mean flow of the hour that began at `hour`. Hours may come in any order."""
    history = history or DemandHistory(hour, b"")
    value = np.array(flow / _UNIT if math.fabs(flow) < _LARGEST else np.nan, _PACKED).tobytes()
    size, ahead = len(value), round((hour - history.end) / HOUR)
    if ahead >= MEMORY_HOURS:
        return DemandHistory(hour + HOUR, value)
    if ahead >= 0:
        packed = history.packed + _GAP * ahead + value
        return DemandHistory(history.end + (ahead + 1) * HOUR, packed[-MEMORY_HOURS * size :])
    if ahead < -MEMORY_HOURS:
        return history
    packed = _GAP * (-ahead - len(history.packed) // size) + history.packed
    place = len(packed) + ahead * size
    return DemandHistory(history.end, packed[:place] + value + packed[place + size :])

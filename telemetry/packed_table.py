"""A small table of whole numbers, packed tight because the state is written with every frame."""

import zlib
from collections.abc import Sequence

import numpy as np

from dispatch.series import Array

_MISSING = -(2**31)
_MOST = 2**31 - 1


def with_rows(packed: bytes, rows: Sequence[Sequence[float | None]], kept: int) -> bytes:
    """Add rows, rounded, and keep only the last so many."""
    new = np.nan_to_num(np.clip(np.array(rows, float).round(), -_MOST, _MOST), nan=_MISSING)
    table = np.vstack([_table(packed, new.shape[1]), new.astype("<i4")])[-kept:]
    # Changes are small, so of their four bytes three are nearly always alike.
    changes = np.diff(table, axis=0, prepend=np.int32(0)).astype("<i4")
    return zlib.compress(changes.view(np.uint8).T.tobytes(), 1)


def unpacked(packed: bytes, width: int) -> Array:
    """With NaN for what is missing."""
    table = _table(packed, width)
    return np.where(table == _MISSING, np.nan, table)


def _table(packed: bytes, width: int) -> np.ndarray:
    if not packed or not width:
        return np.zeros((0, width), "<i4")
    planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4 * width, -1)
    return planes.T.copy().view("<i4").cumsum(axis=0, dtype="<i4")

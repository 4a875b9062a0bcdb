"""Seeing to it that no record is passed over. Faust drops some around a rebalance."""

import time
from collections.abc import Hashable

SEEK_AGAIN_S = 1.0


class OffsetGuard:
    """The offset due next in each partition.

    A hole may be real, as after retention or a transaction's marker. So it is read again from its
    start, and believed only if the same record follows it the second time.
    """

    def __init__(self) -> None:
        self._due: dict[Hashable, int] = {}
        self._holes: dict[Hashable, tuple[int, float]] = {}  # the record after it; the last seek
        self._seeks: dict[Hashable, int] = {}

    def admits(self, partition: Hashable, offset: int, committed: int) -> bool:
        due = max(self._due.get(partition, 0), committed)
        after, sought = self._holes.get(partition, (-1, -SEEK_AGAIN_S))
        if offset <= due or offset == after:
            if offset >= due:
                self._holes.pop(partition, None)
            self._due[partition] = max(due, offset + 1)
            return True
        now = time.monotonic()
        if after < 0 or offset < after or now > sought + SEEK_AGAIN_S:
            self._holes[partition] = offset if after < 0 else min(offset, after), now
            self._seeks[partition] = due
        return False

    def seeks(self) -> dict[Hashable, int]:
        """Where to read again from, once."""
        seeks, self._seeks = self._seeks, {}
        return seeks

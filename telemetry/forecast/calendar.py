"""Where each hour falls in people's week, which follows the local clock and the holidays."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.inputs.units import DAY, HOUR
from dispatch.series import Array

Indexes = NDArray[np.intp]

SATURDAY, SUNDAY = 5, 6
_EPOCH = date(1970, 1, 1)


class Slots(NamedTuple):
    """Hours laid out with a row for each local day, and a column for each hour of the clock."""

    rows: Indexes
    columns: Indexes
    days: Indexes  # of each row, counted from 1970
    weekdays: Indexes  # of each row; a holiday counts as a Sunday

    def grid(self, values: Array) -> Array:
        """Values of the first hours, by row and column. The rest is NaN."""
        grid = np.full((len(self.days), 24), np.nan)
        known = np.flatnonzero(~np.isnan(values))
        grid[self.rows[known], self.columns[known]] = values[known]
        return grid


@dataclass(frozen=True)
class Calendar:
    zone: tzinfo = UTC
    holidays: Container[date] = ()

    def slots(self, hours: Array) -> Slots:
        """The places of the hours that begin at these rising Unix times."""
        middles = hours + HOUR / 2
        day, second = np.divmod((middles + self._offsets(middles)).astype(np.intp), DAY)
        days, rows = np.unique(day, return_inverse=True)
        dates = (_EPOCH + timedelta(days=each) for each in days.tolist())
        weekdays = [SUNDAY if each in self.holidays else each.weekday() for each in dates]
        return Slots(rows, second // HOUR, days, np.array(weekdays))

    def _offsets(self, times: Array) -> Array:
        """Seconds ahead of UTC. Halving finds a change of the clocks with few look-ups."""
        first, last = (
            datetime.fromtimestamp(time, self.zone).utcoffset() or timedelta()
            for time in (times[0], times[-1])
        )
        if first == last and times[-1] - times[0] < 21 * DAY:
            return np.full(len(times), first.total_seconds())
        half = len(times) // 2
        return np.concatenate([self._offsets(times[:half]), self._offsets(times[half:])])

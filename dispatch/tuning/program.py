"""A small dense LP, handed straight to HiGHS: Pyomo would take longer than the solve."""

import highspy
import numpy as np

from dispatch.series import Array
from dispatch.tuning.reach import Reach
from dispatch.tuning.rows import Rows

NEGLIGIBLE = 1e-4
# Meeting a limit may cost more than its price, such as a level that rises only with its neighbours.
INSIST = 10


class StepProgram:
    """Minimise the cost of x within its reach, which includes 0, and the price of rows overrun.

    The first `kept` rows keep their places; others that x cannot reach are left out.
    """

    def __init__(self, within: Reach, rows: Rows, kept: int) -> None:
        more, less, low, high = within
        self._size = size = len(low)
        # In units of each column's reach, so that the matrix is well scaled.
        self._unit = unit = np.maximum(np.maximum(high, -low), 1e-9)
        reach = np.maximum(rows.matrix * high, rows.matrix * low).sum(axis=1)
        live = (reach > rows.room) | (np.arange(len(reach)) < kept)
        matrix, room, price = rows.matrix[live] * unit, rows.room[live], rows.price[live]
        largest = np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1e-9)
        matrix, self._room, price = matrix / largest[:, None], room / largest, price * largest
        self._prices = price
        self._overrun = price @ np.maximum(-self._room, 0.0)
        costs = np.concatenate([more * unit, less * unit, INSIST * price])
        self._scale = max(
            float(np.median(np.abs(costs[:size]))), 1e-3 * np.abs(costs[:size]).max(), 1e-12
        )

        column, row = np.nonzero(np.abs(matrix.T) > NEGLIGIBLE)
        values, count = matrix[row, column], len(room)
        starts = np.searchsorted(column, np.arange(size))
        self._highs = highs = highspy.Highs()
        for option, value in (("output_flag", False), ("parallel", "off"), ("presolve", "off")):
            highs.setOptionValue(option, value)
        highs.addRows(
            count, np.full(count, -np.inf), self._room, 0, np.zeros(count, np.int32), [], []
        )
        highs.addCols(
            len(costs),
            np.minimum(costs / self._scale, 1e9),
            np.zeros(len(costs)),
            np.concatenate([high / unit, -low / unit, np.full(count, np.inf)]),
            2 * len(values) + count,
            np.concatenate([starts, starts + len(values), 2 * len(values) + np.arange(count)]),
            np.concatenate([row, row, np.arange(count)]),
            np.concatenate([values, -values, -np.ones(count)]),
        )

    def solve(self, seconds: float) -> Array | None:
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 0.01))
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found, size = np.array(self._highs.getSolution().col_value), self._size
        return np.asarray((found[:size] - found[size : 2 * size]) * self._unit)

    @property
    def relief(self) -> float:
        """The price of the overruns that the solution ends, less that of those it begins."""
        overruns = self._highs.getSolution().col_value[2 * self._size :]
        return float(self._overrun - self._prices @ overruns)

    def bound(self, column: int, low: float, high: float) -> None:
        unit = self._unit[column]
        self._highs.changeColBounds(column, max(low, 0.0) / unit, max(high, 0.0) / unit)
        self._highs.changeColBounds(
            self._size + column, max(-high, 0.0) / unit, max(-low, 0.0) / unit
        )

    def pin(self, row: int) -> None:
        """Keep one of the first rows at its limit."""
        self._highs.changeRowBounds(row, self._room[row], self._room[row])

"""A small dense LP, handed straight to HiGHS: Pyomo would take longer than the solve."""

import highspy
import numpy as np

from dispatch.highs import new_solver
from dispatch.series import Array
from dispatch.tuning.columns import StepColumns
from dispatch.tuning.rows import PENALTY_FACTOR, Rows

NEGLIGIBLE = 1e-3


class StepProgram:
    """Minimise the cost of x within its reach, which includes 0, and the price of rows overrun.

    The `kept` rows come first and keep their places. Others that x cannot reach are left out.
    """

    def __init__(self, columns: StepColumns, kept: Rows, others: list[Rows]) -> None:
        more, less, low, high = columns
        self._size = len(low)
        # In units of each column's reach, so that the matrix is well scaled.
        self._unit = unit = np.maximum(np.maximum(high, -low), 1e-9)
        self._highs = highs = new_solver(presolve="off")
        highs.addVars(
            2 * self._size, np.zeros(2 * self._size), np.append(high, -low) / np.tile(unit, 2)
        )
        added = [self._add(kept), *(self._add(_reachable(rows, columns)) for rows in others)]
        self._room, self._prices = (np.concatenate(parts) for parts in zip(*added, strict=True))

        count = len(self._room)
        rows = np.arange(count)
        highs.addCols(
            count,
            np.zeros(count),
            np.zeros(count),
            np.full(count, np.inf),
            count,
            rows,
            rows,
            -np.ones(count),
        )
        costs = np.concatenate([more * unit, less * unit, PENALTY_FACTOR * self._prices])
        sizes = np.abs(costs[: self._size])
        scale = max(float(np.median(sizes)), 1e-3 * sizes.max(), 1e-12)
        highs.changeColsCost(len(costs), np.arange(len(costs)), np.minimum(costs / scale, 1e9))

    def _add(self, rows: Rows) -> tuple[Array, Array]:
        """Each row is scaled to a largest entry of 1. Gives its room and price on that scale."""
        matrix = rows.matrix * self._unit.astype(np.float32)
        sizes = np.abs(matrix)
        largest = np.maximum(sizes.max(axis=1), 1e-9)
        row, column = np.nonzero(sizes > NEGLIGIBLE * largest[:, None])
        values, room = matrix[row, column] / largest[row], rows.room / largest
        # Every x is two columns: its part above 0, and its part below.
        self._highs.addRows(
            len(room),
            np.full(len(room), -np.inf),
            room,
            2 * len(values),
            2 * np.searchsorted(row, np.arange(len(room))),
            np.column_stack([column, column + self._size]).ravel(),
            np.column_stack([values, -values]).ravel(),
        )
        return room, rows.price * largest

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
        return float(self._prices @ (np.maximum(-self._room, 0.0) - overruns))

    def bound(self, column: int, low: float, high: float) -> None:
        unit = self._unit[column]
        self._highs.changeColBounds(column, max(low, 0.0) / unit, max(high, 0.0) / unit)
        self._highs.changeColBounds(
            self._size + column, max(-high, 0.0) / unit, max(-low, 0.0) / unit
        )

    def pin(self, row: int) -> None:
        """Keep one of the first rows at its limit."""
        self._highs.changeRowBounds(row, self._room[row], self._room[row])


def _reachable(rows: Rows, columns: StepColumns) -> Rows:
    low, high = columns.low.astype(np.float32), columns.high.astype(np.float32)
    most = np.maximum(rows.matrix, 0) @ high + np.minimum(rows.matrix, 0) @ low
    return Rows(*(part[most > rows.room] for part in rows))

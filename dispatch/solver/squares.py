"""Minimising a sum of squares by successive piecewise linear approximation.

HiGHS takes no quadratic objective together with binaries. So each square is a chain of linear
pieces, which are narrowed around the LP's solution until it is the optimum of the quadratic.
"""

import numpy as np

from dispatch.model.scarcity import Square
from dispatch.series import Array
from dispatch.solver.program import Program

# The breakpoints, in widths from their centre. The outermost are clipped to 0 and 1.
_SIDE = np.array([1, 2, 3, 5, 8, 14, 30, np.inf])
BREAKPOINTS = np.concatenate([-_SIDE[::-1], [0], _SIDE])
# The first and last width of a piece, and the factor by which it narrows.
WIDEST, FINEST, NARROWING = 0.04, 1e-7, 8
MOST_REFINEMENTS = 60
# The weights are scaled to this mean, so that HiGHS can tell the slopes of the finest pieces apart.
MEAN_WEIGHT = 1e3


class SumOfSquares:
    """Σ weight · share² in a program. It adds columns, so make each before the first solve."""

    def __init__(self, program: Program, squares: list[Square]) -> None:
        self._program = program
        self.shares = program.columns(each.share for each in squares)
        self._pieces = program.split(self.shares, len(BREAKPOINTS) - 1)
        weights = np.array([each.weight for each in squares])
        self._weights = MEAN_WEIGHT * weights / (weights.mean() if weights.any() else 1.0)

    def at(self, point: Array) -> float:
        """The exact sum, on the same scale as `linearised`."""
        return float(self._weights @ point[self.shares] ** 2)

    def linearised(self, centres: Array, width: float) -> Array:
        """Place the pieces around a value for each share, and return their linear objective."""
        ends = np.clip(centres[:, None] + width * BREAKPOINTS, 0.0, 1.0)
        self._program.bound(self._pieces, 0.0, np.diff(ends).ravel())
        objective = np.zeros(self._program.width)
        slopes = ends[:, 1:] + ends[:, :-1]
        objective[self._pieces] = (self._weights[:, None] * slopes).ravel()
        return objective

    def minimise(self, start: Array | None = None, finest: float = FINEST) -> Array | None:
        """The optimum of the LP, with shares to about `finest`, or `start` if there is none."""
        point, width = start, WIDEST
        centres = np.zeros(len(self.shares)) if start is None else start[self.shares]
        for _ in range(MOST_REFINEMENTS):
            found = self._program.relax(self.linearised(centres, width))
            if found is None:
                break
            moved = np.abs(found[self.shares] - centres).max(initial=0.0)
            point, centres = found, found[self.shares]
            if moved <= 5 * width:
                if width <= finest or not centres.any():
                    break
                width /= NARROWING
        return point

    def hold(self, point: Array) -> None:
        """Keep the sum at its optimum. The optimal shares are unique, so they are the bounds."""
        self._program.free(self._pieces)
        self._program.bound(self.shares, 0.0, np.clip(point[self.shares], 0.0, 1.0))

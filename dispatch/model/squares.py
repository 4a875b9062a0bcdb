"""Quadratic objectives for a solver that takes none beside binaries.

Each square is a chain of straight pieces. They are drawn closer and closer round the LP's answer,
until it is the quadratic's own.
"""

from typing import NamedTuple

import numpy as np

from dispatch.model.formulation import Formulation, Key, Term
from dispatch.model.program import Program
from dispatch.series import Array

# Where the pieces meet, in widths from their centre. The outermost reach to 0 and to 1.
_SIDE = np.array([1, 2, 3, 5, 8, 14, 30, np.inf])
CORNERS = np.concatenate([-_SIDE[::-1], [0], _SIDE])
WIDEST, FINEST, NARROWING = 0.04, 1e-7, 8
MOST_ROUNDS = 60
# The mean weight, for the solver: the slopes of the finest pieces must differ by its tolerance.
MAGNIFY = 1e3


class Square(NamedTuple):
    share: Term
    weight: float


def square(m: Formulation, name: str, key: Key, weight: float) -> Square:
    """A new share from 0 to 1, whose square counts with a weight."""
    return Square(m.variable(name, key, high=1.0), weight)


class Squares:
    """A weighted sum of squares in a program. Make all of them before the first solve."""

    def __init__(self, program: Program, squares: list[Square]) -> None:
        self._program = program
        self.shares = program.columns(each.share for each in squares)
        self._pieces = program.split(self.shares, len(CORNERS) - 1)
        weights = np.array([each.weight for each in squares])
        self._weights = MAGNIFY * weights / (weights.mean() if weights.any() else 1.0)

    def at(self, point: Array) -> float:
        """The true sum, on the scale of `pieces`."""
        return float(self._weights @ point[self.shares] ** 2)

    def pieces(self, centres: Array, width: float) -> Array:
        """Lay the pieces round some shares, and return the linear objective that they make."""
        corners = np.clip(centres[:, None] + width * CORNERS, 0.0, 1.0)
        self._program.bound(self._pieces, 0.0, np.diff(corners).ravel())
        objective = np.zeros(len(self._program.low))
        slopes = corners[:, 1:] + corners[:, :-1]
        objective[self._pieces] = (self._weights[:, None] * slopes).ravel()
        return objective

    def minimise(self, start: Array | None = None, finest: float = FINEST) -> Array | None:
        """The LP's best point, with every share to about `finest`."""
        point, width = start, WIDEST
        centres = np.zeros(len(self.shares)) if start is None else start[self.shares]
        for _ in range(MOST_ROUNDS):
            found = self._program.relax(self.pieces(centres, width))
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
        """A sum of squares has one best set of shares, so holding it is holding them."""
        self._program.free(self._pieces)
        self._program.bound(self.shares, 0.0, np.clip(point[self.shares], 0.0, 1.0))

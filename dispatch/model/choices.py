"""Rounding the binaries that are no pump's: tiers, directions, open valves, working plants."""

import time

import numpy as np

from dispatch.model.formulation import Formulation, Rank
from dispatch.model.program import Program
from dispatch.model.ranking import better
from dispatch.series import Array


class Choices:
    def __init__(self, m: Formulation, program: Program, objective: Array) -> None:
        self._program, self._objective = program, objective
        self.columns = program.columns(choice for choice, _ in m.choices)
        self._likely = program.matrix(likely for _, likely in m.choices)

    def settle(self, point: Array, deadline: float) -> Array | None:
        """Fix them all at once, or one at a time if that breaks a limit."""
        program = self._program
        if not len(self.columns):
            return point
        program.fix(self.columns, self._likely.at(point) > 1e-6)
        whole = program.relax(self._objective)
        slack = program.scores(point)[: Rank.COST]
        if whole is not None and not better(1.01 * slack, program.scores(whole)[: Rank.COST]):
            return whole
        program.free(self.columns)
        whole = self._best_of([whole, self._in_turn(point, deadline)])
        if whole is not None:
            program.fix(self.columns, whole[self.columns].round())
        return whole

    def _in_turn(self, point: Array | None, deadline: float) -> Array | None:
        while point is not None and time.monotonic() < deadline:
            values = point[self.columns]
            undecided = self.columns[np.abs(values - values.round()) > 1e-6][:1]
            if not len(undecided):
                return point
            tried = []
            for value in (0.0, 1.0):
                self._program.fix(undecided, value)
                tried.append(self._program.relax(self._objective))
            point = self._best_of(tried)
            if point is not None:
                self._program.fix(undecided, point[undecided].round())
        return None

    def _best_of(self, points: list[Array | None]) -> Array | None:
        found = [point for point in points if point is not None]
        return min(found, key=lambda point: float(self._objective @ point), default=None)

"""From the LP to a whole-numbered point: choose patterns, fix them, and solve the LP again."""

import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dispatch.model.choices import Choices
from dispatch.model.formulation import Formulation, Rank
from dispatch.model.on_off import Penalties, best_pattern, packed
from dispatch.model.on_off_limits import limits_of
from dispatch.model.program import Program
from dispatch.model.ranking import ELASTIC, NO_SLACK, relax_in_order
from dispatch.series import Array

# While rounding, one blended objective stands in for the ranks. In multiples of the cost:
BLEND = {
    Rank.SAFETY: 3e4,
    Rank.SUPPLY: 3e3,
    Rank.FAIRNESS: 3e2,
    Rank.EQUIPMENT: 3e2,
    Rank.STORAGE: 30.0,
    Rank.MARGIN: 3.0,
}
USUAL_PENALTIES = Penalties(ahead=0.3, behind=0.3, start=0.02)
MOST_SLIDES = 8


class Rounding:
    def __init__(self, m: Formulation, program: Program, relaxed: Array, seed: int) -> None:
        self._units, self._program = m.units, program
        self._random, self._vary = np.random.default_rng(seed), seed != 0
        self._limits = [limits_of(m, program, unit) for unit in m.units]
        self._on = [program.columns(unit.on) for unit in m.units]
        self._shares = [program.columns(unit.share) for unit in m.units]
        size = max(abs(program.scores(relaxed)[Rank.COST]), program.largest_cost)
        slack = sum(BLEND[rank] * program.objectives[rank] for rank in ELASTIC)
        self._blend = program.objectives[Rank.COST] + size * slack
        self._choices = Choices(m, program, self._blend)

    def at_once(self, relaxed: Array, deadline: float) -> Array | None:
        """Round every pump from the same point."""
        self._program.free(self._program.binaries)
        patterns: dict[int, list[bool]] = {}
        for k in range(len(self._units)):
            self._fix(k, self._pattern(k, relaxed, patterns), patterns)
        return self._finish(self._program.relax(self._blend), deadline)

    def in_turn(self, start: Array, deadline: float, keep: float = 0.0) -> Array | None:
        """Round a pump at a time, so that the rest can make up for it.

        A share `keep` of the stations stay as they are in `start`.
        """
        program, self._vary = self._program, True
        program.free(program.binaries)
        assets = list(dict.fromkeys(unit.asset for unit in self._units))
        loose = self._random.permutation(assets)[: max(round((1 - keep) * len(assets)), 1)].tolist()
        patterns: dict[int, list[bool]] = {}
        for k, unit in enumerate(self._units):
            if unit.asset not in loose:
                self._fix(k, (start[self._on[k]] > 0.5).tolist(), patterns)
        point = program.relax(self._blend) if patterns else start
        for k in [k for asset in loose for k, u in enumerate(self._units) if u.asset == asset]:
            if point is None or time.monotonic() > deadline:
                return None
            self._fix(k, self._pattern(k, point, patterns), patterns)
            point = program.relax(self._blend)
        return self._finish(point, deadline)

    def refit(self, whole: Array, deadline: float) -> Array | None:
        """The best point with the same runs, after limits have moved."""
        self._program.free(self._choices.columns)
        for on in self._on:
            self._program.fix(on[1:], whole[on[1:]].round())
        return self._finish(self._program.relax(self._blend), deadline)

    def with_fewer_starts(self, whole: Array, deadline: float) -> Array | None:
        """The LP spreads running evenly over hours of one price, and rounding chops that up."""
        program, point = self._program, whole
        program.fix(program.binaries, whole[program.binaries].round())
        for asset in dict.fromkeys(unit.asset for unit in self._units):
            station = [k for k, unit in enumerate(self._units) if unit.asset == asset]
            for early in (True, False):
                if time.monotonic() < deadline:
                    point = self._joined(point, station, early)
        return None if point is whole else self._in_order(point)

    def _joined(self, point: Array, station: list[int], early: bool) -> Array:
        before = {k: (point[self._on[k]] > 0.5).tolist() for k in station}
        after: dict[int, list[bool]] = {}
        for k in station:
            limits = self._limits[k]
            shares = packed(limits, point[self._shares[k]].tolist(), early)
            may_be_on = after.get(k - 1, [True] * len(limits.edges))
            after[k] = best_pattern(limits, shares, may_be_on, USUAL_PENALTIES)
        if sum(map(_starts, after.values())) >= sum(map(_starts, before.values())):
            return point
        for k in station:
            self._fix(k, after[k], after)
        joined = self._program.relax(self._blend)
        if joined is not None and self._blend @ joined < self._blend @ point:
            return joined
        for k in station:
            self._fix(k, before[k], before)
        return point

    def _pattern(self, k: int, point: Array, patterns: dict[int, list[bool]]) -> list[bool]:
        limits, penalties = self._limits[k], USUAL_PENALTIES
        if self._vary:
            ahead, start = (10 ** self._random.uniform(-1, 1, 2)).tolist()
            behind = ahead * 10 ** self._random.uniform(-0.3, 0.7)
            penalties = Penalties(
                ahead * penalties.ahead, behind * penalties.behind, start * penalties.start
            )
            noise = self._random.normal(0, 0.1, len(limits.prices))
            limits = replace(limits, prices=(limits.prices + noise).tolist())
        may_be_on = patterns[k - 1] if self._units[k].place > 1 else [True] * len(limits.edges)
        return best_pattern(limits, point[self._shares[k]].tolist(), may_be_on, penalties)

    def _fix(self, k: int, pattern: list[bool], patterns: dict[int, list[bool]]) -> None:
        patterns[k] = pattern
        self._program.fix(self._on[k][1:], pattern[1:])

    def _finish(self, point: Array | None, deadline: float) -> Array | None:
        if point is not None:
            point = self._choices.settle(self._slide(point, deadline), deadline)
        return None if point is None else self._in_order(point)

    def _in_order(self, point: Array) -> Array | None:
        """Where limits give way, the true ranks replace the blend."""
        if self._program.scores(point)[: Rank.COST].max() <= NO_SLACK:
            return point
        return relax_in_order(self._program, point)

    def _slide(self, point: Array, deadline: float) -> Array:
        """Hand each switch that sits on an edge to the period beyond, where it can move on."""
        idle = 0
        for _ in range(MOST_SLIDES):
            if idle == 2 or time.monotonic() > deadline:
                break
            patterns: dict[int, list[bool]] = {}
            moved = [self._slid(k, point) for k in range(len(self._units))]
            for k, pattern in enumerate(moved):
                if self._units[k].place > 1:
                    pattern = np.logical_and(pattern, patterns[k - 1]).tolist()
                self._fix(k, pattern, patterns)
            slid = self._program.relax(self._blend)
            gain = -np.inf if slid is None else self._blend @ (point - slid)
            if slid is None or gain < -NO_SLACK * self._program.largest_cost:
                break
            idle = 0 if gain > 1e-4 * self._program.largest_cost else idle + 1
            point = slid
        for on in self._on:
            self._program.fix(on[1:], point[on[1:]].round())
        return point

    def _slid(self, k: int, point: Array) -> list[bool]:
        on: list[bool] = (point[self._on[k]] > 0.5).tolist()
        share = point[self._shares[k]].tolist()
        repeats = self._limits[k].now is None
        for t in range(1, len(share) + repeats):
            after = t % len(share)
            steps = abs(share[t - 1] - share[after]) > 1 - 1e-6
            if steps and on[t - 1] != on[after + 1] and on[t - 1] == (share[t - 1] > 0.5):
                on[t] = not on[t]
        return on


def _starts(pattern: list[bool]) -> int:
    return sum(after and not before for before, after in pairwise(pattern))

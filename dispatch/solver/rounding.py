"""A fix-and-relax heuristic, from the LP relaxation to a point whose binaries are all 0 or 1.

Each pump gets an on/off pattern (see `patterns.py`). With the patterns fixed, the LP sets the
switch times. The other binaries are rounded last.
"""

import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dispatch.evaluation.limits import Rank
from dispatch.graph import adjacency, reachable
from dispatch.model.formulation import Formulation
from dispatch.series import Array
from dispatch.solver.lexicographic import NO_VIOLATION, SOFT_RANKS, RankedProgram, better
from dispatch.solver.patterns import Penalties, best_pattern, limits_of, packed

# To save solves, rounding minimises one weighted sum of the ranks. These are multiples of the cost.
RANK_WEIGHTS = {
    Rank.SAFETY: 3e4,
    Rank.SUPPLY: 3e3,
    Rank.FAIRNESS: 3e2,
    Rank.EQUIPMENT: 3e2,
    Rank.STORAGE: 30.0,
    Rank.MARGIN: 3.0,
}
USUAL_PENALTIES = Penalties(ahead=0.3, behind=0.3, start=0.02)
MOST_SLIDES = 8

_Patterns = dict[int, list[bool]]  # whether a pump is on at each edge, by its place in `m.units`


class Rounding:
    """Each public method returns an integer point, or None if it finds none."""

    def __init__(self, m: Formulation, program: RankedProgram, relaxed: Array, seed: int) -> None:
        self._units, self._program = m.units, program
        self._random, self._vary = np.random.default_rng(seed), seed != 0
        self._limits = [limits_of(m, program, unit) for unit in m.units]
        self._on = [program.columns(unit.on) for unit in m.units]
        self._shares = [program.columns(unit.share) for unit in m.units]
        self._stations: dict[str, list[int]] = {}
        for k, unit in enumerate(m.units):
            self._stations.setdefault(unit.asset, []).append(k)
        self._order = _rounding_order(m)
        self._choices = program.columns(choice for choice, _ in m.choices)
        self._likely = program.matrix(likely for _, likely in m.choices)
        size = max(abs(program.scores(relaxed)[Rank.COST]), program.largest_cost)
        violations = sum(RANK_WEIGHTS[rank] * program.objectives[rank] for rank in SOFT_RANKS)
        self._objective = program.objectives[Rank.COST] + size * violations

    def at_once(self, relaxed: Array, deadline: float) -> Array | None:
        """Round every pump from the same point."""
        self._program.free(self._program.binaries)
        patterns: _Patterns = {}
        for k in range(len(self._units)):
            self._fix(k, self._pattern(k, relaxed, patterns), patterns)
        return self._finish(self._relax(), deadline)

    def in_turn(self, start: Array, deadline: float, keep: float = 0.0) -> Array | None:
        """Round one pump at a time, and solve the LP after each, so that the others can adapt.

        A random share `keep` of the stations keep their patterns from `start`.
        """
        self._vary = True
        self._program.free(self._program.binaries)
        count = max(round((1 - keep) * len(self._stations)), 1)
        chosen = self._random.permutation(list(self._stations))[:count].tolist()
        chosen.sort(key=self._order.__getitem__)
        patterns: _Patterns = {}
        for k, unit in enumerate(self._units):
            if unit.asset not in chosen:
                self._fix(k, self._pattern_at(k, start), patterns)
        point = self._relax() if patterns else start
        for k in [k for station in chosen for k in self._stations[station]]:
            if point is None or time.monotonic() > deadline:
                return None
            self._fix(k, self._pattern(k, point, patterns), patterns)
            point = self._relax()
        return self._finish(point, deadline)

    def refit(self, point: Array, deadline: float) -> Array | None:
        """The best point with the same patterns, after constraints have been added."""
        self._program.free(self._choices)
        self._fix_patterns_at(point)
        return self._finish(self._relax(), deadline)

    def with_fewer_starts(self, start: Array, deadline: float) -> Array | None:
        """Join short runs, which come from the LP spreading pumping over hours of one price."""
        program, point = self._program, start
        program.fix(program.binaries, start[program.binaries].round())
        for station in self._stations.values():
            for early in (True, False):
                if time.monotonic() < deadline:
                    point = self._joined(point, station, early)
        return None if point is start else self._in_order(point)

    def _relax(self) -> Array | None:
        return self._program.relax(self._objective)

    def _finish(self, point: Array | None, deadline: float) -> Array | None:
        if point is not None:
            point = self._round_choices(self._slide(point, deadline), deadline)
        return None if point is None else self._in_order(point)

    def _in_order(self, point: Array) -> Array | None:
        """If any limit is broken, solve by the true ranks in place of their weighted sum."""
        if self._program.scores(point)[: Rank.COST].max() <= NO_VIOLATION:
            return point
        return self._program.relax_in_order(point)

    # The patterns of the pumps

    def _pattern(self, k: int, point: Array, patterns: _Patterns) -> list[bool]:
        """A new pattern for a pump. After the first rounding, its weights are randomised."""
        limits = self._limits[k]
        penalties = usual = USUAL_PENALTIES
        if self._vary:
            ahead, start = (10 ** self._random.uniform(-1, 1, 2)).tolist()
            behind = ahead * 10 ** self._random.uniform(-0.3, 0.7)
            penalties = Penalties(ahead * usual.ahead, behind * usual.behind, start * usual.start)
            noise = self._random.normal(0, 0.1, len(limits.prices))
            limits = replace(limits, prices=(limits.prices + noise).tolist())
        may_be_on = patterns[k - 1] if self._units[k].place > 1 else [True] * len(limits.edges)
        return best_pattern(limits, point[self._shares[k]].tolist(), may_be_on, penalties)

    def _pattern_at(self, k: int, point: Array) -> list[bool]:
        return list((point[self._on[k]] > 0.5).tolist())

    def _fix(self, k: int, pattern: list[bool], patterns: _Patterns) -> None:
        patterns[k] = pattern
        self._program.fix(self._on[k][1:], pattern[1:])

    def _fix_patterns_at(self, point: Array) -> None:
        for on in self._on:
            self._program.fix(on[1:], point[on[1:]].round())

    def _joined(self, point: Array, station: list[int], early: bool) -> Array:
        """The point with a station's runs packed together, if it has fewer starts and is better."""
        before = {k: self._pattern_at(k, point) for k in station}
        after: _Patterns = {}
        for k in station:
            limits = self._limits[k]
            shares = packed(limits, point[self._shares[k]].tolist(), early)
            may_be_on = after.get(k - 1, [True] * len(limits.edges))
            after[k] = best_pattern(limits, shares, may_be_on, USUAL_PENALTIES)
        if _starts(after) >= _starts(before):
            return point
        for k in station:
            self._fix(k, after[k], after)
        joined = self._relax()
        if joined is not None and self._objective @ joined < self._objective @ point:
            return joined
        for k in station:
            self._fix(k, before[k], before)
        return point

    def _slide(self, point: Array, deadline: float) -> Array:
        """Give each switch that lies on an edge to the period on the other side, and solve again.

        A pattern keeps a switch inside one period. This lets the LP move it further.
        """
        without_gain, scale = 0, self._program.largest_cost
        for _ in range(MOST_SLIDES * all(each.may_switch is None for each in self._limits)):
            if without_gain == 2 or time.monotonic() > deadline:
                break
            patterns: _Patterns = {}
            for k, unit in enumerate(self._units):
                pattern = self._slid(k, point)
                if unit.place > 1:
                    pattern = np.logical_and(pattern, patterns[k - 1]).tolist()
                self._fix(k, pattern, patterns)
            slid = self._relax()
            gain = -np.inf if slid is None else self._objective @ (point - slid)
            if slid is None or gain < -NO_VIOLATION * scale:
                break
            without_gain = 0 if gain > 1e-4 * scale else without_gain + 1
            point = slid
        self._fix_patterns_at(point)
        return point

    def _slid(self, k: int, point: Array) -> list[bool]:
        on, share = self._pattern_at(k, point), point[self._shares[k]].tolist()
        is_cyclic = self._limits[k].now is None
        for t in range(1, len(share) + is_cyclic):
            after = t % len(share)
            is_on_edge = abs(share[t - 1] - share[after]) > 1 - 1e-6
            if is_on_edge and on[t - 1] != on[after + 1] and on[t - 1] == (share[t - 1] > 0.5):
                on[t] = not on[t]
        return on

    # The other binaries: price tiers, directions of flow, open valves and working plants

    def _round_choices(self, point: Array, deadline: float) -> Array | None:
        """Fix them all at their likely values. If that breaks a limit, also try one at a time."""
        program, choices = self._program, self._choices
        if not len(choices):
            return point
        program.fix(choices, self._likely.at(point) > 1e-6)
        rounded, allowed = self._relax(), 1.01 * program.scores(point)[: Rank.COST]
        if rounded is not None and not better(allowed, program.scores(rounded)[: Rank.COST]):
            return rounded
        program.free(choices)
        rounded = self._best_of([rounded, self._dive(point, deadline)])
        if rounded is not None:
            program.fix(choices, rounded[choices].round())
        return rounded

    def _dive(self, point: Array | None, deadline: float) -> Array | None:
        """Fix the first fractional choice at the better of 0 and 1, until none is left."""
        while point is not None and time.monotonic() < deadline:
            values = point[self._choices]
            fractional = self._choices[np.abs(values - values.round()) > 1e-6][:1]
            if not len(fractional):
                return point
            tried = []
            for value in (0.0, 1.0):
                self._program.fix(fractional, value)
                tried.append(self._relax())
            point = self._best_of(tried)
            if point is not None:
                self._program.fix(fractional, point[fractional].round())
        return None

    def _best_of(self, points: list[Array | None]) -> Array | None:
        found = [point for point in points if point is not None]
        return min(found, key=lambda point: float(self._objective @ point), default=None)


def _rounding_order(m: Formulation) -> dict[str, int]:
    """Under a switch step, a station is rounded up, so those that feed it must come after it.

    Otherwise the order is free, since the LP moves each switch to where it is needed.
    """
    if m.problem.switch_times is None or m.site.network:
        return dict.fromkeys(m.settings, 0)
    feeds = adjacency([(link.start, link.end) for link in m.site.links.values()], directed=True)
    return {name: len(reachable([pump.end], feeds)) for name, pump in m.site.pumps.items()}


def _starts(patterns: _Patterns) -> int:
    return sum(after and not before for on in patterns.values() for before, after in pairwise(on))

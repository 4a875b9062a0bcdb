"""Where a tank strays from its band inside a period, and the constraints that prevent it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.model.families.margins import working_volumes
from dispatch.model.families.storage import volume_limits
from dispatch.model.formulation import Term
from dispatch.model.solve import Solution, Solver
from dispatch.problem import Problem
from dispatch.trace import Trace

# Switching on whole seconds moves a level by about this much.
NOISE_M = 0.001
# Forecast errors need the margin, but a brief dip may use this much of it.
MARGIN_USED = 0.25
# Where a tank strays again and again, each cut goes this much further than the last.
GROWTH, MOST_TRIES = 1.5, 6


class Excursion(NamedTuple):
    kind: str  # the constraint that holds this limit at the edges
    tank: str
    period: int
    at_s: float
    volume: float
    limit: float

    @property
    def side(self) -> int:
        return 1 if self.volume > self.limit else -1


def excursions(problem: Problem, solution: Solution, free: Trace) -> Iterator[Excursion]:
    """The worst on each side in each period. `free` is a replay in tanks without walls."""
    edges = problem.edges
    spans = list(pairwise(np.searchsorted(free.times, edges).tolist()))
    for name, volumes in solution.volumes.items():
        tank = problem.site.tanks[name]
        # The replay's bends on the plan's straight lines, since a planned shortfall parts the two.
        replayed = tank.volume_at(free.levels[name])
        drift = np.interp(edges, free.times, replayed) - volumes
        course = replayed - np.interp(free.times, edges, drift)
        noise = NOISE_M * tank.capacity / (tank.max_level - tank.min_level)
        for kind, side, allowed in _limits(problem, name):
            for t, (first, last) in enumerate(spans):
                # What the edges already break is the MILP's to answer for.
                limit = max(side * allowed, side * volumes[t], side * volumes[t + 1])
                k = first + int(np.argmax(side * course[first:last]))
                if side * course[k] > limit + noise:
                    at_s, volume = float(free.times[k]), float(course[k])
                    yield Excursion(kind, name, t, at_s, volume, float(side * limit))


def _limits(problem: Problem, tank: str) -> list[tuple[str, int, float]]:
    """Each by its kind, its side (below is −1) and its volume."""
    (floor, reserve, ceiling), (low, high) = (
        volume_limits(problem, tank),
        working_volumes(problem, tank),
    )
    limits = [("tank_walls", -1, floor), ("tank_walls", 1, ceiling)]
    if reserve > floor:
        limits.append(("reserve", -1, reserve))
    if problem.site.planning.margin:
        limits.append(("margin", -1, low + MARGIN_USED * (reserve - low)))
        limits.append(("margin", 1, high + MARGIN_USED * (ceiling - high)))
    return limits


class Cuts:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._model = solver, solver.model
        self._tries: Counter[tuple[str, str, int, int]] = Counter()

    def against(self, found: Iterable[Excursion]) -> list[Term]:
        """A cut for each, unless several have failed there: then the tank cannot be held."""
        cuts = []
        for each in found:
            place = (each.kind, each.tank, each.period, each.side)
            if self._tries[place] < (2 if each.kind == "margin" else MOST_TRIES):
                cuts.append(self._cut(each, self._tries[place]))
            self._tries[place] += 1
        return cuts

    def _cut(self, found: Excursion, tries: int) -> Term:
        """It gives way with the same limit at the period's end."""
        m, side, kind = self._model, found.side, found.kind
        volume = self._at_switch(found) if tries < 2 else None
        if volume is None:
            further = (GROWTH ** max(tries - 1, 0) - 1) * (found.volume - found.limit)
            volume = self._on_chord(found) + further
            # The first edge cannot move, so this may be out of reach, and must not loosen a wall.
            kind = kind if found.period else "margin"
        key = (found.tank, round(m.edges[found.period + 1]), "over" if side > 0 else "under")
        return side * volume - getattr(m.pyomo, f"{kind}_slack")[key] <= side * found.limit

    def _at_switch(self, found: Excursion) -> Term:
        """If a pump starts or stops there, the tank strays in step with the time that it idles."""
        m, value, t = self._model, self._solver.value, found.period
        for unit in m.units:
            starts = value(unit.on[t + 1]) > 0.5
            idle = 1 - value(unit.share[t])
            at_s = m.edges[t] + m.seconds[t] * (idle if starts else 1 - idle)
            if starts != (value(unit.on[t]) > 0.5) and idle and abs(at_s - found.at_s) <= 1:
                switch = unit.starts[t] if starts else unit.starts[t] + unit.on[t] - unit.on[t + 1]
                edge = m.volume[found.tank][t if starts else t + 1]
                return edge + (found.volume - value(edge)) / idle * (switch - unit.share[t])
        return None

    def _on_chord(self, found: Excursion) -> Term:
        """Otherwise it strays as far from the line between the edges as it did."""
        m, value, t = self._model, self._solver.value, found.period
        before, after = m.volume[found.tank][t : t + 2]
        part = (found.at_s - m.edges[t]) / m.seconds[t]
        moved = (1 - part) * (before - value(before)) + part * (after - value(after))
        return found.volume + moved

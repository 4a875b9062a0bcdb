"""Where a tank strays from its band inside a period, and the constraints that prevent it."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.model.families.margins import working_band
from dispatch.model.families.storage import band
from dispatch.model.formulation import Term
from dispatch.model.solve import Solution, Solver
from dispatch.problem import Problem
from dispatch.trace import Trace

# Switching on whole seconds moves a level by about this much.
NOISE_M = 0.001
# Forecast errors need the margin, but a brief dip may use this much of it.
MARGIN_USED = 0.25
# Where a tank strays again and again, each cut goes this much further than the last.
GROWTH = 1.5


class Excursion(NamedTuple):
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
        sides = zip((-1, 1), band(problem, name)[1:], working_band(problem, name), strict=True)
        for side, outer, inner in sides:
            allowed = side * (inner + MARGIN_USED * (outer - inner))
            for t, (first, last) in enumerate(spans):
                # What the edges already break is the MILP's to answer for.
                limit = max(allowed, side * volumes[t], side * volumes[t + 1])
                k = first + int(np.argmax(side * course[first:last]))
                if side * course[k] > limit + noise:
                    yield Excursion(name, t, *map(float, (free.times[k], course[k], side * limit)))


class Cuts:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._model = solver, solver.model
        self._tries: Counter[tuple[str, int, int]] = Counter()

    def against(self, found: Excursion) -> Term:
        """Hold the tank at that moment. The cut gives way with the margin at the period's end."""
        m, side = self._model, found.side
        tries = self._tries[found.tank, found.period, side]
        self._tries[found.tank, found.period, side] += 1
        volume = self._at_switch(found) if tries < 2 else None
        if volume is None:
            further = (GROWTH ** max(tries - 1, 0) - 1) * (found.volume - found.limit)
            volume = self._on_chord(found) + further
        key = (found.tank, round(m.edges[found.period + 1]), "over" if side > 0 else "under")
        return side * volume - m.pyomo.margin_slack[key] <= side * found.limit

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

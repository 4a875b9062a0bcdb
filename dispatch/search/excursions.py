"""Where a tank strays from its band inside a period, and the narrower edges that prevent it."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dispatch.model.families.margins import working_band
from dispatch.model.families.storage import band
from dispatch.model.solve import Solution
from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.trace import Trace

# Switching on whole seconds moves a level by about this much.
NOISE_M = 0.001
# Forecast errors need the margin, but a brief dip may use this much of it.
MARGIN_USED = 0.25
# Each further try in one place backs off by this much more than the excursion.
GROWTH = 2.0

Bands = dict[tuple[str, int], tuple[float, float]]


class Margins:
    """Each tank's band at each edge. It only ever narrows."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._bands = problem, Bands()
        self._tries: Counter[tuple[str, int, int]] = Counter()

    def back_off(self, solution: Solution, free: Trace) -> Bands:
        """The bands that have moved. `free` is the solution replayed in tanks without walls."""
        problem, moved = self._problem, Bands()
        for name, volumes in solution.volumes.items():
            for t, side, excess in self._excursions(name, volumes, free):
                step = excess * GROWTH ** self._tries[name, t, side]
                self._tries[name, t, side] += 1
                for edge in (t, t + 1) if t or problem.site.planning.free_start else (1,):
                    key = (name, round(problem.edges[edge]))
                    low, high = self._bands.get(key) or working_band(problem, name)
                    if side < 0:
                        low = min(max(low, volumes[edge] + step), high)
                    else:
                        high = max(min(high, volumes[edge] - step), low)
                    moved[key] = self._bands[key] = (low, high)
        return moved

    def _excursions(
        self, name: str, volumes: Array, free: Trace
    ) -> Iterator[tuple[int, int, float]]:
        """The period, the side (below is −1) and the volume of each."""
        problem, tank, edges = self._problem, self._problem.site.tanks[name], self._problem.edges
        # The replay's bends on the plan's straight lines: a planned shortfall parts the two.
        replayed = tank.volume_at(free.levels[name])
        drift = np.interp(edges, free.times, replayed) - volumes
        course = replayed - np.interp(free.times, edges, drift)
        noise = NOISE_M * tank.capacity / (tank.max_level - tank.min_level)
        firsts = np.searchsorted(free.times, edges[:-1])
        sides = zip((-1, 1), band(problem, name)[1:], working_band(problem, name), strict=True)
        for side, limit, inner in sides:
            allowed = side * (inner + MARGIN_USED * (limit - inner))
            # What the edges already break is the MILP's to answer for.
            at_edges = np.maximum(side * volumes[:-1], side * volumes[1:])
            excess = np.maximum.reduceat(side * course, firsts) - np.maximum(allowed, at_edges)
            for t in np.flatnonzero(excess > noise).tolist():
                yield t, side, float(excess[t])

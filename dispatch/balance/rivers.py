"""What nature adds to reservoirs, less what they let go downstream."""

import numpy as np
from numpy.typing import NDArray

from dispatch.problem import Problem
from dispatch.series import Array


class Rivers:
    """Arrays have a value for each tank."""

    def __init__(self, problem: Problem) -> None:
        site, start = problem.site, problem.state.time
        place, month = list(site.tanks).index, start.astimezone(site.zone_info).month - 1
        self.spills = np.array([name in site.reservoirs for name in site.tanks], dtype=bool)
        self._start = start.timestamp()
        self._inflows = {place(n): problem.forecast.inflow(site, n, start) for n in site.reservoirs}
        self._owed = {place(n): each.min_release[month] for n, each in site.reservoirs.items()}
        below = {place(n): place(r.spills_to) for n, r in site.reservoirs.items() if r.spills_to}

        def dams_below(tank: int) -> int:
            return 1 + dams_below(below[tank]) if tank in below else 0

        self._chain = [(k, below.get(k)) for k in sorted(self._owed, key=dams_below, reverse=True)]

    def inflows(self, at_s: float, empty: NDArray[np.bool_]) -> Array:
        """An empty reservoir releases only what reaches it."""
        net = np.zeros(len(self.spills))
        for tank, below in self._chain:
            net[tank] += self._inflows[tank].at(self._start + at_s)
            released = np.clip(net[tank], 0, self._owed[tank]) if empty[tank] else self._owed[tank]
            net[tank] -= released
            if below is not None:
                net[below] += released
        return net

    def spilt(self, stored: Array, full: NDArray[np.bool_]) -> Array:
        """The net inflows, once full reservoirs have spilt."""
        for tank, below in self._chain:
            if full[tank] and stored[tank] > 0:
                if below is not None:
                    stored[below] += stored[tank]
                stored[tank] = 0.0
        return stored

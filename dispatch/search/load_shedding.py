"""Sharing a power limit among the pumps of a mass-balance model, before the MILP is solved.

Which pumps run together under a limit is a knapsack problem in each period, and the solver's
rounding often overfills it. With the pumps that do not fit out of service, no schedule can.
"""

from dataclasses import replace

import numpy as np

from dispatch.problem import Problem
from dispatch.schedule import Schedule, running_at
from dispatch.site.operation import Outage
from dispatch.site.schema import Site

SAMPLES = 12  # of a schedule in each period


def with_load_shed(problem: Problem, guide: Schedule) -> Problem:
    """In each period, the pumps that run longest in `guide` get their power first."""
    site, edges, outages = problem.site, problem.edges, []
    limits = problem.most_power((edges[:-1] + edges[1:]) / 2)
    units = [(name, n) for name, pump in site.pumps.items() for n in range(1, pump.count + 1)]
    for t in np.flatnonzero(np.isfinite(limits)).tolist():
        times = np.linspace(edges[t], edges[t + 1], SAMPLES, endpoint=False)
        use = {
            (name, n): np.mean(running_at(guide.switches[name], times) >= n) for name, n in units
        }
        forced = {name: problem.forced(name) for name in site.pumps}
        allowed = {name: least * bool(ends > edges[t]) for name, (ends, least) in forced.items()}
        for name, count in sorted(units, key=lambda unit: -use[unit]):
            if count == allowed[name] + 1 and _power(site, allowed | {name: count}) <= limits[t]:
                allowed[name] = count
        start, end = map(problem.time_at, edges[t : t + 2])
        outages += [
            Outage.model_construct(asset=name, start=start, end=end, count=out)
            for name, count in allowed.items()
            if (out := site.pumps[name].count - count)
        ]
    return replace(problem, site=site.model_copy(update={"outages": [*site.outages, *outages]}))


def _power(site: Site, allowed: dict[str, int]) -> float:
    """The most that so many pumps of each station can draw."""
    return sum(
        max((w for (n, _), (_, w) in site.pumps[name].duties().items() if n <= most), default=0.0)
        for name, most in allowed.items()
    )

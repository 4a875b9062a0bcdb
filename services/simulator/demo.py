"""The whole loop in one process: the real service, and a simulated plant that talks to it."""

import time
from collections.abc import Callable
from dataclasses import replace

from dispatch.inputs.prices import Prices
from dispatch.inputs.units import DAY
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.api.views import SiteBrief
from services.dispatcher.job import Job
from services.runtime.fleet import Fleet
from services.simulator.link import Link, ticks
from services.simulator.plant import Works
from services.simulator.scoring import Verdict, joined, judge

TICK_S = 300
DAY_IN_S = 55
FIRST_SOLVE_S = 5.0
SOLVE_S = 1.5
SHORTEST_SOLVE_S = 0.3
# How far the demo may fall behind its pace before solves are cut short, and then made rarer.
LATE_S, VERY_LATE_S = 15, 30


class Pace:
    """Keeps a day to about a minute, and to under two on a slow machine."""

    def __init__(self, works: Works, began: float) -> None:
        self._works, self._began = works, began
        self._waited = 0.0

    def time_limit(self, job: Job) -> float:
        if job.running is None:
            return FIRST_SOLVE_S
        return SOLVE_S if self._behind() < LATE_S else SHORTEST_SOLVE_S

    def see(self, brief: SiteBrief) -> bool:
        """Time spent on an operator is no lateness. True when the wait for one begins."""
        now, since = time.monotonic(), self._waited
        self._began += now - since if since else 0.0
        self._waited = now if brief.awaiting_approval else 0.0
        return brief.awaiting_approval and not since

    def ease(self, fleet: Fleet) -> bool:
        """When far behind, have the service plan half as often from now on. True if it did so."""
        site = self._works.site
        if self._behind() < VERY_LATE_S or fleet.sites[site.id] is not site:
            return False
        fleet.sites[site.id] = site.with_planning(replan_every=2 * site.planning.replan_every)
        return True

    def _behind(self) -> float:
        played = (self._works.state.time - self._works.origin).total_seconds()
        return time.monotonic() - self._began - DAY_IN_S * played / DAY


def automatic(site: Site) -> Site:
    """The site with the authority to steer, whatever its file says. Its plant is not real."""
    control = site.control.model_copy(update={"mode": "automatic"})
    return site.model_copy(update={"control": control})


def play(
    works: Works,
    link: Link,
    seconds: int,
    prices: Prices | None,
    on_tick: Callable[[SiteBrief], None],
) -> Verdict:
    """Close the loop for so many seconds, and judge what really happened."""
    foreseen = works.problem(seconds + round(works.site.planning.horizon))
    problem = replace(foreseen, seconds=seconds)
    if prices:
        priced = replace(problem.forecast, prices=prices.over(works.origin, foreseen.seconds))
        problem = replace(problem, forecast=priced)
    happened: list[Trace] = []
    for brief, traces in ticks(works, link, TICK_S, seconds, DAY / DAY_IN_S, patient=True):
        happened += traces
        on_tick(brief)
    return judge(problem, joined(happened))

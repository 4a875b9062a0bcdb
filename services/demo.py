"""The whole loop in one process: the real service, and a simulated plant that talks to it."""

import time
from collections.abc import Callable
from dataclasses import replace

from dispatch.inputs.prices import Prices
from dispatch.inputs.units import DAY
from dispatch.trace import Trace
from services.api.views import SiteBrief
from services.dispatcher.decision import Job
from services.plant.link import Link, ticks
from services.plant.verdict import Verdict, joined, judge
from services.plant.works import Works

TICK_S = 300
DAY_IN_S = 55
FIRST_SOLVE_S = 5.0
SOLVE_S = 1.5
SHORTEST_SOLVE_S = 0.3
# How far the demo may fall behind its pace before solves are cut short.
SLACK_S = 15


class Pace:
    """Time limits that keep a day to about a minute, on a slow machine too."""

    def __init__(self, works: Works) -> None:
        self._origin, self._began = works.origin, time.monotonic()

    def time_limit(self, job: Job) -> float:
        if job.running is None:
            return FIRST_SOLVE_S
        played = (job.state.time - self._origin).total_seconds()
        behind = time.monotonic() - self._began - DAY_IN_S * played / DAY
        return SOLVE_S if behind < SLACK_S else SHORTEST_SOLVE_S


def play(
    works: Works,
    link: Link,
    seconds: int,
    prices: Prices | None,
    on_plan: Callable[[SiteBrief], None],
) -> Verdict:
    """Close the loop for so many seconds, and judge what really happened."""
    problem = works.problem(seconds)
    if prices:
        priced = replace(problem.forecast, prices=prices.over(works.origin, seconds))
        problem = replace(problem, forecast=priced)
    happened: list[Trace] = []
    plan = None
    for brief, traces in ticks(works, link, TICK_S, seconds, DAY / DAY_IN_S):
        happened += traces
        if brief.plan and brief.plan.id != plan:
            plan = brief.plan.id
            on_plan(brief)
    return judge(problem, joined(happened))

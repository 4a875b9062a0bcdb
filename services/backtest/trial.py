"""One backtest from start to end, and what came of it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

from msgspec import Struct

from dispatch.inputs.prices import Prices
from dispatch.problem import Problem
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import Trace
from services.backtest.loop import TICK_S, Entry, Loop
from services.backtest.scenarios import FaultInjector, Scenario, first_sign
from services.dispatcher.planning.review import with_baseline
from services.plant.mishaps import Kind
from services.plant.stretches import joined
from services.plant.verdict import Verdict, judge
from services.plant.works import Works


class Incident(Struct, frozen=True):
    """A scenario as it played out. With no `start`, its moment never came."""

    scenario: Kind
    asset: str
    start: datetime | None = None
    end: datetime | None = None
    noticed: datetime | None = None
    cause: str = ""  # of the plan that noticed it


@dataclass(frozen=True)
class Trial:
    problem: Problem  # the first state, the true demands and the prices
    trace: Trace
    baseline: Trace
    verdict: Verdict
    log: list[Entry]
    incidents: list[Incident]
    protective_stops: int

    @property
    def saving(self) -> float | None:
        return self.verdict.saving

    def causes(self) -> dict[str, int]:
        """How many plans each kind of cause had a part in."""
        kinds = (kind for entry in self.log for kind in {cause.kind for cause in entry.causes})
        return dict(Counter(kinds).most_common())


def play(
    loop: Loop,
    seconds: int,
    scenarios: Sequence[Scenario] = (),
    on_tick: Callable[[Loop], None] = lambda _: None,
) -> Trial:
    """To kill the solver, the loop's tasks must run in a process of their own."""
    works, injector = loop.works, FaultInjector(loop, scenarios, seconds)
    while (left := seconds - round((loop.now - works.origin).total_seconds())) > 0:
        injector.begin_due()
        loop.tick(min(round(works.rest_of_tick(TICK_S)), left))
        on_tick(loop)
    problem, trace = _what_happened(works, seconds, loop.prices), joined(loop.traces)
    baseline = _own_controls(works, problem)
    incidents = [
        Incident(m.kind, m.asset, m.start, m.end, *((sign.time, sign.cause) if sign else ()))
        for m in works.mishaps
        for sign in [first_sign(m, loop.log)]
    ]
    incidents += [Incident(each.kind, each.asset) for _, each in injector.waiting]
    verdict = judge(problem, trace, baseline)
    return Trial(problem, trace, baseline, verdict, loop.log, incidents, works.protective_stops)


def starts(site: Site, trace: Trace) -> dict[str, int]:
    """Of all the pumps of each station."""
    return {
        name: sum(max(b.running - a.running, 0) for a, b in pairwise(trace.schedule.switches[name]))
        for name in site.pumps
    }


def _what_happened(works: Works, seconds: int, prices: Prices | None) -> Problem:
    """A trip counts as an outage, so nobody is blamed for the run that it cut short."""
    site, reach = works.site, max(seconds, round(works.site.planning.horizon))
    problem = works.problem(reach, works.first_state)
    paid = prices.over(works.origin, reach) if prices else None
    trips = [
        Outage.model_construct(asset=each.asset, start=each.start, end=each.end, count=None)
        for each in works.mishaps
        if each.kind == "pump-trip"
    ]
    return replace(
        problem,
        site=site.model_copy(update={"outages": [*site.outages, *trips]}),
        seconds=seconds,
        forecast=replace(problem.forecast, prices=paid),
    )


def _own_controls(works: Works, problem: Problem) -> Trace:
    """They meet the same bursts and trips, but no fault of telemetry or solver touches them."""
    if not any(each.kind == "pump-trip" for each in works.mishaps):
        return with_baseline(problem)[1]
    alone = Works(works.site, State(works.origin, works.first_state.levels), works.seed)
    alone.mishaps = works.mishaps
    return joined(alone.advance(problem.seconds)[0])

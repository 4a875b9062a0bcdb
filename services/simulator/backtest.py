"""The service's own decisions and the simulated plant, joined with no server and no wall clock."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import TypeVar, get_args

import numpy as np
from msgspec import Struct

from dispatch import planner
from dispatch.errors import InputError
from dispatch.inputs.prices import Prices
from dispatch.inputs.units import DAY, HOUR
from dispatch.plan import Event, Plan, Status
from dispatch.problem import Problem
from dispatch.site.mistakes import suggestion
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import Trace
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.controller_state import ControllerState, request_plan
from services.dispatcher.decision import decide
from services.dispatcher.planning.ladder import Run, climb
from services.dispatcher.planning.review import with_baseline
from services.simulator.plant import Kind, Mishap, Works, under_way
from services.simulator.scoring import Verdict, joined, judge
from telemetry.frames import Frame
from telemetry.twin import Twin, fold
from telemetry.zones import usual_demand, zone_names

TICK_S = 300
T = TypeVar("T")
KINDS: tuple[Kind, ...] = get_args(Kind)
HOURS: dict[Kind, int] = dict.fromkeys(KINDS, 6) | {"silence": 2}
# A burst loses as much as its zone draws, but in all no more than this share of the site's storage.
BURST_SHARE = 0.25
# The causes of a plan that show a mishap, the most telling first.
_SIGNS: dict[Kind, tuple[str, ...]] = {
    "pump-trip": ("pump_trip",),
    "burst": ("demand_surge", "level_strays"),
    "frozen-sensor": ("level_lost",),
    "silence": ("blind",),
}


class Entry(Struct, frozen=True):
    """A plan as the log shows it."""

    time: datetime
    status: Status
    kept: bool  # it goes on with the schedule of the one before
    solve_seconds: float
    cause: str
    causes: list[Event]
    violations: list[str]

    @classmethod
    def of(cls, plan: Plan) -> "Entry":
        broken = [each.message for each in plan.violations]
        kept = bool(plan.continues)
        return cls(plan.start, plan.status, kept, plan.seconds, plan.cause, plan.causes, broken)


class Loop:
    """The plant stands still while the dispatcher thinks."""

    def __init__(self, works: Works, prices: Prices | None, time_limit: float, run: Run) -> None:
        self.works, self.prices, self.time_limit, self.run = works, prices, time_limit, run
        self.twin: Twin | None = None
        self.memory = ControllerState()
        self.log: list[Entry] = []
        self.traces: list[Trace] = []
        self._hear([works.first_frame])

    def tick(self, seconds: int = TICK_S) -> None:
        """Give the site any plan that it is waiting for, and then let so much time pass."""
        assert self.twin
        if job := decide(self.works.site, self.memory, self.twin, self.now.timestamp()):
            plan = climb(job, self.prices, self.time_limit, self.run)
            self.memory = adopt(self.memory, job, plan, "order")
            self.works.receive(self.memory.setpoints)
            self.log.append(Entry.of(plan))
        traces, frames = self.works.advance(seconds)
        self.traces += traces
        self._hear(frames)

    @property
    def now(self) -> datetime:
        return self.works.state.time

    def _hear(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self.twin, triggers = fold(self.works.site, self.twin, frame)
            for trigger in triggers:
                self.memory = request_plan(self.memory, trigger)


@dataclass(frozen=True)
class Scenario:
    kind: Kind
    asset: str = ""  # if not named, it is chosen when the time comes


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


def read_scenarios(site: Site, written: Sequence[str]) -> list[Scenario]:
    """Each is `KIND`, `KIND=ASSET` or `all`. Raises InputError."""
    scenarios = []
    for text in written:
        name, _, asset = text.partition("=")
        kinds = [kind for kind in KINDS if kind == name or text == "all"]
        if not kinds:
            raise InputError(f"--scenario takes {', '.join(KINDS)} or all, not {text!r}")
        for kind in kinds:
            what, names = _assets(site, kind)
            if asset and not what:
                raise InputError(f"--scenario {kind} takes no asset")
            if asset and asset not in names:
                advice = suggestion(asset, names)
                raise InputError(f"--scenario {kind}: there is no {what} {asset!r}{advice}")
            if names or not what:
                scenarios.append(Scenario(kind, asset))
            elif text != "all":
                raise InputError(f"--scenario {kind}: the site has no {what}")
    return scenarios


class FaultInjector:
    """Spreads scenarios over a run. A trip waits for its pump to run, and a kill for a solve."""

    def __init__(self, loop: Loop, scenarios: Sequence[Scenario], seconds: int) -> None:
        self._loop, self._run = loop, loop.run
        loop.run = self._run_or_kill
        gap = seconds / (len(scenarios) + 2) // TICK_S * TICK_S
        self.waiting = [
            (loop.now + timedelta(seconds=gap * n), each) for n, each in enumerate(scenarios, 1)
        ]

    def begin_due(self, solving: bool = False) -> None:
        """A kill of the solver begins only while `solving`, and all else only between ticks."""
        works, now = self._loop.works, self._loop.now
        for due, scenario in list(self.waiting):
            kind = scenario.kind
            if due > now or solving != (kind == "solver-killed"):
                continue
            if (asset := self._asset_for(scenario)) is not None:
                flow = _burst_flow(works.site, asset, now) if kind == "burst" else 0.0
                ends = now + timedelta(hours=HOURS[kind])
                works.mishaps.append(Mishap(kind, asset, now, ends, flow))
                self.waiting.remove((due, scenario))

    def _asset_for(self, scenario: Scenario) -> str | None:
        """The pump that draws most, the largest zone, or the tank that moves most."""
        loop, site = self._loop, self._loop.works.site
        what, names = _assets(site, scenario.kind)
        names = [scenario.asset] if scenario.asset else names
        if what == "pump":
            power = {n: loop.traces[-1].power[n][-1] for n in names if loop.traces}
            return max((n for n in power if power[n] > 0), key=power.__getitem__, default=None)
        if what == "zone":
            return max(names, key=lambda zone: _mean_demand(site, zone, loop.now))
        return max(names, key=partial(_travel, site, loop.traces), default="")

    def _run_or_kill(self, task: Callable[[], T], seconds: float) -> T:
        if getattr(task, "func", None) is planner.plan:
            self.begin_due(solving=True)
            if under_way(self._loop.works.mishaps, "solver-killed", self._loop.now):
                return self._run(partial(os._exit, 137), seconds)
        return self._run(task, seconds)


def first_sign(mishap: Mishap, log: Sequence[Entry]) -> Entry | None:
    """The first plan whose cause shows a mishap."""
    during = [entry for entry in log if mishap.start <= entry.time < mishap.end]
    if mishap.kind == "solver-killed":
        return next((entry for entry in during if entry.status == "fallback"), None)
    places = {mishap.asset, *mishap.asset.split("+")}
    for kind in _SIGNS[mishap.kind]:
        for entry in during:
            assets = {cause.asset for cause in entry.causes if cause.kind == kind}
            if assets and (assets & places or mishap.kind == "burst"):
                return entry
    return None


def _assets(site: Site, kind: Kind) -> tuple[str, list[str]]:
    if kind == "burst":
        return "zone", zone_names(site)
    among = {"pump-trip": ("pump", list(site.pumps)), "frozen-sensor": ("tank", list(site.tanks))}
    return among.get(kind, ("", []))


def _burst_flow(site: Site, zone: str, start: datetime) -> float:
    storage = sum(tank.capacity for tank in site.tanks.values()) or np.inf
    return min(_mean_demand(site, zone, start), BURST_SHARE * storage / (HOURS["burst"] * HOUR))


def _mean_demand(site: Site, zone: str, start: datetime) -> float:
    day = start.timestamp() + np.array([0.0, DAY])
    return float(usual_demand(site, zone, start, DAY).means(day)[0])


def _travel(site: Site, traces: Sequence[Trace], name: str) -> float:
    tank = site.tanks[name]
    moved = sum(abs(each.levels[name][-1] - each.levels[name][0]) for each in traces)
    return float(moved / (tank.max_level - tank.min_level))

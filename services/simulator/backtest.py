"""A backtest: the twin and the dispatcher in closed loop with the simulated plant.

It runs the service's own decision code, with no server and no wall clock. Scenarios inject faults.
The result is scored against local control. Both run on the plant's true system, of which the twin
and the dispatcher know only what the site says and what the sensors send.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from math import ceil
from time import monotonic
from typing import TypeVar, get_args

import numpy as np
from msgspec import Struct

from dispatch import planner
from dispatch.errors import InputError
from dispatch.evaluation.limits import Rank, rank_of
from dispatch.forecast import Forecast
from dispatch.plan import Event, Plan, Status, Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.triggers.scenarios import with_triggers
from dispatch.search.triggers.search import find_triggers
from dispatch.simulation import simulate, with_baseline
from dispatch.site.mistakes import suggestion
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.site.triggers import Triggers
from dispatch.state import State
from dispatch.tables.prices import Prices
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import decide
from services.dispatcher.learning import learn
from services.dispatcher.model_state import Verdict
from services.dispatcher.planning.mpc import plan_with_fallback
from services.dispatcher.tasks import Runner
from services.simulator.differences import Difference, differences
from services.simulator.plant import (
    TICK_S,
    FaultKind,
    InjectedFault,
    Meters,
    SimulatedPlant,
    active_faults,
)
from services.simulator.scoring import Scorecard, join_traces, score_run, with_excuses
from services.simulator.storm import STORM_HOURS, followed
from telemetry.events import EventKind
from telemetry.frames import Frame
from telemetry.site_model.zones import pattern_demand, zone_names
from telemetry.twin import Twin, fold

T = TypeVar("T")
_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
_FAULT_HOURS: dict[FaultKind, int] = dict.fromkeys(_KINDS, 6) | {"silence": 2, "storm": STORM_HOURS}
# A burst doubles its zone's mean demand, but loses at most this share of the site's storage.
_MAX_BURST_SHARE = 0.25
# The events that show that a fault was detected, with the most specific first.
_DETECTED_BY: dict[FaultKind, tuple[EventKind, ...]] = {
    "pump-trip": (EventKind.PUMP_TRIP,),
    "burst": (EventKind.DEMAND_SURGE, EventKind.LEVEL_DEVIATION),
    "frozen-sensor": (EventKind.LEVEL_LOST,),
    "sensor-stuck-high": (EventKind.LEVEL_LOST,),
    "sensor-stuck-low": (EventKind.LEVEL_LOST,),
    "pump-stuck-on": (EventKind.ORDER_IGNORED,),
    "silence": (EventKind.UNOBSERVABLE,),
    "storm": (EventKind.RAW_WATER_CHANGED,),
}
# The kind of asset that each fault affects.
_AFFECTS: dict[FaultKind, str] = {
    "pump-trip": "pump",
    "pump-stuck-on": "pump",
    "burst": "zone",
    "frozen-sensor": "tank",
    "sensor-stuck-high": "tank",
    "sensor-stuck-low": "tank",
    "storm": "raw-water reading",
}
# The search for trigger levels gets this share of the solves' time limits, within a range.
TRIGGER_SHARE, TRIGGER_SECONDS = 0.05, (0.5, 30.0)


class PlanRecord(Struct, frozen=True):
    """What the backtest keeps of each plan."""

    time: datetime
    status: Status
    kept: bool  # it continues the previous plan's schedule
    solve_seconds: float
    cause: str
    causes: list[Event]
    violations: list[str]

    @classmethod
    def of(cls, plan: Plan) -> "PlanRecord":
        broken = [each.message for each in plan.violations]
        kept = bool(plan.continues)
        return cls(plan.start, plan.status, kept, plan.seconds, plan.cause, plan.causes, broken)

    @property
    def explanation(self) -> str:
        return "; ".join([self.cause, *self.violations[:1]])


class PredictionRecord(Struct, frozen=True):
    """The twin's score of a six-hour prediction, when that ended."""

    time: datetime
    verdict: Verdict
    errors_m: dict[str, float]  # the largest in each tank


class ClosedLoop:
    """Receding-horizon control of the simulated plant. The plant pauses during a solve."""

    def __init__(
        self, plant: SimulatedPlant, prices: Prices | None, time_limit: float, run: Runner
    ) -> None:
        self.plant, self.prices, self.time_limit, self.run = plant, prices, time_limit, run
        self.twin: Twin | None = None
        self.controller = ControllerState()
        self.log: list[PlanRecord] = []
        self.predictions: list[PredictionRecord] = []
        self.traces: list[Trace] = []
        self.scans = [plant.first_frame]  # the frames with every instrument, as a historian logs
        self._update_twin([plant.first_frame])

    def tick(self, seconds: int = TICK_S) -> None:
        """Make a plan if one is due, advance the plant, and pass its frames to the twin."""
        assert self.twin
        if request := decide(self.plant.site, self.controller, self.twin, self.now.timestamp()):
            request = learn(request, self.run)
            if (learning := request.learning).tested_at > self.controller.learning.tested_at:
                verdict = learning.verdict(request.site)
                self.predictions.append(PredictionRecord(self.now, verdict, learning.errors))
            plan = plan_with_fallback(request, self.prices, self.time_limit, self.run)
            self.controller = adopt(self.controller, request, plan, "order")
            self.plant.receive(self.controller.setpoints)
            self.log.append(PlanRecord.of(plan))
        traces, frames = self.plant.advance(seconds)
        self.traces += traces
        self.scans += [frame for frame in frames[-1:] if frame.time == self.now]
        self._update_twin(frames)

    @property
    def now(self) -> datetime:
        return self.plant.state.time

    def _update_twin(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self.twin, events = fold(self.plant.site, self.twin, frame)
            for event in events:
                self.controller = self.controller.request_plan(event)


@dataclass(frozen=True)
class FaultScenario:
    """A fault that the user asked for."""

    kind: FaultKind
    asset: str = ""  # if not named, it is chosen when the time comes


class Incident(Struct, frozen=True):
    """A scenario as it happened. `start` is None if its conditions were never met."""

    scenario: FaultKind
    asset: str
    start: datetime | None = None
    end: datetime | None = None
    noticed: datetime | None = None
    cause: str = ""  # of the plan that detected it


@dataclass(frozen=True)
class BacktestResult:
    problem: Problem  # the true system, its first state, the true demands and the prices
    trace: Trace
    baseline: Trace
    triggered: Trace | None  # under trigger levels, if the site can have any
    scorecard: Scorecard
    log: list[PlanRecord]
    incidents: list[Incident]
    protective_stops: int
    meters: Meters
    scans: list[Frame]
    differences: list[Difference]  # of the true system from the site, and what the twin learnt
    predictions: list[PredictionRecord]

    def causes(self) -> dict[str, int]:
        """The number of plans that each kind of event caused."""
        kinds = (kind for entry in self.log for kind in {cause.kind for cause in entry.causes})
        return dict(Counter(kinds).most_common())


def run_backtest(
    loop: ClosedLoop,
    seconds: int,
    scenarios: Sequence[FaultScenario] = (),
    on_tick: Callable[[ClosedLoop], None] = lambda _: None,
    triggers: Mapping[str, Triggers] | None = None,
) -> BacktestResult:
    """Run the loop for `seconds` with the scenarios, and score it against local control.

    The plant is also run under the `triggers`. For `solver-killed`, the loop must run its solves
    in a separate process.
    """
    plant, injector = loop.plant, _FaultInjector(loop, scenarios, seconds)
    while (left := seconds - round((loop.now - plant.origin).total_seconds())) > 0:
        injector.begin_due()
        loop.tick(min(round(plant.seconds_to_tick(TICK_S)), left))
        on_tick(loop)
    problem, trace = _true_problem(plant, seconds, loop.prices), join_traces(loop.traces)
    baseline, triggered = _simulate_baseline(plant, problem, {}), None
    if triggers:
        with suppress(InputError):  # EPANET may find no solution under those levels
            triggered = _simulate_baseline(plant, problem, triggers)
    incidents = []
    for fault in plant.faults:
        plan = _first_detection(fault, loop.log)
        time, cause = (plan.time, plan.cause) if plan else (None, "")
        incidents.append(Incident(fault.kind, fault.asset, fault.start, fault.end, time, cause))
    incidents += [Incident(each.kind, each.asset) for _, each in injector.waiting]
    differs = plant.true_site is not plant.site
    scorecard = score_run(problem, trace, baseline, plant.site if differs else None, triggered)
    stuck = [each for each in plant.faults if each.kind == "pump-stuck-on"]
    if stuck or differs:  # the site's limits may be out of reach
        scorecard = with_excuses(scorecard, partial(_is_forced_by, stuck))
    return BacktestResult(
        problem=problem,
        trace=trace,
        baseline=baseline,
        triggered=triggered,
        scorecard=scorecard,
        log=loop.log,
        incidents=incidents,
        protective_stops=plant.protective_stops,
        meters=plant.meters,
        scans=loop.scans,
        differences=differences(plant.site, plant.true_site, loop.controller.calibration),
        predictions=loop.predictions,
    )


def tune_triggers(loop: ClosedLoop, seconds: int) -> dict[str, Triggers]:
    """Levels from a short search, which knows only the site, as the dispatcher does."""
    site, start = loop.plant.site, loop.plant.origin
    span = min(ceil(seconds / DAY), 7) * DAY
    budget = TRIGGER_SHARE * loop.time_limit * seconds / site.planning.replan_every
    deadline = monotonic() + float(np.clip(budget, *TRIGGER_SECONDS))
    try:
        forecast = Forecast(loop.prices.over(start, span) if loop.prices else None)
        week = replace(planner.pose(site, State.initial(site, start), forecast), seconds=span)
        return find_triggers(week, deadline, tests=0).triggers
    except InputError:  # no pump fills a tank, or the prices end within the day
        return {}


def count_starts(site: Site, trace: Trace) -> dict[str, int]:
    """The number of starts at each station, over all its pumps."""
    return {
        name: sum(max(b.running - a.running, 0) for a, b in pairwise(trace.schedule.switches[name]))
        for name in site.pumps
    }


def _true_problem(plant: SimulatedPlant, seconds: int, prices: Prices | None) -> Problem:
    """The problem as it happened. A trip is an outage, so it breaks no minimum run time."""
    site, period = plant.true_site, max(seconds, round(plant.site.planning.horizon))
    trips = [
        Outage.model_construct(asset=each.asset, start=each.start, end=each.end, count=None)
        for each in plant.faults
        if each.kind == "pump-trip"
    ]
    tripped = site.model_copy(update={"outages": [*site.outages, *trips]})
    problem = plant.problem(period, plant.first_state, prices)
    return replace(problem, site=tripped, seconds=seconds)


def _simulate_baseline(
    plant: SimulatedPlant, problem: Problem, triggers: Mapping[str, Triggers]
) -> Trace:
    """Local control has the same bursts, storms and failed pumps. Other faults do not affect it."""
    if not any(_AFFECTS.get(each.kind) == "pump" for each in plant.faults):
        problem, baseline = with_baseline(problem)
        tuned = replace(problem, site=with_triggers(problem.site, triggers))
        return simulate(tuned, Schedule()) if triggers else baseline
    start = State(plant.origin, plant.first_state.levels)
    local = SimulatedPlant(with_triggers(plant.true_site, triggers), start, plant.seed)
    local.faults = plant.faults
    return join_traces(local.advance(problem.seconds)[0])


def _is_forced_by(stuck: Sequence[InjectedFault], violation: Violation) -> bool:
    """No order can keep a pump that is stuck on to its own limits, such as its off time."""
    return rank_of(violation) == Rank.EQUIPMENT and any(
        each.asset in violation.asset.split(" and ") and each.start <= violation.time <= each.end
        for each in stuck
    )


def read_scenarios(site: Site, texts: Sequence[str]) -> list[FaultScenario]:
    """Each is `KIND`, `KIND=ASSET` or `all`. Raises InputError."""
    scenarios = []
    for text in texts:
        name, _, asset = text.partition("=")
        kinds = [kind for kind in _KINDS if kind == name or text == "all"]
        if not kinds:
            raise InputError(f"--scenario takes {', '.join(_KINDS)} or all, not {text!r}")
        for kind in kinds:
            what, names = _assets(site, kind)
            if asset and not what:
                raise InputError(f"--scenario {kind} takes no asset")
            if asset and asset not in names:
                advice = suggestion(asset, names)
                raise InputError(f"--scenario {kind}: there is no {what} {asset!r}{advice}")
            if names or not what:
                scenarios.append(FaultScenario(kind, asset))
            elif text != "all":
                raise InputError(f"--scenario {kind}: the site has no {what}")
    return scenarios


class _FaultInjector:
    """Spreads scenarios over a run.

    A trip waits for a running pump, a stuck pump for an idle one, and a kill for a solve. An asset
    has one fault at a time.
    """

    def __init__(self, loop: ClosedLoop, scenarios: Sequence[FaultScenario], seconds: int) -> None:
        self._loop, self._run = loop, loop.run
        loop.run = self._run_or_kill
        gap = seconds / (len(scenarios) + 2) // TICK_S * TICK_S
        self.waiting = [
            (loop.now + timedelta(seconds=gap * n), each) for n, each in enumerate(scenarios, 1)
        ]

    def begin_due(self, solving: bool = False) -> None:
        """Start the faults that are due: a kill while `solving`, all others between ticks."""
        plant, now = self._loop.plant, self._loop.now
        for due, scenario in list(self.waiting):
            kind = scenario.kind
            if due > now or solving != (kind == "solver-killed"):
                continue
            if (asset := self._asset_for(scenario)) is not None:
                flow = _burst_flow(plant.true_site, asset, now) if kind == "burst" else 0.0
                ends = now + timedelta(hours=_FAULT_HOURS[kind])
                plant.faults.append(InjectedFault(kind, asset, now, ends, flow))
                self.waiting.remove((due, scenario))

    def _asset_for(self, scenario: FaultScenario) -> str | None:
        """The pump that draws most, the largest zone, or the tank that moves most."""
        loop, plant, site = self._loop, self._loop.plant, self._loop.plant.true_site
        what, names = _assets(site, scenario.kind)
        if not what:
            return ""
        faulty = {
            f.asset for f in plant.faults if _AFFECTS.get(f.kind) == what and loop.now < f.end
        }
        names = [name for name in names if scenario.asset in ("", name) and name not in faulty]
        if scenario.kind == "pump-trip":
            power = {n: loop.traces[-1].power[n][-1] for n in names if loop.traces}
            return max((n for n in power if power[n] > 0), key=power.__getitem__, default=None)
        if scenario.kind == "pump-stuck-on":
            idle = (name for name in names if not plant.state.running(name))
            return max(idle, key=partial(_energy, loop.traces), default=None)
        if scenario.kind == "storm":
            return next(iter(names), None)
        if what == "zone":
            return max(names, key=lambda zone: _mean_demand(site, zone, loop.now), default=None)
        return max(names, key=partial(_level_movement, site, loop.traces), default=None)

    def _run_or_kill(self, task: Callable[[], T], seconds: float) -> T:
        if getattr(task, "func", None) is planner.plan:
            self.begin_due(solving=True)
            if active_faults(self._loop.plant.faults, "solver-killed", self._loop.now):
                return self._run(partial(os._exit, 137), seconds)
        return self._run(task, seconds)


def _first_detection(fault: InjectedFault, log: Sequence[PlanRecord]) -> PlanRecord | None:
    """The first plan whose cause shows that the fault was detected."""
    during = [entry for entry in log if fault.start <= entry.time < fault.end]
    if fault.kind == "solver-killed":
        return next((entry for entry in during if entry.status == "fallback"), None)
    places = {fault.asset, *fault.asset.split("+")}
    for kind in _DETECTED_BY[fault.kind]:
        for entry in during:
            assets = {cause.asset for cause in entry.causes if cause.kind == kind}
            if assets and (assets & places or fault.kind == "burst"):
                return entry
    return None


def _assets(site: Site, kind: FaultKind) -> tuple[str, list[str]]:
    """The kind of asset that a fault affects, and the site's assets of that kind."""
    what = _AFFECTS.get(kind, "")
    among = {"pump": list(site.pumps), "tank": list(site.tanks), "zone": zone_names(site)}
    among["raw-water reading"] = followed(site)
    return what, among.get(what, [])


def _burst_flow(site: Site, zone: str, start: datetime) -> float:
    storage = sum(tank.capacity for tank in site.tanks.values()) or np.inf
    largest = _MAX_BURST_SHARE * storage / (_FAULT_HOURS["burst"] * HOUR)
    return min(_mean_demand(site, zone, start), largest)


def _mean_demand(site: Site, zone: str, start: datetime) -> float:
    day = start.timestamp() + np.array([0.0, DAY])
    return float(pattern_demand(site, zone, start, DAY).means(day)[0])


def _energy(traces: Sequence[Trace], pump: str) -> float:
    return sum(each.total(each.power[pump]) for each in traces)


def _level_movement(site: Site, traces: Sequence[Trace], name: str) -> float:
    tank = site.tanks[name]
    moved = sum(abs(each.levels[name][-1] - each.levels[name][0]) for each in traces)
    return float(moved / (tank.max_level - tank.min_level))

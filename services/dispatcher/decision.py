"""When to plan: the trigger of the receding horizon, on a timer and on events.

`decide` looks at the twin and the controller state. If a plan is due, it returns a `Job` that holds
all that planning needs. It is cheap, so the service can call it for every site many times a minute.
"""

from dataclasses import dataclass, field
from dataclasses import replace as with_changes
from datetime import datetime
from math import inf

from msgspec.structs import replace

from dispatch.calibration import Calibration
from dispatch.language import N_, clauses, english
from dispatch.plan import Event, Plan, Violation
from dispatch.schedule import Schedule, in_force
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.commands import Price
from services.dispatcher.controller_state import ControllerState, Fault, Proposal, Rejection
from services.dispatcher.deviations import Compliance, count_misses, deadband, level_deviations
from services.dispatcher.maintenance import AssetOutage, PowerLimit, held_links, tanks_out
from services.dispatcher.model_state import Learning
from services.dispatcher.orders import is_in_future, moment_of, needs_renewal
from services.dispatcher.overrides import Override, Reserve, plan_under_overrides, with_reserves
from services.dispatcher.prices import usable_prices
from telemetry.estimates import availability, levels, out_of_service, state_at, unobservable_tanks
from telemetry.events import Effect, EventKind, effect_of
from telemetry.tags import STALE_S, points
from telemetry.twin import Twin

# A frame that is this recent counts as the present, so that a plan starts at its readings' time.
RECENT_FRAME_S = 60
# With no frame for this long, the timer waits: the running plan then knows more than the twin.
TIMER_PAUSE_S = 600
# Events that are not urgent wait until the plan is this old, so that one plan answers several.
DEBOUNCE_S = 10
# After a failed solve. Each further failure makes the wait four times as long.
FIRST_RETRY_S = 10
# A plant meets its setpoint if its flow meter is within this share of it.
SETPOINT_TOLERANCE = 0.03
# A plan's `cause` names so many events.
EVENTS_NAMED = 4

_NO_TELEMETRY = "no telemetry"  # it begins a stored sentence, which `is_silence` reads


@dataclass(frozen=True)
class Job:
    """A plan that is due, with all that is known at that time.

    Fields with the names of `ControllerState`'s have the same meaning. If the site is
    unobservable, the plan can only be a fallback.
    """

    site: Site
    state: State  # the twin's estimate, at the time when the plan starts
    events: list[Event]
    running: Plan | None = None  # the plan in force, under the overrides
    twin: Twin | None = None
    unobservable: list[str] = field(default_factory=list)
    faults: dict[str, Fault] = field(default_factory=dict)
    non_compliant: list[str] = field(default_factory=list)
    prices: list[Price] = field(default_factory=list)
    requested: int = 0
    problem_version: int = 0
    solved_at: float = 0.0
    refill_by: float = 0.0
    mode: Mode = "advisory"
    overrides: list[Override] = field(default_factory=list)
    reserves: list[Reserve] = field(default_factory=list)
    outages: list[AssetOutage] = field(default_factory=list)
    power_limits: list[PowerLimit] = field(default_factory=list)
    accepted_violations: list[Violation] = field(default_factory=list)
    proposal: Proposal | None = None
    rejection: Rejection | None = None
    calibration: Calibration = field(default_factory=Calibration)
    learning: Learning = field(default_factory=Learning)
    misses: dict[str, int] = field(default_factory=dict)
    is_fast: bool = False  # a fast re-plan after a pump trip
    demand_factor: float = 1.0  # for a what-if

    @property
    def effect(self) -> Effect:
        return effect_of(*self.events)

    @property
    def cause(self) -> str:
        """The events in words."""
        named = [each.message for each in self.events[:EVENTS_NAMED]]
        more = len(self.events) - len(named)
        return clauses(*named, english("and {count} more", count=more) if more else "")

    @property
    def obstacles(self) -> list[str]:
        """Why no plan could be trusted now, if anything: an unknown level, or a wrong model."""
        return [*self.unobservable, *self.learning.unsafe()]

    @property
    def all_faults(self) -> dict[str, Fault]:
        """The assets that give too little, as missed setpoints showed or as telemetry reports."""
        missed = {name: fault for name, fault in self.faults.items() if not fault.stuck_on}
        if self.twin is None:
            return missed
        now = self.state.time.timestamp()
        left = dict.fromkeys(out_of_service(self.site, self.twin, now), 0.0)
        left |= availability(self.site, self.twin, now)
        reported = {name: Fault(now, now, True, each) for name, each in left.items()}
        return reported | {n: f for n, f in missed.items() if f.left < left.get(n, inf)}

    @property
    def stuck_on(self) -> list[Override]:
        """A pump that does not stop counts as forced on, until it is tried again.

        That does not apply if it moves no water, or if it has an override or an outage.
        """
        stuck = {name: fault for name, fault in self.faults.items() if fault.stuck_on}
        if not stuck:
            return []
        others = {*self.all_faults, *(each.asset for each in self.overrides)}
        begun = (each for each in self.outages if each.has_begun and not each.running)
        others |= {name for each in begun for name in held_links(self.site, each)}
        return [
            Override(name, "on", None, moment_of(fault.retry))
            for name, fault in stuck.items()
            if name not in others
        ]

    @property
    def feasible_overrides(self) -> list[Override]:
        """A failed pump that is forced on is still told to run, but no plan may rely on it."""
        faults = self.all_faults if self.overrides else {}
        return self.stuck_on + [
            o for o in self.overrides if o.asset not in faults or o.least <= faults[o.asset].left
        ]


def decide(site: Site, controller: ControllerState, twin: Twin, now: float) -> Job | None:
    """The job that is due at `now` on the site's clock, or None if the running plan can go on."""
    plan = controller.plan
    is_debounced = plan is None or abs(now - plan.start.timestamp()) >= DEBOUNCE_S
    now = _start_time(site, controller, twin, now)
    controller = controller.for_model(site)
    offsets = controller.calibration.offsets
    running = _running_plan(site, controller, now)
    out = tanks_out(controller.outages)
    unobservable = _unobservable(site, twin, now, out)
    compliance = Compliance(site, controller, twin, now)
    events = [*controller.events, *compliance.events]
    strays = level_deviations(site, running, twin, now, offsets) if running else []
    events += [each for each in strays if each.asset not in out]
    timed = _timed_events(site, controller, twin, unobservable, now)
    if not (timed or Effect.URGENT in effect_of(*events) or (events and is_debounced)):
        return None
    reserves = list(controller.reserves.values())
    targets = terminal_levels(with_reserves(site, reserves))
    state = replace(state_at(site, twin, now), targets=targets)
    misses = count_misses(site, running, twin, now, controller) if running else {}
    job = Job(
        site=site,
        state=_without_meter_error(state, running),
        events=list(dict.fromkeys([*events, *timed])),
        twin=twin,
        unobservable=unobservable,
        faults=compliance.faults,
        non_compliant=compliance.non_compliant,
        prices=usable_prices(controller.prices, now),
        requested=controller.requested,
        problem_version=controller.problem_version,
        solved_at=controller.solved_at,
        refill_by=_refill_by(site, controller, state),
        mode=controller.mode,
        overrides=list(controller.overrides.values()),
        reserves=reserves,
        outages=controller.outages,
        power_limits=[each for each in controller.power_limits if not each.has_ended],
        accepted_violations=controller.accepted_violations,
        proposal=controller.proposal,
        rejection=controller.rejection,
        calibration=controller.calibration,
        learning=controller.learning,
        misses={name: count for name, count in misses.items() if name not in out},
    )
    running = running and plan_under_overrides(site, running, job.feasible_overrides)
    return with_changes(job, running=running)


def is_outdated(plan: Plan, job: Job, later: State) -> bool:
    """Whether a plan would undo a start or a stop that happened while it was being made."""
    passed = (later.time - plan.start).total_seconds()
    return any(
        later.running(name) not in (job.state.running(name), in_force(switches, passed).running)
        for name, switches in plan.schedule.switches.items()
    )


# --- Whether a plan is due ---


def _timed_events(
    site: Site, controller: ControllerState, twin: Twin, unobservable: list[str], now: float
) -> list[Event]:
    """The events that come from the passing of time, and not from a reading or a command."""
    if (plan := controller.plan) is None:
        return [Event(EventKind.FIRST_PLAN, "", N_("first plan"))]
    if unobservable != controller.unobservable:
        if unobservable:
            return [Event(EventKind.UNOBSERVABLE, "", each) for each in unobservable]
        was_silent = is_silence(controller.unobservable)
        words = N_("telemetry is back") if was_silent else N_("every level is known again")
        return [Event(EventKind.OBSERVABLE, "", words)]
    began = plan.start.timestamp()
    if is_in_future(began, now):
        return [Event(EventKind.CLOCK_SET_BACK, "", N_("the site's clock went back"))]
    is_timer_on = unobservable or now - twin.time <= TIMER_PAUSE_S
    if (is_timer_on and _tick(site, now) > _tick(site, began)) or now >= began + plan.horizon_s:
        return [Event(EventKind.TIMER, "", N_("timer"))]
    if needs_renewal(site, controller, plan.start, now):
        return [Event(EventKind.TIMER, "", N_("the orders are due for renewal"))]
    failures = controller.solver_failures
    if failures and now - began >= FIRST_RETRY_S * 4 ** (failures - 1):
        return [Event(EventKind.RETRY, "", N_("another try after a fallback"))]
    return []


def _tick(site: Site, time: float) -> float:
    """The number of the timer's interval. They follow the local clock's hours, like periods."""
    offset = datetime.fromtimestamp(time, site.zone_info).utcoffset()
    part_hour_s = offset.total_seconds() % 3600 if offset else 0
    return (time + part_hour_s) // max(site.planning.replan_every, 1)


def silence_limit_s(site: Site) -> float:
    """With no frame for longer than this, every level reading is stale."""
    return max((points(site)[f"{name}.level"].stale_s for name in site.tanks), default=STALE_S)


def is_silence(unobservable: list[str]) -> bool:
    """Whether the site is unobservable because no telemetry comes at all."""
    return bool(unobservable) and unobservable[0].startswith(_NO_TELEMETRY)


def _unobservable(site: Site, twin: Twin, now: float, out: set[str]) -> list[str]:
    """With no telemetry, the twin does not see the pumps switch, so its estimates are not used."""
    if now - twin.time > (limit := silence_limit_s(site)):
        return [english("no telemetry for over {minutes:.0f} minutes", minutes=limit / 60)]
    excused = {levels(site, twin, now)[name].why for name in out}
    return [why for why in unobservable_tanks(site, twin, now) if why not in excused]


# --- Where the horizon starts and ends ---


def _start_time(site: Site, controller: ControllerState, twin: Twin, now: float) -> float:
    """The time of the newest frame if that is recent, but never before the running plan began."""
    if now - twin.time > min(RECENT_FRAME_S, site.planning.replan_every):
        return now
    began = controller.plan.start.timestamp() if controller.plan else twin.time
    if controller.solver_failures and twin.time < began + 1:  # a retry must not wait for a frame
        return now
    return max(twin.time, min(began, now))


def _running_plan(site: Site, controller: ControllerState, now: float) -> Plan | None:
    """The plan in force, without the overrides. An approval ends when its orders expire."""
    if controller.plan is None or controller.schedule == Schedule():
        return None
    has_expired = now >= controller.plan.start.timestamp() + site.control.orders_last
    if has_expired and controller.mode == "approve-first":
        return None
    return replace(controller.plan, schedule=controller.schedule)


def _without_meter_error(state: State, running: Plan | None) -> State:
    """A plant's ramp starts from its setpoint, if its meter agrees with that."""
    if running is None:
        return state
    just_before, flows = (state.time - running.start).total_seconds() - 1, dict(state.flows)
    for name in flows.keys() & running.schedule.flows.keys():
        setpoint = in_force(running.schedule.flows[name], just_before).flow_m3s
        if abs(flows[name] - setpoint) <= SETPOINT_TOLERANCE * setpoint:
            flows[name] = setpoint
    return replace(state, flows=flows)


def terminal_levels(site: Site) -> dict[str, float]:
    """The terminal constraint of MPC: each tank's target level at the end of the horizon.

    It is the tank's `end_level`. Without one it is the level in the site file, kept between the
    reserve and half way from there to the top, which leaves room to fill when energy is cheap.
    It must not follow the measured level, or errors would add up from day to day.
    """
    targets = {}
    for name, tank in site.tanks.items():
        low = site.reserve_level(name)
        usual = min(max(tank.level, low), (low + tank.max_level) / 2)
        targets[name] = usual if tank.end_level is None else tank.end_level
    return targets


def _refill_by(site: Site, controller: ControllerState, state: State) -> float:
    """The deadline for a refill: one horizon after the tanks together last held their targets.

    It does not recede with the horizon. If it did, each plan could put the refill off again.
    """
    now, lacking = state.time.timestamp(), 0.0
    for name in site.tanks.keys() - site.reservoirs.keys():
        tank = site.tanks[name]
        wanted = state.targets[name] - deadband(site, name)
        lacking += float(tank.volume_at(wanted) - tank.volume_at(state.levels[name]))
    latest = now + site.planning.horizon
    return controller.refill_by if lacking > 0 and now < controller.refill_by < latest else latest

"""When to look at the plan again. Pure: time is an argument."""

from dataclasses import replace as with_changes
from datetime import UTC, datetime

from msgspec.structs import replace

from dispatch.plan import Event, Plan
from dispatch.schedule import Schedule, in_force
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.departures import strayed_levels, watch_orders
from services.dispatcher.job import Job
from services.dispatcher.limits import METER_ERROR, band, rolling_targets
from services.dispatcher.orders import is_ahead, is_lapsing
from services.dispatcher.overrides import overruled, with_reserves
from services.dispatcher.prices import current
from telemetry.estimates import blind_tanks, state_at
from telemetry.events import Effect, EventKind, effect_of
from telemetry.tags import STALE_S, points
from telemetry.twin import Twin

# A frame this recent is the present, so that a plan starts where the readings were taken.
PRESENT_S = 60
# With no frame for this long, the timer waits: the running plan knows more than the twin.
QUIET_S = 600
# Events that follow a plan this closely are gathered for the next one.
MERGE_S = 10
FIRST_RETRY_S = 10

_SILENT = "no telemetry"


def decide(site: Site, memory: ControllerState, twin: Twin, now: float) -> Job | None:
    """The job to do at `now` on the site's clock, or None to leave the running plan alone."""
    is_settled = memory.plan is None or abs(now - memory.plan.start.timestamp()) >= MERGE_S
    now = _present(site, memory, twin, now)
    overrides, reserves = list(memory.overrides.values()), list(memory.reserves.values())
    running = _running(site, memory, now)
    blind = _blind(site, twin, now)
    found = watch_orders(site, memory, twin, now)
    events = [*memory.events, *found.events]
    events += strayed_levels(site, running, twin, now) if running else []
    due = _due(site, memory, twin, blind, now)
    is_urgent = Effect.URGENT in effect_of(*events)
    if not (due or is_urgent or (events and is_settled)):
        return None
    state = replace(
        state_at(site, twin, now), targets=rolling_targets(with_reserves(site, reserves))
    )
    job = Job(
        site=site,
        state=_without_meter_error(state, running),
        events=list(dict.fromkeys([*events, *due])),
        unobservable=blind,
        requested=memory.requested,
        twin=twin,
        prices=current(memory.prices, now),
        faults=found.faults,
        non_compliant=found.non_compliant,
        solved_at=memory.solved_at,
        refill_by=_refill_by(site, memory, state),
        mode=memory.mode,
        problem_version=memory.problem_version,
        overrides=overrides,
        reserves=reserves,
        accepted_violations=memory.accepted_violations,
        proposal=memory.proposal,
        rejection=memory.rejection,
    )
    return with_changes(job, running=running and overruled(running, job.workable_overrides))


def overtaken(plan: Plan, job: Job, later: State) -> bool:
    """Whether a plan would undo a start or a stop that came while it was being made."""
    passed = (later.time - plan.start).total_seconds()
    return any(
        later.running(name) not in (job.state.running(name), in_force(told, passed).running)
        for name, told in plan.schedule.switches.items()
    )


def is_steering(plan: Plan) -> bool:
    """False for a plan that leaves everything to the site's own controls."""
    return bool(plan.schedule.switches or plan.schedule.flows)


def is_silence(blind: list[str]) -> bool:
    return bool(blind) and blind[0].startswith(_SILENT)


def _running(site: Site, memory: ControllerState, now: float) -> Plan | None:
    """The plan that steers, but for the overrides. An approval ends when its orders lapse."""
    if memory.plan is None or memory.schedule == Schedule():
        return None
    has_lapsed = now >= memory.plan.start.timestamp() + site.control.orders_last
    if has_lapsed and memory.mode == "approve-first":
        return None
    return replace(memory.plan, schedule=memory.schedule)


def _blind(site: Site, twin: Twin, now: float) -> list[str]:
    """In silence the twin cannot know what the plan has switched, so its estimates do not count."""
    longest = max((points(site)[f"{name}.level"].stale_s for name in site.tanks), default=STALE_S)
    if now - twin.time > longest:
        return [f"{_SILENT} for over {longest / 60:.0f} minutes"]
    return blind_tanks(site, twin, now)


def _present(site: Site, memory: ControllerState, twin: Twin, now: float) -> float:
    """The time of the newest frame if that is recent, but never before the running plan began."""
    if now - twin.time > min(PRESENT_S, site.planning.replan_every):
        return now
    began = memory.plan.start.timestamp() if memory.plan else twin.time
    if memory.solver_failures and twin.time < began + 1:  # another try must not wait for a frame
        return now
    return max(twin.time, min(began, now))


def _due(
    site: Site, memory: ControllerState, twin: Twin, blind: list[str], now: float
) -> list[Event]:
    """The reasons that are no event of the plant's."""
    if memory.plan is None:
        return [Event(EventKind.FIRST_PLAN, "", "first plan")]
    if blind != memory.unobservable:
        if blind:
            return [Event(EventKind.UNOBSERVABLE, "", each) for each in blind]
        back = (
            "telemetry is back" if is_silence(memory.unobservable) else "every level is known again"
        )
        return [Event(EventKind.OBSERVABLE, "", back)]
    began = memory.plan.start.timestamp()
    if is_ahead(began, now):
        return [Event(EventKind.CLOCK_SET_BACK, "", "the site's clock went back")]
    has_turned = _turn(site, now) > _turn(site, began) and (blind or now - twin.time <= QUIET_S)
    if has_turned or now >= began + memory.plan.horizon_s:
        return [Event(EventKind.TIMER, "", "timer")]
    if is_lapsing(site, memory, memory.plan.start, now):
        return [Event(EventKind.TIMER, "", "the orders are due for renewal")]
    if memory.solver_failures and now - began >= FIRST_RETRY_S * 4 ** (memory.solver_failures - 1):
        return [Event(EventKind.RETRY, "", "another try after a fallback")]
    return []


def _turn(site: Site, time: float) -> float:
    """Which turn of the timer it is. Turns keep to the local clock's hours, as periods do."""
    offset = datetime.fromtimestamp(time, UTC).astimezone(site.zone_info).utcoffset()
    minutes = offset.total_seconds() % 3600 if offset else 0
    return (time + minutes) // max(site.planning.replan_every, 1)


def _refill_by(site: Site, memory: ControllerState, state: State) -> float:
    """A horizon after the tanks last held their targets together. It does not roll with plans."""
    now, lacking = state.time.timestamp(), 0.0
    for name in site.tanks.keys() - site.reservoirs.keys():
        tank = site.tanks[name]
        wanted = state.targets[name] - band(site, name)
        lacking += float(tank.volume_at(wanted) - tank.volume_at(state.levels[name]))
    latest = now + site.planning.horizon
    return memory.refill_by if lacking > 0 and now < memory.refill_by < latest else latest


def _without_meter_error(state: State, running: Plan | None) -> State:
    """Ramps count from the flow that a plant was given, where its meter agrees."""
    if running is None:
        return state
    just_before, flows = (state.time - running.start).total_seconds() - 1, dict(state.flows)
    for name in flows.keys() & running.schedule.flows.keys():
        given = in_force(running.schedule.flows[name], just_before).flow_m3s
        if abs(flows[name] - given) <= METER_ERROR * given:
            flows[name] = given
    return replace(state, flows=flows)

"""When to plan again, and what follows from a new plan. Pure: time is an argument."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.schedule import in_force
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.setpoints import Kind, Setpoint, setpoints_of
from telemetry.present import blind_tanks, state_at
from telemetry.twin import Twin

# A frame this recent is the present, so that a plan starts where the readings were taken.
PRESENT_S = 60
FIRST_RETRY_S = 10
# A plant's flow meter that reads this near its setpoint shows that the setpoint is met.
METER_ERROR = 0.03
COMMANDS_KEPT = 100


class Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An operator's request. Sent again with the same `id`, it changes nothing."""

    v: Literal[1] = 1
    id: Annotated[str, Meta(max_length=100)] = ""
    action: Literal["replan"]


class Memory(Struct, frozen=True, kw_only=True):
    """All that a dispatcher needs to take over a site."""

    v: Literal[1] = 1
    plan: Plan | None = None
    setpoints: list[Setpoint] = []
    seq: int = 0
    plans: int = 0
    blind: list[str] = []  # as it was when the plan was made
    failures: int = 0  # of the solver, in a row
    # Requests for a new plan are counted, so that one made during a solve is not lost.
    asked: int = 0
    answered: int = 0
    reason: str = ""
    commands: list[str] = []


@dataclass(frozen=True)
class Job:
    """A plan to be made. With blind tanks, it can only be a fallback."""

    site: Site
    state: State
    cause: str
    running: Plan | None = None
    blind: list[str] = field(default_factory=list)
    asked: int = 0


def ask(memory: Memory, reason: str) -> Memory:
    """Note a reason to plan again. Several are answered by one plan."""
    return replace(memory, asked=memory.asked + 1, reason=reason)


def obey(memory: Memory, command: Command) -> Memory:
    if command.id in memory.commands:
        return memory
    commands = [*memory.commands, command.id][-COMMANDS_KEPT:]
    return ask(replace(memory, commands=commands), "an operator asked for a new plan")


def decide(site: Site, memory: Memory, twin: Twin, now: float) -> Job | None:
    """The plan to make at `now` on the site's clock, or None to keep the running one."""
    now = _present(site, memory, twin, now)
    blind = blind_tanks(site, twin, now)
    cause = _cause(site, memory, blind, now)
    if cause is None:
        return None
    running = memory.plan if memory.plan and is_steering(memory.plan) else None
    state = replace(state_at(site, twin, now), targets=rolling_targets(site))
    return Job(site, _without_meter_error(state, running), cause, running, blind, memory.asked)


def adopt(memory: Memory, job: Job, plan: Plan, kind: Kind) -> Memory:
    """Make a job's plan the running one. The memory's `setpoints` are then the ones to send."""
    plan = replace(plan, id=f"{plan.id}-{memory.plans + 1}")
    setpoints = setpoints_of(job.site, plan, memory.setpoints, memory.seq, kind)
    return replace(
        memory,
        plan=plan,
        setpoints=setpoints,
        seq=memory.seq + len(setpoints),
        plans=memory.plans + 1,
        blind=job.blind,
        failures=memory.failures + 1 if plan.status == "fallback" and not job.blind else 0,
        answered=job.asked,
    )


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


def rolling_targets(site: Site) -> dict[str, float]:
    """Where each horizon ends. It must not follow the present level, or errors add up by the day.

    It is the tank's `end_level`, or else its file's level, kept between the reserve and half way
    from there to the top. That leaves room to fill up whenever power is cheap.
    """
    targets = {}
    for name, tank in site.tanks.items():
        low = site.reserve_level(name)
        usual = min(max(tank.level, low), (low + tank.max_level) / 2)
        targets[name] = usual if tank.end_level is None else tank.end_level
    return targets


def _present(site: Site, memory: Memory, twin: Twin, now: float) -> float:
    """The time of the newest frame if that is recent, but never before the running plan began."""
    if now - twin.time > min(PRESENT_S, site.planning.replan_every):
        return now
    began = memory.plan.start.timestamp() if memory.plan else twin.time
    if memory.failures and twin.time < began + 1:  # another try must not wait for a frame
        return now
    return max(twin.time, min(began, now))


def _cause(site: Site, memory: Memory, blind: list[str], now: float) -> str | None:
    if memory.plan is None:
        return "first plan"
    if memory.asked > memory.answered:
        return memory.reason
    if blind != memory.blind:
        return "a level is not known" if blind else "every level is known again"
    began = memory.plan.start.timestamp()
    if now < began - 2 * PRESENT_S:
        return "the site's clock went back"
    if _turn(site, now) > _turn(site, began) or now >= began + memory.plan.horizon_s:
        return "timer"
    if memory.failures and now - began >= FIRST_RETRY_S * 4 ** (memory.failures - 1):
        return "another try after a fallback"
    return None


def _turn(site: Site, time: float) -> float:
    """Which turn of the timer it is. Turns keep to the local clock's hours, as periods do."""
    offset = datetime.fromtimestamp(time, UTC).astimezone(site.zone_info).utcoffset()
    minutes = offset.total_seconds() % 3600 if offset else 0
    return (time + minutes) // max(site.planning.replan_every, 1)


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

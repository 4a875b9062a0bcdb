"""Whether to keep the running plan: it must hold, and no new one may save a set margin."""

from collections.abc import Mapping
from dataclasses import replace as with_changes
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch import planner
from dispatch.draft import Draft
from dispatch.limits import TIMING_S
from dispatch.plan import Plan, Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.dispatcher.job import Job
from services.dispatcher.limits import band
from services.dispatcher.planning.inputs import PlanInputs
from telemetry.events import Effect

# A plan is renewed once this share of its horizon has passed.
RENEWAL = 0.25
# Of a tank's range. A plan is renewed long before its end, so only a stated end level is strict.
END_LEEWAY = 0.15
# These are owed over a whole day, so the end of one cannot be judged alone.
BY_THE_DAY = ("turnover", "daily_sum")


class Review(NamedTuple):
    """The rest of the running plan, replayed from the present; or why it will not do."""

    kept: Plan | None
    fault: str = ""


def is_spent(job: Job) -> bool:
    """Whether a plan must be made, however well the running one may hold."""
    running = job.running
    if running is None or running.status == "fallback" or Effect.NEW_PROBLEM in job.effect:
        return True
    left = running.horizon_s - _passed(running, job.state.time.timestamp())
    return left <= (1 - RENEWAL) * job.site.planning.horizon


def review(inputs: PlanInputs, running: Plan) -> Review:
    """It must keep its limits, half of its margin, and its end levels or nearly."""
    site, problem = inputs.site, planner.pose(inputs.site, inputs.state, inputs.forecast)
    targets = {name: level - end_leeway(site, name) for name, level in problem.targets.items()}
    problem = with_changes(problem, targets=targets)
    found = rest_of(problem, running, known=running.violations)
    if found.kept:
        for name in site.tanks:
            if side := _eroded(problem, name, running, found.kept, name in inputs.estimated):
                return Review(None, f"would take tank {name} too near its {side}")
    return found


def rest_of(
    problem: Problem,
    running: Plan,
    known: list[Violation],
    leeway: Mapping[tuple[str, str], float] | None = None,
) -> Review:
    """`known` violations may stay, if they are no worse. `leeway` is more, by limit and asset."""
    passed = _passed(running, problem.state.time.timestamp())
    planning, left = problem.site.planning, running.horizon_s - passed
    # It must last until the next try.
    if passed < 0 or left < max(min(planning.replan_every, planning.period), 1):
        return Review(None, "has run out")
    schedule = running.schedule.after(passed)
    idle = {name: [Switch(0, 0)] for name in problem.site.pumps}  # those that it left out
    schedule = replace(schedule, switches=idle | schedule.switches)
    rest = with_changes(problem, seconds=left)
    for name, told in schedule.switches.items():
        if _is_called_on(rest, name, told):
            return Review(None, f"calls on {name}, which is out of service")
    rest, own = with_baseline(rest)
    draft = Draft(rest, simulate(rest, schedule), own, rations=running.rations)
    plan = planner.assess(draft, 0.0)
    by_the_day = (*BY_THE_DAY, "demand") if problem.site.rota else BY_THE_DAY
    broken = [each for each in plan.violations if each.limit not in by_the_day]
    borne = {(each.limit, each.asset): each.amount for each in known}
    for each in broken:
        key = each.limit, each.asset
        if each.amount > borne.get(key, 0.0) + (leeway or {}).get(key, 0.0):
            return Review(None, f"no longer holds: {each.message}")
    broken += [each for each in known if each.limit in by_the_day]
    status = "relaxed" if broken else "verified"
    return Review(
        replace(plan, status=status, violations=broken, schedule=schedule, continues=running.id)
    )


def may_be_bettered(job: Job, inputs: PlanInputs, kept: Plan) -> bool:
    """A replay is far cheaper than a solve, so a plan that holds is challenged only with reason."""
    if Effect.FULL_SOLVE in job.effect:
        return True
    if job.site.rations:  # its shortfall is meant, and its customers count on their turns
        return False
    planning = job.site.planning
    pause = planning.period if kept.violations else RENEWAL / 2 * planning.horizon
    if job.state.time.timestamp() - job.solved_at < pause:
        return False
    outcome, spare = kept.outcome, 0.0
    for name, tank in inputs.site.tanks.items():
        enough = inputs.state.targets.get(name, tank.level) + band(inputs.site, name)
        spare += max(float(tank.volume_at(outcome.levels_m[name][-1]) - tank.volume_at(enough)), 0)
    drawn = sum(np.diff(outcome.times_s) @ outcome.flows_m3s[name] for name in job.site.sources)
    return bool(kept.violations or spare > planning.min_saving * drawn)


def betters(new: Plan, kept: Plan, min_saving: float) -> bool:
    """Both must cover the same hours."""
    if is_safer(new, kept) or is_safer(kept, new):
        return is_safer(new, kept)
    return new.cost < kept.cost - min_saving * abs(kept.cost)


def is_safer(plan: Plan, other: Plan) -> bool:
    """Whether it breaks fewer limits, or the same ones by clearly less."""
    ours, theirs = ({(v.limit, v.asset): v.amount for v in p.violations} for p in (plan, other))
    if not ours or ours.keys() != theirs.keys():
        return len(ours) < len(theirs)
    return sum(ours[key] / theirs[key] for key in ours) / len(ours) < 0.9


def with_baseline(problem: Problem) -> tuple[Problem, Trace]:
    """The problem with the pressures that its customers are owed, and its own controls' run."""
    if problem.site.network:
        from dispatch.simulation.epanet.baseline import run_baseline

        return run_baseline(problem)
    return problem, simulate(problem, Schedule())


def _passed(plan: Plan, now: float) -> int:
    return round(now - plan.start.timestamp())


def _is_called_on(problem: Problem, asset: str, told: list[Switch]) -> bool:
    """During an outage. The water balance would leave it out, and find no fault."""
    count = problem.site.pumps[asset].count if asset in problem.site.pumps else 1
    ends = [*(switch.at_s for switch in told[1:]), problem.seconds]
    return any(
        min(end, until) - max(switch.at_s, begins) > TIMING_S
        for begins, until, out in problem.outages(asset)
        for switch, end in zip(told, ends, strict=True)
        if switch.running > count - (out or count)
    )


def end_leeway(site: Site, name: str) -> float:
    tank = site.tanks[name]
    share = END_LEEWAY if tank.end_level is None else 0.0
    return max(band(site, name), share * (tank.max_level - tank.min_level))


def _eroded(problem: Problem, tank: str, running: Plan, kept: Plan, is_estimated: bool) -> str:
    """The limit whose margin a tank would now use up. One that it used up before does not count."""
    (low, high), leeway = problem.working_levels(tank), band(problem.site, tank)
    passed, before = _passed(running, kept.start.timestamp()), running.outcome
    foreseen = np.array(before.levels_m.get(tank, []))[np.array(before.times_s) >= passed]
    steps = list(pairwise(kept.outcome.levels_m[tank]))
    was_clear = is_estimated or all(foreseen[1:] >= low - leeway)  # an estimate's reserve grows
    if was_clear and any(b < a and b < low - leeway for a, b in steps):
        return "reserve"
    if any(b > a and b > high + leeway for a, b in steps) and all(foreseen[1:] <= high + leeway):
        return "top"
    return ""

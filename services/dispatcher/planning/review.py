"""The review of the running plan: whether it still holds, and whether a new plan is better.

A plan holds if a simulation of its remaining part, from the present state, breaks no new limit.
A plan that holds is kept unless a new one is safer or saves `planning.min_saving`. This hysteresis
keeps the schedule steady for operators, and saves most of the solves.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace as with_changes
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch import planner
from dispatch.evaluation.limits import LIMITS, TIMING_S, is_safer
from dispatch.language import N_, english
from dispatch.plan import Plan, Violation
from dispatch.problem import Problem
from dispatch.schedule import Switch, with_ends
from dispatch.search.result import SearchResult
from dispatch.simulation import simulate, with_baseline
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.decision import Job
from services.dispatcher.deviations import deadband
from services.dispatcher.overrides import IDLE
from services.dispatcher.planning.inputs import PlanInputs
from telemetry.events import Effect

# The horizon recedes: a plan is replaced once this share of its horizon has passed.
RENEWAL_SHARE = 0.25
# A kept plan may end this share of a tank's range below its target, since it is replaced long
# before its end. It does not apply to an `end_level` that the site file states.
END_TOLERANCE_SHARE = 0.15
# Margins are checked only so far ahead, and for at least so many reviews. By a later hour the error
# may have gone, or the plan will have been replaced. Limits are checked to the plan's end.
MARGIN_AHEAD_S, MARGIN_REVIEWS = 3 * HOUR, 2
# A plan that misses a tank's level in the same direction at so many reviews is not kept.
MAX_MISSES = 3


class Review(NamedTuple):
    """The remaining part of a plan, simulated from the present; or the reason why it fails."""

    kept: Plan | None
    failure: str = ""  # it completes a sentence that begins with "the plan"


def must_be_replaced(job: Job, running: Plan) -> bool:
    """Whether a new plan is needed even if the running one holds."""
    if running.status == "fallback" or Effect.NEW_PROBLEM in job.effect:
        return True
    left = running.horizon_s - running_for(running, job.state.time)
    return left <= (1 - RENEWAL_SHARE) * job.site.planning.horizon


def persistent_miss(job: Job) -> str:
    """Why the running plan is not kept although it may hold, or else nothing."""
    for name, count in job.misses.items():
        if abs(count) >= MAX_MISSES:
            words = (
                N_("has been below the level of tank {tank} at {count} reviews in a row")
                if count > 0
                else N_("has been above the level of tank {tank} at {count} reviews in a row")
            )
            return words.format(tank=name, count=abs(count))
    return ""


def review(inputs: PlanInputs, running: Plan) -> Review:
    """The plan must keep its limits and half of its margins, and end near its target levels."""
    site, problem = inputs.site, inputs.problem()
    targets = {name: level - end_tolerance(site, name) for name, level in problem.targets.items()}
    problem = with_changes(problem, targets=targets)
    found = simulate_rest(problem, running, known=running.violations)
    if found.kept:
        for name in site.tanks:
            if side := _lost_margin(problem, name, running, found.kept, name in inputs.estimated):
                return Review(
                    None,
                    english("would take tank {tank} too near its {side}", tank=name, side=side),
                )
    return found


def simulate_rest(
    problem: Problem,
    running: Plan,
    known: list[Violation],
    tolerance: Mapping[tuple[str, str], float] | None = None,
) -> Review:
    """Simulate what remains of a plan from the problem's state.

    It holds if each violation is one of those `known`, and is no larger than before. `tolerance`
    allows a violation to be larger, by limit and asset.
    """
    passed = running_for(running, problem.state.time)
    planning, left = problem.site.planning, running.horizon_s - passed
    # It must last until the next review.
    if passed < 0 or left < max(min(planning.replan_every, planning.period), 1):
        return Review(None, N_("has run out"))
    schedule = running.schedule.after(passed)
    idle = dict.fromkeys(problem.site.pumps, IDLE)  # for the pumps that the plan left out
    schedule = replace(schedule, switches=idle | schedule.switches)
    if problem.site.network and running.outcome.shortfall_m3:  # a drought made its zones take turns
        problem = with_changes(problem, site=problem.site.with_rota())
    rest = with_changes(problem, seconds=left)
    for name, switches in schedule.switches.items():
        if _runs_in_outage(rest, name, switches):
            return Review(None, english("needs {asset}, which is out of service", asset=name))
    rest, baseline = with_baseline(rest)
    if running.emergency_supplies:  # the next new plan asks again whether supply needs them
        rest = with_changes(rest, envelope=with_changes(rest.envelope, emergency_allowed=True))
    result = SearchResult(rest, simulate(rest, schedule), baseline, rations=running.rations)
    plan = planner.assess(result, 0.0)
    by_the_day = [name for name, kind in LIMITS.items() if kind.daily]
    by_the_day += ["demand"] if problem.site.rota else []
    broken = [each for each in plan.violations if each.limit not in by_the_day]
    allowed = {(each.limit, each.asset): each.amount for each in known}
    for each in broken:
        key = each.limit, each.asset
        if each.amount > allowed.get(key, 0.0) + (tolerance or {}).get(key, 0.0):
            return Review(None, english("no longer holds: {message}", message=each.message))
    broken += [each for each in known if each.limit in by_the_day]
    status = "relaxed" if broken else "verified"
    kept = replace(plan, status=status, violations=broken, schedule=schedule, continues=running.id)
    return Review(kept)


def running_for(plan: Plan, now: datetime) -> int:
    """The seconds since a plan began."""
    return round((now - plan.start).total_seconds())


def end_tolerance(site: Site, name: str) -> float:
    """How far below its target a tank may be at the end of a kept plan, in metres."""
    tank = site.tanks[name]
    share = END_TOLERANCE_SHARE if tank.end_level is None else 0.0
    return max(deadband(site, name), share * (tank.max_level - tank.min_level))


def _runs_in_outage(problem: Problem, asset: str, switches: list[Switch]) -> bool:
    """A mass-balance model would just leave the asset off, and report no violation for it."""
    count = problem.site.pumps[asset].count if asset in problem.site.pumps else 1
    return any(
        min(end, until) - max(switch.at_s, begins) > TIMING_S
        for begins, until, out in problem.outages(asset)
        for switch, end in with_ends(switches, problem.seconds)
        if switch.running > count - (out or count)
    )


def _lost_margin(problem: Problem, tank: str, running: Plan, kept: Plan, is_estimated: bool) -> str:
    """The limit at which a tank would soon use over half of its margin, unless that was planned."""
    (low, high), band = problem.working_levels(tank), deadband(problem.site, tank)
    low, high, before = low - band, high + band, running.outcome
    is_ahead = np.array(before.times_s) >= running_for(running, kept.start)
    planned = np.array(before.levels_m.get(tank, []))[is_ahead][1:]
    soon = MARGIN_REVIEWS * problem.site.planning.replan_every
    ends = bisect_left(kept.outcome.times_s, max(soon, MARGIN_AHEAD_S)) + 1
    steps = list(pairwise(kept.outcome.levels_m[tank][:ends]))
    # The reserve of an estimated level grows with time, so the old plan cannot be compared with it.
    if (is_estimated or all(planned >= low)) and any(b < a and b < low for a, b in steps):
        return "reserve"
    if all(planned <= high) and any(b > a and b > high for a, b in steps):
        return "top"
    return ""


# --- Comparing a plan that holds with a new one ---


def is_worth_solving(job: Job, inputs: PlanInputs, kept: Plan) -> bool:
    """Whether a new plan might be better. A solve takes far longer than a simulation."""
    if Effect.FULL_SOLVE in job.effect:
        return True
    if job.site.rations:  # its shortfall is intended, and customers rely on their supply times
        return False
    planning = job.site.planning
    pause = planning.period if kept.violations else RENEWAL_SHARE / 2 * planning.horizon
    if job.state.time.timestamp() - job.solved_at < pause:
        return False
    # A plan that ends with spare water pumps more than it needs to.
    outcome, spare = kept.outcome, 0.0
    for name, tank in inputs.site.tanks.items():
        enough = inputs.state.targets.get(name, tank.level) + deadband(inputs.site, name)
        spare += max(float(tank.volume_at(outcome.levels_m[name][-1]) - tank.volume_at(enough)), 0)
    drawn = sum(np.diff(outcome.times_s) @ outcome.flows_m3s[name] for name in job.site.sources)
    return bool(kept.violations or spare > planning.min_saving * drawn)


def is_better(new: Plan, kept: Plan, min_saving: float) -> bool:
    """Safety first, then the bill with the cost of starts. Both plans must cover the same hours."""
    if is_safer(kept.violations, new.violations):
        return False
    added = sum(
        cost * (new.outcome.starts.get(name, 0) - kept.outcome.starts.get(name, 0))
        for name, cost in new.start_costs.items()
    )
    is_cheaper = new.cost + added < kept.cost - min_saving * abs(kept.cost)
    return is_cheaper or is_safer(new.violations, kept.violations)

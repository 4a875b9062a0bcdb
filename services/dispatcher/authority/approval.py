"""Running a job under the site's mode. In approve-first mode, only an approved plan is ordered.

In that mode a new plan becomes a proposal, and the approved plan goes on for as long as it holds.
When an operator approves the proposal, its remaining part is simulated from the present state,
and is ordered only if it still holds.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace as with_changes
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch import schedule
from dispatch.evaluation.wear import wear_violations
from dispatch.language import N_, clauses, english
from dispatch.plan import Plan, Violation
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Interval, Schedule, Switch, in_force
from dispatch.site.schema import Wear
from dispatch.tables.prices import Prices
from dispatch.units import HOUR
from services.dispatcher.controller_state import Proposal, Rejection
from services.dispatcher.decision import Job
from services.dispatcher.orders import CLOCK_JITTER_S
from services.dispatcher.overrides import plan_under_overrides
from services.dispatcher.planning.fallback import bare_hand_back, hand_back, without_targets
from services.dispatcher.planning.inputs import LEVEL_TOLERANCE_M, PlanInputs
from services.dispatcher.planning.mpc import plan_with_fallback, run_review
from services.dispatcher.planning.review import RENEWAL_SHARE, Review, running_for, simulate_rest
from services.dispatcher.setpoints import is_steering
from services.dispatcher.tasks import Runner
from telemetry.events import Effect, effect_of

# Two plans look the same to an operator if no asset differs for more than this share of the time.
SIMILAR_SHARE = 0.05
# No two simulations agree exactly, so a violation that an operator accepted may grow by this share.
VIOLATION_GROWTH_SHARE = 0.1

_WAITING = N_("a new plan waits for approval")
_REJECTED = N_("the new plan was rejected")
_COMING = N_("a new plan is being made")


class JobResult(NamedTuple):
    """The plan to run, and any plan that should wait for approval."""

    plan: Plan
    proposal: Plan | None = None
    is_approved: bool = False  # `plan` is the remaining part of the job's proposal
    withdrawn: str = ""  # why the job's proposal no longer waits
    lacks_approval: bool = False  # if `plan` is a fallback, this is the reason, and not the solver
    is_interim: bool = False  # it only hands the site back, and a solve must follow


def run_job(job: Job, prices: Prices | None, time_limit: float, run: Runner) -> JobResult:
    """The arguments are those of `plan_with_fallback`, which is all that the other modes need."""
    if job.mode != "approve-first":
        return JobResult(plan_with_fallback(job, prices, time_limit, run))
    withdrawn, meanwhile = "", partial(run_approved, job, prices, run)
    if job.proposal:
        rest, withdrawn = _review_proposal(job, job.proposal, prices, run)
        if rest and job.proposal.approved:
            return JobResult(rest, is_approved=True)
        if rest:
            return meanwhile(_WAITING)._replace(proposal=job.proposal.plan)
    if early := _without_solving(job, withdrawn, meanwhile):
        return early
    new = plan_with_fallback(job, prices, time_limit, run)
    if new.continues or not is_steering(new):  # neither needs an approval
        return JobResult(new, withdrawn=withdrawn)
    if (rejection := _recent_rejection(job)) and _is_similar(new, rejection):
        return meanwhile(_REJECTED)._replace(withdrawn=withdrawn)
    if job.proposal and job.proposal.approved:
        new = replace(
            new,
            cause=clauses(new.cause, english("the approved proposal {failure}", failure=withdrawn)),
        )
    return meanwhile(_WAITING)._replace(proposal=new, withdrawn=withdrawn)


def _without_solving(
    job: Job, withdrawn: str, meanwhile: Callable[[str], JobResult]
) -> JobResult | None:
    """The result if no solve is needed, or if something must be published before the solve."""
    if job.obstacles:
        return None
    if all(Effect.ROUTINE in effect_of(event) for event in job.events):
        if withdrawn or not _recent_rejection(job):
            return None
        result = meanwhile(_REJECTED)  # but if the approved plan stops holding, solve after all
        return result if is_steering(result.plan) or not job.running else None
    # Orders that no longer hold, as after a trip, must not stay in force during a long solve.
    if job.running and not is_steering((interim := meanwhile(_COMING)).plan):
        return interim._replace(withdrawn=withdrawn, is_interim=True)
    return None


# --- The approved plan, while no new plan may be ordered ---


def run_approved(job: Job, prices: Prices | None, run: Runner, why: str) -> JobResult:
    """The rest of the approved plan if it holds, or else local control."""
    plan, failure = run_review(job, prices, run, partial(_continue_or_hand_back, why=why))
    plan = plan or bare_hand_back(
        job, clauses(why, english("the last plan {failure}", failure=failure))
    )
    return JobResult(plan, lacks_approval=True)


def _continue_or_hand_back(job: Job, inputs: PlanInputs, why: str) -> Review:
    problem = without_targets(inputs)
    if job.running:
        kept, failure = _review_accepted(job, problem, job.running, job.accepted_violations)
        if kept:
            return Review(
                replace(kept, cause=clauses(job.cause, why, english("the approved plan goes on")))
            )
        why = clauses(why, english("the approved plan {failure}", failure=failure))
    return Review(hand_back(job, problem, why))


def _review_accepted(job: Job, problem: Problem, plan: Plan, accepted: list[Violation]) -> Review:
    """The plan holds if it breaks only the limits that an operator has seen, or has caused."""
    tolerance = {}
    for each in accepted:
        noise = LEVEL_TOLERANCE_M if each.unit == "m" else 0.0
        tolerance[each.limit, each.asset] = VIOLATION_GROWTH_SHARE * each.amount + noise
    tolerance |= {(limit, each.asset): math.inf for each in job.overrides for limit in Wear._fields}
    kept, failure = simulate_rest(problem, plan, accepted, tolerance)
    # The problem has no target levels, so the simulation cannot show these again.
    if kept and (missed := [each for each in accepted if each.limit == "end_level"]):
        kept = replace(kept, status="relaxed", violations=[*kept.violations, *missed])
    return Review(kept, failure)


# --- The proposal ---


def _review_proposal(job: Job, proposal: Proposal, prices: Prices | None, run: Runner) -> Review:
    if job.obstacles:
        return Review(None, english("cannot be checked: {cause}", cause=job.obstacles[0]))
    plan = plan_under_overrides(job.site, proposal.plan, job.feasible_overrides)
    age_s = (job.state.time - plan.start).total_seconds()
    is_old = age_s >= RENEWAL_SHARE * job.site.planning.horizon
    if not proposal.approved and (is_old or Effect.NEW_PROBLEM in job.effect):
        return Review(
            None, N_("is too old") if is_old else english("is superseded: {cause}", cause=job.cause)
        )
    return run_review(job, prices, run, partial(_review_late_start, plan=plan))


def _review_late_start(job: Job, inputs: PlanInputs, plan: Plan) -> Review:
    """Simulate the rest of a proposal, which the plant has not followed while it waited."""
    problem, overridden = without_targets(inputs), {each.asset for each in job.overrides}
    return _review_accepted(job, problem, _bumpless(problem, plan, overridden), plan.violations)


def _bumpless(problem: Problem, plan: Plan, overridden: Collection[str]) -> Plan:
    """Bumpless transfer: change the rest of a plan, so that the plant can join it from its state.

    The late start then breaks no ramp, minimum run time or minimum off time.
    """
    passed = running_for(plan, problem.state.time)
    if not 0 <= passed < plan.horizon_s:
        return plan
    rest, left = plan.schedule.after(passed), plan.horizon_s - passed
    problem = with_changes(problem, seconds=left)
    broken = {(each.limit, each.asset): each.amount for each in plan.violations}
    exempt = {*overridden, *(name for limit, name in broken if limit in ("min_run", "min_rest"))}
    switches = {
        name: each if name in exempt else _delayed(problem, name, each)
        for name, each in rest.switches.items()
    }
    flows = {
        name: _ramped(problem, name, each, broken.get(("ramp", name), 0.0))
        for name, each in rest.flows.items()
    }
    joined = Schedule(switches, flows)
    return replace(plan, start=problem.state.time, horizon_s=left, schedule=joined)


def _ramped(problem: Problem, name: str, orders: list[FlowOrder], excess: float) -> list[FlowOrder]:
    """Lead a plant to its planned flow at its ramp. Each step may be larger by `excess`."""
    plant = problem.site.plants.get(name)
    if not (plant and plant.ramp and name in problem.state.flows):
        return orders
    flow, steps = problem.state.flows[name], []
    periods = zip(problem.edges, np.diff(problem.edges), problem.out_of_service(name), strict=False)
    for begins, seconds, is_out in periods:
        at_s, most = round(begins), plant.ramp * float(seconds) + excess
        wanted = in_force(orders, at_s).flow_m3s
        if is_out or abs(wanted - flow) <= most:
            steps += [FlowOrder(at_s, wanted), *(each for each in orders if each.at_s > at_s)]
            break
        flow += math.copysign(most, wanted - flow)
        steps.append(FlowOrder(at_s, flow))
    return schedule.tidy(steps)


def _delayed(problem: Problem, name: str, switches: list[Switch]) -> list[Switch]:
    """Delay each start or stop until the pump has had its minimum off time or run time."""
    pump, running = problem.site.pumps.get(name), problem.state.running(name)
    if pump is None or running is None:
        return switches
    units = range(1, pump.count + 1)
    for _ in range(len(switches) * pump.count):
        faults = (each for unit in units for each in wear_violations(problem, name, switches, unit))
        early = [(round(at_s), short) for limit, at_s, short in faults if limit != "max_starts"]
        if not early:
            break
        at_s, short = min(early)
        before = in_force(switches, at_s - 1) if at_s else Switch(0, running)
        ends = problem.on_step(at_s + math.ceil(short), later=True)
        longer = Interval(at_s, ends, schedule.setting_of(before))
        switches = schedule.overwrite(switches, longer, problem.seconds)
    return switches


# --- After a rejection ---


def _recent_rejection(job: Job) -> Rejection | None:
    """While there is one, a plan is offered only after an event, and only if it differs."""
    if job.rejection is None or Effect.CANCELS_REJECTION in job.effect:
        return None
    passed = (job.state.time - job.rejection.time).total_seconds()
    is_recent = -CLOCK_JITTER_S <= passed < max(job.site.planning.replan_every, HOUR)
    return job.rejection if is_recent else None


def _is_similar(new: Plan, old: Rejection) -> bool:
    """Compare the two schedules once a minute, over the hours that both cover."""
    passed = (new.start - old.start).total_seconds()
    times = np.arange(30, min(new.horizon_s, old.horizon_s - passed), 60).tolist()
    ours, theirs = new.schedule, old.schedule
    if (ours.switches.keys(), ours.flows.keys()) != (theirs.switches.keys(), theirs.flows.keys()):
        return False
    minutes_apart = [
        sum(in_force(one, t).running != in_force(other, t + passed).running for t in times)
        for one, other in ((ours.switches[n], theirs.switches[n]) for n in ours.switches)
    ]
    for name, flows in ours.flows.items():
        now = [in_force(flows, t).flow_m3s for t in times]
        then = [in_force(theirs.flows[name], t + passed).flow_m3s for t in times]
        minutes_apart.append(int(np.sum(~np.isclose(now, then, rtol=SIMILAR_SHARE))))
    return max(minutes_apart, default=0) <= SIMILAR_SHARE * len(times)

"""Whether a plan that an operator has seen still holds, from the present state."""

import math

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Plan, Violation
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, in_force, tidy
from services.dispatcher.job import Job
from services.dispatcher.planning.fallback import handed_back, without_end_levels
from services.dispatcher.planning.inputs import RIPPLE_M, PlanInputs
from services.dispatcher.planning.review import Review, rest_of

# No two replays agree exactly, so a violation that an operator has accepted may grow by this share.
DRIFT = 0.1
_WEAR = ("max_starts", "min_run", "min_rest")


def carry_on(job: Job, inputs: PlanInputs, why: str) -> Review:
    """While no new plan may be ordered: the running one if it holds, or else the own controls."""
    problem = without_end_levels(inputs)
    if job.running:
        kept, fault = _still_holding(job, problem, job.running, job.accepted)
        if kept:
            return Review(replace(kept, cause=f"{job.cause}; {why}; the approved plan goes on"))
        why += f"; the approved plan {fault}"
    return Review(handed_back(job, problem, why))


def joined_late(job: Job, inputs: PlanInputs, plan: Plan) -> Review:
    """The rest of a proposal. Its plants have gone their own way, and ramp to its flows."""
    problem, passed = (
        without_end_levels(inputs),
        round((job.state.time - plan.start).total_seconds()),
    )
    flows = {n: _ramped(problem, plan, n, passed) for n in plan.schedule.flows}
    eased = replace(plan, schedule=replace(plan.schedule, flows=flows))
    return _still_holding(job, problem, eased, plan.violations)


def _still_holding(job: Job, problem: Problem, plan: Plan, accepted: list[Violation]) -> Review:
    """The rest of a plan, if it breaks only what an operator has seen or brought about."""
    leeway = {(v.limit, v.asset): DRIFT * v.amount + RIPPLE_M * (v.unit == "m") for v in accepted}
    leeway |= {(limit, each.asset): math.inf for each in job.overrides for limit in _WEAR}
    kept, fault = rest_of(problem, plan, accepted, leeway)
    if kept and (short := [each for each in accepted if each.limit == "end_level"]):
        kept = replace(kept, status="relaxed", violations=[*kept.violations, *short])
    return Review(kept, fault)


def _ramped(problem: Problem, plan: Plan, name: str, passed: int) -> list[FlowOrder]:
    """An asset's flows, changed only until a plant's ramp has let it catch up with them."""
    told, plant = plan.schedule.flows[name], problem.site.plants.get(name)
    if passed < 0 or not (plant and plant.ramp and name in problem.state.flows):
        return told
    beyond = sum(v.amount for v in plan.violations if (v.limit, v.asset) == ("ramp", name))
    flow, steps = problem.state.flows[name], []
    periods = zip(problem.edges, np.diff(problem.edges), problem.out_of_service(name), strict=False)
    for begins, seconds, is_out in periods:
        at_s, most = passed + round(begins), plant.ramp * float(seconds) + beyond
        wanted = in_force(told, at_s).flow_m3s
        if is_out or abs(wanted - flow) <= most:
            steps += [FlowOrder(at_s, wanted), *(each for each in told if each.at_s > at_s)]
            break
        flow += math.copysign(most, wanted - flow)
        steps.append(FlowOrder(at_s, flow))
    return tidy([*(each for each in told if each.at_s < passed), *steps])

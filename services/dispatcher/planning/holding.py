"""Whether a plan that an operator has seen still holds, from the present state."""

import math

from msgspec.structs import replace

from dispatch.plan import Plan, Violation
from dispatch.problem import Problem
from services.dispatcher.job import Job
from services.dispatcher.planning.easing import eased_in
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
        kept, fault = _still_holding(job, problem, job.running, job.accepted_violations)
        if kept:
            return Review(replace(kept, cause=f"{job.cause}; {why}; the approved plan goes on"))
        why += f"; the approved plan {fault}"
    return Review(handed_back(job, problem, why))


def joined_late(job: Job, inputs: PlanInputs, plan: Plan) -> Review:
    """The rest of a proposal, which the plant has not followed so far."""
    problem = without_end_levels(inputs)
    overridden = {each.asset for each in job.overrides}
    return _still_holding(job, problem, eased_in(problem, plan, overridden), plan.violations)


def _still_holding(job: Job, problem: Problem, plan: Plan, accepted: list[Violation]) -> Review:
    """The rest of a plan, if it breaks only what an operator has seen or brought about."""
    leeway = {(v.limit, v.asset): DRIFT * v.amount + RIPPLE_M * (v.unit == "m") for v in accepted}
    leeway |= {(limit, each.asset): math.inf for each in job.overrides for limit in _WEAR}
    kept, fault = rest_of(problem, plan, accepted, leeway)
    if kept and (short := [each for each in accepted if each.limit == "end_level"]):
        kept = replace(kept, status="relaxed", violations=[*kept.violations, *short])
    return Review(kept, fault)

"""After a pump trip, a fair plan at once and a better one later beats the best one late."""

from dataclasses import replace as with_changes

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Event, Plan
from services.dispatcher.job import Job
from services.dispatcher.planning.inputs import PlanInputs
from services.dispatcher.planning.review import end_leeway
from telemetry.events import EventKind, has_trip

HASTE_S, HASTE_SHARE = 0.5, 1 / 40
# A model of more pump-periods than this cannot be built, solved and replayed in that time.
MOST_PUMP_PERIODS = 100
STOPGAP_SHARE = 0.25
SECOND_LOOK = Event(EventKind.REOPTIMISE, "", "the last plan was made in haste")
IN_HASTE = "This plan was made in haste after a pump trip. A fuller one follows."


def hurried(job: Job) -> Job:
    """An EPANET search may have no schedule at all so soon, and a ration is shared over days."""
    is_wanted = (
        has_trip(job.events) and job.mode != "approve-first"
    )  # an operator should judge one plan
    return with_changes(job, in_haste=is_wanted and not (job.site.network or job.site.rations))


def limit_for(job: Job, usual_s: float) -> float:
    return min(usual_s, max(HASTE_S, HASTE_SHARE * usual_s)) if job.in_haste else usual_s


def stopgap(inputs: PlanInputs, running: Plan) -> PlanInputs:
    """A large site's next few hours alone, ending near where the running plan would be."""
    site, planning = inputs.site, inputs.site.planning
    seconds = max(STOPGAP_SHARE * planning.horizon // planning.period, 1) * planning.period
    ends_s = (inputs.state.time - running.start).total_seconds() + seconds
    is_small = len(site.pumps) * planning.horizon / planning.period <= MOST_PUMP_PERIODS
    if is_small or ends_s > running.horizon_s:
        return inputs
    foreseen = running.outcome
    targets = {
        name: float(np.interp(ends_s, foreseen.times_s, levels)) - end_leeway(site, name)
        for name, levels in foreseen.levels_m.items()
        if name in site.tanks
    }
    # Turnover is owed over a day, and need not fall within these hours.
    tanks = {name: tank.model_copy(update={"turnover": None}) for name, tank in site.tanks.items()}
    return with_changes(
        inputs,
        site=site.model_copy(update={"tanks": tanks}).with_planning(horizon=seconds),
        state=replace(inputs.state, targets=inputs.state.targets | targets, refill_by=None),
    )


def needs_second_look(job: Job, plan: Plan, usual_s: float) -> bool:
    if not job.in_haste or plan.status == "fallback":  # which is tried again anyway
        return False
    limit, is_new = limit_for(job, usual_s), not plan.continues
    is_stopgap = is_new and plan.horizon_s <= job.site.planning.horizon / 2
    return is_stopgap or (limit < usual_s and plan.seconds > limit / 2)

"""After a pump trip, a fair plan at once and a better one later beats the best one late."""

from dispatch.plan import Cause, Plan
from services.dispatcher.decision import Job

HASTE_S, HASTE_SHARE = 0.5, 1 / 40
SECOND_LOOK = Cause("second_look", "", "the last plan was made in haste")


def limit_for(job: Job, usual_s: float) -> float:
    """A search on an EPANET network may have no schedule at all so soon, so it keeps its time."""
    if job.site.network or not any(cause.kind == "pump_trip" for cause in job.causes):
        return usual_s
    return min(usual_s, max(HASTE_S, HASTE_SHARE * usual_s))


def was_hurried(job: Job, plan: Plan, usual_s: float) -> bool:
    limit = limit_for(job, usual_s)
    return limit < usual_s and plan.seconds > limit / 2

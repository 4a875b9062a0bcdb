"""The plans that have run, in brief. The controller state holds those not yet in the history."""

from datetime import datetime

from msgspec import Struct

from dispatch.plan import Plan, Status

BATCH = 24
_CAUSE_KEPT = 200  # characters


class PlanEntry(Struct, frozen=True):
    """A plan that is `kept` has the schedule of the one before it."""

    id: str
    start: datetime
    status: Status
    cause: str
    kept: bool
    cost: float
    baseline_cost: float
    currency: str


def with_plan(log: list[PlanEntry], plan: Plan | None) -> list[PlanEntry]:
    """A full log begins again. The host then moves the old one to the history."""
    if plan is None or (log and log[-1].id == plan.id):
        return log
    what = plan.id, plan.start, plan.status, plan.cause[:_CAUSE_KEPT], bool(plan.continues)
    entry = PlanEntry(*what, round(plan.cost, 2), round(plan.baseline_cost, 2), plan.currency)
    return [*log, entry] if len(log) < BATCH else [entry]

"""Taking the answer to a job into a site's memory, on the authority of its mode. Pure."""

from collections.abc import Collection
from datetime import datetime
from functools import partial, reduce

from msgspec.structs import replace

from dispatch.plan import Event, Plan
from dispatch.schedule import Schedule
from services.dispatcher.authority.approval import Answer
from services.dispatcher.authority.modes import kind_of, moment_of
from services.dispatcher.authority.reconciling import checksum
from services.dispatcher.controller_state import (
    AuditEntry,
    ControllerState,
    Proposal,
    request_plan,
    with_entries,
)
from services.dispatcher.decision import is_steering
from services.dispatcher.job import Job
from services.dispatcher.orders import issue
from services.dispatcher.overrides import IDLE
from services.dispatcher.prices import current
from services.dispatcher.setpoints import Kind
from telemetry.events import Effect, EventKind, effect_of

_HANDED_BACK = Event(EventKind.APPROVED_PLAN_FAILED, "", "the approved plan no longer holds")


def adopt_answer(memory: ControllerState, job: Job, answer: Answer, now: float) -> ControllerState:
    """The very same memory if a command has changed the question since the job began."""
    if memory.problem_version != job.problem_version:
        return memory
    before, waiting = memory, memory.proposal
    if waiting and answer.is_approved:
        memory = _approved(memory, job, answer.plan, waiting)
    else:
        memory = _offered(adopt(memory, job, answer.plan, kind_of(memory.mode)), job, answer)
    if answer.is_interim:
        memory = reduce(request_plan, [*job.events, _HANDED_BACK], memory)
    memory = replace(memory, effective_since=now)
    return with_entries(memory, *_entries(before, memory, job, answer, moment_of(now)))


def adopt(
    memory: ControllerState, job: Job, plan: Plan, kind: Kind, approved: Plan | None = None
) -> ControllerState:
    """Make a job's plan the running one. The memory's `setpoints` are then the ones to send.

    If the plan is the rest of one that was `approved`, it keeps that one's id.
    """
    plan = replace(plan, id=approved.id if approved else f"{plan.id}-{memory.plans + 1}")
    intended, accepted = plan.schedule, plan.violations
    if approved:
        # The replay may have eased the other pumps in.
        held, accepted = {each.asset for each in job.overrides}, approved.violations
        intended = _intended(plan, approved, approved.schedule, held)
    elif plan.continues and memory.plan:
        intended = _intended(plan, memory.plan, memory.schedule, plan.schedule.switches)
        accepted = memory.accepted_violations
    began, unanswered = plan.start.timestamp(), memory.requested - job.requested
    memory = replace(
        memory,
        plan=plan,
        intended_schedule=None if intended == plan.schedule else intended,
        accepted_violations=accepted,
        site_checksum=checksum(job.site),
        plans=memory.plans + 1,
        unobservable=job.unobservable,
        solver_failures=memory.solver_failures + 1
        if plan.status == "fallback" and not job.unobservable
        else 0,
        answered=job.requested,
        events=memory.events[-unanswered:] if unanswered > 0 else [],
        prices=current(memory.prices, began),
        faults=job.faults,
        non_compliant=job.non_compliant,
        solved_at=began if plan.seconds else memory.solved_at,
        refill_by=job.refill_by,
    )
    return issue(job.site, memory, plan.start, kind)


def _intended(kept: Plan, before: Plan, schedule: Schedule, assets: Collection[str]) -> Schedule:
    """Those assets keep to the schedule, so that a lifted override leaves no trace."""
    rest = schedule.after(round((kept.start - before.start).total_seconds())).switches
    switches = kept.schedule.switches
    return replace(
        kept.schedule, switches=switches | {n: rest.get(n, IDLE) for n in switches if n in assets}
    )


def _approved(memory: ControllerState, job: Job, rest: Plan, proposal: Proposal) -> ControllerState:
    """It keeps the id under which it was approved."""
    offered = proposal.plan
    cause = f"{offered.cause}; approved by {proposal.by or 'an operator'}"
    plan = replace(rest, continues="", cause=cause, causes=offered.causes, seconds=offered.seconds)
    memory = replace(adopt(memory, job, plan, "order", approved=offered), proposal=None)
    unanswered = (
        each for each in job.events if Effect.NEW_PROBLEM in effect_of(each)
    )  # by a mere replay
    return reduce(request_plan, unanswered, memory)


def _offered(memory: ControllerState, job: Job, answer: Answer) -> ControllerState:
    if answer.stands_by:  # which is no failure of the solver, and calls for no retry
        memory = replace(memory, solver_failures=0)
    if (plan := answer.proposal) is None:
        return replace(memory, proposal=None)
    if memory.proposal and not answer.lapsed:
        return memory
    plan = replace(plan, id=f"{plan.id}-p{memory.plans}")
    return replace(
        memory, proposal=Proposal(plan), rejection=None, solved_at=plan.start.timestamp()
    )


def _entries(
    before: ControllerState, after: ControllerState, job: Job, answer: Answer, moment: datetime
) -> list[AuditEntry]:
    """Orders that only renew the running plan are left out, and so is advice."""
    entry, plan, entries = partial(AuditEntry, time=moment, site=job.site.id), after.plan, []
    assert plan
    if (old := before.proposal) and answer.lapsed:
        told = partial(entry, plan=old.plan.id, message=f"it {answer.lapsed}")
        refused = told(action="approve", by=old.by, outcome="refused")
        entries.append(refused if old.approved else told(action="withdraw"))
    if after.mode != "advisory" and is_steering(plan) and not plan.continues:
        words = f"a {plan.status} plan is ordered: {plan.cause}"
        entries.append(entry(action="order", plan=plan.id, message=words))
    elif after.mode != "advisory" and job.running and not is_steering(plan):
        entries.append(entry(action="release", plan=plan.id, message=plan.cause))
    if (new := after.proposal) and new is not before.proposal:
        words = f"a {new.plan.status} plan waits for approval: {new.plan.cause}"
        entries.append(entry(action="propose", plan=new.plan.id, message=words))
    return entries

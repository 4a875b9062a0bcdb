"""Adopting a job's result: its plan becomes the running plan, and its setpoints are issued."""

from collections.abc import Collection, Iterator
from datetime import datetime
from functools import partial, reduce

from msgspec.structs import replace

from dispatch.language import N_, clauses, english
from dispatch.plan import Event, Plan
from dispatch.schedule import Schedule
from services.dispatcher.authority.approval import JobResult
from services.dispatcher.authority.reconcile import checksum
from services.dispatcher.controller_state import AuditEntry, ControllerState, Proposal
from services.dispatcher.decision import Job
from services.dispatcher.orders import issue, kind_of, moment_of
from services.dispatcher.overrides import IDLE
from services.dispatcher.planning.review import running_for
from services.dispatcher.prices import usable_prices
from services.dispatcher.setpoints import Kind, is_steering
from telemetry.events import Effect, EventKind, effect_of

_PLAN_FAILED = Event(EventKind.APPROVED_PLAN_FAILED, "", N_("the approved plan no longer holds"))


def adopt_result(
    before: ControllerState, job: Job, result: JobResult, now: float
) -> ControllerState:
    """The next state. If the problem has changed since the job began, the same object."""
    if before.problem_version != job.problem_version:
        return before
    if before.proposal and result.is_approved:
        after = _adopt_approved(before, job, result.plan, before.proposal)
    else:
        after = _with_proposal(adopt(before, job, result.plan, kind_of(before.mode)), result)
    if result.is_interim:
        after = reduce(ControllerState.request_plan, [*job.events, _PLAN_FAILED], after)
    after = replace(after, effective_since=now)
    entries = _audit_entries(before, after, job, result, moment_of(now))
    return reduce(ControllerState.with_entry, entries, after)


def adopt(
    controller: ControllerState, job: Job, plan: Plan, kind: Kind, approved: Plan | None = None
) -> ControllerState:
    """Make a job's plan the running one. The new state's `setpoints` are the ones to send.

    If the plan is the remaining part of one that was `approved`, it keeps the id of that one.
    """
    plan = replace(plan, id=approved.id if approved else f"{plan.id}-{controller.plans + 1}")
    intended, accepted = plan.schedule, plan.violations
    if approved:
        # Only for overridden pumps. The others keep the changes of the bumpless transfer.
        overridden, accepted = {each.asset for each in job.overrides}, approved.violations
        intended = _before_overrides(plan, approved, approved.schedule, overridden)
    elif plan.continues and controller.plan:
        assets, accepted = plan.schedule.switches, controller.accepted_violations
        intended = _before_overrides(plan, controller.plan, controller.schedule, assets)
    began, unanswered = plan.start.timestamp(), controller.requested - job.requested
    has_failed = plan.status == "fallback" and not job.obstacles
    controller = replace(
        controller,
        plan=plan,
        plans=controller.plans + 1,
        intended_schedule=None if intended == plan.schedule else intended,
        accepted_violations=accepted,
        site_checksum=checksum(job.site),
        solved_at=began if plan.seconds else controller.solved_at,
        solver_failures=controller.solver_failures + 1 if has_failed else 0,
        refill_by=job.refill_by,
        unobservable=job.unobservable,
        calibration=job.calibration,
        learning=job.learning,
        misses=job.misses if plan.continues else {},
        faults=job.faults,
        non_compliant=job.non_compliant,
        events=controller.events[-unanswered:] if unanswered > 0 else [],
        answered=job.requested,
        prices=usable_prices(controller.prices, began),
    )
    return issue(job.site, controller, plan.start, kind)


def _before_overrides(
    kept: Plan, old: Plan, original: Schedule, assets: Collection[str]
) -> Schedule:
    """These assets get their original switches, to which they return if an override is removed."""
    rest, switches = original.after(running_for(old, kept.start)).switches, kept.schedule.switches
    restored = {name: rest.get(name, IDLE) for name in switches if name in assets}
    return replace(kept.schedule, switches=switches | restored)


def _adopt_approved(
    controller: ControllerState, job: Job, rest: Plan, proposal: Proposal
) -> ControllerState:
    offered = proposal.plan
    by = proposal.by and english("approved by {text}", text=proposal.by)
    cause = clauses(offered.cause, by or N_("approved by an operator"))
    plan = replace(rest, continues="", cause=cause, causes=offered.causes, seconds=offered.seconds)
    controller = replace(adopt(controller, job, plan, "order", approved=offered), proposal=None)
    # A simulation of the proposal does not answer these. They still need a solve.
    unanswered = (each for each in job.events if Effect.NEW_PROBLEM in effect_of(each))
    return reduce(ControllerState.request_plan, unanswered, controller)


def _with_proposal(controller: ControllerState, result: JobResult) -> ControllerState:
    if result.lacks_approval:  # the solver has not failed, so no retry is needed
        controller = replace(controller, solver_failures=0)
    if (plan := result.proposal) is None:
        return replace(controller, proposal=None)
    if controller.proposal and not result.withdrawn:
        return controller
    proposal = Proposal(replace(plan, id=f"{plan.id}-p{controller.plans}"))
    return replace(controller, proposal=proposal, rejection=None, solved_at=plan.start.timestamp())


def _audit_entries(
    before: ControllerState, after: ControllerState, job: Job, result: JobResult, moment: datetime
) -> Iterator[AuditEntry]:
    """Advice is not recorded, and nor are orders that only renew the running plan."""
    entry, plan = partial(AuditEntry, time=moment, site=job.site.id), after.plan
    assert plan
    if (old := before.proposal) and result.withdrawn:
        ended = partial(
            entry, plan=old.plan.id, message=english("it {what}", what=result.withdrawn)
        )
        refused = ended(action="approve", by=old.by, outcome="refused")
        yield refused if old.approved else ended(action="withdraw")
    if after.mode != "advisory" and is_steering(plan) and not plan.continues:
        words = english("a {status} plan is ordered: {cause}", status=plan.status, cause=plan.cause)
        yield entry(action="order", plan=plan.id, message=words)
    elif after.mode != "advisory" and job.running and not is_steering(plan):
        yield entry(action="release", plan=plan.id, message=plan.cause)
    if (new := after.proposal) and new is not before.proposal:
        words = english(
            "a {status} plan waits for approval: {cause}",
            status=new.plan.status,
            cause=new.plan.cause,
        )
        yield entry(action="propose", plan=new.plan.id, message=words)

"""Taking the answer to a job into a site's memory, on the authority of its mode. Pure."""

from datetime import datetime
from functools import partial

from msgspec.structs import replace

from dispatch.plan import Plan
from services.dispatcher.approval import Answer
from services.dispatcher.audit import AuditEntry
from services.dispatcher.decision import Job, adopt, is_steering
from services.dispatcher.memory import Memory, Proposal, ask, noted
from services.dispatcher.modes import kind_of, moment_of
from services.dispatcher.review import NEW_TERMS


def settle(memory: Memory, job: Job, answer: Answer, now: float) -> Memory:
    """The very same memory if a command has changed the question since the job began."""
    if memory.terms != job.terms:
        return memory
    before, waiting = memory, memory.proposal
    if waiting and answer.is_approved:
        memory = _approved(memory, job, answer.plan, waiting)
    else:
        memory = _offered(adopt(memory, job, answer.plan, kind_of(memory.mode)), job, answer)
    return noted(memory, *_entries(before, memory, job, answer, moment_of(now)))


def _approved(memory: Memory, job: Job, rest: Plan, proposal: Proposal) -> Memory:
    """It keeps the id under which it was approved."""
    offered = proposal.plan
    cause = f"{offered.cause}; approved by {proposal.by or 'an operator'}"
    plan = replace(rest, continues="", cause=cause, causes=offered.causes, seconds=offered.seconds)
    memory = replace(adopt(memory, job, plan, "order", approved=offered), proposal=None)
    for each in job.causes:  # a replay does not answer these
        memory = ask(memory, each) if each.kind in NEW_TERMS else memory
    return memory


def _offered(memory: Memory, job: Job, answer: Answer) -> Memory:
    if answer.stands_by:  # which is no failure of the solver, and calls for no retry
        memory = replace(memory, failures=0)
    if (plan := answer.proposal) is None:
        return replace(memory, proposal=None)
    if memory.proposal and not answer.lapsed:
        return memory
    plan = replace(plan, id=f"{plan.id}-p{memory.plans}")
    return replace(memory, proposal=Proposal(plan), rejected=None, solved=plan.start.timestamp())


def _entries(
    before: Memory, after: Memory, job: Job, answer: Answer, moment: datetime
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

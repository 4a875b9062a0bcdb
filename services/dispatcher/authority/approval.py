"""Approve-first: what runs and what is offered. Only an approved plan is ever ordered."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.schedule import in_force
from dispatch.tables.prices import Prices
from dispatch.units import HOUR
from services.dispatcher.controller_state import Proposal, Rejection
from services.dispatcher.decision import is_steering
from services.dispatcher.job import Job
from services.dispatcher.orders import CLOCK_SLACK_S
from services.dispatcher.overrides import overruled
from services.dispatcher.planning.fallback import HANDED_BACK
from services.dispatcher.planning.holding import carry_on, joined_late
from services.dispatcher.planning.ladder import Run, bare_hand_back, climb, replayed
from services.dispatcher.planning.review import RENEWAL, Review
from telemetry.events import Effect, effect_of

# Two plans are the same to an operator if no asset differs for more than this share of the time.
ALIKE = 0.05

_WAITING, _REJECTED = "a new plan waits for approval", "the new plan was rejected"
_COMING = "a new plan is being made"


class Answer(NamedTuple):
    """The plan to run, and the one that should wait beside it."""

    plan: Plan
    proposal: Plan | None = None
    is_approved: bool = False  # `plan` is the rest of the job's proposal
    lapsed: str = ""  # why the job's proposal no longer waits
    stands_by: bool = False  # if `plan` is a fallback, that is for want of an approval
    is_interim: bool = False  # it only hands the site back, and a solve must follow


def answer(job: Job, prices: Prices | None, time_limit: float, run: Run) -> Answer:
    if job.mode != "approve-first":
        return Answer(climb(job, prices, time_limit, run))
    lapsed, meanwhile = "", partial(_meanwhile, job, prices, run)
    if job.proposal:
        rest, lapsed = _rest_of_proposal(job, job.proposal, prices, run)
        if rest and job.proposal.approved:
            return Answer(rest, is_approved=True)
        if rest:
            return meanwhile(_WAITING)._replace(proposal=job.proposal.plan)
    if early := _without_solving(job, lapsed, meanwhile):
        return early
    new = climb(job, prices, time_limit, run)
    if new.continues or not is_steering(new):
        return Answer(new, lapsed=lapsed)
    if (rejected := _fresh_rejection(job)) and _is_alike(new, rejected):
        return meanwhile(_REJECTED)._replace(lapsed=lapsed)
    if job.proposal and job.proposal.approved:
        new = replace(new, cause=f"{new.cause}; the approved proposal {lapsed}")
    return meanwhile(_WAITING)._replace(proposal=new, lapsed=lapsed)


def _without_solving(job: Job, lapsed: str, meanwhile: Callable[[str], Answer]) -> Answer | None:
    if job.unobservable:
        return None
    if all(Effect.ROUTINE in effect_of(cause) for cause in job.events):
        if lapsed or not _fresh_rejection(job):
            return None
        quiet = meanwhile(_REJECTED)  # but a plan that stops holding is news
        return quiet if is_steering(quiet.plan) or not job.running else None
    # After a trip, say, orders that no longer hold must not stand through a long solve.
    if job.running and not is_steering((interim := meanwhile(_COMING)).plan):
        return interim._replace(lapsed=lapsed, is_interim=True)
    return None


def _rest_of_proposal(job: Job, proposal: Proposal, prices: Prices | None, run: Run) -> Review:
    """Its replay from the present, or why it will not do. The plant has not followed it so far."""
    plan = overruled(proposal.plan, job.workable_overrides)
    is_old = (job.state.time - plan.start).total_seconds() >= RENEWAL * job.site.planning.horizon
    if job.unobservable:
        return Review(None, f"cannot be checked: {job.unobservable[0]}")
    if not proposal.approved and (is_old or Effect.NEW_PROBLEM in job.effect):
        return Review(None, "has grown old" if is_old else f"is superseded: {job.cause}")
    return replayed(job, prices, run, partial(joined_late, plan=plan))


def _meanwhile(job: Job, prices: Prices | None, run: Run, why: str) -> Answer:
    plan, fault = replayed(job, prices, run, partial(carry_on, why=why))
    plan = plan or bare_hand_back(job, f"{why}; the last plan {fault}; {HANDED_BACK}")
    return Answer(plan, stands_by=True)


def _fresh_rejection(job: Job) -> Rejection | None:
    """For a while after one, only news brings an offer, and only of another plan."""
    if job.rejection is None or Effect.CANCELS_REJECTION in job.effect:
        return None
    passed = (job.state.time - job.rejection.time).total_seconds()
    is_fresh = -CLOCK_SLACK_S <= passed < max(job.site.planning.replan_every, HOUR)
    return job.rejection if is_fresh else None


def _is_alike(new: Plan, old: Rejection) -> bool:
    passed = (new.start - old.start).total_seconds()
    times = np.arange(30, min(new.horizon_s, old.horizon_s - passed), 60).tolist()
    ours, theirs = new.schedule, old.schedule
    if (ours.switches.keys(), ours.flows.keys()) != (theirs.switches.keys(), theirs.flows.keys()):
        return False
    minutes = [
        sum(in_force(told, t).running != in_force(other, t + passed).running for t in times)
        for told, other in ((ours.switches[n], theirs.switches[n]) for n in ours.switches)
    ]
    for name, flows in ours.flows.items():
        now = [in_force(flows, t).flow_m3s for t in times]
        then = [in_force(theirs.flows[name], t + passed).flow_m3s for t in times]
        minutes.append(int(np.sum(~np.isclose(now, then, rtol=ALIKE))))
    return max(minutes, default=0) <= ALIKE * len(times)

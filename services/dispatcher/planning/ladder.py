"""The fallback ladder: a sound plan, else the last one while it holds, else the site's rules."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import msgspec
from msgspec.structs import replace

from dispatch import planner
from dispatch.errors import InputError
from dispatch.plan import Costs, Outcome, Plan
from dispatch.schedule import Schedule, Switch
from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from services.dispatcher.job import Job
from services.dispatcher.limits import with_default_wear
from services.dispatcher.planning import review
from services.dispatcher.planning.fallback import HANDED_BACK, fall_back
from services.dispatcher.planning.haste import stopgap
from services.dispatcher.planning.inputs import PlanInputs, plan_inputs
from services.dispatcher.planning.override_notes import with_override_notes
from services.dispatcher.prices import prices_over
from services.runtime.worker import WorkerError
from telemetry.events import Effect

T = TypeVar("T")

# A solve may overrun its limit while it builds its model and replays its answer.
GRACE_S = 20.0
REPLAY_S = 60.0


class Run(Protocol):
    """Runs a task and gives up after so many seconds, with a WorkerError. `Worker.run` is one."""

    def __call__(self, task: Callable[[], T], seconds: float, /) -> T: ...


def climb(job: Job, prices: Prices | None, time_limit: float, run: Run) -> Plan:
    """The plan of the highest rung that holds. There always is one."""
    try:
        return _climbed(job, prices, time_limit, run)
    except Exception as error:  # a fault of our own must not leave stale orders in force
        logging.getLogger("clearwell").exception("%s: planning failed", job.site.id)
        plan = bare_hand_back(
            job, f"planning failed ({type(error).__name__}: {error}); {HANDED_BACK}"
        )
        return replace(plan, causes=job.events)


def replayed(
    job: Job, prices: Prices | None, run: Run, task: Callable[[Job, PlanInputs], review.Review]
) -> review.Review:
    """The verdict of a task that replays and does not solve. A plan that is not seen fails."""
    site, steps = job.site, None
    try:
        with suppress(InputError):  # costs are then shown at the site's own tariffs
            steps = prices_over(site, job.prices, prices, job.state.time, site.planning.horizon)
        plan, fault = run(partial(task, job, inputs := plan_inputs(job, steps)), REPLAY_S)
        return review.Review(plan and _finished(job, inputs, _sound(plan)), fault)
    except (InputError, WorkerError) as error:
        return review.Review(None, f"could not be replayed: {error}")
    except Exception as error:  # as in `climb`
        logging.getLogger("clearwell").exception("%s: a replay failed", site.id)
        return review.Review(None, f"could not be replayed ({type(error).__name__}: {error})")


def _climbed(job: Job, prices: Prices | None, time_limit: float, run: Run) -> Plan:
    site, steps, trouble = job.site, None, "; ".join(job.unobservable)
    try:
        steps = prices_over(site, job.prices, prices, job.state.time, site.planning.horizon)
    except InputError as error:
        trouble = trouble or f"no new plan: {error}"
    inputs = plan_inputs(job, steps)
    if not trouble:
        try:
            return _finished(job, inputs, _sound(_best(job, inputs, time_limit, run)))
        except (InputError, WorkerError) as error:
            trouble = f"no new plan: {error}"
    try:
        plan = _sound(run(partial(fall_back, job, inputs, trouble), REPLAY_S))
    except (InputError, WorkerError) as error:
        plan = bare_hand_back(job, f"{trouble}; no replay: {error}; {HANDED_BACK}")
    return _finished(job, inputs, plan)


def _best(job: Job, inputs: PlanInputs, time_limit: float, run: Run) -> Plan:
    """The running plan if it holds and nothing betters it, or else a new one."""
    kept, fault, site = None, "", inputs.site
    if job.running and not review.is_spent(job):
        kept, fault = run(partial(review.review, inputs, job.running), REPLAY_S)
    if kept:
        kept = replace(kept, cause=f"{job.cause}; the running plan is kept")
        if not review.may_be_bettered(job, inputs, kept):
            return kept
        site = site.with_planning(horizon=kept.horizon_s)
    elif job.in_haste and job.running:
        inputs = stopgap(inputs, job.running)
        site = inputs.site
    # A search that starts from the running plan is quick, but stays near it.
    near = None if Effect.FULL_SOLVE in job.effect else job.running
    new = _solved(site, inputs, near, time_limit, run)
    if kept is None:
        return replace(new, cause=job.cause + (f"; the last plan {fault}" if fault else ""))
    if not review.betters(new, kept, site.planning.min_saving):
        return replace(kept, seconds=new.seconds)
    gain = f"saves {kept.cost - new.cost:,.2f} {new.currency}".strip()
    gain = "is safer" if review.is_safer(new, kept) else gain
    return replace(new, cause=f"{job.cause}; a new plan {gain}")


def _solved(site: Site, inputs: PlanInputs, near: Plan | None, time_limit: float, run: Run) -> Plan:
    """Wear limits that the site does not state give way to those that it does."""

    def solve(site: Site, near: Plan | None) -> Plan:
        question = site, inputs.state, inputs.forecast
        task = partial(planner.plan, *question, time_limit=time_limit, running=near)
        return run(task, 2 * time_limit + GRACE_S)

    calm = solve(spared := with_default_wear(site, inputs.state), near)
    if spared is site or not calm.violations:
        return calm
    free = solve(site, calm)
    return replace(
        free if review.is_safer(free, calm) else calm, seconds=calm.seconds + free.seconds
    )


def _finished(job: Job, inputs: PlanInputs, plan: Plan) -> Plan:
    """A pump that has failed is left to its own controls, which will run it once they can."""
    failed = {name for name, fault in job.faults.items() if fault.lasting and not fault.left}
    switches = {name: told for name, told in plan.schedule.switches.items() if name not in failed}
    # One that telemetry shows to be faulty is told to stop, whatever the search came back with.
    switches |= {name: [Switch(0, 0)] for name in inputs.tripped if name in switches}
    plan = with_override_notes(job, plan)
    return replace(
        plan,
        causes=job.events,
        notes=[*plan.notes, *inputs.notes],
        schedule=replace(plan.schedule, switches=switches),
    )


def _sound(plan: Plan) -> Plan:
    """JSON has no NaN, so a plan with one could be stored but never read back."""
    try:
        return msgspec.json.decode(msgspec.json.encode(plan), type=Plan)
    except (msgspec.ValidationError, TypeError) as error:
        raise WorkerError(f"the plan holds a value that is not a finite number ({error})") from None


def bare_hand_back(job: Job, cause: str) -> Plan:
    """Handing back needs no simulator, so it cannot fail."""
    nothing = Outcome(Costs(), 0.0, [], {}, {}, {}, {}, {})
    return Plan(
        id=f"{job.state.time:%Y%m%dT%H%M%S}-unseen",
        site=job.site.id,
        start=job.state.time,
        horizon_s=round(job.site.planning.horizon),
        status="fallback",
        cause=cause,
        objective="cost",
        currency=job.site.currency,
        cost=0.0,
        baseline_cost=0.0,
        seconds=0.0,
        violations=[],
        notes=["Nothing could be simulated, so this plan has no costs or levels."],
        schedule=Schedule(),
        outcome=nothing,
        baseline=nothing,
    )

"""One step of model predictive control (MPC), with its chain of fallbacks.

From the estimated state at time t, the planner finds the cheapest schedule for [t, t + horizon]
that keeps the limits and ends at the target levels. The next step starts from a new estimate, and
so the horizon recedes. `plan_with_fallback` returns the first of these that it can:

1. The running plan, if it still holds and no new plan is better (see `review`).
2. A new plan.
3. The rest of the running plan as a fallback, if the solve fails and that plan is still safe.
4. Local control.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace as with_changes
from functools import partial

import msgspec
import numpy as np
from msgspec.structs import replace

from dispatch import planner
from dispatch.errors import InputError
from dispatch.evaluation.limits import is_safer
from dispatch.language import N_, clauses, english
from dispatch.plan import Event, Plan
from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from services.dispatcher.decision import Job
from services.dispatcher.overrides import IDLE, Override, Reserve
from services.dispatcher.planning import review
from services.dispatcher.planning.fallback import bare_hand_back, fall_back
from services.dispatcher.planning.inputs import PlanInputs, plan_inputs
from services.dispatcher.planning.review import Review
from services.dispatcher.prices import prices_over
from services.dispatcher.tasks import SIMULATION_TIMEOUT_S, Runner, WorkerError
from services.dispatcher.topology import tanks_drawn, tanks_fed
from telemetry.events import Effect, EventKind, has_trip

log = logging.getLogger("clearwell")

# A solve is stopped after twice its time limit plus this. It must also build its model, and
# simulate its result.
SOLVE_OVERHEAD_S = 20.0
# A fast re-plan gets this share of the usual time limit, but at least this time.
FAST_TIME_SHARE, FAST_MIN_S = 1 / 40, 0.5
# A model with more pumps × periods than this cannot be built, solved and simulated in that time.
# Its fast re-plan covers only a share of the horizon.
FAST_MAX_PUMP_PERIODS, FAST_HORIZON_SHARE = 100, 0.25

_AT_NODES = {"min_pressure", "max_pressure", "no_pressure", "supply"}

REOPTIMISE = Event(EventKind.REOPTIMISE, "", N_("the last plan was a fast re-plan"))
FAST_PLAN_NOTE = N_("This is a fast re-plan after a pump trip. A fully optimised plan follows.")


def plan_with_fallback(job: Job, prices: Prices | None, time_limit: float, run: Runner) -> Plan:
    """The plan for a job. There always is one: a failure gives a plan with the status `fallback`.

    `prices` are those given at the start of the service. `time_limit` is the solver's, in seconds.
    """
    try:
        return _plan_or_fall_back(job, prices, time_limit, run)
    except Exception as error:  # a bug must not leave old orders in force
        log.exception("%s: planning failed", job.site.id)
        plan = bare_hand_back(
            job,
            english(
                "planning failed ({error_type}: {text})",
                error_type=type(error).__name__,
                text=error,
            ),
        )
        return replace(plan, causes=job.events)


def _plan_or_fall_back(job: Job, prices: Prices | None, time_limit: float, run: Runner) -> Plan:
    site, steps, failure = job.site, None, "; ".join(job.obstacles)
    try:
        steps = prices_over(site, job.prices, prices, job.state.time, site.planning.horizon)
    except InputError as error:
        failure = failure or english("no new plan: {text}", text=error)
    inputs = plan_inputs(job, steps)
    if not failure:
        try:
            return _finished(job, inputs, _storable(_keep_or_solve(job, inputs, time_limit, run)))
        except (InputError, WorkerError) as error:
            failure = english("no new plan: {text}", text=error)
    try:
        plan = _storable(run(partial(fall_back, job, inputs, failure), SIMULATION_TIMEOUT_S))
    except (InputError, WorkerError) as error:
        plan = bare_hand_back(job, clauses(failure, english("no simulation: {text}", text=error)))
    return _finished(job, inputs, plan)


def _keep_or_solve(job: Job, inputs: PlanInputs, time_limit: float, run: Runner) -> Plan:
    """The running plan if it holds and no new plan is better, or else a new one."""
    kept, failure, site = None, review.persistent_miss(job), inputs.site
    if job.running and not failure and not review.must_be_replaced(job, job.running):
        kept, failure = run(partial(review.review, inputs, job.running), SIMULATION_TIMEOUT_S)
    if kept:
        kept = replace(kept, cause=clauses(job.cause, english("the running plan is kept")))
        if not review.is_worth_solving(job, inputs, kept):
            return kept
        site = site.with_planning(horizon=kept.horizon_s)  # so that the costs can be compared
    elif job.is_fast and job.running:
        inputs = _with_short_horizon(inputs, job.running)
        site = inputs.site
    # A warm start from the running plan is quick, but its result stays near that plan.
    warm_start = None if Effect.FULL_SOLVE in job.effect else job.running
    arguments = site, inputs.state, inputs.forecast
    solve = partial(planner.plan, *arguments, time_limit=time_limit, running=warm_start)
    new = run(solve, 2 * time_limit + SOLVE_OVERHEAD_S)
    if kept is None:
        return replace(
            new,
            cause=clauses(
                job.cause, english("the last plan {failure}", failure=failure) if failure else ""
            ),
        )
    if not review.is_better(new, kept, site.planning.min_saving):
        return replace(kept, seconds=new.seconds)
    saved = f"{kept.cost - new.cost:,.2f} {new.currency}".strip()
    gain = english("a new plan saves {money}", money=saved)
    gain = gain if new.cost < kept.cost else N_("a new plan needs fewer starts")
    gain = N_("a new plan is safer") if is_safer(new.violations, kept.violations) else gain
    return replace(new, cause=f"{job.cause}; {gain}")


def run_review(
    job: Job, prices: Prices | None, run: Runner, task: Callable[[Job, PlanInputs], Review]
) -> Review:
    """Run a task that only simulates. A plan that cannot be simulated does not hold."""
    site, steps = job.site, None
    try:
        with suppress(InputError):  # costs are then shown at the site's tariffs
            steps = prices_over(site, job.prices, prices, job.state.time, site.planning.horizon)
        inputs = plan_inputs(job, steps)
        plan, failure = run(partial(task, job, inputs), SIMULATION_TIMEOUT_S)
        return Review(plan and _finished(job, inputs, _storable(plan)), failure)
    except (InputError, WorkerError) as error:
        return Review(None, english("could not be simulated: {text}", text=error))
    except Exception as error:  # a bug must not leave old orders in force
        log.exception("%s: a simulation failed", site.id)
        return Review(
            None,
            english(
                "could not be simulated ({error_type}: {text})",
                error_type=type(error).__name__,
                text=error,
            ),
        )


# --- The fast re-plan: after a pump trip, solve quickly, then optimise again ---


def fast_if_tripped(job: Job) -> Job:
    """Mark a job as a fast re-plan, if it answers a pump trip and the site allows that.

    The search on an .inp site may find no schedule so quickly. Rationing needs a horizon of days.
    In approve-first mode, an operator should have only one plan to judge.
    """
    is_excluded = job.site.network or job.site.rations or job.mode == "approve-first"
    return with_changes(job, is_fast=has_trip(job.events) and not is_excluded)


def time_limit_for(job: Job, usual_s: float) -> float:
    return min(usual_s, max(FAST_MIN_S, FAST_TIME_SHARE * usual_s)) if job.is_fast else usual_s


def needs_reoptimising(job: Job, plan: Plan, usual_s: float) -> bool:
    """Whether a fast re-plan was cut short, in its horizon or in its solve."""
    if not job.is_fast or plan.status == "fallback":  # a fallback is tried again anyway
        return False
    limit = time_limit_for(job, usual_s)
    is_short = not plan.continues and plan.horizon_s <= job.site.planning.horizon / 2
    return is_short or (limit < usual_s and plan.seconds > limit / 2)


def _with_short_horizon(inputs: PlanInputs, running: Plan) -> PlanInputs:
    """For a large site: only the next few hours, ending near the running plan's levels."""
    site, planning = inputs.site, inputs.site.planning
    seconds = max(FAST_HORIZON_SHARE * planning.horizon // planning.period, 1) * planning.period
    ends_s = (inputs.state.time - running.start).total_seconds() + seconds
    is_small = len(site.pumps) * planning.horizon / planning.period <= FAST_MAX_PUMP_PERIODS
    if is_small or ends_s > running.horizon_s:
        return inputs
    planned = running.outcome
    targets = {
        name: float(np.interp(ends_s, planned.times_s, levels)) - review.end_tolerance(site, name)
        for name, levels in planned.levels_m.items()
        if name in site.tanks
    }
    # Turnover applies to a whole day, and need not happen within these hours.
    tanks = {name: tank.model_copy(update={"turnover": None}) for name, tank in site.tanks.items()}
    site = site.model_copy(update={"tanks": tanks}).with_planning(horizon=seconds)
    state = replace(inputs.state, targets=inputs.state.targets | targets, refill_by=None)
    return with_changes(inputs, site=site, state=state)


# --- Finishing a plan ---


def _storable(plan: Plan) -> Plan:
    """JSON has no NaN, so a plan with one could be stored but never read back."""
    try:
        return msgspec.json.decode(msgspec.json.encode(plan), type=Plan)
    except (msgspec.ValidationError, TypeError) as error:
        raise WorkerError(f"the plan holds a value that is not a finite number ({error})") from None


def _finished(job: Job, inputs: PlanInputs, plan: Plan) -> Plan:
    """Add the events and the notes, and set what failed pumps are told."""
    # A pump that missed its order is left to local control, which runs it once it is repaired.
    failed = {name for name, fault in job.faults.items() if fault.lasting and not fault.left}
    switches = {name: each for name, each in plan.schedule.switches.items() if name not in failed}
    # A pump that telemetry shows to be faulty is told to stop, whatever the search returned.
    switches |= {name: IDLE for name in inputs.tripped if name in switches}
    plan = _with_override_notes(job, plan)
    notes, schedule = [*plan.notes, *inputs.notes], replace(plan.schedule, switches=switches)
    return replace(plan, causes=job.events, notes=notes, schedule=schedule)


def _with_override_notes(job: Job, plan: Plan) -> Plan:
    """Name each override in the notes, and in each violation that it may have caused."""
    overrides: list[Override | Reserve] = [*job.overrides, *job.reserves]
    affected = {each.in_words(job.site): _affected_by(job.site, each) for each in overrides}
    violations = []
    for each in plan.violations:
        # A pressure may depend on any pump.
        near = [w for w, on in affected.items() if each.asset in on or each.limit in _AT_NODES]
        under = partial(english, N_("{what}, under an override: {items}"), items=" and ".join(near))
        is_named = not near or under(what="") in each.message
        violations.append(each if is_named else replace(each, message=under(what=each.message)))
    notes = [
        english("The plan follows an override: {message}.", message=words) for words in affected
    ]
    return replace(plan, violations=violations, notes=[*plan.notes, *notes])


def _affected_by(site: Site, override: Override | Reserve) -> set[str]:
    """The asset itself. For a pump, also its two ends and all tanks and zones downstream."""
    if isinstance(override, Reserve):
        return {override.asset}
    pump, found = site.pumps[override.asset], {override.asset, *tanks_fed(site, override.asset)}
    for _ in site.pumps:
        found |= {t for n, p in site.pumps.items() if p.start in found for t in tanks_fed(site, n)}
    zones = {zone for zone, tanks in tanks_drawn(site).items() if found.intersection(tanks)}
    return found | zones | {pump.start, pump.end}

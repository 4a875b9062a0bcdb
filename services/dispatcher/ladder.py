"""The fallback ladder: a new plan, else the last one while it holds, else the site's own rules."""

from collections.abc import Callable
from dataclasses import replace as with_changes
from functools import partial

import msgspec
from msgspec.structs import replace

from dispatch import planner
from dispatch.draft import Draft
from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.inputs.prices import Prices
from dispatch.plan import Costs, Outcome, Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation import simulate
from dispatch.site.schema import Site
from services.dispatcher.decision import METER_ERROR, Job
from services.dispatcher.worker import WorkerError

# Runs a task and gives up after so many seconds, with a WorkerError. `Worker.run` is one.
Run = Callable[[Callable[[], Plan], float], Plan]

# A solve may overrun its limit while it builds its model and replays its answer.
GRACE_S = 20.0
REPLAY_S = 60.0
# Of each tank's range, unless the site says otherwise.
MARGIN = 0.05

HANDED_BACK = "the site's own controls take over"


def climb(job: Job, prices: Prices | None, time_limit: float, run: Run) -> Plan:
    """The plan of the highest rung that holds. There always is one."""
    site = _in_service(job)
    job, forecast, trouble = with_changes(job, site=site), Forecast(), "; ".join(job.blind)
    try:
        if prices:
            forecast = Forecast(prices=prices.over(job.state.time, site.planning.horizon))
        if not trouble:
            solve = partial(
                planner.plan, site, job.state, forecast, time_limit=time_limit, running=job.running
            )
            return replace(_sound(run(solve, 2 * time_limit + GRACE_S)), cause=job.cause)
    except (InputError, WorkerError) as error:
        trouble = trouble or f"no new plan: {error}"
    try:
        return _sound(run(partial(fall_back, job, forecast, trouble), REPLAY_S))
    except WorkerError as error:
        return _unseen(job, f"{trouble}; no replay: {error}; {HANDED_BACK}")


def fall_back(job: Job, forecast: Forecast, trouble: str) -> Plan:
    """What is left of the running plan if its replay holds, or else the site's own controls."""
    problem = with_changes(planner.pose(job.site, job.state, forecast), targets={})
    if job.running and not job.blind:
        kept, fault = _replayed(problem, job.running)
        if kept:
            return replace(kept, status="fallback", cause=f"{trouble}; the last plan still holds")
        trouble = f"{trouble}; the last plan {fault}"
    own = simulate(problem, Schedule())
    plan = planner.describe(Draft(problem, own, own), 0.0)
    guessed = ["Levels that are not known are guessed, so the figures are too."] * bool(job.blind)
    return replace(
        plan,
        status="fallback",
        cause=f"{trouble}; {HANDED_BACK}",
        schedule=Schedule(),
        notes=[*plan.notes, *guessed],
    )


def _in_service(job: Job) -> Site:
    """Real tanks hold what they hold, and real demand strays, so plans keep off the limits."""
    site, plants = job.site, dict(job.site.plants)
    given = "margin" in site.planning.model_fields_set
    changes = {"free_start": False} | ({} if given else {"margin": MARGIN})
    planning = site.planning.model_copy(update=changes)
    # With no setpoint to go by, a ramp counts from a meter, and must allow for its error.
    for name, flow in ({} if job.running else job.state.flows).items():
        if ramp := plants[name].ramp:
            doubt = min(METER_ERROR * flow / planning.period, ramp / 2)
            plants[name] = plants[name].model_copy(update={"ramp": ramp - doubt})
    return site.model_copy(update={"planning": planning, "plants": plants})


def _sound(plan: Plan) -> Plan:
    """JSON has no NaN, so a plan with one could be stored but never read back."""
    try:
        return msgspec.json.decode(msgspec.json.encode(plan), type=Plan)
    except (msgspec.ValidationError, TypeError) as error:
        raise WorkerError(f"the plan holds a value that is not a finite number ({error})") from None


def _replayed(problem: Problem, running: Plan) -> tuple[Plan | None, str]:
    """The rest of a plan from the present state, or why it will not do."""
    passed = round((problem.state.time - running.start).total_seconds())
    planning, left = problem.site.planning, running.horizon_s - passed
    # It must last until the next try.
    if passed < 0 or left < max(min(planning.replan_every, planning.period), 1):
        return None, "has run out"
    rest, schedule = with_changes(problem, seconds=left), running.schedule.after(passed)
    plan = planner.describe(Draft(rest, simulate(rest, schedule), simulate(rest, Schedule())), 0.0)
    # Turnover is owed over a whole day, so the end of one cannot be judged alone.
    broken = [each for each in plan.violations if each.limit != "turnover"]
    if broken:
        return None, f"no longer holds: {broken[0].message}"
    return replace(plan, schedule=schedule), ""


def _unseen(job: Job, cause: str) -> Plan:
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

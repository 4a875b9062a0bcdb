"""The fallbacks for when no new plan can be made: the last plan, and then local control."""

from dataclasses import replace as with_changes
from datetime import timedelta

from msgspec.structs import replace

from dispatch import planner
from dispatch.language import N_, clauses, english
from dispatch.plan import Costs, Outcome, Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, in_force
from dispatch.search.result import SearchResult
from dispatch.simulation import simulate, with_baseline
from dispatch.state import Change, State
from dispatch.trace import Trace
from dispatch.units import HOUR
from services.dispatcher.decision import Job, is_silence
from services.dispatcher.deviations import planned_level
from services.dispatcher.overrides import Override, switches_under_override, with_followers
from services.dispatcher.planning.inputs import PlanInputs
from services.dispatcher.planning.review import Review, running_for, simulate_rest

# With no telemetry the plan runs in open loop, and its errors grow unseen. So it stops after this.
MAX_OPEN_LOOP_S = 3 * HOUR

_HANDED_BACK = N_("local control takes over")


def fall_back(job: Job, inputs: PlanInputs, reason: str) -> Plan:
    """The rest of the running plan if it holds, or else local control."""
    problem, found = without_targets(inputs), None
    if job.running and job.twin and is_silence(job.unobservable) and not job.learning.unsafe():
        silent_s = job.state.time.timestamp() - job.twin.time
        found = _in_open_loop(inputs, problem, job.running, silent_s)
    elif job.running and not job.obstacles:
        found = simulate_rest(problem, job.running, known=[])
    if found and found.kept:
        return replace(
            found.kept,
            status="fallback",
            cause=clauses(reason, english("the last plan still holds")),
        )
    return hand_back(
        job,
        problem,
        clauses(reason, english("the last plan {failure}", failure=found.failure) if found else ""),
    )


def without_targets(inputs: PlanInputs) -> Problem:
    """A plan that only bridges a gap need not reach the target levels."""
    return with_changes(inputs.problem(), targets={})


def _in_open_loop(inputs: PlanInputs, problem: Problem, running: Plan, silent_s: float) -> Review:
    """With no telemetry, a plan goes on while forecast errors cannot use half of any reserve."""
    site = problem.site
    if silent_s > MAX_OPEN_LOOP_S or running.outcome.levels_m.keys() != site.tanks.keys():
        return Review(None, N_("has run for too long without telemetry"))
    problem = with_changes(problem, state=_planned_state(problem.state, running))
    found = simulate_rest(problem, running, known=[])
    if found.kept:
        outcome = found.kept.outcome
        until_timer = sum(time <= site.planning.replan_every for time in outcome.times_s) + 1
        for name, error in inputs.unseen_fall_m.items():
            halfway = (site.tanks[name].min_level + site.reserve_level(name)) / 2
            if min(outcome.levels_m[name][:until_timer]) - error < halfway:
                return Review(
                    None, english("may drain tank {tank} while there is no telemetry", tank=name)
                )
    return found


def _planned_state(state: State, plan: Plan) -> State:
    """The present state, if the plant has followed the plan exactly."""
    passed, history, flows = running_for(plan, state.time), {}, plan.schedule.flows
    for name, switches in plan.schedule.switches.items():
        history[name] = [Change(plan.start, switches[0].running)] + [
            Change(plan.start + timedelta(seconds=each.at_s), each.running)
            for each in switches[1:]
            if each.at_s <= passed
        ]
    return replace(
        state,
        levels={name: planned_level(plan, name, passed)[0] for name in state.levels},
        history=state.history | history,
        flows={n: in_force(flows[n], passed - 1).flow_m3s for n in state.flows if n in flows},
    )


# --- Handing the site back to local control ---


def hand_back(job: Job, problem: Problem, reason: str) -> Plan:
    """A plan with an empty schedule. Its levels and costs are those of local control."""
    problem, baseline = with_baseline(problem)
    plan = planner.assess(
        SearchResult(problem, _with_overrides(job, problem, baseline), baseline), 0.0
    )
    cause, notes = f"{reason}; {_HANDED_BACK}", list(plan.notes)
    if job.unobservable:
        notes.append(N_("Some levels are not known, so these figures are a guess."))
    return replace(plan, status="fallback", cause=cause, schedule=Schedule(), notes=notes)


def _with_overrides(job: Job, problem: Problem, baseline: Trace) -> Trace:
    """EPANET's controls ignore overrides and outages, so apply those to the controls' switches."""
    if not problem.site.network:
        return baseline
    start, switches = problem.state.time, dict[str, list[Switch]]()
    outages = [
        (Override(name, "out", None, start + timedelta(seconds=ends)), round(begins))
        for name in problem.site.switched
        for begins, ends, _ in problem.outages(name)
    ]
    overrides = with_followers(job.site, job.feasible_overrides)
    for each, from_s in [*outages, *((each, 0) for each in overrides)]:
        so_far = switches.get(each.asset) or baseline.schedule.switches[each.asset]
        switches[each.asset] = switches_under_override(so_far, each, start, problem.seconds, from_s)
    return simulate(problem, Schedule(switches)) if switches else baseline


def bare_hand_back(job: Job, reason: str) -> Plan:
    """The last resort: `hand_back` with no simulation, so that it cannot fail."""
    nothing = Outcome(Costs(), 0.0, [], {}, {}, {}, {}, {})
    return Plan(
        id=f"{job.state.time:%Y%m%dT%H%M%S}-unseen",
        site=job.site.id,
        start=job.state.time,
        horizon_s=round(job.site.planning.horizon),
        status="fallback",
        cause=f"{reason}; {_HANDED_BACK}",
        objective="cost",
        currency=job.site.currency,
        cost=0.0,
        baseline_cost=0.0,
        seconds=0.0,
        violations=[],
        notes=[N_("Nothing could be simulated, so this plan has no costs or levels.")],
        schedule=Schedule(),
        outcome=nothing,
        baseline=nothing,
    )

"""The lower rungs of the ladder, for when no new plan can be made."""

from dataclasses import replace as with_changes
from datetime import timedelta

from msgspec.structs import replace

from dispatch import planner
from dispatch.draft import Draft
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, in_force
from dispatch.simulation import simulate
from dispatch.state import Change, State
from dispatch.trace import Trace
from dispatch.units import HOUR
from services.dispatcher.decision import is_silence
from services.dispatcher.departures import expected_level
from services.dispatcher.job import Job
from services.dispatcher.overrides import Override, under_override
from services.dispatcher.planning.inputs import PlanInputs
from services.dispatcher.planning.review import Review, rest_of

HANDED_BACK = "the site's own controls take over"
LONGEST_SILENCE_S = 3 * HOUR


def fall_back(job: Job, inputs: PlanInputs, trouble: str) -> Plan:
    """What is left of the running plan if its replay holds, or else the site's own controls."""
    problem, found = without_end_levels(inputs), None
    if job.running and job.twin and is_silence(job.unobservable):
        found = _unwatched(inputs, problem, job.running, job.state.time.timestamp() - job.twin.time)
    elif job.running and not job.unobservable:
        found = rest_of(problem, job.running, known=[])
    if found and found.kept:
        return replace(found.kept, status="fallback", cause=f"{trouble}; the last plan still holds")
    return handed_back(job, problem, trouble + (f"; the last plan {found.fault}" if found else ""))


def without_end_levels(inputs: PlanInputs) -> Problem:
    return with_changes(planner.pose(inputs.site, inputs.state, inputs.forecast), targets={})


def handed_back(job: Job, problem: Problem, trouble: str) -> Plan:
    own = simulate(problem, Schedule())
    plan = planner.assess(Draft(problem, _overruled(job, problem, own), own), 0.0)
    guessed = ["Levels that are not known are guessed, so the figures are too."] * bool(
        job.unobservable
    )
    return replace(
        plan,
        status="fallback",
        cause=f"{trouble}; {HANDED_BACK}",
        schedule=Schedule(),
        notes=[*plan.notes, *guessed],
    )


def _overruled(job: Job, problem: Problem, own: Trace) -> Trace:
    """EPANET's controls know no override or outage, so those are laid over a pump's own times."""
    if not problem.site.network:
        return own
    start, told = problem.state.time, dict[str, list[Switch]]()
    spans = [
        (Override(name, "out", None, start + timedelta(seconds=ends)), round(begins))
        for name in problem.site.pumps
        for begins, ends, _ in problem.outages(name)
    ]
    for each, begins_s in [*spans, *((each, 0) for each in job.workable_overrides)]:
        times = told.get(each.asset) or own.schedule.switches[each.asset]
        ends_s = round((each.until - start).total_seconds())
        told[each.asset] = under_override(times, each, ends_s, problem.seconds, begins_s)
    return simulate(problem, Schedule(told)) if told else own


def _unwatched(inputs: PlanInputs, problem: Problem, running: Plan, silent_s: float) -> Review:
    """With no telemetry a plan goes on while errors of the forecast cannot drain any reserve."""
    site = problem.site
    if silent_s > LONGEST_SILENCE_S or running.outcome.levels_m.keys() != site.tanks.keys():
        return Review(None, "has gone unwatched for too long")
    problem = with_changes(problem, state=_foreseen(problem.state, running))
    found = rest_of(problem, running, known=[])
    if found.kept:
        outcome, ahead = found.kept.outcome, site.planning.replan_every
        soon = sum(time <= ahead for time in outcome.times_s) + 1
        for name, error in inputs.unseen_m.items():
            halfway = (site.tanks[name].min_level + site.reserve_level(name)) / 2
            if min(outcome.levels_m[name][:soon]) - error < halfway:
                return Review(None, f"may drain tank {name} unseen")
    return found


def _foreseen(state: State, plan: Plan) -> State:
    """The state if the plant has done as it was told."""
    passed, history = round((state.time - plan.start).total_seconds()), {}
    for name, told in plan.schedule.switches.items():
        history[name] = [Change(plan.start, told[0].running)] + [
            Change(plan.start + timedelta(seconds=each.at_s), each.running)
            for each in told[1:]
            if each.at_s <= passed
        ]
    flows = plan.schedule.flows
    return replace(
        state,
        levels={name: expected_level(plan, name, passed)[0] for name in state.levels},
        history=state.history | history,
        flows={n: in_force(flows[n], passed - 1).flow_m3s for n in state.flows if n in flows},
    )

"""Planning a written-out site: its stated modes, the MILP, and a replay in the water balance."""

import time
from dataclasses import replace

import msgspec

from dispatch.balance.layout import Layout
from dispatch.balance.run import run_balance
from dispatch.draft import Draft
from dispatch.model.families.storage import end_targets
from dispatch.model.solve import Solution, Solver
from dispatch.model.stated import stated_network
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.excursions import Cuts, excursions

GAP = 0.01
# Backing off from the limits will cost a little, so the first solve aims nearer.
FIRST_GAP = 0.007
# A model this small is worth a second more, to be solved outright.
SMALL, EXACT, EXACT_S = 100, 1e-5, 1.0
# Rounds of cuts: even when late, in which the runs may still change, and in all.
LEAST_ROUNDS, FREE_ROUNDS, MOST_ROUNDS = 2, 8, 16


def search_written(problem: Problem, deadline: float) -> Draft:
    """It needs no running schedule: rounding the LP finds as good a one as quickly."""
    deadline = _share_of(deadline, 0.9)  # the rest is for the last round and the replays
    if not problem.site.rations:
        return _dispatch(problem, deadline)
    # Most sites need neither study, and should not wait for them to load.
    from dispatch.search.ration import Rationed, rationed
    from dispatch.search.rota import search_rota

    site = problem.site
    problem, rations, notes = (
        rationed(problem, deadline) if site.drought else Rationed(problem, {}, [])
    )
    draft = search_rota(problem, site.rota, deadline) if site.rota else _dispatch(problem, deadline)
    return replace(draft, rations=rations, notes=[*draft.notes, *notes])


def _dispatch(problem: Problem, deadline: float) -> Draft:
    solver = Solver(problem, stated_network(problem))
    _optimise(solver, _share_of(deadline, 0.5), FIRST_GAP)
    solver.drop_starts(_share_of(deadline, 0.2))
    solution = _held_between_edges(problem, solver, deadline)
    problem = _as_settled(problem, solution)
    trace, baseline = run_balance(problem, solution.schedule), run_balance(problem, Schedule())
    # Where a limit gives way, the bound is for plans that may break another amount of it.
    holds = all(each.limit == "margin" for each in solution.slack)
    return Draft(problem, trace, baseline, solution.gap if holds else None)


def _optimise(solver: Solver, deadline: float, gap: float) -> None:
    solver.search(_share_of(deadline, 0.5), gap, branch=False)
    if len(solver.program.binaries) <= SMALL:
        solver.search(min(deadline, time.monotonic() + EXACT_S), EXACT, branch=True)
    if not solver.within(GAP):
        solver.search(deadline, gap, branch=True)


def _held_between_edges(problem: Problem, solver: Solver, deadline: float) -> Solution:
    """The MILP sees tanks only at the edges. Where one strays in between, hold it there too."""
    cuts, solution = Cuts(solver), _solution(solver)
    for done in range(MOST_ROUNDS):
        free = run_balance(_as_settled(problem, solution), solution.schedule, walls=False)
        new = cuts.against(excursions(problem, solution, free))
        if not new or (done >= LEAST_ROUNDS and time.monotonic() > deadline):
            break
        solver.tighten("between_edges", new, deadline)
        # New runs may stray anew, so the last rounds keep those that there are.
        if done < FREE_ROUNDS and time.monotonic() < deadline:
            _optimise(solver, _share_of(deadline, 0.5), GAP)
        solution = _solution(solver)
    return solution


def _solution(solver: Solver) -> Solution:
    """Under drought rules, the valves before a zone that goes short are set to its share."""
    solution, site = solver.solution(), solver.model.site
    if not site.drought:
        return solution
    short = {each.asset for each in solution.slack if each.limit == "demand"}
    valves = [n for zone, own in Layout(site).valves_before().items() if zone in short for n in own]
    flows = solution.schedule.flows | solver.flows(valves)
    return replace(solution, schedule=Schedule(solution.schedule.switches, flows))


def _as_settled(problem: Problem, solution: Solution) -> Problem:
    """The problem with the starting levels that the solver chose, if it was free to."""
    if not problem.site.planning.free_start:
        return problem
    tanks = problem.site.tanks
    levels = {name: float(tanks[name].level_at(v[0])) for name, v in solution.volumes.items()}
    state = msgspec.structs.replace(problem.state, levels=levels)
    return replace(problem, state=state, targets=end_targets(problem))


def _share_of(deadline: float, share: float) -> float:
    """The moment at which a share of the time that is left will have passed."""
    now = time.monotonic()
    return now + share * (deadline - now)

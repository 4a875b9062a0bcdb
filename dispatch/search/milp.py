"""Finding a mass-balance model's schedule: the MILP, with cutting planes from its replay.

The MILP sees a tank only at the edges of the periods. Where the replay shows a level outside its
limits between two edges, a cut is added and the MILP is solved again.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from dispatch.evaluation.limits import Rank, is_safer, rank_of, violations
from dispatch.model.formulation import PREFERENCES, Term
from dispatch.model.network import mass_balance_network
from dispatch.model.water import end_targets, volume_limits, working_volumes
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.load_shedding import with_load_shed
from dispatch.search.result import SearchResult
from dispatch.search.rotation import rotated
from dispatch.simulation.mass_balance.replay import run_mass_balance
from dispatch.site.layout import Layout
from dispatch.site.schema import Site
from dispatch.solver.milp import Solution, Solver
from dispatch.trace import Trace

GAP = 0.01
# The cuts will add a little cost, so the first solve aims at a smaller gap.
FIRST_GAP = 0.007
# A model with so few binaries gets one more second, to be solved exactly.
SMALL, EXACT, EXACT_S = 100, 1e-5, 1.0
# Rounds of cuts: at least, even after the deadline; in which the runs may change; and at most.
LEAST_ROUNDS, FREE_ROUNDS, MOST_ROUNDS = 2, 8, 16


def search_mass_balance(problem: Problem, deadline: float) -> SearchResult:
    """The best schedule by `deadline`. It needs no warm start: rounding the LP is as quick."""
    deadline = _share_of(deadline, 0.9)  # the rest is for the last round and the replays
    if not problem.site.rations:
        return _dispatch(problem, deadline)
    # Most sites need neither study, and should not wait for them to load.
    from dispatch.search.rationing import Rationed, rationed, search_rota

    site = problem.site
    problem, rations, notes = (
        rationed(problem, deadline) if site.drought else Rationed(problem, {}, [])
    )
    result = (
        search_rota(problem, site.rota, deadline, _dispatch)
        if site.rota
        else _dispatch(problem, deadline)
    )
    return replace(result, rations=rations, notes=[*result.notes, *notes])


def _dispatch(problem: Problem, deadline: float) -> SearchResult:
    """The default run and off times can press a tank to a limit, so they may have to go."""
    first, site = _within_power_limits(problem, deadline), problem.site
    broken = violations(first.problem, first.trace)
    if not (broken and site.has_default_wear and time.monotonic() < deadline) or site.rations:
        return first
    second = _within_power_limits(replace(problem, site=site.with_default_wear(0.0)), deadline)
    return second if is_safer(violations(second.problem, second.trace), broken) else first


def _within_power_limits(problem: Problem, deadline: float) -> SearchResult:
    """If the first schedule passes a power limit, shed load, unless safety or supply suffers."""
    first = _solved(problem, _share_of(deadline, 0.6) if problem.power_caps else deadline)
    broken = violations(first.problem, first.trace) if problem.power_caps else []
    if all(each.limit != "power_limit" for each in broken):
        return first
    shed = _solved(with_load_shed(problem, first.trace.schedule), deadline)
    shed = replace(shed, problem=first.problem, baseline=first.baseline, gap=None)
    before, after = (
        [each for each in found if rank_of(each) <= Rank.SUPPLY]
        for found in (broken, violations(shed.problem, shed.trace))
    )
    return first if is_safer(before, after) else shed


def _solved(problem: Problem, deadline: float) -> SearchResult:
    began, solver = time.monotonic(), Solver(problem, mass_balance_network(problem))
    least_s = 3 * (time.monotonic() - began)  # a first schedule is always completed
    _optimise(solver, _share_of(deadline, 0.5), FIRST_GAP)
    solver.drop_starts(_share_of(deadline, 0.2))
    solution = _held_between_edges(problem, solver, deadline)
    problem = _as_settled(problem, solution)
    calm = replace(problem, site=problem.site.with_default_wear())
    schedule = rotated(calm, solution.schedule, _identical_pumps(problem.site))
    trace, baseline = run_mass_balance(problem, schedule), run_mass_balance(problem, Schedule())
    # If a limit is broken, the solver's bound is not for plans that break it equally.
    holds = all(each.limit in PREFERENCES for each in solution.slack)
    gap, start_costs = solution.gap if holds else None, solver.model.network.prices.start
    return SearchResult(problem, trace, baseline, gap, start_costs=start_costs, least_s=least_s)


def _identical_pumps(site: Site) -> list[list[str]]:
    """Sets of single pumps that differ only in local control, and that no limit names."""
    named = {name for limit in site.limits.values() for name in limit.flows}
    named |= {name for interlock in site.interlocks for name in interlock.links}
    sets = defaultdict(list)
    for name, pump in site.pumps.items():
        if pump.count == 1 and name not in named:
            sets[pump.model_dump_json(exclude={"rule"})].append(name)
    return list(sets.values())


def _optimise(solver: Solver, deadline: float, gap: float) -> None:
    solver.search(_share_of(deadline, 0.5), gap, branch=False)
    if not solver.within(GAP):
        solver.drop_starts(_share_of(deadline, 0.5))
    if len(solver.program.binaries) <= SMALL:
        solver.search(min(deadline, time.monotonic() + EXACT_S), EXACT, branch=True)
    if not solver.within(GAP):
        solver.search(deadline, gap, branch=True)


def _held_between_edges(problem: Problem, solver: Solver, deadline: float) -> Solution:
    """Add cuts until every tank keeps its limits between the edges too."""
    cuts, solution = Cuts(solver), _solution(solver)
    for done in range(MOST_ROUNDS):
        free = run_mass_balance(_as_settled(problem, solution), solution.schedule, walls=False)
        new = cuts.against(excursions(problem, solution, free))
        if not new or (done >= LEAST_ROUNDS and time.monotonic() > deadline):
            break
        solver.tighten("between_edges", new, deadline)
        # New runs may need new cuts, so the last rounds keep the runs fixed.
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
    valves = [
        name
        for zone, before in Layout(site).valves_before().items()
        if zone in short
        for name in before
    ]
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


# Switching on whole seconds moves a level by about this much.
NOISE_M = 0.001
# Forecast errors need the margin, but a brief dip may use this much of it.
MARGIN_USED = 0.25
# Where a cut does not hold a tank, the next one goes this much further.
GROWTH, MOST_TRIES = 1.5, 6


class Excursion(NamedTuple):
    kind: str  # the constraint that holds this limit at the edges
    tank: str
    period: int
    at_s: float
    volume: float
    limit: float

    @property
    def side(self) -> int:
        return 1 if self.volume > self.limit else -1


def excursions(problem: Problem, solution: Solution, free: Trace) -> Iterator[Excursion]:
    """The worst on each side in each period. `free` is a replay in tanks with no limits."""
    edges = problem.edges
    spans = list(pairwise(np.searchsorted(free.times, edges).tolist()))
    for name, volumes in solution.volumes.items():
        tank = problem.site.tanks[name]
        # Remove the drift between replay and MILP, which a planned shortfall causes.
        replayed = tank.volume_at(free.levels[name])
        drift = np.interp(edges, free.times, replayed) - volumes
        course = replayed - np.interp(free.times, edges, drift)
        noise = NOISE_M * tank.capacity / (tank.max_level - tank.min_level)
        for kind, side, allowed in _limits(problem, name):
            for t, (first, last) in enumerate(spans):
                # What the edges already break is not an excursion.
                limit = max(side * allowed, side * volumes[t], side * volumes[t + 1])
                k = first + int(np.argmax(side * course[first:last]))
                if side * course[k] > limit + noise:
                    at_s, volume = float(free.times[k]), float(course[k])
                    yield Excursion(kind, name, t, at_s, volume, float(side * limit))


def _limits(problem: Problem, tank: str) -> list[tuple[str, int, float]]:
    """Each by its kind, its side (below is −1) and its volume."""
    (floor, reserve, ceiling), (low, high) = (
        volume_limits(problem, tank),
        working_volumes(problem, tank),
    )
    limits = [("tank_walls", -1, floor), ("tank_walls", 1, ceiling)]
    if reserve > floor:
        limits.append(("reserve", -1, reserve))
    if problem.site.planning.margin:
        limits.append(("margin", -1, low + MARGIN_USED * (reserve - low)))
        limits.append(("margin", 1, high + MARGIN_USED * (ceiling - high)))
    return limits


class Cuts:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._model = solver, solver.model
        self._tries: Counter[tuple[str, str, int, int]] = Counter()

    def against(self, found: Iterable[Excursion]) -> list[Term]:
        """A cut for each, unless several have failed there: then the tank cannot be held."""
        cuts = []
        for each in found:
            place = (each.kind, each.tank, each.period, each.side)
            if self._tries[place] < (2 if each.kind == "margin" else MOST_TRIES):
                cuts.append(self._cut(each, self._tries[place]))
            self._tries[place] += 1
        return cuts

    def _cut(self, found: Excursion, tries: int) -> Term:
        """The cut shares the slack variable of the same limit at the period's end."""
        m, side, kind = self._model, found.side, found.kind
        volume = self._at_switch(found) if tries < 2 else None
        if volume is None:
            further = (GROWTH ** max(tries - 1, 0) - 1) * (found.volume - found.limit)
            volume = self._on_chord(found) + further
            # The first edge is fixed, so this may be impossible. It must not relax safety.
            kind = kind if found.period else "margin"
        key = (found.tank, round(m.edges[found.period + 1]), "over" if side > 0 else "under")
        return side * volume - getattr(m.pyomo, f"{kind}_slack")[key] <= side * found.limit

    def _at_switch(self, found: Excursion) -> Term:
        """The volume at a pump's start or stop. It is linear in the time that the pump is off."""
        m, value, t = self._model, self._solver.value, found.period
        for unit in m.units:
            starts = value(unit.on[t + 1]) > 0.5
            idle = 1 - value(unit.share[t])
            at_s = m.edges[t] + m.seconds[t] * (idle if starts else 1 - idle)
            if starts != (value(unit.on[t]) > 0.5) and idle and abs(at_s - found.at_s) <= 1:
                switch = unit.starts[t] if starts else unit.starts[t] + unit.on[t] - unit.on[t + 1]
                edge = m.volume[found.tank][t if starts else t + 1]
                return edge + (found.volume - value(edge)) / idle * (switch - unit.share[t])
        return None

    def _on_chord(self, found: Excursion) -> Term:
        """The volume elsewhere, at a fixed distance from the straight line between the edges."""
        m, value, t = self._model, self._solver.value, found.period
        before, after = m.volume[found.tank][t : t + 2]
        part = (found.at_s - m.edges[t]) / m.seconds[t]
        moved = (1 - part) * (before - value(before)) + part * (after - value(after))
        return found.volume + moved

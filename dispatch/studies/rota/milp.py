"""The rota of a mass-balance model: which valves open in which shifts, and at what rate.

It follows Fraga, Candido, Tahimi and Henrique, but ranks the goals (lexicographic goal programming)
where the paper weights them. Fairness is lexicographic max-min of the volume for each person.

1. The LP relaxation, in which a valve may change its rate, gives the ideal value of each goal.
2. A heuristic chooses the open shifts, and an LP sets the rates.
3. HiGHS branches if the rota is small, or if it is not within the gap of the ideal.
"""

import time
from collections import defaultdict
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.limits import Rank
from dispatch.model.build import define_study_families
from dispatch.model.formulation import Formulation, Term, total
from dispatch.model.network import mass_balance_network
from dispatch.model.scarcity import ValveShifts, define_households, define_valve_shifts
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, tidy
from dispatch.series import Array
from dispatch.site.layout import Layout
from dispatch.site.schema import Site
from dispatch.solver.highs import NO_HEURISTICS
from dispatch.solver.lexicographic import RANK_SCALE, RankedProgram, better, must_exist
from dispatch.solver.milp import flow_orders, switches
from dispatch.solver.program import Indices
from dispatch.studies.rota.result import (
    RotaPlan,
    Span,
    clip_spans,
    merge_spans,
    openings,
    populations,
)
from dispatch.trace import Meter
from dispatch.units import DAY

ROTA_GAP, ROTA_TIME_LIMIT_S = 0.01, 25.0
# With up to this many valves × shifts, a short search for the exact optimum is worthwhile.
SMALL_ROTA, EXACT_ROTA_S = 300, 0.5
# Once only the storing of spare water can improve, the search goes on for at most this time.
SPARE_WATER_S = 0.5
# A smaller volume in a shift is numerical noise, and the valve stays shut.
TRICKLE_M3 = 1e-4
# A goal is held this share below its optimum, so that the next LP stays feasible.
_GOAL_TOLERANCE = 1e-10
# A smaller volume or reduced cost counts as zero.
_NEARLY_ZERO = 1e-6

_OpenShifts = NDArray[np.bool_]


def best_rota(
    problem: Problem,
    time_limit: float = ROTA_TIME_LIMIT_S,
    gap: float = ROTA_GAP,
    *,
    repeats: bool = False,
) -> RotaPlan:
    """Solve a problem from `in_shifts`. A rota that `repeats` ends with the tanks at target."""
    search = _RotaSearch(problem, repeats, time.monotonic() + time_limit)
    search.guess(gap)
    search.branch(gap)
    return search.result()


# The goals. Each is a variable of the model, so that its bounds can hold it.


class _MaxVolume(NamedTuple):
    volume: Term
    is_supply: bool = False
    is_spare: bool = False  # it only stores what is left over


class _MaxMin(NamedTuple):
    """Zones whose worst-served is raised first. For each, received = level + above − excused."""

    level: Term
    received: list[Term]  # in proportion to the volume for each person
    above: list[Term]
    excused: list[Term]  # 0 until the zone can get no more


_Goal = Rank | _MaxVolume | _MaxMin


def _define_goals(m: Formulation, repeats: bool) -> list[_Goal]:
    """The goals in order. If the rota repeats, reserves and end levels come before supply."""
    site, goals, people = m.site, list[_Goal](), populations(m.site.zones)
    is_equal = bool(site.rota and site.rota.equal_shares)
    used = {zone: m.passed_between(Meter("zone", zone), 0, m.edges[-1]) for zone in site.zones}
    for priority in sorted({zone.priority for zone in site.zones.values()}, reverse=True):
        zones = [n for n, zone in site.zones.items() if zone.priority == priority and zone.demand]
        if zones:
            usual = fmean(people[zone] for zone in zones)
            received = {zone: used[zone] * (usual / people[zone]) for zone in zones}
            if is_equal:
                goals += _equal_shares(m, priority, received)
            else:
                parts = [used[zone] for zone in zones]
                supplied = _named_sum(m, "supplied", parts, priority_level=priority)
                goals += [_MaxVolume(supplied, is_supply=True), _max_min(m, priority, received)]
    goals = [Rank.STORAGE, *goals] if repeats else [*goals, Rank.STORAGE]
    goals = [Rank.SAFETY, *goals, Rank.EQUIPMENT]
    tanks = {name: tank for name, tank in site.tanks.items() if name not in site.reservoirs}
    for priority in sorted({tank.priority for tank in tanks.values()}, reverse=True):
        held = [m.volume[name][-1] for name in tanks if tanks[name].priority == priority]
        stored = _named_sum(m, "in_tanks", held, priority_level=priority)
        goals.append(_MaxVolume(stored, is_spare=True))
    homes = [m.volume[zone][-1] for zone in site.zones if zone in m.volume]
    for name, volumes in (
        # Household tanks are not measured, so a rota that repeats keeps them as low as it can.
        # So does one of equal shares, since people would use what their tanks got in addition.
        ("in_households", [-volume for volume in homes] if repeats or is_equal else homes),
        ("in_reservoirs", [m.volume[name][-1] for name in site.reservoirs]),
    ):
        if volumes:
            stored = _named_sum(m, name, volumes, edge=len(m.periods))
            goals.append(_MaxVolume(stored, is_spare=True))
    return goals


def _named_sum(m: Formulation, name: str, terms: list[Term], **index: Any) -> Term:
    variable = m.variable(name, low=None, **index)
    m.require(f"{name}_defined", variable == total(terms), **index)
    return variable


def _max_min(m: Formulation, priority: int, received: dict[str, Term]) -> _MaxMin:
    goal = _MaxMin(m.variable("fair_level", priority_level=priority), [], [], [])
    for zone, term in received.items():
        goal.received.append(_named_sum(m, "received", [term], zone=zone))
        goal.above.append(m.variable("above_level", zone=zone))
        goal.excused.append(m.variable("excused", high=0.0, zone=zone))
        parts = goal.level + goal.above[-1] - goal.excused[-1]
        m.require("level_of_zone", goal.received[-1] == parts, zone=zone)
    return goal


def _equal_shares(m: Formulation, priority: int, received: dict[str, Term]) -> list[_Goal]:
    """Raise the level that every zone gets, and then give as little above it as can be."""
    level = m.variable("fair_level", priority_level=priority)
    for zone, term in received.items():
        m.require("level_of_zone", term >= level, zone=zone)
    less = _named_sum(
        m, "held_back", [-term for term in received.values()], priority_level=priority
    )
    return [_MaxVolume(level, is_supply=True), _MaxVolume(less)]


class _GoalProgram:
    """Solves the LP for one goal after another, and holds each at its optimum."""

    def __init__(self, program: RankedProgram, goals: list[_Goal]) -> None:
        self._program, self.goals = program, goals
        volumes = [goal for goal in goals if isinstance(goal, _MaxVolume)]
        fair = [goal for goal in goals if isinstance(goal, _MaxMin)]
        held = [each for goal in fair for each in (goal.level, *goal.received, *goal.excused)]
        self._held = program.columns([*(goal.volume for goal in volumes), *held])
        self._supplies = program.columns(goal.volume for goal in volumes if goal.is_supply)
        self._received = [program.columns(goal.received) for goal in fair]

    def best(self, enough: Array | None = None) -> Array | None:
        """The lexicographic optimum of the LP. Every goal stays held afterwards.

        The supply is held no higher than at the point `enough`, which leaves room for fairness.
        """
        self.release()
        point = None
        for goal in self.goals:
            if isinstance(goal, Rank) and not self._program.objectives[goal].any():
                continue
            found = self._fairest(goal) if isinstance(goal, _MaxMin) else self._best(goal, enough)
            if found is None:
                break
            point = found
        return point

    def objective(self, goal: _Goal) -> Array:
        """The weights that a goal minimises. For fairness, only the worst-served zone counts."""
        if isinstance(goal, Rank):
            return np.asarray(RANK_SCALE * self._program.objectives[goal])
        weights = np.zeros(self._program.width)
        weights[self._column(goal)] = -1.0
        return weights

    def hold(self, goal: _Goal, point: Array) -> None:
        if isinstance(goal, Rank):
            self._program.hold_at(goal, point)
        else:
            self._at_least(self._column(goal), point[self._column(goal)])

    def release(self) -> None:
        self._program.release()
        self._program.free(self._held)

    def score(self, point: Array, spare: bool = True) -> Array:
        """Each goal in order, with the zones from the worst-served up. Less is better."""
        scores = [
            -np.sort(point[self._program.columns(goal.received)])
            if isinstance(goal, _MaxMin)
            else [self.objective(goal) @ point]
            for goal in self.goals
            if spare or not (isinstance(goal, _MaxVolume) and goal.is_spare)
        ]
        return np.concatenate(scores)

    def gap(self, point: Array, ideal: Array) -> float:
        """The largest share by which the supply, or the worst-served zone, is below the ideal."""
        found, most = (
            np.array([*each[self._supplies], *(each[zones].min() for zones in self._received)])
            for each in (point, ideal)
        )
        counts = most > _NEARLY_ZERO
        return float((1 - found[counts] / most[counts]).max(initial=0.0))

    def _best(self, goal: Rank | _MaxVolume, enough: Array | None) -> Array | None:
        point = self._program.relax(self.objective(goal))
        if point is not None:
            if enough is not None and isinstance(goal, _MaxVolume) and goal.is_supply:
                self.hold(goal, np.minimum(point, enough))
            else:
                self.hold(goal, point)
        return point

    def _fairest(self, goal: _MaxMin) -> Array | None:
        """Progressive filling: raise a common level, hold the zones that limit it, and repeat."""
        program, point = self._program, None
        received, above, excused = map(program.columns, (goal.received, goal.above, goal.excused))
        rising = np.ones(len(received), dtype=bool)
        while rising.any():
            if (found := program.relax(self.objective(goal))) is None:
                break
            point, prices = found, np.where(rising, program.reduced_costs(above), -np.inf)
            binding = (prices > _NEARLY_ZERO) | (prices == prices.max())
            level = point[self._column(goal)]
            self._at_least(received[binding], np.minimum(point[received[binding]], level))
            program.bound(excused[binding], 0.0, np.inf)
            rising &= ~binding
        return point

    def _at_least(self, columns: Indices, values: Array) -> None:
        self._program.bound(columns, values - _GOAL_TOLERANCE * (1 + np.abs(values)), np.inf)

    def _column(self, goal: _MaxVolume | _MaxMin) -> Indices:
        return self._program.columns([goal.volume if isinstance(goal, _MaxVolume) else goal.level])


# The search


class _RotaSearch:
    def __init__(self, problem: Problem, repeats: bool, deadline: float) -> None:
        m = self._model = Formulation(problem, mass_balance_network(problem))
        define_households(m)
        define_study_families(m)
        self._valves, self._deadline = define_valve_shifts(m), deadline
        goals = _define_goals(m, repeats)
        m.define_objectives()
        usual = float(np.mean(list(m.demand.values()))) if m.demand else 0.0
        program = self._program = RankedProgram(m, unit=max(usual, 2.0))
        self._open = program.columns(on for each in self._valves.values() for on in each.is_open)
        self._is_small = len(self._open) <= SMALL_ROTA
        self._opening = np.zeros(program.width)  # the last objective: the most open shifts
        self._opening[self._open] = -1.0
        self._goals = _GoalProgram(program, goals)
        self._ideal = must_exist(self._goals.best())
        self._best: Array | None = None

    def guess(self, gap: float) -> None:
        """Open each valve as often as it can, or else equally often on each day."""
        for days in dict.fromkeys([1, self._model.problem.seconds // DAY]):
            if self._best is None or not self._is_near(0.0 if self._is_small else gap):
                shifts = _staggered(self._model, self._valves, self._volumes(self._ideal), days)
                pattern = np.array([shifts[name] for name in self._valves]).ravel()
                self._offer(pattern, None if self._is_small else (1 - gap / 2) * self._ideal)
        if self._best is None:  # with every valve shut, no hard constraint can be broken
            self._offer(np.zeros(len(self._open)))

    def branch(self, gap: float) -> None:
        if self._is_small and not (self._is_ideal() and self._opens_most()):
            self._open_more_at_ideal(self._point if self._is_ideal() else None, EXACT_ROTA_S)
            if not self._is_ideal():
                self._open_more_at_ideal(None, self._time_left() / 3, mip_max_improving_sols=1)
        gap = 0.0 if self._is_small else gap
        if not self._is_near(gap):
            self._branch_goal_by_goal(gap)

    def result(self) -> RotaPlan:
        m, program, site = self._model, self._program, self._model.site
        point = self._cheapest()

        def passed(meter: Meter) -> Array:
            return program.values((m.passed(meter, t) for t in m.periods), point).round(6) + 0.0

        links = {name: passed(site.meter(name)) for name in site.links}
        flows = flow_orders(m, program, point)
        flows |= {name: _valve_orders(site, name, m.edges, links[name]) for name in site.valves}
        amounts = program.values((amount for _, _, amount in m.slack), point)
        broken = (soft for (soft, _, _), m3 in zip(m.slack, amounts, strict=True) if m3 > 1e-3)
        schedule = Schedule(switches(m, program, point), flows)
        return RotaPlan(
            problem=m.problem,
            zones=site.zones,
            passed=links,
            is_open={name: links[name] > TRICKLE_M3 for name in site.valves},
            supply_times=_supply_times(m.problem, links, schedule),
            used={name: passed(Meter("zone", name)) for name in site.zones},
            wanted={name: np.array(volumes) for name, volumes in m.demand.items()},
            stored={n: program.values(v[1:], point).round(6) + 0.0 for n, v in m.volume.items()},
            schedule=schedule,
            broken=list(dict.fromkeys(f"{soft.limit} of {soft.asset}" for soft in broken)),
            gap=round(self._goals.gap(point, self._ideal), 7),
        )

    @property
    def _point(self) -> Array:
        return must_exist(self._best)

    def _branch_goal_by_goal(self, gap: float) -> None:
        program, goals, point = self._program, self._goals, self._point
        program.free(self._open)
        goals.release()
        for goal in goals.goals:
            weights = goals.objective(goal)
            if better(np.array([weights @ self._ideal]), np.array([weights @ point])):
                seconds = self._time_left() / 3
                found, _ = program.branch(self._open, weights, point, seconds, mip_rel_gap=gap / 2)
                point = point if found is None else found
            # A point from branching is feasible only within the tolerances of HiGHS.
            goals.hold(goal, point if isinstance(goal, Rank) else point - 1e-7 * np.abs(point))
        self._open_more(point, EXACT_ROTA_S)
        self._offer(point[self._open].round())

    def _open_more_at_ideal(self, start: Array | None, seconds: float, **options: float) -> None:
        self._program.free(self._open)
        self._goals.best()
        self._open_more(start, seconds, **options)

    def _open_more(self, start: Array | None, seconds: float, **options: float) -> None:
        """Branch for the most open shifts, with the goals held as they are."""
        options |= NO_HEURISTICS
        found, _ = self._program.branch(self._open, self._opening, start, seconds, **options)
        if found is not None:
            self._offer(found[self._open].round())

    def _offer(self, pattern: Array, enough: Array | None = None) -> None:
        """Set the rates for a pattern of open shifts, and keep the rota if it is the best."""
        self._program.fix(self._open, pattern)
        self._program.start_cold()
        if (point := self._goals.best(enough)) is None:
            return
        if self._best is None or better(self._score(point), self._score(self._best)):
            self._best = point

    def _cheapest(self) -> Array:
        """The best rota's shifts, with the flows that cost least while every goal is held."""
        program, point = self._program, self._point
        if not program.objectives[Rank.COST].any():
            return point
        program.fix(self._open, point[self._open].round())
        self._goals.best(point)
        cheapest = program.relax(program.objectives[Rank.COST] / program.largest_cost)
        return point if cheapest is None else cheapest

    def _score(self, point: Array) -> Array:
        return np.append(self._goals.score(point), self._opening @ point)

    def _is_ideal(self, spare: bool = True) -> bool:
        return not better(*(self._goals.score(p, spare) for p in (self._ideal, self._point)))

    def _is_near(self, gap: float) -> bool:
        is_safe = not better(*(self._program.scores(p)[:1] for p in (self._ideal, self._point)))
        is_within = gap > 0 and is_safe and self._goals.gap(self._point, self._ideal) <= gap
        return is_within or self._is_ideal()

    def _opens_most(self) -> bool:
        volumes, count = self._volumes(self._point), len(self._model.periods)
        most = sum(_most_shifts(each, volumes[name], count) for name, each in self._valves.items())
        return bool(self._point[self._open].sum() > most - 0.5)

    def _volumes(self, point: Array) -> dict[str, float]:
        """The total through each valve."""
        values = self._program.values
        return {n: float(values(each.passed, point).sum()) for n, each in self._valves.items()}

    def _time_left(self) -> float:
        if self._is_ideal(spare=False):
            self._deadline = min(self._deadline, time.monotonic() + SPARE_WATER_S)
        return self._deadline - time.monotonic()


def _valve_orders(site: Site, name: str, edges: list[float], volumes: Array) -> list[FlowOrder]:
    """A valve that cannot throttle passes its full flow, and shuts when the volume has passed."""
    valve, orders = site.valves[name], []
    for begins, ends, volume in zip(edges, edges[1:], volumes.tolist(), strict=False):
        if volume < TRICKLE_M3:
            orders.append(FlowOrder(round(begins), 0.0))
        elif valve.throttles or not valve.max_flow:
            flow = float(volumes.max()) / (ends - begins)
            orders.append(FlowOrder(round(begins), round(flow, 10)))
        else:
            orders.append(FlowOrder(round(begins), valve.max_flow))
            orders.append(FlowOrder(round(min(begins + volume / valve.max_flow, ends)), 0.0))
    return [order for order in tidy(orders) if order.at_s < edges[-1]]


def _supply_times(
    problem: Problem, passed: dict[str, Array], schedule: Schedule
) -> dict[str, list[Span]]:
    site, edges, found = problem.site, problem.edges.astype(int).tolist(), {}
    for zone, before in Layout(site).valves_before().items():
        spans: list[Span] = []
        for name, link in site.links.items():
            inflow = passed[name] * ((link.end == zone) - (link.start == zone))
            # A pipe behind a valve runs for as long as that is open.
            valve = name if name in site.valves else next(iter(before), None)
            for t in np.flatnonzero(inflow > TRICKLE_M3):
                opened = openings(schedule, valve, problem.seconds) if valve else []
                within = clip_spans([span[:2] for span in opened], edges[t], edges[t + 1])
                spans += within or [(edges[t], edges[t + 1])]
        found[zone] = merge_spans(spans)
    return found


# The first guess


def _staggered(
    m: Formulation, valves: dict[str, ValveShifts], volumes: dict[str, float], multiple: int
) -> dict[str, _OpenShifts]:
    """The shifts in which each valve opens, given the volume that it should pass.

    Each opens at even intervals, as often as its minimum flow allows, rounded down to a `multiple`.
    Nodes are taken from upstream to downstream, and a valve opens only while its node is supplied.
    """
    site, leaving = m.site, defaultdict(list)
    for name in sorted(valves):
        leaving[site.valves[name].start].append(name)
    patterns: dict[str, _OpenShifts] = {}
    while leaving:
        feeds = {n: [name for name, link in site.links.items() if link.end == n] for n in leaving}
        unknown = {n: sum(f in valves and f not in patterns for f in feeds[n]) for n in leaving}
        node = min(unknown, key=unknown.__getitem__)
        fed = [patterns.get(feed, np.True_) for feed in feeds[node]] or [np.True_]
        supplied = np.logical_or.reduce(np.broadcast_arrays(np.zeros(len(m.periods), bool), *fed))
        supplied = supplied if supplied.any() else ~supplied
        shifts = int(supplied.sum())
        counts = dict.fromkeys(leaving.pop(node), 0)
        for name in counts:
            if volumes[name] > valves[name].least / 2:
                most = max(_most_shifts(valves[name], volumes[name], shifts), 1)
                counts[name] = most - most % multiple or most
        for name, pattern in _interleaved(counts, volumes, shifts).items():
            patterns[name] = supplied.copy()
            patterns[name][supplied] = pattern
            patterns[name] &= ~m.out_of_service(name)
    return patterns


def _most_shifts(valve: ValveShifts, volume: float, shifts: int) -> int:
    return min(int(volume / valve.least + 1e-6), shifts) if valve.least else shifts


def _interleaved(
    counts: dict[str, int], volumes: dict[str, float], shifts: int
) -> dict[str, _OpenShifts]:
    """Open each valve of a node `counts` times, so that together they draw at a steady rate.

    Each shift opens the most overdue valves, as far as a steady supply has brought water for them.
    """
    patterns = {name: np.zeros(shifts, dtype=bool) for name in counts}
    left, spare = dict(counts), 0.0
    for t in range(shifts):
        spare += sum(volumes[name] for name in counts if counts[name]) / shifts
        waiting = [name for name in counts if left[name]]
        due = {n: (left[n] < shifts - t, (counts[n] - left[n] + 0.5) / counts[n]) for n in waiting}
        for name in sorted(waiting, key=lambda n: (due[n], -volumes[n])):
            per_shift = volumes[name] / counts[name]
            is_due = counts[name] - left[name] < counts[name] * (t + 1) / shifts
            if left[name] >= shifts - t or (is_due and per_shift <= spare * (1 + 1e-9)):
                patterns[name][t], spare = True, spare - per_shift
                left[name] -= 1
    return patterns

"""The best rota: bounded by one whose valves may change their rates, guessed, and then branched."""

import time
from dataclasses import dataclass, replace

import numpy as np

from dispatch.inputs.units import DAY
from dispatch.model.families import STUDY, households, shifts
from dispatch.model.formulation import Formulation, Rank
from dispatch.model.orders import flow_orders, switches
from dispatch.model.program import NO_HEURISTICS, Program
from dispatch.model.ranking import better, must_exist
from dispatch.model.stated import stated_network
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, tidy, with_ends
from dispatch.series import Array
from dispatch.site.scarcity import Rota
from dispatch.site.schema import Site
from dispatch.studies.rota.goals import Ranking, ranked
from dispatch.studies.rota.turns import most_shifts, staggered
from dispatch.trace import Meter

GAP, TIME_LIMIT_S = 0.01, 25.0
# With so few valves times shifts, it is worth a moment to look for the very best rota.
SMALL, EXACT_S = 300, 0.5
TRICKLE_M3 = 1e-4


@dataclass(frozen=True)
class Shifts:
    """A rota. Volumes are in m³, with one for each shift."""

    problem: Problem
    passed: dict[str, Array]  # by link
    used: dict[str, Array]  # by zone
    wanted: dict[str, Array]
    stored: dict[str, Array]  # by tank, or by zone for its households, as each shift ends
    schedule: Schedule
    broken: list[str]
    gap: float

    def openings(self, valve: str) -> list[tuple[int, int, float]]:
        """From when until when it is open, in seconds, and at what flow."""
        orders = with_ends(self.schedule.flows[valve], self.problem.seconds)
        return [(order.at_s, end, order.flow_m3s) for order, end in orders if order.flow_m3s]


def in_shifts(problem: Problem, rota: Rota) -> Problem:
    edges = np.linspace(0, rota.days * DAY, rota.days * rota.shifts + 1).round()
    return replace(problem, seconds=rota.days * DAY, periods=tuple(edges.tolist()))


def best_rota(
    problem: Problem, time_limit: float = TIME_LIMIT_S, gap: float = GAP, *, repeats: bool = False
) -> Shifts:
    """`problem` is one in shifts. A rota that `repeats` leaves the tanks at their targets."""
    search = _Search(problem, repeats, time.monotonic() + time_limit)
    search.guess(gap)
    search.branch(gap)
    return search.result()


class _Search:
    def __init__(self, problem: Problem, repeats: bool, deadline: float) -> None:
        m = self._model = Formulation(problem, stated_network(problem))
        for add in (households.add, *STUDY):
            add(m)
        self._valves, self._deadline = shifts.add(m), deadline
        goals = ranked(m, keep_storage=repeats)
        usual = float(np.mean(list(m.demand.values()))) if m.demand else 0.0
        program = self._program = Program(m, unit=max(usual, 2.0))
        self._open = program.columns(on for each in self._valves.values() for on in each.is_open)
        self._ranking = Ranking(program, goals)
        self._relaxed = must_exist(self._ranking.best())
        self._best: Array | None = None

    def guess(self, gap: float) -> None:
        m, ideal = self._model, self._relaxed
        patterns = staggered(m, self._valves, self._volumes(ideal))
        pattern = np.array([patterns[name] for name in self._valves]).ravel()
        self._offer(pattern, None if len(self._open) <= SMALL else (1 - gap / 2) * ideal)
        if self._best is None:  # with every valve shut, no hard limit can be broken
            self._offer(np.zeros(len(self._open)))

    def branch(self, gap: float) -> None:
        ranking, ideal = self._ranking, self._relaxed
        if len(self._open) <= SMALL and not (self._is_ideal() and self._opens_most()):
            self._program.free(self._open)
            ranking.best()
            self._open_more(self._point if self._is_ideal() else None, EXACT_S)
            if not self._is_ideal():
                self._program.free(self._open)
                ranking.best()
                self._open_more(None, self._left() / 3, mip_max_improving_sols=1)
        gap = 0.0 if len(self._open) <= SMALL else gap
        is_safe = not better(*(self._program.scores(p)[:1] for p in (ideal, self._point)))
        if self._is_ideal() or (gap and is_safe and ranking.gap(self._point, ideal) <= gap):
            return
        self._goal_by_goal(gap)

    def result(self) -> Shifts:
        m, program, site = self._model, self._program, self._model.site
        point = self._cheapest()

        def passed(meter: Meter) -> Array:
            return program.values((m.passed(meter, t) for t in m.periods), point).round(6) + 0.0

        links = {name: passed(site.meter(name)) for name in site.links}
        flows = flow_orders(m, program, point)
        flows |= {name: _orders(site, name, m.edges, links[name]) for name in site.valves}
        amounts = program.values((amount for _, _, amount in m.slack), point)
        broken = (
            each for (each, _, _), amount in zip(m.slack, amounts, strict=True) if amount > 1e-3
        )
        return Shifts(
            problem=m.problem,
            passed=links,
            used={name: passed(Meter("zone", name)) for name in site.zones},
            wanted={name: np.array(volumes) for name, volumes in m.demand.items()},
            stored={n: program.values(v[1:], point).round(6) + 0.0 for n, v in m.volume.items()},
            schedule=Schedule(switches(m, program, point), flows),
            broken=list(dict.fromkeys(f"{each.limit} of {each.asset}" for each in broken)),
            gap=round(self._ranking.gap(point, self._relaxed), 7),
        )

    @property
    def _point(self) -> Array:
        assert self._best is not None
        return self._best

    def _goal_by_goal(self, gap: float) -> None:
        program, ranking, point = self._program, self._ranking, self._point
        program.free(self._open)
        ranking.release()
        for goal in ranking.goals:
            weights = ranking.objective(goal)
            if better(np.array([weights @ self._relaxed]), np.array([weights @ point])):
                found, _ = program.branch_on(
                    self._open, weights, point, self._left() / 3, mip_rel_gap=gap / 2
                )
                point = point if found is None else found
            ranking.hold(goal, point - 1e-7 * np.abs(point) * (not isinstance(goal, Rank)))
        self._open_more(point, EXACT_S)
        self._offer(point[self._open].round())

    def _open_more(self, start: Array | None, seconds: float, **options: float) -> None:
        """The most open shifts, with the other goals as they are held."""
        found, _ = self._program.branch_on(
            self._open, self._opening(), start, seconds, **NO_HEURISTICS, **options
        )
        if found is not None:
            self._offer(found[self._open].round())

    def _offer(self, pattern: Array, enough: Array | None = None) -> None:
        """Set the rates for a pattern of shifts, and keep the rota if it is the best so far."""
        self._program.fix(self._open, pattern)
        self._program.start_cold()
        point = self._ranking.best(enough)
        if point is not None and (
            self._best is None or better(self._score(point), self._score(self._best))
        ):
            self._best = point

    def _cheapest(self) -> Array:
        program, point = self._program, self._point
        if not program.objectives[Rank.COST].any():
            return point
        program.fix(self._open, point[self._open].round())
        self._ranking.best(point)
        cheapest = program.relax(program.objectives[Rank.COST] / program.largest_cost)
        return point if cheapest is None else cheapest

    def _score(self, point: Array) -> Array:
        return np.append(self._ranking.score(point), self._opening() @ point)

    def _is_ideal(self) -> bool:
        return not better(self._ranking.score(self._relaxed), self._ranking.score(self._point))

    def _opens_most(self) -> bool:
        volumes, count = self._volumes(self._point), len(self._model.periods)
        most = sum(most_shifts(each, volumes[name], count) for name, each in self._valves.items())
        return bool(self._point[self._open].sum() > most - 0.5)

    def _opening(self) -> Array:
        weights = np.zeros(len(self._program.low))
        weights[self._open] = -1.0
        return weights

    def _volumes(self, point: Array) -> dict[str, float]:
        values = self._program.values
        return {
            name: float(values(each.passed, point).sum()) for name, each in self._valves.items()
        }

    def _left(self) -> float:
        return self._deadline - time.monotonic()


def _orders(site: Site, name: str, edges: list[float], volumes: Array) -> list[FlowOrder]:
    """A valve that cannot throttle is open for shift × ideal rate / real rate."""
    valve, orders = site.valves[name], []
    for begins, ends, volume in zip(edges, edges[1:], volumes.tolist(), strict=False):
        if volume < TRICKLE_M3:
            orders.append(FlowOrder(round(begins), 0.0))
        elif valve.throttles or not valve.max_flow:
            orders.append(
                FlowOrder(round(begins), round(float(volumes.max()) / (ends - begins), 10))
            )
        else:
            orders.append(FlowOrder(round(begins), valve.max_flow))
            orders.append(FlowOrder(round(min(begins + volume / valve.max_flow, ends)), 0.0))
    return [order for order in tidy(orders) if order.at_s < edges[-1]]

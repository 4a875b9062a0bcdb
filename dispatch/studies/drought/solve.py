"""One plan of months, for one future or several: safety, rationing, storage, and then cost."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from dispatch.evaluation.bill import water_prices
from dispatch.model.families import STUDY, energy, hedging, rationing
from dispatch.model.families.demand import serve
from dispatch.model.formulation import Formulation, Rank, Term, total
from dispatch.model.program import NO_HEURISTICS, Program
from dispatch.model.ranking import MAGNIFY, hold_at, must_exist
from dispatch.model.squares import Squares
from dispatch.model.stated import stated_network
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.studies.drought.course import Course, Series
from dispatch.studies.drought.months import MONTH_S, monthly_problem, total_demand

GAP = 1e-3
TIME_LIMIT_S = 20.0
# The width of the pieces of the squares while bands are chosen.
BRANCH_WIDTH = 0.012
# The trees are short, so cuts and strong branching cost more than they save.
OPTIONS = NO_HEURISTICS | {
    "mip_rel_gap": GAP,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
    "mip_allow_cut_separation_at_nodes": False,
}


class Future(NamedTuple):
    name: str
    probability: float
    inflows: Series  # in m³/s


class LongPlan:
    """The futures share their first `shared` months. `site` is one by the month.

    Each month keeps to the band in which it ends, or the first to that in which it begins, or both.
    """

    def __init__(
        self,
        site: Site,
        first: int,
        levels: dict[str, float],
        futures: list[Future],
        shared: int = 0,
        bands: Literal["end", "start", "both"] = "end",
    ) -> None:
        problems = [monthly_problem(site, first, levels, future.inflows) for future in futures]
        whole = Formulation(problems[0], stated_network(problems[0]))
        self._first, self._models, self._gap = first, list[Formulation](), 0.0
        cuts, lacks, steps = [], [], []
        for future, problem in zip(futures, problems, strict=True):
            m = whole.scenario(future.name, problem, future.probability)
            cuts += rationing.add_cuts(m)
            for add in (*STUDY, rationing.hold_tanks):
                add(m)
            lacks += rationing.add_lacks(m)
            if bands != "end":
                hedging.add_as_found(m)
            if bands != "start":
                steps += hedging.add(m)
            self._models.append(m)
        for m in self._models[1:]:
            _non_anticipative(self._models[0], m, shared)
        program = self._program = Program(whole, unit=_volume_unit(site))
        self._cuts, self._lacks = Squares(program, cuts), Squares(program, lacks)
        self._reached = program.columns(step.reached for step in steps)
        self._above = program.matrix(step.filled - step.limit for step in steps)

    def solve(self, time_limit: float = TIME_LIMIT_S) -> list[Course]:
        """A course for each future."""
        program = self._program
        program.hold(Rank.SAFETY, 0.0)
        point = self._cuts.minimise(finest=BRANCH_WIDTH)
        if point is None:
            program.hold(Rank.SAFETY, np.inf)
            point = self._optimise_and_hold(Rank.SAFETY, None)
            point = must_exist(self._cuts.minimise(point, finest=BRANCH_WIDTH))
        point = self._in_bands(point, time_limit)
        self._cuts.hold(point)
        self._fix_bands(point)
        point = self._optimise_and_hold(Rank.EQUIPMENT, point)
        point = must_exist(self._lacks.minimise(point))
        self._lacks.hold(point)
        point = self._optimise_and_hold(Rank.COST, self._optimise_and_hold(Rank.STORAGE, point))
        return [self._course(m, point) for m in self._models]

    def _in_bands(self, relaxed: Array, time_limit: float) -> Array:
        """Try the bands in which the relaxation leaves the reservoirs, and branch if that costs."""
        program, cuts = self._program, self._cuts
        self._fix_bands(relaxed)
        point = cuts.minimise(relaxed, finest=BRANCH_WIDTH)
        if point is relaxed or cuts.at(must_exist(point)) > (1 + GAP) * cuts.at(relaxed) + 1e-9:
            program.free(self._reached)
            weights = cuts.pieces(relaxed[cuts.shares], BRANCH_WIDTH)
            whole, bound = program.branch_on(self._reached, weights, None, time_limit, **OPTIONS)
            point = must_exist(point) if whole is None else whole
            found = cuts.at(point) if whole is None else float(weights @ whole)
            self._gap = max(1 - max(bound, cuts.at(relaxed)) / found, 0.0) if found > 0 else 0.0
            self._fix_bands(point)
        return must_exist(cuts.minimise(point))

    def _fix_bands(self, point: Array) -> None:
        """As high as the storage reaches, so that they cap no more than they must."""
        is_reached = (point[self._reached] > 1 - 1e-5) | (self._above.at(point) >= 0)
        self._program.fix(self._reached, is_reached)

    def _optimise_and_hold(self, rank: Rank, point: Array | None) -> Array:
        weights = self._program.objectives[rank]
        if weights.any() or point is None:
            best = self._program.relax(MAGNIFY * weights / (np.abs(weights).max() or 1.0))
            point = must_exist(point if best is None else best)
            if rank != Rank.COST:
                hold_at(self._program, rank, point)
        return point

    def _course(self, m: Formulation, point: Array) -> Course:
        site, problem = m.site, m.problem

        def values(terms: Iterable[Term]) -> Array:
            return self._program.values(terms, point).round(3) + 0.0

        broken: Series = defaultdict(lambda: np.zeros(len(m.periods)))
        amounts = values(amount for _, _, amount in m.slack)
        for (elastic, at_s, _), amount in zip(m.slack, amounts, strict=True):
            if elastic.limit not in ("dry", "reserve") and amount > 1e-6 * _volume_unit(site):
                month = int(at_s // MONTH_S) - (elastic.limit == "tank_walls")
                broken[f"{elastic.limit} of {elastic.asset}"][month] += amount
        wanted = {name: np.array(volumes) for name, volumes in m.demand.items()}
        return Course(
            first=self._first,
            wanted=wanted,
            served={n: np.clip(wanted[n] - values(m.short[n]), 0, wanted[n]) for n in wanted},
            inflow={n: problem.forecast.inflows[n].values * MONTH_S for n in site.reservoirs},
            drawn={n: values(m.drawn(n, t) for t in m.periods) for n in site.reservoirs},
            released={name: values(volumes) for name, volumes in m.released.items()},
            stored={
                name: np.maximum(values(m.volume[name][1:]) - tank.volume_at(tank.min_level), 0)
                for name, tank in site.tanks.items()
            },
            carried={n: values(m.passed(site.meter(n), t) for t in m.periods) for n in site.links},
            broken=dict(broken),
            costs=values(_costs(m)),
            gaps=np.full(len(m.periods), self._gap),
        )


def can_serve(site: Site, first: int, levels: dict[str, float], inflows: Series) -> bool:
    """Whether every zone can have all that it wants, within the hedging rules."""
    problem = monthly_problem(site, first, levels, inflows)
    m = Formulation(problem, stated_network(problem))
    for zone in site.zones:
        serve(m, zone, [0.0] * len(m.periods))
    for add in (*STUDY, rationing.hold_tanks):
        add(m)
    reached = [step.reached for step in hedging.add(m)]
    program = Program(m, unit=_volume_unit(site))
    program.hold(Rank.SAFETY, 0.0)
    anything = np.zeros(len(program.low))
    if program.relax(anything) is None:
        return False
    return program.branch_on(program.columns(reached), anything, None, TIME_LIMIT_S)[0] is not None


def _non_anticipative(one: Formulation, other: Formulation, months: int) -> None:
    """Until their inflows part, nobody can tell two futures from each other."""
    for t in one.periods[:months]:
        for name in one.site.links:
            meter = one.site.meter(name)
            other.require("same_flow", (name, t), other.passed(meter, t) == one.passed(meter, t))
        for name, released in one.released.items():
            other.require("same_release", (name, t), other.released[name][t] == released[t])


def _costs(m: Formulation) -> list[Term]:
    paid: list[list[Term]] = [[] for _ in m.periods]
    for meter, price in water_prices(m.problem).items():
        ways = [volumes for (link, _), volumes in m.carried.items() if link == meter.name]
        for t in m.periods:
            paid[t].append(price * (total(way[t] for way in ways) if ways else m.passed(meter, t)))
    for pump, joules in m.energy.items() if m.site.tariffs else ():
        for t, price in enumerate(energy.prices(m, pump)):
            paid[t].append(price * total(joules[t]))
    return [total(terms) for terms in paid]


def _volume_unit(site: Site) -> float:
    """A zone's usual month, in which the solver counts volumes."""
    return max(total_demand(site) * MONTH_S / max(len(site.zones), 1), 2.0)

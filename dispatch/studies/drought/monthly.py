"""One drought plan, with months as its periods, for one inflow scenario or several.

With several it is a two-stage stochastic program. Its objectives, in lexicographic order, are
safety, the deficit, equipment limits, storage targets, reserves and cost.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np

from dispatch.evaluation.limits import Rank
from dispatch.forecast import Forecast
from dispatch.model import costs, scarcity
from dispatch.model.build import define_study_families
from dispatch.model.formulation import Formulation
from dispatch.model.network import mass_balance_network
from dispatch.model.water import serve
from dispatch.problem import Problem
from dispatch.series import Array, Steps
from dispatch.site.operation import FlowLimit, Pattern, Tariff
from dispatch.site.scarcity import Alternative, Drought
from dispatch.site.schema import Site
from dispatch.solver.highs import NO_HEURISTICS
from dispatch.solver.lexicographic import RANK_SCALE, RankedProgram, must_exist
from dispatch.solver.program import Matrix
from dispatch.solver.squares import SumOfSquares
from dispatch.state import State
from dispatch.trace import Meter
from dispatch.units import DAY

MONTH_S = round(30.4375 * DAY)
# The gap and the time limit for choosing the bands of the hedging rules.
BAND_GAP, BAND_TIME_LIMIT_S = 1e-3, 20.0
# The width of the linear pieces of the deficit while the bands are chosen.
_BRANCH_WIDTH = 0.012
# The search trees are small, so cuts and strong branching take more time than they save.
_BRANCH_OPTIONS = NO_HEURISTICS | {
    "mip_rel_gap": BAND_GAP,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
    "mip_allow_cut_separation_at_nodes": False,
}
_A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)

# A smaller cut, as a share of demand, does not count as rationing.
MIN_CUT = 1e-4

Monthly = dict[str, Array]  # by asset, a value for each month


class InflowScenario(NamedTuple):
    name: str
    probability: float
    inflows: Monthly  # in m³/s


@dataclass(frozen=True)
class Trajectory:
    """How a drought goes. Each series has a volume in m³ for each month."""

    first: int  # the number of the first month: 12 · year + month − 1
    wanted: Monthly  # by zone
    served: Monthly
    inflow: Monthly  # by reservoir
    drawn: Monthly
    released: Monthly
    stored: Monthly  # by tank, above its lowest level, at the end of the month
    carried: Monthly  # by link
    broken: Monthly  # by limit and asset, in words
    costs: Array
    gaps: Array  # of the choice of bands, in the solve that each month comes from

    @property
    def months(self) -> range:
        return range(self.first, self.first + len(self.costs))

    def cuts(self, zone: str) -> Array:
        """The share of a zone's demand that is not served."""
        wanted = self.wanted[zone]
        return np.asarray((wanted - self.served[zone]) / np.where(wanted > 0, wanted, 1.0))

    def deficit(self, site: Site, zones: list[str] | None = None) -> float:
        """Σ weight · demand · cut², exactly and not by linear pieces."""
        return sum(
            site.weight_in(name, month) * float(part)
            for name in zones or site.zones
            for month, part in enumerate((self.wanted[name] * self.cuts(name) ** 2), self.first)
        )

    def levels(self, site: Site, month: int) -> dict[str, float]:
        """Each tank's level at the end of a month, counted from 0."""
        return {
            name: float(tank.level_at(self.stored[name][month] + tank.volume_at(tank.min_level)))
            for name, tank in site.tanks.items()
        }


# The site


def rules(site: Site) -> Drought:
    assert site.drought
    return site.drought


def by_the_month(site: Site) -> Site:
    """The site for a monthly plan. Patterns and tariffs become means, and daily limits flows.

    Outages, ramps and a plant's stops are too brief to count.
    """
    sources = {}
    for name, source in site.sources.items():
        most = _tighter(min, source.max_flow, source.daily_yield)
        sources[name] = source.model_copy(update={"max_flow": most, "daily_yield": None})
    limits = {
        name: FlowLimit.model_construct(
            flows=each.flows,
            min_flow=_tighter(max, each.min_flow, each.min_daily),
            max_flow=_tighter(min, each.max_flow, each.max_daily),
        )
        for name, each in site.limits.items()
    }
    zones = {
        name: each.model_copy(update={"demand": _mean_demand(site, name), "pattern": None})
        for name, each in site.zones.items()
    }
    plants = {
        name: each.model_copy(update={"ramp": None} | ({"min_flow": 0.0} if each.may_stop else {}))
        for name, each in site.plants.items()
    }
    tariffs = {name: Tariff.model_construct(price=_mean_price(site, name)) for name in site.tariffs}
    priced = {each.price_pattern for each in (site.sources | site.plants).values()}
    patterns = {
        name: Pattern.model_construct(values=[fmean(each.values)], step=MONTH_S)
        for name, each in site.patterns.items()
        if name in priced
    }
    parts = {
        "patterns": patterns,
        "sources": sources,
        "limits": limits,
        "zones": zones,
        "plants": plants,
    }
    site = site.model_copy(update=parts | {"tariffs": tariffs, "outages": []})
    return site.with_planning(free_start=False, full_tanks=True)


def total_demand(site: Site) -> float:
    """The mean demand of all zones together, in m³/s."""
    return sum(_mean_demand(site, name) for name in site.zones)


def with_demand(site: Site, flow: float) -> Site:
    """The site with its zones' demands scaled to a total."""
    factor = flow / total_demand(site)
    zones = {n: z.model_copy(update={"demand": factor * z.demand}) for n, z in site.zones.items()}
    return site.model_copy(update={"zones": zones})


def with_storage(site: Site, shares: dict[str, float]) -> Site:
    """The site with reservoirs that start at these shares of their capacity."""
    tanks = dict(site.tanks)
    for name, share in shares.items():
        tank = tanks[name]
        level = tank.level_at(tank.volume_at(tank.min_level) + share * tank.capacity)
        tanks[name] = tank.model_copy(update={"level": float(level)})
    return site.model_copy(update={"tanks": tanks})


def with_links(site: Site, alternative: Alternative) -> Site:
    """The site with the links that an alternative adds and removes."""
    gone = set(alternative.without)
    links = {
        section: {name: link for name, link in getattr(site, section).items() if name not in gone}
        for section in ("pipes", "pumps", "valves")
    }
    links["pipes"] |= alternative.pipes
    return site.model_copy(update=links)


def _mean_demand(site: Site, name: str) -> float:
    zone = site.zones[name]
    return zone.demand * (fmean(site.patterns[zone.pattern].values) if zone.pattern else 1.0)


def _mean_price(site: Site, tariff: str) -> float:
    week = _A_MONDAY.timestamp() + np.array([0.0, 7 * DAY])
    return float(Forecast().price(site, tariff, _A_MONDAY, 7 * DAY).means(week)[0])


def _tighter(of: Callable[..., float], flow: float | None, daily: float | None) -> float | None:
    flows = [each for each in (flow, daily and daily / DAY) if each is not None]
    return of(flows) if flows else None


# The model


class MonthlyModel:
    """The plan of a site from `by_the_month`, from the month `first` and the tank `levels`.

    The scenarios have the same decisions in their first `shared` months. `bands` says which storage
    sets the hedging rule: that at the "end" of each month, at the "start" of the first, or "both".
    """

    def __init__(
        self,
        site: Site,
        first: int,
        levels: dict[str, float],
        scenarios: list[InflowScenario],
        shared: int = 0,
        bands: Literal["end", "start", "both"] = "end",
    ) -> None:
        dry = {name: np.zeros(len(flows)) for name, flows in scenarios[0].inflows.items()}
        problem = _problem(site, first, levels, dry)
        whole = Formulation(problem, mass_balance_network(problem))
        self._site, self._has_initial_rule, parts = site, bands != "end", []
        deficit, below_target, thresholds, given = [], [], [], []
        for scenario in scenarios:
            m = whole.scenario(scenario.name, problem, scenario.probability)
            deficit += scarcity.define_rationing(m)
            given += scarcity.define_open_inflows(m)
            define_study_families(m)
            scarcity.define_constant_tanks(m)
            below_target += scarcity.define_storage_targets(m)
            given += [m.volume[name][0] for name in site.tanks]
            if bands != "end":
                given += scarcity.define_initial_hedging(m)
            if bands != "start":
                thresholds += scarcity.define_hedging(m)
            parts.append(m)
        for m in parts[1:]:
            scarcity.define_non_anticipativity(parts[0], m, shared)
        whole.define_objectives()
        program = self._program = RankedProgram(whole, unit=_volume_unit(site))
        self._deficit = SumOfSquares(program, deficit)
        self._below_target = SumOfSquares(program, below_target)
        self._reached = program.columns(each.reached for each in thresholds)
        self._above_limit = program.matrix(each.filled - each.limit for each in thresholds)
        self._given, self._readouts = program.columns(given), [_Readout(m, program) for m in parts]
        self.restart(first, levels, scenarios)

    def restart(
        self, first: int, levels: dict[str, float], scenarios: list[InflowScenario]
    ) -> None:
        """Pose it for other levels and inflows, from the same month of any year.

        That takes far less time than a new model, and gives the same answer.
        """
        site, program, values = self._site, self._program, []
        self._first, self._scenarios, self._gap = first, scenarios, 0.0
        for scenario in scenarios:
            volumes = MONTH_S * np.concatenate([scenario.inflows[n] for n in site.reservoirs])
            values += np.column_stack([volumes, -volumes]).clip(min=0).ravel().tolist()
            values += [float(tank.volume_at(levels[name])) for name, tank in site.tanks.items()]
            for name, reservoir in site.reservoirs.items() if self._has_initial_rule else ():
                values.append(reservoir.allowed(site.tanks[name].filled(levels[name]), first))
        program.release()
        program.free(np.arange(program.width, dtype=np.int32))
        program.fix_values(self._given, values)
        program.start_cold()

    def solve(self, time_limit: float = BAND_TIME_LIMIT_S) -> list[Trajectory]:
        """The optimal trajectory in each scenario."""
        program = self._program
        program.hold(Rank.SAFETY, 0.0)
        point = self._deficit.minimise(finest=_BRANCH_WIDTH)
        if point is None:
            program.hold(Rank.SAFETY, np.inf)
            point = self._optimise_and_hold(Rank.SAFETY, None)
            point = must_exist(self._deficit.minimise(point, finest=_BRANCH_WIDTH))
        point = self._choose_bands(point, time_limit)
        self._deficit.hold(point)
        self._fix_bands(point)
        point = self._optimise_and_hold(Rank.EQUIPMENT, point)
        point = must_exist(self._below_target.minimise(point))
        self._below_target.hold(point)
        point = self._optimise_and_hold(Rank.COST, self._optimise_and_hold(Rank.STORAGE, point))
        pairs = zip(self._readouts, self._scenarios, strict=True)
        return [each.trajectory(point, self._first, s.inflows, self._gap) for each, s in pairs]

    def _choose_bands(self, relaxed: Array, time_limit: float) -> Array:
        """Try the bands of the relaxation's storage. Branch if they raise the deficit."""
        program, deficit = self._program, self._deficit
        self._fix_bands(relaxed)
        point, least = must_exist(deficit.minimise(relaxed, _BRANCH_WIDTH)), deficit.at(relaxed)
        if point is relaxed or deficit.at(point) > (1 + BAND_GAP) * least + 1e-9:
            program.free(self._reached)
            weights = deficit.linearised(relaxed[deficit.shares], _BRANCH_WIDTH)
            best, bound = program.branch(
                self._reached, weights, None, time_limit, **_BRANCH_OPTIONS
            )
            found = deficit.at(point)
            if best is not None:
                point, found, least = best, float(weights @ best), max(bound, least)
            self._gap = max(1 - least / found, 0.0) if found > 0 else 0.0
            self._fix_bands(point)
        return must_exist(deficit.minimise(point))

    def _fix_bands(self, point: Array) -> None:
        """Take the highest band that the storage reaches, since that limits the supply least."""
        is_reached = (point[self._reached] > 1 - 1e-5) | (self._above_limit.at(point) >= 0)
        self._program.fix(self._reached, is_reached)

    def _optimise_and_hold(self, rank: Rank, point: Array | None) -> Array:
        weights = self._program.objectives[rank]
        if weights.any() or point is None:
            best = self._program.relax(RANK_SCALE * weights / (np.abs(weights).max() or 1.0))
            point = must_exist(point if best is None else best)
            if rank != Rank.COST:
                self._program.hold_at(rank, point)
        return point


class _Readout:
    """The series of one scenario, compiled once so that each solution is quick to read."""

    def __init__(self, m: Formulation, program: RankedProgram) -> None:
        site, self._site = m.site, m.site

        def passed(meter: Meter) -> Matrix:
            return program.matrix(m.passed(meter, t) for t in m.periods)

        self._wanted = {name: np.array(volumes) for name, volumes in m.demand.items()}
        self._short = {name: program.matrix(m.shortfall[name]) for name in m.demand}
        self._drawn = {name: passed(Meter("tank", name)) for name in site.reservoirs}
        self._released = {name: program.matrix(each) for name, each in m.released.items()}
        self._volumes = {name: program.matrix(m.volume[name][1:]) for name in site.tanks}
        self._carried = {name: passed(site.meter(name)) for name in site.links}
        self._slack = [each for each in m.slack if each[0].limit not in ("dry", "reserve")]
        self._amounts = program.matrix(amount for _, _, amount in self._slack)
        paid = costs.water_costs(m)
        if site.tariffs:  # without one, energy is counted in kWh and not in money
            paid = [a + b for a, b in zip(paid, costs.energy_costs(m), strict=True)]
        self._costs = program.matrix(paid)

    def trajectory(self, point: Array, first: int, inflows: Monthly, gap: float) -> Trajectory:
        site, wanted = self._site, self._wanted

        def values(series: Matrix) -> Array:
            return series.at(point).round(3) + 0.0

        paid, least = values(self._costs), 1e-6 * _volume_unit(site)
        broken: Monthly = defaultdict(lambda: np.zeros(len(paid)))
        for (soft, at_s, _), amount in zip(self._slack, values(self._amounts), strict=True):
            if amount > least:
                month = int(at_s // MONTH_S) - (soft.limit == "tank_walls")  # at the month's end
                broken[f"{soft.limit} of {soft.asset}"][month] += amount
        return Trajectory(
            first=first,
            wanted=wanted,
            served={n: np.clip(wanted[n] - values(self._short[n]), 0, wanted[n]) for n in wanted},
            inflow={name: inflows[name] * MONTH_S for name in site.reservoirs},
            drawn={name: values(each) for name, each in self._drawn.items()},
            released={name: values(each) for name, each in self._released.items()},
            stored={
                name: np.maximum(values(self._volumes[name]) - tank.volume_at(tank.min_level), 0)
                for name, tank in site.tanks.items()
            },
            carried={name: values(each) for name, each in self._carried.items()},
            broken=dict(broken),
            costs=paid,
            gaps=np.full(len(paid), gap),
        )


def can_serve(site: Site, first: int, levels: dict[str, float], inflows: Monthly) -> bool:
    """Whether every zone can have its whole demand, within the hedging rules."""
    problem = _problem(site, first, levels, inflows)
    m = Formulation(problem, mass_balance_network(problem))
    for zone in site.zones:
        serve(m, zone, [0.0] * len(m.periods))
    define_study_families(m)
    scarcity.define_constant_tanks(m)
    thresholds = scarcity.define_hedging(m)
    m.define_objectives()
    program = RankedProgram(m, unit=_volume_unit(site))
    program.hold(Rank.SAFETY, 0.0)
    no_objective = np.zeros(program.width)
    if program.relax(no_objective) is None:
        return False
    reached = program.columns(each.reached for each in thresholds)
    return program.branch(reached, no_objective, None, BAND_TIME_LIMIT_S)[0] is not None


def _problem(site: Site, first: int, levels: dict[str, float], inflows: Monthly) -> Problem:
    """`inflows` have a flow for each month, from the month `first` on."""
    count = len(next(iter(inflows.values())))
    # All months have the same length here, so only the middle of each is in its calendar month.
    middle = datetime(2001, first % 12 + 1, 16, tzinfo=UTC)
    start, edges = middle - timedelta(seconds=MONTH_S / 2), MONTH_S * np.arange(count + 1.0)
    times = start.timestamp() + edges[:-1]
    demands = {z: [site.demand_in(z, first + k) for k in range(count)] for z in site.zones}
    forecast = Forecast(
        demands={name: Steps(times, np.array(flows)) for name, flows in demands.items()},
        inflows={name: Steps(times, flows) for name, flows in inflows.items()},
    )
    state = State(start, levels)
    return Problem(site, state, forecast, count * MONTH_S, periods=tuple(edges.tolist()))


def _volume_unit(site: Site) -> float:
    """The solver counts volumes in the mean monthly demand of a zone."""
    return max(total_demand(site) * MONTH_S / max(len(site.zones), 1), 2.0)

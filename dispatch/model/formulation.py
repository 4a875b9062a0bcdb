"""The Pyomo model while it is built: its sets, variables, constraints and ranked objectives.

A constraint family is a function that takes a `Formulation`. It names each index by a keyword:

    volume = m.variable("volume", tank="tower", edge=3)

This makes `m.pyomo.volume["tower", 3]`, a variable over the Pyomo sets TANKS × EDGES. A set gets
a member when a family first uses it, so a new family needs no declaration.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Binary, ConcreteModel, Constraint, Expression, Objective, Set, Var, quicksum
from pyomo.repn.standard_repn import generate_standard_repn

from dispatch.evaluation.limits import LIMITS, Rank
from dispatch.model.network import FlowEffect, Network
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array, Steps
from dispatch.site.schema import Wear
from dispatch.trace import Meter

Term: TypeAlias = Any  # a number, a Pyomo variable or a linear expression
Index: TypeAlias = dict[str, Any]  # a member of each set, by the singular name of the set
PeriodTerms: TypeAlias = list[list[Term]]  # for each period, the terms of a sum

total: Callable[[Iterable[Term]], Term] = quicksum

# The weight of a tie-break, as a share of the largest cost coefficient.
TIE_BREAK = 1e-5
# The soft constraints that a verified plan may miss.
PREFERENCES = ("margin", "default_min_run", "default_min_rest")
# The ranks of the soft constraints that only the model has. The others are in the registry, LIMITS.
_MODEL_ONLY_RANKS = {
    "tank_walls": Rank.SAFETY,
    "min_release": Rank.SAFETY,
    "dry": Rank.SAFETY,
    "refused": Rank.SAFETY,
    "shared_main": Rank.SAFETY,
    **dict.fromkeys(PREFERENCES, Rank.MARGIN),
}


class SoftConstraint(NamedTuple):
    """A limit of one asset that may be broken. Its rank minimises the violation ÷ `size`."""

    limit: str
    asset: str
    size: float
    unit: str = "m3"

    @property
    def rank(self) -> Rank:
        return LIMITS[self.limit].rank if self.limit in LIMITS else _MODEL_ONLY_RANKS[self.limit]


class Unit(NamedTuple):
    """One pump of a station, or a switched link, with its variables."""

    asset: str  # the name of the station in the modes
    place: int  # it runs when at least this many of the station's pumps run
    name: str  # its name in the site; each identical pump of an .inp file has its own
    number: int  # its place among the pumps that have that name
    on: list[Term]  # whether it runs, at each edge
    starts: list[Term]  # whether it starts, in each period
    share: list[Term]  # the share of each period for which it runs
    can_run: NDArray[np.bool_]  # in each period


class Formulation:
    """The Pyomo model of one problem. Water is in m³ a period, and energy is in joules.

    Period t lasts from edge t to edge t + 1.
    """

    def __init__(self, problem: Problem, network: Network) -> None:
        self.problem, self.site, self.network = problem, problem.site, network
        self.edges: list[float] = network.edges.tolist()
        self.seconds: list[float] = np.diff(network.edges).tolist()
        self.periods = range(len(self.seconds))

        self.pyomo = ConcreteModel("clearwell")
        self.variables: list[Term] = []  # in the order of the solver's columns
        self._components: dict[str, Any] = {}
        self._members: dict[str, set[object]] = {}  # a copy of each set, which is faster to search
        self._scenario: Index = {}
        self.probability = 1.0
        self._extend("period", self.periods)
        self._extend("edge", range(len(self.edges)))

        # The families that move water fill these. Those that limit or price it read them.
        self.inflow: dict[str, PeriodTerms] = defaultdict(self.no_terms)  # by node
        self.metered: dict[Meter, PeriodTerms] = defaultdict(self.no_terms)
        self.energy: dict[str, PeriodTerms] = defaultdict(self.no_terms)  # by pump
        self.carried: dict[tuple[str, str], list[Term]] = {}  # by link and the node it leaves
        self.volume: dict[str, list[Term]] = {}  # by tank, at each edge
        self.shares: dict[str, list[list[Term]]] = {}  # by group, mode and period
        self.settings: dict[str, dict[Setting, PeriodTerms]] = {}  # those shares, by asset
        self.units: list[Unit] = []
        self.shortfall: dict[str, list[Term]] = {}  # by zone
        self.released: dict[str, list[Term]] = {}  # downstream, by reservoir

        self._objective_terms: dict[Rank, list[Term]] = {rank: [] for rank in Rank}
        self.penalties: list[Term] = []  # minimised with the cost, but not part of the bill
        self.tie_breaks: list[Term] = []  # the same, with the very small weight TIE_BREAK
        self.slack: list[tuple[SoftConstraint, float, Term]] = []  # each with its time
        self.choices: list[tuple[Term, Term]] = []

    def scenario(self, name: str, problem: Problem, probability: float) -> "Formulation":
        """One scenario of a stochastic program. It adds to this Pyomo model and its objectives."""
        other = Formulation(problem, self.network)
        other.pyomo, other.variables = self.pyomo, self.variables
        other._components, other._members = self._components, self._members
        other._objective_terms = self._objective_terms
        other._scenario, other.probability = {"scenario": name}, probability
        return other

    # Variables and constraints

    def variable(
        self, name: str, low: float | None = 0.0, high: float | None = None, **index: Any
    ) -> Term:
        component, key = self._locate(name, index, Var)
        variable = component[key]
        if low is not None:
            variable.lower = low
        if high is not None:
            variable.upper = high
        self.variables.append(variable)
        return variable

    def binary(self, name: str, **index: Any) -> Term:
        variable = self.variable(name, 0.0, 1.0, **index)
        variable.domain = Binary
        return variable

    def choice(self, name: str, likely_if: Term, **index: Any) -> Term:
        """A binary that the rounding heuristic first sets to 1 where `likely_if` is positive."""
        variable = self.binary(name, **index)
        self.choices.append((variable, likely_if))
        return variable

    def require(self, name: str, relation: Term, **index: Any) -> Any:
        """Add a hard constraint, and return it."""
        if relation is True:  # it has no variables, and it holds
            return None
        component, key = self._locate(name, index, Constraint)
        return component.add(key, relation)

    def require_soft(
        self,
        soft: SoftConstraint,
        at_s: float,
        value: Term,
        low: float | None = None,
        high: float | None = None,
        name: str = "",
        **index: Any,
    ) -> None:
        """Add low ≤ value + under − over ≤ high, with the slack variables under, over ≥ 0.

        The constraint is indexed by the asset, the time `at_s` and `index`. It has the name of
        its limit, unless `name` is given.
        """
        if low is not None:
            value = value + self.add_slack(soft, at_s, name=name, **index, side="under")
        if high is not None:
            value = value - self.add_slack(soft, at_s, name=name, **index, side="over")
        if low is not None or high is not None:
            relation = (low, value, high)
            self.require(name or soft.limit, relation, asset=soft.asset, time=round(at_s), **index)

    def add_slack(
        self,
        soft: SoftConstraint,
        at_s: float,
        most: float | None = None,
        name: str = "",
        **index: Any,
    ) -> Term:
        """A variable for the violation of a soft constraint, which its rank minimises."""
        name = f"{name or soft.limit}_slack"
        amount = self.variable(name, high=most, asset=soft.asset, time=round(at_s), **index)
        self.slack.append((soft, at_s, amount))
        self.minimise(soft.rank, amount / (soft.size or 1.0))
        return amount

    # Objectives

    def minimise(self, rank: Rank, term: Term) -> None:
        """Add a term to the objective of a rank."""
        self._objective_terms[rank].append(self.probability * term if self._scenario else term)

    def define_objectives(self) -> None:
        """Make `pyomo.objective[rank]` for each rank, after the last family. The first is active.

        The objective of the cost rank is bill + penalties + ε · tie-breaks.
        """
        sums = {rank: total(terms) for rank, terms in self._objective_terms.items()}
        bill = self.pyomo.bill = Expression(expr=sums[Rank.COST])
        prices = generate_standard_repn(bill.expr, quadratic=False).linear_coefs
        epsilon = TIE_BREAK * (max(map(abs, prices), default=0.0) or 1.0)
        sums[Rank.COST] = bill + total(self.penalties) + epsilon * total(self.tie_breaks)
        by_name = {rank.name.lower(): terms for rank, terms in sums.items()}
        self.pyomo.objective = Objective(self._extend("rank", by_name), rule=by_name)
        self.activate(Rank.SAFETY)

    def objective(self, rank: Rank) -> Any:
        return self.pyomo.objective[rank.name.lower()]

    def activate(self, rank: Rank) -> None:
        """Make a rank the only active objective, as Pyomo's solvers and writers require."""
        self.pyomo.objective.deactivate()
        self.objective(rank).activate()

    # Flows and times

    @cached_property
    def wear(self) -> Callable[[str], Wear]:
        """A pump's wear limits, with the default run and off times where none are stated."""
        return self.site.with_default_wear().wear

    @cached_property
    def demand(self) -> dict[str, list[float]]:
        """The volume that each zone wants in each period."""
        problem, start = self.problem, self.problem.state.time
        return {
            zone: self.volumes_of(problem.forecast.demand(self.site, zone, start, problem.seconds))
            for zone in self.site.zones
        }

    def volumes_of(self, flow: Steps) -> list[float]:
        """The volume of a known flow in each period."""
        return list((self.problem.means(flow, self.network.edges) * self.seconds).tolist())

    def apply(self, effect: FlowEffect, amounts: list[Term]) -> None:
        """Add effect × amount to the inflows, metered flows and energy of each period."""
        sums: list[Any] = [self.inflow, self.metered, self.energy]
        effects: list[Any] = [effect.inflow, effect.flow, effect.power]
        for by_name, rates in zip(sums, effects, strict=True):
            for name, rate in rates.items():
                factors = (rate * self.seconds).tolist()
                for terms, factor, amount in zip(by_name[name], factors, amounts, strict=True):
                    if factor and amount is not None:
                        terms.append(factor * amount)

    def passed(self, meter: Meter, t: int) -> Term:
        """The volume through a meter in a period. A tank's meter counts what leaves it."""
        return total(self.metered[meter][t])

    def passed_between(self, meter: Meter, begins: float, ends: float) -> Term:
        """The volume through a meter between two times, in seconds from the start."""
        inside = (self.overlap(begins, ends) / self.seconds).tolist()
        terms = self.metered[meter]
        return total(part * term for t, part in enumerate(inside) if part for term in terms[t])

    def overlap(self, begins: float, ends: float) -> Array:
        """The seconds of each period that lie between two times."""
        return np.diff(np.clip(self.network.edges, round(begins), round(ends)))

    def periods_between(self, begins: float, ends: float) -> list[int]:
        """The periods that lie at least partly between two times."""
        return list(self.overlap(begins, ends).nonzero()[0].tolist())

    def out_of_service(self, asset: str) -> NDArray[np.bool_]:
        """Whether each period overlaps an outage of an asset."""
        out = np.zeros(len(self.periods), dtype=bool)
        for begins, ends, _ in self.problem.outages(asset):
            out |= self.overlap(begins, ends) > 0
        return out

    def month(self, t: int) -> int:
        """The month of the middle of a period. January is 0."""
        middle = self.problem.time_at((self.edges[t] + self.edges[t + 1]) / 2)
        return middle.astimezone(self.site.zone_info).month - 1

    def no_terms(self) -> PeriodTerms:
        return [[] for _ in self.periods]

    # Big-M values: volumes that no plan can exceed, for constraints that a binary turns off

    def most_water(self) -> float:
        """All the water that the site can use and store over the horizon."""
        site = self.site
        wanted = sum(abs(volume) for volumes in self.demand.values() for volume in volumes)
        wanted += sum(zone.storage for zone in site.zones.values())
        return wanted + sum(float(tank.volume_at(tank.max_level)) for tank in site.tanks.values())

    def most_passed(self, meter: Meter, begins: float, ends: float) -> float:
        """The most that can pass the meter of a source or a plant between two times."""
        linear = generate_standard_repn(self.passed_between(meter, begins, ends), quadratic=False)
        most, everything = float(linear.constant), self.most_water()
        for weight, variable in zip(linear.linear_coefs, linear.linear_vars, strict=True):
            furthest = variable.ub if weight > 0 else variable.lb
            most += abs(weight) * everything if furthest is None else weight * furthest
        if self.site.network:
            return most
        plant, source = self.site.plants.get(meter.name), self.site.sources.get(meter.name)
        rate = plant.capacity if plant else source.max_flow if source else None
        return min(most, everything, everything if rate is None else rate * (ends - begins))

    # Sets

    def _locate(self, name: str, index: Index, kind: Any) -> tuple[Any, tuple[object, ...]]:
        """The Pyomo component of a name, which is made on its first use, and an index's key."""
        index = self._scenario | index if self._scenario else index
        if name not in self._components:
            sets = [self._extend(noun, ()) for noun in index]
            self._components[name] = Var(*sets, dense=False) if kind is Var else Constraint(*sets)
            self.pyomo.add_component(name, self._components[name])
        for noun, member in index.items():
            if member not in self._members[noun]:
                self._extend(noun, [member])
        return self._components[name], tuple(index.values())

    def _extend(self, noun: str, members: Iterable[object]) -> Any:
        """Add members to the Pyomo set of a noun, such as TANKS for "tank", and return the set."""
        name, members = f"{noun.upper()}S", list(members)
        if noun not in self._members:
            self._members[noun] = set()
            self.pyomo.add_component(name, Set(dimen=1))
        self._members[noun].update(members)
        self.pyomo.component(name).update(members)
        return self.pyomo.component(name)

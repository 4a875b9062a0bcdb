"""The Pyomo model while it is being built, and the few verbs that its families are written in."""

from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Any as AnyKey
from pyomo.core import Binary, ConcreteModel, Constraint, Var, quicksum

from dispatch.model.network import Effect, Network
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array
from dispatch.trace import Meter

Term: TypeAlias = Any  # a number, a Pyomo variable or a linear expression
Key: TypeAlias = tuple[object, ...]


class Rank(IntEnum):
    """The objectives. Each is held at its best while the next is optimised."""

    SAFETY = 0
    SUPPLY = 1
    FAIRNESS = 2
    EQUIPMENT = 3
    STORAGE = 4
    MARGIN = 5
    COST = 6


class Elastic(NamedTuple):
    """A limit that may give way. Within a rank, amounts are compared as shares of `size`."""

    limit: str
    asset: str
    rank: Rank
    size: float
    unit: str = "m3"


class Unit(NamedTuple):
    """One pump of a station, or a switched link."""

    asset: str  # its name in the modes
    place: int  # it runs when at least this many do
    name: str  # its name in the site, which for one of several like pumps is its own
    number: int  # its place among the pumps that have that name
    on: list[Term]  # at each edge
    starts: list[Term]  # in each period
    share: list[Term]  # of each period
    can_run: NDArray[np.bool_]


class Formulation:
    """Water is counted in m³ a period, and energy in joules."""

    def __init__(self, problem: Problem, network: Network) -> None:
        self.problem, self.site, self.network = problem, problem.site, network
        self.edges: list[float] = network.edges.tolist()
        self.seconds: list[float] = np.diff(network.edges).tolist()
        self.periods = range(len(self.seconds))
        self.pyomo = ConcreteModel(self.site.id)
        self.variables: list[Term] = []

        # What the families that move water leave for those that limit and price it.
        self.inflow: dict[str, list[list[Term]]] = defaultdict(self._ledger)
        self.metered: dict[Meter, list[list[Term]]] = defaultdict(self._ledger)
        self.energy: dict[str, list[list[Term]]] = defaultdict(self._ledger)
        self.carried: dict[tuple[str, str], list[Term]] = {}  # by link and the node it leaves
        self.volume: dict[str, list[Term]] = {}
        self.shares: dict[str, list[list[Term]]] = {}  # by group, mode and period
        self.settings: dict[str, dict[Setting, list[list[Term]]]] = {}
        self.units: list[Unit] = []
        self.short: dict[str, list[Term]] = {}  # by zone
        self.released: dict[str, list[Term]] = {}  # downstream, by reservoir

        self.objectives: dict[Rank, list[Term]] = {rank: [] for rank in Rank}
        self.tolls: list[Term] = []  # optimised with the cost, but on no bill
        self.tie_breaks: list[Term] = []  # the same, at a price too small to matter
        self.slack: list[tuple[Elastic, float, Term]] = []
        self.choices: list[tuple[Term, Term]] = []
        self._scenario: Key = ()
        self.probability = 1.0

    def scenario(self, name: str, problem: Problem, probability: float) -> "Formulation":
        """Another future in the same Pyomo model, with its own water and its share of each rank."""
        other = Formulation(problem, self.network)
        other.pyomo, other.variables, other.objectives = self.pyomo, self.variables, self.objectives
        other._scenario, other.probability = (name,), probability
        return other

    @cached_property
    def demand(self) -> dict[str, list[float]]:
        """What each zone wants in each period."""
        problem, start = self.problem, self.problem.state.time
        rates = {
            zone: problem.forecast.demand(self.site, zone, start, problem.seconds)
            for zone in self.site.zones
        }
        return {
            zone: (problem.means(rate, self.network.edges) * self.seconds).tolist()
            for zone, rate in rates.items()
        }

    def variable(
        self, name: str, key: Key, low: float | None = 0.0, high: float | None = None
    ) -> Term:
        variable = self._component(name, Var, dense=False)[self._scenario + key]
        variable.lower, variable.upper = low, high
        self.variables.append(variable)
        return variable

    def binary(self, name: str, key: Key) -> Term:
        variable = self.variable(name, key, 0.0, 1.0)
        variable.domain = Binary
        return variable

    def choice(self, name: str, key: Key, likely_if: Term) -> Term:
        """A binary that rounding first tries at 1 wherever `likely_if` is positive."""
        variable = self.binary(name, key)
        self.choices.append((variable, likely_if))
        return variable

    def require(self, name: str, key: Key, relation: Term) -> None:
        """A constraint that always holds."""
        if relation is not True:
            self._component(name, Constraint)[self._scenario + key] = relation

    def keep(
        self,
        elastic: Elastic,
        at_s: float,
        value: Term,
        low: float | None = None,
        high: float | None = None,
        key: Key = (),
    ) -> None:
        """A constraint that gives way if it must, and then says by how much."""
        key = (elastic.asset, round(at_s), *key)
        if low is not None:
            value = value + self.add_slack(elastic, at_s, (*key, "under"))
        if high is not None:
            value = value - self.add_slack(elastic, at_s, (*key, "over"))
        if low is not None or high is not None:
            self.require(elastic.limit, key, (low, value, high))

    def add_slack(self, elastic: Elastic, at_s: float, key: Key, most: float | None = None) -> Term:
        """A variable for the amount by which a limit gives way, which its rank minimises."""
        amount = self.variable(f"{elastic.limit}_slack", key, high=most)
        self.slack.append((elastic, at_s, amount))
        self.minimise(elastic.rank, amount / (elastic.size or 1.0))
        return amount

    def minimise(self, rank: Rank, term: Term) -> None:
        self.objectives[rank].append(self.probability * term if self._scenario else term)

    def apply(self, effect: Effect, amounts: list[Term]) -> None:
        """Add an effect, times an amount in each period."""
        ledgers: list[tuple[Any, Any]] = [
            (self.inflow, effect.inflow),
            (self.metered, effect.flow),
            (self.energy, effect.power),
        ]
        for ledger, rates in ledgers:
            for name, rate in rates.items():
                totals = (rate * self.seconds).tolist()
                for terms, total, amount in zip(ledger[name], totals, amounts, strict=True):
                    if total and amount is not None:
                        terms.append(total * amount)

    def month(self, t: int) -> int:
        """The month in which a period's middle lies, with January as 0."""
        middle = self.problem.time_at((self.edges[t] + self.edges[t + 1]) / 2)
        return middle.astimezone(self.site.zone_info).month - 1

    def drawn(self, tank: str, t: int) -> Term:
        """What leaves a tank through its links in a period."""
        return self.passed(Meter("tank", tank), t)

    def passed(self, meter: Meter, t: int) -> Term:
        """The volume through a meter in a period."""
        return total(self.metered[meter][t])

    def passed_between(self, meter: Meter, begins: float, ends: float) -> Term:
        inside = (self.overlap(begins, ends) / self.seconds).tolist()
        terms = self.metered[meter]
        return total(part * term for t, part in enumerate(inside) if part for term in terms[t])

    def overlap(self, begins: float, ends: float) -> Array:
        """The seconds of each period that lie in a span."""
        return np.diff(np.clip(self.network.edges, round(begins), round(ends)))

    def out_of_service(self, asset: str) -> NDArray[np.bool_]:
        """The periods that touch one of an asset's outages."""
        out = np.zeros(len(self.periods), dtype=bool)
        for begins, ends, _ in self.problem.outages(asset):
            out |= self.overlap(begins, ends) > 0
        return out

    def _ledger(self) -> list[list[Term]]:
        return [[] for _ in self.periods]

    def _component(self, name: str, kind: Any, **options: object) -> Any:
        if not hasattr(self.pyomo, name):
            self.pyomo.add_component(name, kind(AnyKey, **options))
        return getattr(self.pyomo, name)


def total(terms: Iterable[Term]) -> Term:
    return quicksum(terms)

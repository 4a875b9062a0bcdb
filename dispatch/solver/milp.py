"""Solving the dispatch MILP, and reading a schedule from its solution.

1. Relax: the LP gives a lower bound on each rank.
2. Round: a heuristic finds an integer point, and then improves it a few stations at a time.
3. Branch: only if that point is not within the gap, HiGHS branches with it as a warm start.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispatch.evaluation.limits import Rank
from dispatch.model.build import dispatch_model
from dispatch.model.formulation import Formulation, Term, Unit
from dispatch.model.network import Network
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, Setting, Switch, tidy
from dispatch.series import Array
from dispatch.site.layout import steered
from dispatch.solver.lexicographic import SOFT_RANKS, RankedProgram, better, must_exist, near
from dispatch.solver.program import Program
from dispatch.solver.rounding import Rounding

# Rounding stops after this many tries in a row that bring no improvement. Under a switch step
# the tries differ far more, and branching finds little on a large model.
MOST_FAILED_ROUNDINGS, MOST_FAILED_ON_STEPS = 2, 20
# The share of the stations that keep their patterns when the best point is rounded again.
KEPT_STATIONS = 0.6
# The share of the time limit by which the last LP may exceed it.
OVERRUN_SHARE = 0.1
# How long HiGHS may look for a first schedule, if rounding has found none.
FIRST_SCHEDULE_S = 1.0


class Slack(NamedTuple):
    """The violation of a soft constraint."""

    limit: str
    asset: str
    at_s: float
    amount: float
    unit: str


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    cost: float  # the bill, without penalties and tie-breaks
    bound: float  # on the cost of the schedules with the least violation
    volumes: dict[str, Array]  # of each tank, at the edges
    slack: list[Slack]

    @property
    def gap(self) -> float:
        """How far the cost may be above the optimum, as a share of the larger of the two."""
        above = self.cost - self.bound
        return above / max(abs(self.cost), abs(self.bound)) if above > 1e-6 else 0.0


def solve(
    problem: Problem,
    network: Network,
    *,
    time_limit: float,
    gap: float = 0.01,
    branch: bool = True,
    seed: int = 0,
) -> Solution:
    """The best schedule that is found in `time_limit` seconds, or the first within `gap`.

    For a mass-balance model the first schedule is always completed, however short the time limit.
    An .inp site can fall back on local control, so there this raises TimeoutError instead.
    """
    deadline = time.monotonic() + time_limit
    give_up_at = deadline + OVERRUN_SHARE * time_limit if problem.site.network else np.inf
    solver = Solver(problem, network, seed, give_up_at)
    try:
        solver.search(deadline, gap, branch)
    except TimeoutError:
        if not solver.has_schedule:
            raise
    return solver.solution()


class Solver:
    """One compiled model and its best integer point. Deadlines are on the monotonic clock."""

    def __init__(
        self, problem: Problem, network: Network, seed: int = 0, give_up_at: float = np.inf
    ) -> None:
        self.model = dispatch_model(problem, network, seed)
        self.program, self._seed = RankedProgram(self.model, give_up_at), seed
        self._relax()
        self._cost_bound = float(self._rank_bounds[Rank.COST])  # from before any cuts
        self._rounding = Rounding(self.model, self.program, self._relaxed, seed)
        self._best: Array | None = None
        self._rounds_of_cuts, self._relaxation_is_outdated = 0, False

    def search(self, deadline: float, gap: float, branch: bool) -> None:
        """Improve the best point, until it is within `gap` or the deadline passes."""
        if self._relaxation_is_outdated and not self.within(gap):
            self.program.free(self.program.binaries)
            self._relax(self._best)
        if self._best is None:
            self._offer(self._rounding.at_once(self._relaxed, deadline))
        self._round_again(deadline, gap)
        if self._best is None:
            self._branch(list(Rank), max(deadline, time.monotonic() + FIRST_SCHEDULE_S), gap)
        elif branch and not self.within(gap) and time.monotonic() < deadline:
            self._branch(list(Rank), deadline, gap)

    def within(self, gap: float) -> bool:
        """Whether the best point is proven to be within a gap of the optimum, on every rank."""
        if self._best is None:
            return False
        bounds = self._rank_bounds.copy()
        if self._rounds_of_cuts:  # a brief dip into a margin is not worth a search
            bounds[Rank.MARGIN] += self.model.site.planning.margin / 2
        scores = zip(self.program.scores(self._best), bounds, strict=True)
        return all(near(score, bound, gap) for score, bound in scores)

    def least_violations(self, deadline: float) -> tuple[dict[Rank, float], bool]:
        """The best value found for each soft rank, and whether all are proven to be optimal."""
        self.search(deadline, gap=1.0, branch=False)
        self._rank_bounds[: Rank.COST] = 0.0  # so that each rank with a violation is branched on
        proven = self._branch(SOFT_RANKS, deadline, gap=0.0)
        scores = self.program.scores(must_exist(self._best))
        # HiGHS stops branching at an absolute gap of 1e-6.
        is_optimal = all(near(scores[rank], bound + 1e-6, 1e-6) for rank, bound in proven.items())
        return {rank: float(scores[rank]) for rank in SOFT_RANKS}, is_optimal

    def drop_starts(self, deadline: float) -> None:
        """Join runs wherever that costs nothing."""
        if self._best is not None:
            self._offer(self._rounding.with_fewer_starts(self._best, deadline))

    def tighten(self, name: str, relations: list[Term], deadline: float) -> None:
        """Add cuts, which must be soft, and fit the same runs to them. The cost bound stays."""
        self._rounds_of_cuts += 1
        self.program.add(
            self.model.require(name, relation, round=self._rounds_of_cuts, cut=k)
            for k, relation in enumerate(relations)
        )
        if self._best is not None:
            refitted = self._rounding.refit(self._best, deadline)
            self._best = self._best if refitted is None else refitted
        self._relaxation_is_outdated = True

    @property
    def has_schedule(self) -> bool:
        return self._best is not None

    def value(self, variable: Term) -> float:
        return float(self._point[self.program.columns([variable])[0]])

    def flows(self, names: list[str]) -> dict[str, list[FlowOrder]]:
        """Flow orders for mains that would otherwise carry whatever is drawn."""
        return flow_orders(self.model, self.program, self._point, names)

    def solution(self) -> Solution:
        m, program, point = self.model, self.program, self._point
        cost, objective = float(program.bill.at(point)[0]), program.scores(point)[Rank.COST]
        amounts = point[program.columns(amount for _, _, amount in m.slack)].tolist()
        return Solution(
            schedule=Schedule(switches(m, program, point), flow_orders(m, program, point)),
            cost=cost,
            bound=cost - max(float(objective) - self._cost_bound, 0.0),
            volumes={name: point[program.columns(volume)] for name, volume in m.volume.items()},
            slack=[
                Slack(soft.limit, soft.asset, at_s, amount, soft.unit)
                for (soft, at_s, _), amount in zip(m.slack, amounts, strict=True)
                if amount > 1e-6 * (soft.size or 1.0)
            ],
        )

    @property
    def _point(self) -> Array:
        return self._relaxed if self._best is None else self._best

    def _relax(self, known: Array | None = None) -> None:
        self._relaxed = must_exist(self.program.relax_in_order(known))
        self._rank_bounds = self.program.scores(self._relaxed)
        self._relaxation_is_outdated = False

    def _round_again(self, deadline: float, gap: float) -> None:
        """Round one pump at a time from the LP, and then some stations of the best point."""
        tries = failed = 0
        is_stepped = self.model.problem.switch_times is not None and len(self.model.units) > 2
        most = MOST_FAILED_ON_STEPS if is_stepped else MOST_FAILED_ROUNDINGS
        while self.model.units and failed < most and not self.within(gap):
            if time.monotonic() > deadline:
                return
            if self._best is None or not tries:
                found = self._rounding.in_turn(self._relaxed, deadline)
            else:
                found = self._rounding.in_turn(self._best, deadline, keep=KEPT_STATIONS)
            tries, failed = tries + 1, 0 if self._offer(found) else failed + 1

    def _branch(self, ranks: list[Rank], deadline: float, gap: float) -> dict[Rank, float]:
        """Returns the proven bound of each rank that it branched on."""
        program = self.program
        if not len(program.binaries):
            return {}
        program.free(program.binaries)
        found, proven = program.branch_in_order(
            ranks, self._best, self._rank_bounds, deadline, gap, self._seed
        )
        if found is not None:
            program.fix(program.binaries, found[program.binaries].round())
            self._offer(program.relax_in_order(found))
            if np.isfinite(bound := proven.get(Rank.COST, -np.inf)):
                self._rank_bounds[Rank.COST] = bound
                self._cost_bound = self._cost_bound if self._rounds_of_cuts else bound
        return proven

    def _offer(self, point: Array | None) -> bool:
        """Keep a point if it is the best so far, and say whether it is."""
        scores = self.program.scores
        if point is None or not (self._best is None or better(scores(point), scores(self._best))):
            return False
        self._best = point
        return True


def flow_orders(
    m: Formulation, program: Program, point: Array, names: list[str] | None = None
) -> dict[str, list[FlowOrder]]:
    """The mean flow of some mains in each period. By default, of those that need a setpoint."""
    orders = {}
    for name in steered(m.site) if names is None else names:
        passed = program.values((m.passed(m.site.meter(name), t) for t in m.periods), point)
        flows = (passed / m.seconds).round(9) + 0.0
        orders[name] = tidy(map(FlowOrder, map(round, m.edges), flows.tolist()))
    return orders


def switches(m: Formulation, program: Program, point: Array) -> dict[str, list[Switch]]:
    """Each switched asset's orders, at whole seconds. Identical pumps get their own names again."""
    orders = {}
    for asset in m.settings:
        units = [unit for unit in m.units if unit.asset == asset]
        counted = list(_station_switches(m, program, point, asset, units))
        if asset not in m.network.identical_pumps:
            orders[asset] = tidy(counted)
            continue
        orders |= {pump: [Switch(0, 0)] for pump in m.network.identical_pumps[asset]}
        for unit in units:
            orders[unit.name] = tidy(
                Switch(s.at_s, 1, s.setting) if s.running >= unit.place else Switch(s.at_s, 0)
                for s in counted
            )
    return orders


def _station_switches(
    m: Formulation, program: Program, point: Array, asset: str, units: list[Unit]
) -> Iterator[Switch]:
    """Put each period's settings in order: the number of running pumps only rises or only falls.

    Among settings with the same number, the speed that is already in use comes first.
    """
    counts = sum((point[program.columns(unit.on)] for unit in units), np.zeros(len(m.edges)))
    last = Setting(0)
    for t in m.periods:
        shares = {
            setting: float(point[program.columns(terms[t])].sum())
            for setting, terms in m.settings[asset].items()
        }
        way = 1 if counts[t + 1] > counts[t] else -1
        used = [setting for setting, share in shares.items() if share > 1e-7]
        at_s = m.edges[t]
        for setting in sorted(used, key=lambda s: (way * s.running, s != last)):
            begins, at_s = round(at_s), at_s + shares[setting] * m.seconds[t]
            if begins < round(at_s):
                yield Switch(begins, setting.running, setting.speed if setting.running else None)
                last = setting

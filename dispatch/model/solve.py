"""Solving the MILP: relax, round, and branch only where the gap is not yet proven."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispatch.model import ranking
from dispatch.model.families import DISPATCH, tie_breaks
from dispatch.model.formulation import Formulation, Rank, Term
from dispatch.model.network import Network
from dispatch.model.orders import flow_orders, switches
from dispatch.model.program import Program
from dispatch.model.rounding import Rounding
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule
from dispatch.series import Array

# Roundings in a row that may bring nothing, before it gives up or leaves the rest to branching.
PATIENCE = 2
# The share of the time limit by which the last LP may overrun it.
GRACE = 0.1
# How long HiGHS may look for a first schedule, where rounding has found none.
LAST_CHANCE_S = 1.0


class Slack(NamedTuple):
    """A limit that had to give way."""

    limit: str
    asset: str
    at_s: float
    amount: float
    unit: str


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    cost: float
    bound: float  # on the cost of the schedules that break least
    volumes: dict[str, Array]  # at the edges
    slack: list[Slack]

    @property
    def gap(self) -> float:
        """How far the cost may be above the least possible, as a share of the larger."""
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
    """The best schedule found.

    For a written-out site the first is always finished, however short the time limit. An EPANET
    site has its own controls to fall back on, so there it raises TimeoutError instead.
    """
    deadline = time.monotonic() + time_limit
    give_up_at = deadline + GRACE * time_limit if problem.site.network else np.inf
    solver = Solver(problem, network, seed, give_up_at)
    try:
        solver.search(deadline, gap, branch)
    except TimeoutError:
        if not solver.has_schedule:
            raise
    return solver.solution()


class Solver:
    """One model, kept hot so that it can be solved again with more constraints."""

    def __init__(
        self, problem: Problem, network: Network, seed: int = 0, give_up_at: float = np.inf
    ) -> None:
        self.model = Formulation(problem, network)
        for add in DISPATCH:
            add(self.model)
        if seed:
            tie_breaks.add_noise(self.model, seed)
        self.program, self._seed = Program(self.model, give_up_at), seed
        self._relaxed = self._relax()
        self._rank_bounds = self.program.scores(self._relaxed)
        self._bound = float(self._rank_bounds[Rank.COST])
        self._rounding = Rounding(self.model, self.program, self._relaxed, seed)
        self._best: Array | None = None
        self._tightened, self._outdated = 0, False

    def search(self, deadline: float, gap: float, branch: bool) -> None:
        if self._outdated and not self.within(gap):
            self.program.free(self.program.binaries)
            self._relaxed, self._outdated = self._relax(self._best), False
            self._rank_bounds = self.program.scores(self._relaxed)
        if self._best is None:
            self._offer(self._rounding.at_once(self._relaxed, deadline))
        self._round_again(deadline, gap)
        if self._best is None or (branch and not self.within(gap) and time.monotonic() < deadline):
            if self._best is None:
                deadline = max(deadline, time.monotonic() + LAST_CHANCE_S)
            self._branch(deadline, gap)

    def within(self, gap: float) -> bool:
        """Whether the best point is proven to be that near the optimum, on every rank."""
        if self._best is None:
            return False
        bounds = self._rank_bounds.copy()
        if self._tightened:  # a brief dip into a margin is not worth a search
            bounds[Rank.MARGIN] += self.model.site.planning.margin / 2
        scores = zip(self.program.scores(self._best), bounds, strict=True)
        return all(ranking.near(score, bound, gap) for score, bound in scores)

    def drop_starts(self, deadline: float) -> None:
        """Join runs wherever that costs nothing."""
        if self._best is not None:
            self._offer(self._rounding.with_fewer_starts(self._best, deadline))

    def value(self, variable: Term) -> float:
        return float(self._point[self.program.columns([variable])[0]])

    def tighten(self, name: str, relations: list[Term], deadline: float) -> None:
        """Add elastic constraints, and fit the same runs to them. The bound stays as it was."""
        self._tightened += 1
        keys = [(self._tightened, k) for k in range(len(relations))]
        for key, relation in zip(keys, relations, strict=True):
            self.model.require(name, key, relation)
        self.program.add(getattr(self.model.pyomo, name)[key] for key in keys)
        if self._best is not None:
            refitted = self._rounding.refit(self._best, deadline)
            self._best = self._best if refitted is None else refitted
        self._outdated = True

    def solution(self) -> Solution:
        m, program, point = self.model, self.program, self._point
        tolled = float(program.scores(point)[Rank.COST])
        cost = tolled - float(program.tolls @ point)
        amounts = point[program.columns(amount for _, _, amount in m.slack)].tolist()
        return Solution(
            schedule=Schedule(switches(m, program, point), flow_orders(m, program, point)),
            cost=cost,
            bound=cost - max(tolled - self._bound, 0.0),
            volumes={name: point[program.columns(volume)] for name, volume in m.volume.items()},
            slack=[
                Slack(elastic.limit, elastic.asset, at_s, amount, elastic.unit)
                for (elastic, at_s, _), amount in zip(m.slack, amounts, strict=True)
                if amount > 1e-6 * (elastic.size or 1.0)
            ],
        )

    def flows(self, names: list[str]) -> dict[str, list[FlowOrder]]:
        """Orders for mains that would otherwise carry what is drawn."""
        return flow_orders(self.model, self.program, self._point, names)

    @property
    def has_schedule(self) -> bool:
        return self._best is not None

    @property
    def _point(self) -> Array:
        return self._relaxed if self._best is None else self._best

    def _relax(self, known: Array | None = None) -> Array:
        return ranking.must_exist(ranking.relax_in_order(self.program, known))

    def _round_again(self, deadline: float, gap: float) -> None:
        """Round in turn from the LP, and then a few stations at a time from the best so far."""
        tries = idle = 0
        while self.model.units and idle < PATIENCE and not self.within(gap):
            if time.monotonic() > deadline:
                return
            if self._best is None or not tries:
                found = self._rounding.in_turn(self._relaxed, deadline)
            else:
                found = self._rounding.in_turn(self._best, deadline, keep=0.6)
            tries, idle = tries + 1, 0 if self._offer(found) else idle + 1

    def _branch(self, deadline: float, gap: float) -> None:
        program = self.program
        if not len(program.binaries):
            return
        program.free(program.binaries)
        found, bound = ranking.branch_in_order(
            program, self._best, self._rank_bounds, deadline, gap, self._seed
        )
        if found is not None:
            program.fix(program.binaries, found[program.binaries].round())
            self._offer(ranking.relax_in_order(program, found))
            if np.isfinite(bound):
                self._rank_bounds[Rank.COST] = bound
                self._bound = self._bound if self._tightened else bound

    def _offer(self, point: Array | None) -> bool:
        scores = self.program.scores
        if point is None or not (
            self._best is None or ranking.better(scores(point), scores(self._best))
        ):
            return False
        self._best = point
        return True

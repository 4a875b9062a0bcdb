"""The best design for a village, by spatial branch and bound.

Houses affect each other only through each manifold's load and the booster's head, so the search
branches on ranges of those. Inside such a region, an assignment MILP puts each house on a manifold.

One MILP for everything would need big-M rows for load × manifold and head × booster, and its bound
would be weak. In a narrow region both products are nearly constant, and the bound is nearly exact.

A cap on the mean pressure joins all houses. A region's bound then comes from Lagrangian relaxation
of the cap, and the MILP of the narrowest regions chooses the restrictors too.
"""

import heapq
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, ConstraintList, RangeSet, Var

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.solver.highs import NO_HEURISTICS
from dispatch.solver.program import Program
from dispatch.studies.pressures.goals import Goal, Weights
from dispatch.studies.pressures.scoring import ROUNDING_M, Counts, Options, Scoring
from dispatch.studies.pressures.village import PRESSURE_TOLERANCE_M, Design, Village

_SCORE_PRECISION = 1e-8
# Scores are multiplied by this for HiGHS, whose tolerances are absolute.
_SCORE_SCALE = 1e5
# After this many regions, the search goes depth first once. That finds good designs early.
_DIVE_EVERY = 100
# The head affects only the boosted houses, so a metre of it matters less than a metre of fall.
_HEAD_WEIGHT = 0.5
# No design that keeps the maximum pressure scores this much.
_WORST_SCORE = 2.0
# The Lagrange multipliers that are tried: what a metre of the mean pressure adds to the score.
_MULTIPLIERS = np.concatenate([[0.0], np.geomspace(1e-3, 1, 40), np.geomspace(3, 1e6, 7)])


@dataclass(frozen=True)
class BestDesign:
    goal: Goal
    design: Design
    gap: float  # the share of its objective by which a better design might exist; 0 if proven

    @property
    def unmet(self) -> dict[str, float]:
        """The houses that are outside the limits, and their pressures."""
        return self.design.outside(self.goal.max_pressure)

    @property
    def misses_mean(self) -> bool:
        most = self.goal.max_mean
        return most is not None and self.design.mean_pressure > most + PRESSURE_TOLERANCE_M

    @property
    def holds(self) -> bool:
        return not (self.unmet or self.misses_mean)


def study(village: Village, goals: Mapping[str, Goal], seconds: float) -> dict[str, BestDesign]:
    """The best design for each goal. Each gets an equal share of the time that is left."""
    deadline = time.monotonic() + seconds
    has_cap = any(goal.max_mean is not None for goal in goals.values())
    outcomes = _without_cap(village, goals, time.monotonic() + seconds / (3 if has_cap else 1))
    capped = [name for name, each in outcomes.items() if each.misses_mean and not each.unmet]
    for done, name in enumerate(capped):
        share = (deadline - time.monotonic()) / (len(capped) - done)
        outcomes[name] = _with_cap(village, goals[name], share)
    return outcomes


def _without_cap(
    village: Village, goals: Mapping[str, Goal], deadline: float
) -> dict[str, BestDesign]:
    scorings = {name: Scoring(village, goal) for name, goal in goals.items()}
    designs: list[Counts] = []
    bounds = {}
    for name, scoring in scorings.items():
        share = (deadline - time.monotonic()) / (len(goals) - len(designs))
        search = _BranchAndBound(scoring, designs, time.monotonic() + share)
        bounds[name] = search.run()
        designs.append(search.best)
    outcomes = {}
    for name, scoring in scorings.items():
        # A search that ran out of time may be beaten by the design for another goal.
        best = min(designs, key=scoring.score)
        if math.isinf(score := scoring.score(best)):
            raise InputError("the tank runs dry in each way found to share out the houses")
        design = Design(village, scoring.fittings(_renumbered(best, village)))
        outcomes[name] = BestDesign(goals[name], design, _gap(score, bounds[name]))
    return outcomes


def _with_cap(village: Village, goal: Goal, seconds: float) -> BestDesign:
    """The best design under a cap on the mean. If none is found, the one with the least mean."""
    scoring, began = Scoring(village, goal), time.monotonic()
    search = _CappedSearch(scoring, began + 0.9 * seconds)
    bound = search.run()
    if search.losses is None:
        evenest = {"": Goal(Weights(0, 1, 0), goal.max_pressure)}
        design = _without_cap(village, evenest, began + seconds)[""].design
    else:
        design = Design(village, scoring.fittings(_renumbered(search.best, village), search.losses))
    return BestDesign(goal, design, _gap(search.score, bound))


def _gap(score: float, bound: float) -> float:
    return 1 - bound / score if score - bound > 10 * _SCORE_PRECISION else 0.0


def _renumbered(manifolds: Counts, village: Village) -> Counts:
    """Manifolds are identical, so number them in the way that moves the fewest houses."""
    today = [house.manifold - 1 for house in village.houses if house.manifold]
    if not today:
        return manifolds
    count = village.site.supply.manifolds
    staying = 1e-3 * np.eye(count)  # in a tie, a manifold keeps its number
    np.add.at(staying, (manifolds, np.array(today)), 1)
    # This is an assignment of one-person houses, one to each manifold. Its LP optimum is integer.
    one_each = np.ones(count, np.int64)
    region = _Region(one_each, one_each, heads=(0.0, 0.0))
    numbers = _HouseAssignment(one_each, count).relax(region, -staying).manifolds
    return manifolds if numbers is None else numbers[manifolds]


class _Region(NamedTuple):
    """Ranges of each manifold's load, in people, and of the head. Manifolds are sorted by load."""

    low: Counts
    high: Counts
    heads: tuple[float, float]

    @property
    def is_point(self) -> bool:
        least, most = self.heads
        return np.array_equal(self.low, self.high) and most - least < ROUNDING_M / 2


def _everything(scoring: Scoring) -> list[_Region]:
    none = np.zeros(scoring.manifolds, np.int64)
    heads = (0.0, scoring.most_head + ROUNDING_M)
    return _narrowed(_Region(none, none + scoring.most_served, heads), scoring)


def _halves(region: _Region, scoring: Scoring) -> list[_Region]:
    """Split a region across its widest range."""
    low, high, (least, most) = region
    widest = int((high - low).argmax())
    if scoring.fall * (high - low)[widest] > _HEAD_WEIGHT * (most - least):
        below, above = high.copy(), low.copy()
        below[widest] = (low[widest] + high[widest]) // 2
        above[widest] = below[widest] + 1
        parts = region._replace(high=below), region._replace(low=above)
    else:
        middle = (least + most) / 2
        upper = math.nextafter(middle, math.inf), most
        parts = region._replace(heads=(least, middle)), region._replace(heads=upper)
    return [each for part in parts for each in _narrowed(part, scoring)]


def _narrowed(region: _Region, scoring: Scoring) -> list[_Region]:
    """Bound tightening: the part of a region in which a design can lie, if there is any."""
    low, high, (least, most) = region
    everyone, rank = int(scoring.people.sum()), np.arange(len(low))
    while True:
        # No manifold has more than an even share of what the lighter ones leave, and vice versa.
        room = (everyone - low.cumsum() + low) // (len(low) - rank)
        need = -((high.sum() - high.cumsum() - everyone) // (rank + 1))
        room = np.minimum.reduce([high, room, everyone - low.sum() + low])
        need = np.maximum.reduce([low, need, everyone - high.sum() + high])
        room, need = np.minimum.accumulate(room[::-1])[::-1], np.maximum.accumulate(need)
        if (need > room).any():
            return []
        if (need == low).all() and (room == high).all():
            break
        low, high = need, room
    # The head is 0, or the pressure deficit of some house on some manifold.
    starts = np.maximum(scoring.fall * low - scoring.spare, least)
    ends = np.clip(scoring.fall * high - scoring.spare, 0, most)
    if not (possible := starts <= ends).any():
        return []
    return [_Region(low, high, (float(starts[possible].min()), float(ends[possible].max())))]


class _RegionResult(NamedTuple):
    bound: float  # no design in the region scores less
    manifolds: Counts | None = None  # a design to try


class _HouseAssignment:
    """The MILP of a region. It is compiled once, and each region is a hot start.

    minimise Σ score[h, k] · serves[h, k]
    Σₖ serves[h, k] = 1,   low[k] ≤ Σₕ people[h] · serves[h, k] ≤ high[k]
    """

    def __init__(self, people: Counts, manifolds: int) -> None:
        m = ConcreteModel()
        m.HOUSES, m.MANIFOLDS = RangeSet(0, len(people) - 1), RangeSet(0, manifolds - 1)
        m.serves = Var(m.HOUSES, m.MANIFOLDS, domain=Binary)
        m.load_fits, m.one_manifold = Constraint(m.MANIFOLDS), Constraint(m.HOUSES)
        for k in m.MANIFOLDS:
            load = sum(int(people[h]) * m.serves[h, k] for h in m.HOUSES)
            m.load_fits[k] = (0, load, int(people.sum()))
        for h in m.HOUSES:
            m.one_manifold[h] = sum(m.serves[h, k] for k in m.MANIFOLDS) == 1
        self._program = Program(list(m.serves.values()))
        self._loads = self._program.add(m.load_fits.values())
        self._program.add(m.one_manifold.values())

    def relax(self, region: _Region, scores: Array) -> _RegionResult:
        """The LP's bound, and its point rounded. It splits no more houses than manifolds."""
        weights = self._restrict(region, scores)
        if (point := self._program.relax(weights)) is None:
            is_empty = self._program.is_infeasible
            return _RegionResult(math.inf if is_empty else float(scores.min(axis=1).sum()))
        bound = float(weights @ point) / _SCORE_SCALE
        return _RegionResult(bound, point.reshape(scores.shape).argmax(axis=1))

    def solve(self, region: _Region, scores: Array, seconds: float) -> _RegionResult:
        program, weights = self._program, self._restrict(region, scores)
        point, bound = program.branch(program.binaries, weights, None, seconds, mip_rel_gap=0.0)
        manifolds = None if point is None else point.reshape(scores.shape).argmax(axis=1)
        return _RegionResult(bound / _SCORE_SCALE, manifolds)

    def _restrict(self, region: _Region, scores: Array) -> Array:
        """Set the bounds of a region, and return its objective. An infinite score is forbidden."""
        allowed = np.isfinite(scores).ravel()
        self._program.bound(self._program.binaries, 0.0, allowed)
        for row, low, high in zip(self._loads, region.low, region.high, strict=True):
            self._program.bound_row(row, low, high)
        return np.where(allowed, _SCORE_SCALE * scores.ravel(), 0.0)


class _OpenRegion(NamedTuple):
    bound: float
    order: int
    region: _Region


class _BranchAndBound:
    """A best-first search from some known designs, until a time on the monotonic clock."""

    def __init__(self, scoring: Scoring, starts: Iterable[Counts], deadline: float) -> None:
        self.scoring, self.deadline = scoring, deadline
        self.program = _HouseAssignment(scoring.people, scoring.manifolds)
        self.best = min([_balanced(scoring), *starts], key=scoring.score)
        self.score = self._first_score()
        self.order = count(0, -1)  # among equal bounds, the newest region goes first
        self.leaf_bound = math.inf  # the least bound of the regions that a MILP has solved
        self.heap = self._bounded(_everything(scoring), 0.0)

    def run(self) -> float:
        """Improve `self.best`, and return the proven lower bound on its score."""
        turns = count()
        while self.heap and self._is_promising(self.heap[0]):
            self._explore(heapq.heappop(self.heap), dive=next(turns) % _DIVE_EVERY == 0)
        return min([self.score, self.leaf_bound, *(each.bound for each in self.heap[:1])])

    def _first_score(self) -> float:
        return self.scoring.score(self.best)

    def _is_promising(self, node: _OpenRegion) -> bool:
        return node.bound < self.score - _SCORE_PRECISION and time.monotonic() < self.deadline

    def _explore(self, node: _OpenRegion, dive: bool) -> None:
        while not node.region.is_point:
            parts = sorted(self._bounded(_halves(node.region, self.scoring), node.bound))
            deeper = parts.pop(0) if dive and parts and self._is_promising(parts[0]) else None
            for part in parts:
                heapq.heappush(self.heap, part)
            if deeper is None:
                return
            node = deeper
        bound = self._solve(node.region, self.deadline - time.monotonic())
        self.leaf_bound = min(self.leaf_bound, max(bound, node.bound))

    def _bounded(self, regions: list[_Region], floor: float) -> list[_OpenRegion]:
        """The regions that may hold a better design than the best so far."""
        kept = []
        for region in regions:
            if (bound := max(self._relax(region), floor)) < self.score - _SCORE_PRECISION:
                kept.append(_OpenRegion(bound, next(self.order), region))
        return kept

    def _relax(self, region: _Region) -> float:
        """A lower bound on the scores in a region."""
        scores = self.scoring.least(*region)
        if (bound := float(scores.min(axis=1).sum())) >= self.score - _SCORE_PRECISION:
            return bound
        return self._offer(self.program.relax(region, scores)).bound

    def _solve(self, region: _Region, seconds: float) -> float:
        """Offer the best design of a region that is a point, and return the bound on its score."""
        return self._offer(self.program.solve(region, self.scoring.least(*region), seconds)).bound

    def _offer(self, result: _RegionResult) -> _RegionResult:
        manifolds = result.manifolds
        if manifolds is not None and (score := self.scoring.score(manifolds)) < self.score:
            self.best, self.score = manifolds, score
        return result


class _CappedSearch(_BranchAndBound):
    """The search under a cap on the mean pressure. `losses` is None until a design is found."""

    def __init__(self, scoring: Scoring, deadline: float) -> None:
        self.losses: Array | None = None
        super().__init__(scoring, [], deadline)

    def _first_score(self) -> float:
        return _WORST_SCORE

    def _relax(self, region: _Region) -> float:
        """For any λ ≥ 0, the least of score + λ · (Σ pressure − budget) is a lower bound."""
        options, budget = self.scoring.options(*region), self.scoring.budget
        prices = _MULTIPLIERS / len(self.scoring.people)
        scores = (options.scores + np.multiply.outer(prices, options.pressures)).min(axis=1)
        bounds = scores.min(axis=2).sum(axis=1) - prices * budget
        if bounds[best := int(bounds.argmax())] >= self.score - _SCORE_PRECISION:
            return float(bounds[best])
        return self.program.relax(region, scores[best]).bound - float(prices[best]) * budget

    def _solve(self, region: _Region, seconds: float) -> float:
        options = self.scoring.options(*region)
        shares, bound = _best_options(self.scoring, region, options, self.score, seconds)
        if shares is not None:
            score = float(options.scores[shares > 0] @ shares[shares > 0])
            if score < self.score:
                self.best, self.score = shares.sum(axis=0).argmax(axis=1), score
                self.losses = (shares * options.losses).sum(axis=(0, 2))
        return bound


def _best_options(
    scoring: Scoring, region: _Region, options: Options, cutoff: float, seconds: float
) -> tuple[Array | None, float]:
    """The share of each option in a region's best design that scores under `cutoff`, and a bound.

    minimise Σ score · share,   Σ pressure · share ≤ budget
    Σ share over the options with a restrictor = fitted[h, k],   Σₖ (bare + fitted)[h, k] = 1
    """
    allowed = np.isfinite(options.scores)
    keys = [tuple(each) for each in np.argwhere(allowed).tolist()]
    houses, manifolds = (range(size) for size in allowed.shape[1:])
    m = ConcreteModel()
    m.share, m.rows = Var(keys, bounds=(0, 1)), ConstraintList()
    m.chosen = Var(houses, manifolds, (False, True), domain=Binary)  # with a restrictor, or not
    for (h, k, is_fitted), chosen in m.chosen.items():
        ways = (way for way in allowed[:, h, k].nonzero()[0].tolist() if (way >= 2) == is_fitted)
        m.rows.add(sum(m.share[way, h, k] for way in ways) == chosen)
    for h in houses:
        m.rows.add(sum(m.chosen[h, :, :]) == 1)
    for k in manifolds:
        load = sum(int(scoring.people[h]) * sum(m.chosen[h, k, :]) for h in houses)
        m.rows.add(load == int(region.low[k]))
    m.rows.add(sum(float(options.pressures[key]) * m.share[key] for key in keys) <= scoring.budget)
    program = Program([*m.share.values(), *m.chosen.values()])
    program.add(m.rows.values())
    weights = np.pad(_SCORE_SCALE * options.scores[allowed], (0, len(m.chosen)))
    limits = {"mip_rel_gap": 0.0, "objective_bound": _SCORE_SCALE * cutoff}
    point, bound = program.branch(
        program.binaries, weights, None, seconds, **NO_HEURISTICS, **limits
    )
    if point is None:
        return None, bound / _SCORE_SCALE
    shares = np.zeros(allowed.shape)
    shares[allowed] = np.where(point[: len(keys)] > 1e-9, point[: len(keys)], 0.0)
    return shares, bound / _SCORE_SCALE


def _balanced(scoring: Scoring) -> Counts:
    """Each house, from the largest down, on the manifold that has the fewest people so far."""
    loads, manifolds = np.zeros(scoring.manifolds), np.zeros_like(scoring.people)
    for house in np.argsort(-scoring.people, kind="stable"):
        manifolds[house] = loads.argmin()
        loads[manifolds[house]] += scoring.people[house]
    return manifolds

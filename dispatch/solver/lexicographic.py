"""Lexicographic optimisation: minimise each rank, and hold it there while minimising the next."""

import time

import numpy as np
from pyomo.core import Constraint

from dispatch.evaluation.limits import Rank
from dispatch.model.formulation import Formulation
from dispatch.series import Array
from dispatch.solver.program import Indices, Program

SOFT_RANKS = list(Rank)[: Rank.COST]
# A violation is a share of a tank, a limit or a day's demand. Less than this counts as none.
NO_VIOLATION = 1e-7
# Soft ranks are multiplied by this, because the tolerances of HiGHS are absolute and a share of a
# large tank is a small number.
RANK_SCALE = 1e4


class RankedProgram(Program):
    """A compiled formulation with the objective of each rank."""

    def __init__(self, m: Formulation, give_up_at: float = np.inf, unit: float = 1.0) -> None:
        super().__init__(m.variables, give_up_at, unit)
        self.bill = self.matrix([m.pyomo.bill.expr])
        self.largest_cost = float(np.abs(self.bill.weights).max(initial=0.0)) or 1.0
        objectives = self.matrix(m.objective(rank).expr for rank in Rank)
        self.objectives, self._offsets = objectives.dense(self.width), objectives.constants
        # Row r holds rank r.
        for weights in self.objectives[: Rank.COST]:
            used = weights.nonzero()[0].astype(np.int32)
            self._highs.addRow(-np.inf, np.inf, len(used), used, weights[used])
        self.add(m.pyomo.component_data_objects(Constraint))

    def split(self, shares: Indices, count: int) -> Indices:
        self.objectives = np.pad(self.objectives, ((0, 0), (0, len(shares) * count)))
        return super().split(shares, count)

    def scores(self, point: Array) -> Array:
        """The value of each rank's objective."""
        return np.asarray(self.objectives @ point + self._offsets)

    def hold(self, rank: Rank, most: float) -> None:
        """Keep a soft rank at or below a value, which may be 0 or infinite."""
        columns = self.objectives[rank].nonzero()[0].astype(np.int32)
        if most:
            self.free(columns)
        else:
            self.fix(columns, 0.0)
        self.bound_row(rank, -np.inf, most or np.inf)

    def hold_at(self, rank: Rank, point: Array) -> None:
        self.hold(rank, with_tolerance(self.scores(point)[rank]))

    def release(self) -> None:
        """Stop holding any rank."""
        for rank in SOFT_RANKS:
            self.hold(rank, np.inf)

    def relax_in_order(self, point: Array | None = None) -> Array | None:
        """The lexicographic optimum of the LP, with the binaries fixed or free as they are.

        `point` is a known feasible point. Without one, the first try is with no violation at all,
        which usually saves a solve for each rank.
        """
        if point is None:
            for rank in SOFT_RANKS:
                self.hold(rank, 0.0)
            point = self.relax(self.objectives[Rank.COST])
            self.release()
            if point is not None:
                return point
        for rank in SOFT_RANKS:
            if point is None or self.scores(point)[rank] > NO_VIOLATION:
                point = _or(self.relax(RANK_SCALE * self.objectives[rank]), point)
            if point is None:
                break
            self.hold_at(rank, point)
        else:
            point = _or(self.relax(self.objectives[Rank.COST]), point)
        self.release()
        return point

    def branch_in_order(
        self,
        ranks: list[Rank],
        best: Array | None,
        bounds: Array,
        deadline: float,
        gap: float,
        seed: int,
    ) -> tuple[Array | None, dict[Rank, float]]:
        """Branch on the cost, and on each soft rank where `best` is not within `gap` of `bounds`.

        Returns the best point, and the proven bound of each rank that branching solved.
        """
        options, proven = {"mip_rel_gap": gap, "random_seed": seed % 2**31}, {}
        for rank in ranks:
            is_cost = rank == Rank.COST
            if is_cost or best is None or not near(self.scores(best)[rank], bounds[rank], gap):
                seconds = (deadline - time.monotonic()) / (1 if is_cost else 2)
                weights, offset = self.objectives[rank], self._offsets[rank]
                found, bound = self.branch(self.binaries, weights, best, seconds, offset, **options)
                best, proven[rank] = _or(found, best), -np.inf if found is None else bound
            if best is None:
                break
            if not is_cost:
                self.hold_at(rank, best)
        self.release()
        return best, proven


def with_tolerance(score: float) -> float:
    """The value at which a rank is held: its score, plus room for rounding errors."""
    return 0.0 if score < NO_VIOLATION / 100 else score * (1 + 1e-7) + NO_VIOLATION / 100


def near(score: float, bound: float, gap: float) -> bool:
    """Whether a score is within a relative gap of its lower bound."""
    return score - bound <= gap * abs(score) + NO_VIOLATION


def better(scores: Array, than: Array) -> bool:
    """Whether `scores` is lower on the first rank on which the two differ."""
    for mine, theirs in zip(scores, than, strict=True):
        if abs(mine - theirs) > NO_VIOLATION + 1e-6 * abs(theirs):
            return bool(mine < theirs)
    return False


def must_exist(point: Array | None) -> Array:
    if point is None:
        raise ArithmeticError("HiGHS found no solution of a model whose limits are all soft")
    return point


def _or(point: Array | None, otherwise: Array | None) -> Array | None:
    return otherwise if point is None else point

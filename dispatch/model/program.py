"""The Pyomo model compiled once into a matrix, so that HiGHS re-solves it from a hot start."""

import time
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyomo.core import Constraint
from pyomo.repn.standard_repn import generate_standard_repn

from dispatch.highs import new_solver
from dispatch.model.formulation import Formulation, Rank, Term, total
from dispatch.series import Array

Columns = NDArray[np.int32]

# What a start costs, as a share of the largest cost coefficient: enough to break ties.
TIE_BREAK = 1e-5
# Options for small models, where HiGHS spends longer on its heuristics than on their trees.
NO_HEURISTICS = dict.fromkeys(
    (
        "mip_heuristic_run_rins",
        "mip_heuristic_run_rens",
        "mip_heuristic_run_root_reduced_cost",
        "mip_heuristic_run_feasibility_jump",
        "mip_allow_restart",
    ),
    False,
)


class Matrix:
    """Linear expressions, a row each."""

    def __init__(self, terms: Iterable[Term], column_of: dict[int, int], units: Array) -> None:
        starts, columns, weights, constants = [0], [], [], []
        for term in terms:
            linear = generate_standard_repn(term, quadratic=False)
            columns += [column_of[id(variable)] for variable in linear.linear_vars]
            weights += linear.linear_coefs
            constants.append(linear.constant)
            starts.append(len(columns))
        self.starts, self.columns = np.array(starts, np.int32), np.array(columns, np.int32)
        self.weights, self.constants = np.array(weights, float), np.array(constants, float)
        self.weights *= units[self.columns]
        self.rows = np.repeat(np.arange(len(constants)), np.diff(starts))
        if not (np.isfinite(self.weights).all() and np.isfinite(self.constants).all()):
            raise ValueError("the model holds a value that is not a finite number")

    def at(self, point: Array) -> Array:
        products = self.weights * point[self.columns]
        return self.constants + np.bincount(self.rows, products, len(self.constants))

    def dense(self, width: int) -> Array:
        weights = np.zeros((len(self.constants), width))
        weights[self.rows, self.columns] = self.weights
        return weights


class Program:
    """The relaxation, in which binaries are fixed and freed by their bounds.

    The solver's tolerances are absolute, so a study counts its volumes in a `unit` of its own.
    Its points then hold shares as they are, and `values` tells the rest in m³.
    """

    def __init__(self, m: Formulation, give_up_at: float = np.inf, unit: float = 1.0) -> None:
        self._give_up_at, self._is_scaled = give_up_at, unit != 1
        self._column_of = {id(variable): k for k, variable in enumerate(m.variables)}
        self.low, self.high = _sides(variable.bounds for variable in m.variables)
        self._units = np.where(self.high == 1, 1.0, unit)
        self.low, self.high = self.low / self._units, self.high / self._units
        self.binaries = self.columns(v for v in m.variables if v.is_binary())
        self.objectives: Array
        self._compile_objectives(m)

        self._highs = new_solver()
        self._highs.addVars(len(self.low), self.low, self.high)
        # The first rows are those by which the ranks are held.
        for weights in self.objectives[: Rank.COST]:
            used = weights.nonzero()[0].astype(np.int32)
            self._highs.addRow(-np.inf, np.inf, len(used), used, weights[used])
        self.add(m.pyomo.component_data_objects(Constraint))

    def columns(self, variables: Iterable[Term]) -> Columns:
        return np.array([self._column_of[id(variable)] for variable in variables], np.int32)

    def matrix(self, terms: Iterable[Term]) -> Matrix:
        return Matrix(terms, self._column_of, self._units)

    def values(self, terms: Iterable[Term], point: Array) -> Array:
        return self.matrix(terms).at(point)

    def scores(self, point: Array) -> Array:
        """The value of each rank's objective."""
        return np.asarray(self.objectives @ point + self.offsets)

    def fix(self, columns: Columns, values: ArrayLike) -> None:
        fixed = np.broadcast_to(np.asarray(values, dtype=float), columns.shape).copy()
        self._highs.changeColsBounds(len(columns), columns, fixed, fixed)

    def bound(self, columns: Columns, low: ArrayLike, high: ArrayLike) -> None:
        sides = (np.full(columns.shape, side, dtype=float) for side in (low, high))
        self._highs.changeColsBounds(len(columns), columns, *sides)

    def start_cold(self) -> None:
        """Have the next LP presolved, which beats a hot start after many binaries are fixed."""
        self._highs.clearSolver()

    def reduced_costs(self, columns: Columns) -> Array:
        """Of the last LP."""
        return np.array(self._highs.getSolution().col_dual)[columns]

    def free(self, columns: Columns) -> None:
        self._highs.changeColsBounds(len(columns), columns, self.low[columns], self.high[columns])

    def add(self, constraints: Iterable[Any]) -> None:
        """Add Pyomo constraints on the variables that there are."""
        bounded = [constraint.to_bounded_expression(True) for constraint in constraints]
        rows = self.matrix(body for _, body, _ in bounded)
        low, high = (side - rows.constants for side in _sides((a, b) for a, _, b in bounded))
        if self._is_scaled:
            sizes = np.zeros(len(low))
            np.maximum.at(sizes, rows.rows, np.abs(rows.weights))
            sizes[sizes == 0] = 1.0
            low, high, rows.weights = low / sizes, high / sizes, rows.weights / sizes[rows.rows]
        status = self._highs.addRows(
            len(low), low, high, len(rows.columns), rows.starts[:-1], rows.columns, rows.weights
        )
        if status == highspy.HighsStatus.kError:
            raise ValueError("the model holds a value too large for the solver")

    def split(self, shares: Columns, count: int) -> Columns:
        """Add so many columns for each share, which sum to it. Pyomo would take far longer."""
        added = len(shares) * count
        pieces = len(self.low) + np.arange(added, dtype=np.int32)
        self.low = np.append(self.low, np.zeros(added))
        self.high, self._units = (
            np.append(each, np.ones(added)) for each in (self.high, self._units)
        )
        self.objectives = np.pad(self.objectives, ((0, 0), (0, added)))
        self._highs.addVars(added, self.low[pieces], self.high[pieces])
        columns = np.column_stack([shares, pieces.reshape(-1, count)]).ravel()
        weights, zeros = np.tile([-1.0, *[1.0] * count], len(shares)), np.zeros(len(shares))
        starts = np.arange(0, len(columns), count + 1, dtype=np.int32)
        self._highs.addRows(len(shares), zeros, zeros, len(columns), starts, columns, weights)
        return pieces

    def hold(self, rank: Rank, most: float) -> None:
        """Keep a rank's slack at or below a value: none at all, some, or any amount."""
        columns = self.objectives[rank].nonzero()[0].astype(np.int32)
        if most:
            self.free(columns)
        else:
            self.fix(columns, 0.0)
        self._highs.changeRowBounds(int(rank), -np.inf, most or np.inf)

    def relax(self, weights: Array) -> Array | None:
        """The best point of the LP, if it has one."""
        self._set_objective(weights)
        status = self._run()
        if status not in _ANSWERS:  # a hot start can lose its way where a cold one does not
            self._highs.clearSolver()
            status = self._run()
        return None if status not in _SOLVED else np.array(self._highs.getSolution().col_value)

    def branch(
        self, rank: Rank, start: Array | None, seconds: float, gap: float, seed: int
    ) -> tuple[Array | None, float]:
        """The best whole-numbered point found for one rank, and the bound proven on it."""
        options = {"mip_rel_gap": gap, "random_seed": seed % 2**31}
        weights, offset = self.objectives[rank], self.offsets[rank]
        return self.branch_on(self.binaries, weights, start, seconds, offset, **options)

    def branch_on(
        self,
        binaries: Columns,
        weights: Array,
        start: Array | None,
        seconds: float,
        offset: float = 0.0,
        **options: float,
    ) -> tuple[Array | None, float]:
        """The same for any objective, with only some columns whole, and with HiGHS's options."""
        self._set_objective(weights)
        seconds = min(seconds, self._give_up_at - time.monotonic())
        highs = new_solver(time_limit=max(seconds, 0.01), **options)
        highs.passModel(self._highs.getLp())
        highs.changeObjectiveOffset(offset)
        highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, -np.inf
        return np.array(highs.getSolution().col_value), info.mip_dual_bound

    def _compile_objectives(self, m: Formulation) -> None:
        sums = [*(m.objectives[rank] for rank in Rank), m.tolls, m.tie_breaks]
        rows = self.matrix(map(total, sums))
        weights = rows.dense(len(self.low))
        self.objectives, self.offsets = weights[:-2], rows.constants[:-2]
        self.largest_cost = float(np.abs(self.objectives[Rank.COST]).max(initial=0.0)) or 1.0
        self.tolls = weights[-2] + TIE_BREAK * self.largest_cost * weights[-1]
        self.objectives[Rank.COST] += self.tolls

    def _run(self) -> Any:
        left = self._give_up_at - time.monotonic()
        if left > 0:
            # HiGHS holds its limit against the time of all its runs so far.
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + left)
            self._highs.run()
        if left <= 0 or self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            raise TimeoutError("the time limit passed before the model was solved")
        return self._highs.getModelStatus()

    def _set_objective(self, weights: Array) -> None:
        self._highs.changeColsCost(len(weights), np.arange(len(weights), dtype=np.int32), weights)


_SOLVED = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kModelEmpty)
_ANSWERS = (*_SOLVED, highspy.HighsModelStatus.kInfeasible)


def _sides(pairs: Iterable[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    sides = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
    low, high = np.array(sides, dtype=float).reshape(-1, 2).T.copy()
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError("the model holds a limit that is not a number")
    return low, high

"""A linear Pyomo model, compiled once into HiGHS so that each further solve is a hot start.

A search solves hundreds of LPs that differ only in bounds and objective. The simplex method then
starts from the last basis, and Pyomo is not involved again. A point is an array with one value for
each column, and a linear objective is an array with one weight for each column.
"""

import time
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyomo.repn.standard_repn import generate_standard_repn

from dispatch.model.formulation import Term
from dispatch.series import Array
from dispatch.solver.highs import new_solver

Indices = NDArray[np.int32]  # of columns or rows

_Status = highspy.HighsModelStatus
_SOLVED = (_Status.kOptimal, _Status.kModelEmpty)


class Matrix:
    """Linear expressions as the rows of a sparse matrix, each with its constant."""

    def __init__(self, terms: Iterable[Term], column_of: dict[int, int], units: Array) -> None:
        starts, columns, weights, constants = [0], [], [], []
        for term in terms:
            linear = generate_standard_repn(term, quadratic=False)
            if linear.nonlinear_expr is not None:
                raise ValueError(f"the model must be linear, but has {linear.nonlinear_expr}")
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
        """The value of each expression."""
        products = self.weights * point[self.columns]
        return self.constants + np.bincount(self.rows, products, len(self.constants))

    def dense(self, width: int) -> Array:
        weights = np.zeros((len(self.constants), width))
        weights[self.rows, self.columns] = self.weights
        return weights


class Program:
    """The LP relaxation of a model. Its binaries are fixed and freed through their bounds.

    A solve raises TimeoutError after the monotonic time `give_up_at`.

    The tolerances of HiGHS are absolute, so a study with large volumes gives a `unit`. Points then
    count in that unit, except for shares (variables with an upper bound of 1), and each row is
    scaled. `values` gives results in the model's own units.
    """

    def __init__(
        self, variables: list[Term], give_up_at: float = np.inf, unit: float = 1.0
    ) -> None:
        self._give_up_at, self._is_scaled = give_up_at, unit != 1
        self._column_of = {id(variable): k for k, variable in enumerate(variables)}
        low, high = _sides(variable.bounds for variable in variables)
        self._units = np.where(high == 1, 1.0, unit)
        self._low, self._high = low / self._units, high / self._units
        self.binaries = self.columns(each for each in variables if each.is_binary())
        self._highs = new_solver()
        self._highs.addVars(self.width, self._low, self._high)

    # Compiling

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._low)

    def columns(self, variables: Iterable[Term]) -> Indices:
        return np.array([self._column_of[id(variable)] for variable in variables], np.int32)

    def matrix(self, terms: Iterable[Term]) -> Matrix:
        """Raises ValueError for an expression that is not linear."""
        return Matrix(terms, self._column_of, self._units)

    def values(self, terms: Iterable[Term], point: Array) -> Array:
        return self.matrix(terms).at(point)

    def add(self, constraints: Iterable[Any]) -> Indices:
        """Add Pyomo constraints on the existing variables, and return their rows."""
        bounded = [constraint.to_bounded_expression(True) for constraint in constraints]
        rows = self.matrix(body for _, body, _ in bounded)
        low, high = (side - rows.constants for side in _sides((a, b) for a, _, b in bounded))
        if self._is_scaled:
            sizes = np.zeros(len(low))
            np.maximum.at(sizes, rows.rows, np.abs(rows.weights))
            sizes[sizes == 0] = 1.0
            low, high, rows.weights = low / sizes, high / sizes, rows.weights / sizes[rows.rows]
        first = self._highs.getNumRow()
        status = self._highs.addRows(
            len(low), low, high, len(rows.columns), rows.starts[:-1], rows.columns, rows.weights
        )
        if status == highspy.HighsStatus.kError:
            raise ValueError("the model holds a value too large for the solver")
        return np.arange(first, first + len(low), dtype=np.int32)

    def split(self, shares: Indices, count: int) -> Indices:
        """Add `count` columns for each share, which sum to it. This is far faster than Pyomo."""
        added = len(shares) * count
        pieces = self.width + np.arange(added, dtype=np.int32)
        self._low = np.append(self._low, np.zeros(added))
        self._high = np.append(self._high, np.ones(added))
        self._units = np.append(self._units, np.ones(added))
        self._highs.addVars(added, self._low[pieces], self._high[pieces])
        columns = np.column_stack([shares, pieces.reshape(-1, count)]).ravel()
        weights, zeros = np.tile([-1.0, *[1.0] * count], len(shares)), np.zeros(len(shares))
        starts = np.arange(0, len(columns), count + 1, dtype=np.int32)
        self._highs.addRows(len(shares), zeros, zeros, len(columns), starts, columns, weights)
        return pieces

    # Changing bounds

    def bound(self, columns: Indices, low: ArrayLike, high: ArrayLike) -> None:
        sides = (np.full(columns.shape, side, dtype=float) for side in (low, high))
        self._highs.changeColsBounds(len(columns), columns, *sides)

    def fix(self, columns: Indices, values: ArrayLike) -> None:
        self.bound(columns, values, values)

    def fix_values(self, columns: Indices, values: ArrayLike) -> None:
        """The same as `fix`, in the model's own units."""
        self.fix(columns, np.asarray(values, dtype=float) / self._units[columns])

    def free(self, columns: Indices) -> None:
        """Give columns the bounds that they have in the model."""
        self.bound(columns, self._low[columns], self._high[columns])

    def bound_row(self, row: int, low: float, high: float) -> None:
        self._highs.changeRowBounds(int(row), float(low), float(high))

    # Solving

    def relax(self, weights: Array) -> Array | None:
        """The optimum of the LP for an objective, or None if HiGHS finds none."""
        self._set_objective(weights)
        status = self._run()
        if status not in _SOLVED and not self.is_infeasible:
            self.start_cold()  # a hot start can fail numerically where a cold start does not
            status = self._run()
        return np.array(self._highs.getSolution().col_value) if status in _SOLVED else None

    @property
    def is_infeasible(self) -> bool:
        """Whether the last LP was proven to have no solution."""
        return bool(self._highs.getModelStatus() == _Status.kInfeasible)

    def reduced_costs(self, columns: Indices) -> Array:
        """Of the last LP."""
        return np.array(self._highs.getSolution().col_dual)[columns]

    def start_cold(self) -> None:
        """Presolve the next LP. That is faster than a hot start after many binaries are fixed."""
        self._highs.clearSolver()

    def branch(
        self,
        binaries: Indices,
        weights: Array,
        start: Array | None,
        seconds: float,
        offset: float = 0.0,
        **options: float,
    ) -> tuple[Array | None, float]:
        """Branch and bound on some columns, from the warm start `start`, with HiGHS's `options`.

        Returns the best point, if any was found, and a lower bound on weights · x + offset.
        The bound of an infeasible MILP is infinite.
        """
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
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            return np.array(highs.getSolution().col_value), info.mip_dual_bound
        is_infeasible = highs.getModelStatus() == _Status.kInfeasible
        return None, np.inf if is_infeasible else info.mip_dual_bound

    def _run(self) -> Any:
        left = self._give_up_at - time.monotonic()
        if left > 0:
            # HiGHS compares its limit with the total time of all its runs.
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + left)
            self._highs.run()
        if left <= 0 or self._highs.getModelStatus() == _Status.kTimeLimit:
            raise TimeoutError("the time limit passed before the model was solved")
        return self._highs.getModelStatus()

    def _set_objective(self, weights: Array) -> None:
        self._highs.changeColsCost(len(weights), np.arange(len(weights), dtype=np.int32), weights)


def _sides(pairs: Iterable[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    """Lower and upper bounds as two arrays. A missing bound is infinite."""
    sides = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
    low, high = np.array(sides, dtype=float).reshape(-1, 2).T.copy()
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError("the model holds a limit that is not a number")
    return low, high

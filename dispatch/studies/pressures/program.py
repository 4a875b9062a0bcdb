"""The MILP of one region: put each house on a manifold, within the manifolds' loads."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.repn.standard_repn import generate_standard_repn

from dispatch.highs import new_solver
from dispatch.series import Array
from dispatch.studies.pressures.regions import Region
from dispatch.studies.pressures.scoring import Counts

# Scores are shares of 1, which would be lost among the solver's tolerances.
_SCALE = 1e5


class Answer(NamedTuple):
    bound: float  # no design in the region scores less
    manifolds: Counts | None = None


def formulate(people: Counts, manifolds: int) -> Any:
    """The scores and the limits of the loads are a region's, and are set as it is solved."""
    m = pyo.ConcreteModel()
    m.houses, m.manifolds = pyo.RangeSet(0, len(people) - 1), pyo.RangeSet(0, manifolds - 1)
    m.serves = pyo.Var(m.houses, m.manifolds, domain=pyo.Binary)

    def load_fits(m: Any, manifold: int) -> Any:
        load = sum(int(people[house]) * m.serves[house, manifold] for house in m.houses)
        return 0, load, int(people.sum())

    def one_manifold(m: Any, house: int) -> Any:
        return sum(m.serves[house, manifold] for manifold in m.manifolds) == 1

    m.load_fits = pyo.Constraint(m.manifolds, rule=load_fits)
    m.one_manifold = pyo.Constraint(m.houses, rule=one_manifold)
    return m


class Assignment:
    """The model compiled once, so that HiGHS goes from region to region on a hot start."""

    def __init__(self, people: Counts, manifolds: int) -> None:
        m = formulate(people, manifolds)
        column_of = {id(variable): k for k, variable in enumerate(m.serves.values())}
        self._shape, count = (len(people), manifolds), len(column_of)
        self._columns, self._zeros = np.arange(count, dtype=np.int32), np.zeros(count)
        self._highs = new_solver()
        self._highs.addVars(count, self._zeros, np.ones(count))
        for row in (*m.load_fits.values(), *m.one_manifold.values()):
            linear = generate_standard_repn(row.body)
            columns = np.array([column_of[id(each)] for each in linear.linear_vars], np.int32)
            weights = np.array(linear.linear_coefs, float)
            self._highs.addRow(row.lb, row.ub, len(columns), columns, weights)

    def relax(self, region: Region, scores: Array) -> Answer:
        """The LP's bound, and its point rounded. It splits no more houses than manifolds."""
        self._pose(region, scores)
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            return Answer(math.inf)
        if status != highspy.HighsModelStatus.kOptimal:
            return Answer(float(scores.min(axis=1).sum()))
        return Answer(self._highs.getObjectiveValue() / _SCALE, self._manifolds(self._highs))

    def solve(self, region: Region, scores: Array, seconds: float) -> Answer:
        self._pose(region, scores)
        highs = new_solver(time_limit=max(seconds, 0.01), mip_rel_gap=0.0)
        highs.passModel(self._highs.getLp())
        count = len(self._columns)
        highs.changeColsIntegrality(count, self._columns, np.ones(count, np.uint8))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return Answer(math.inf)
        info = highs.getInfo()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        return Answer(info.mip_dual_bound / _SCALE, self._manifolds(highs) if found else None)

    def _pose(self, region: Region, scores: Array) -> None:
        allowed, count = np.isfinite(scores).ravel(), len(self._columns)
        costs = np.where(allowed, _SCALE * scores.ravel(), 0.0)
        self._highs.changeColsCost(count, self._columns, costs)
        self._highs.changeColsBounds(count, self._columns, self._zeros, allowed.astype(float))
        for row, (low, high) in enumerate(zip(region.low, region.high, strict=True)):
            self._highs.changeRowBounds(row, float(low), float(high))

    def _manifolds(self, highs: Any) -> Counts:
        return np.asarray(np.reshape(highs.getSolution().col_value, self._shape).argmax(axis=1))

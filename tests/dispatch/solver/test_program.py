"""The compiler from Pyomo to HiGHS."""

import numpy as np
import pytest
from pyomo.core import Binary, ConcreteModel, Constraint, Var, sqrt

from dispatch.evaluation.limits import Rank
from dispatch.model.formulation import Formulation
from dispatch.model.network import mass_balance_network
from dispatch.solver.lexicographic import RankedProgram
from dispatch.solver.program import Program
from tests.dispatch.model.cases import lift, posed

NONLINEAR = [
    lambda x, y: x * y + 2 * x,
    lambda x, y: x**2,
    lambda x, y: x / y,
    lambda x, y: sqrt(x) + y,
    lambda x, y: abs(x - y),
]


def two_variables():
    problem = posed(lift())
    m = Formulation(problem, mass_balance_network(problem))
    return m, m.variable("x", period=0), m.variable("y", period=0)


@pytest.mark.parametrize("term", NONLINEAR)
def test_a_nonlinear_constraint_is_refused(term):
    m, x, y = two_variables()
    m.require("limit", term(x, y) <= 1, period=0)
    m.define_objectives()
    with pytest.raises(ValueError, match=r"must be linear.*x\[0\]"):
        RankedProgram(m)


@pytest.mark.parametrize("term", NONLINEAR)
@pytest.mark.parametrize("rank", [Rank.SUPPLY, Rank.COST])
def test_a_nonlinear_objective_is_refused(term, rank):
    m, x, y = two_variables()
    m.minimise(rank, term(x, y))
    m.define_objectives()
    with pytest.raises(ValueError, match="must be linear"):
        RankedProgram(m)


def test_a_plain_pyomo_model_is_relaxed_and_branched_on():
    m = ConcreteModel()
    m.x = Var([0, 1], domain=Binary)
    m.fits = Constraint(expr=2 * m.x[0] + 2 * m.x[1] <= 3)
    program, weights = Program(list(m.x.values())), np.array([-3.0, -2.0])
    (row,) = program.add([m.fits])
    assert program.relax(weights) == pytest.approx([1, 0.5])
    point, bound = program.branch(program.binaries, weights, None, 60)
    assert (point, bound) == (pytest.approx([1, 0]), pytest.approx(-3))

    program.bound_row(row, 3, 3)
    assert program.branch(program.binaries, weights, None, 60) == (None, np.inf)
    program.bound_row(row, 5, 5)
    assert program.relax(weights) is None
    assert program.is_infeasible

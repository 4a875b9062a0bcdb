import pytest

from telemetry.estimation.virtual_sensor import RecursiveLeastSquares


def test_a_fit_finds_a_line():
    fit = RecursiveLeastSquares.blank(2)
    for x in range(20):
        fit = fit.update([1, x], 3 + 2 * x)
    assert fit.weights() == pytest.approx([3, 2], abs=0.01)


def test_a_huge_sample_leaves_a_fit_that_can_be_solved():
    fit = RecursiveLeastSquares.blank(2).update([2.0**40, 2.0**40], 1)
    assert fit.weights() @ [2.0**40, 2.0**40] == pytest.approx(1)

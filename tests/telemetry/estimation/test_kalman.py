import numpy as np
import pytest

from telemetry.estimation.kalman import Gaussian


def belief(seed=0):
    dice = np.random.default_rng(seed)
    root = dice.normal(size=(4, 4))
    return Gaussian(dice.normal(size=4), root @ root.T)


def test_a_step_is_that_of_the_textbook():
    ours, (mean, before) = belief(), (belief().mean, belief().covariance)
    jacobian, noise = np.array([[0.1, 0, 2, -1], [0, -0.2, 1, 3]]), np.diag([0.3, 0.1])
    ours.advance(jacobian @ mean, jacobian, noise)
    ours.measure(1, 0.7, 0.5, np.inf)

    transition = np.eye(4) + np.vstack([jacobian, np.zeros((2, 4))])
    mean, prior = transition @ mean, transition @ before @ transition.T + np.pad(noise, (0, 2))
    seen = np.eye(4)[1]
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.outer(seen, seen) / 0.5)
    assert ours.covariance == pytest.approx(posterior)
    assert ours.mean == pytest.approx(posterior @ (np.linalg.solve(prior, mean) + seen * 0.7 / 0.5))


def test_an_outlier_moves_its_own_state_and_hardly_the_others():
    ours, before = belief(), belief()
    ours.measure(0, 1000, 0.01, 3)
    assert ours.mean[0] == pytest.approx(1000, abs=0.01)
    assert ours.mean[1:] == pytest.approx(before.mean[1:], abs=0.1)


def test_an_estimate_that_may_share_its_errors_adds_no_certainty_to_an_equal_one():
    ours = Gaussian(np.array([1.0]), np.array([[4.0]]))
    ours.intersect(0, 3.0, 4.0)
    assert (ours.mean[0], ours.variance(0)) == pytest.approx((2, 4))


def test_it_is_stored_and_read_again():
    again = Gaussian.unpacked(4, belief().packed())
    assert (again.mean == belief().mean).all()
    assert again.covariance == pytest.approx(belief().covariance)

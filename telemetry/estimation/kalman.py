"""The arithmetic of a Kalman filter, and a form of its state that is small enough to store."""

from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array


class Gaussian:
    """A mean and its covariance. Every method changes them in place."""

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance = mean, covariance

    @classmethod
    def unpacked(cls, size: int, packed: bytes) -> Self:
        upper = np.frombuffer(packed, "<f4", offset=8 * size).astype(float)
        return cls(np.frombuffer(packed, "<f8", size).astype(float), upper[_places(size)[1]])

    def packed(self) -> bytes:
        """The mean, and the upper triangle of the covariance in single precision."""
        upper = self.covariance.take(_places(len(self.mean))[0])
        return self.mean.astype("<f8").tobytes() + upper.astype("<f4").tobytes()

    def variance(self, state: int) -> float:
        return max(float(self.covariance[state, state]), 0.0)

    def relax(self, usual: Array, variances: Array, kept: Array) -> None:
        """A step of first-order Gauss-Markov processes, which keep that share of their offsets."""
        self.mean = usual + kept * (self.mean - usual)
        self.covariance *= kept[:, None] * kept
        self.covariance.flat[:: len(kept) + 1] += variances * (1 - kept * kept)

    def advance(self, change: Array, jacobian: Array, noise: Array) -> None:
        """Add `change` to the first states. `jacobian` is its derivative by all the states."""
        count, covariance = len(change), self.covariance
        self.mean[:count] += change
        covariance[:count] += jacobian @ covariance
        covariance[:, :count] += covariance @ jacobian.T
        covariance[:count, :count] += noise

    def measure(self, state: int, value: float, variance: float, outlier_sigmas: float) -> None:
        """The update by a measurement of one state.

        An innovation beyond `outlier_sigmas` is put down to that state alone, so that it follows
        the measurement and the others are not thrown far off.
        """
        innovation, prior = value - float(self.mean[state]), self.variance(state)
        total = max(prior + variance, (innovation / outlier_sigmas) ** 2)
        self.covariance[state, state] = total - variance
        gain = self.covariance[state] / total
        self.mean += gain * innovation
        self.covariance -= total * gain[:, None] * gain

    def intersect(self, state: int, value: float, variance: float, odds: float = 1.0) -> None:
        """Covariance intersection of one state with an estimate whose errors it may share.

        `odds` are those in favour of the estimate when the two variances are equal.
        """
        prior = self.variance(state)
        weight = odds * prior**2 / (odds * prior**2 + variance**2)
        fused = prior * variance / (weight * prior + (1 - weight) * variance)
        self.mean[state] += weight * fused / variance * (value - self.mean[state])
        self.narrow(state, fused**0.5)

    def reset(self, state: int, value: float, variance: float) -> None:
        """Start a state anew, with nothing learnt about the others."""
        self.covariance[state] = self.covariance[:, state] = 0.0
        self.mean[state], self.covariance[state, state] = value, variance

    def narrow(self, state: int, sigma: float) -> None:
        """Lower a state's standard deviation to `sigma`, and keep its correlations."""
        if (before := self.variance(state) ** 0.5) > sigma:
            self.covariance[state] *= sigma / before
            self.covariance[:, state] *= sigma / before


@cache
def _places(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where the upper triangle lies in a matrix, and where each element lies in that triangle."""
    rows, columns = np.triu_indices(size)
    inverse = np.zeros((size, size), np.intp)
    inverse[rows, columns] = inverse[columns, rows] = np.arange(len(rows))
    return rows * size + columns, inverse

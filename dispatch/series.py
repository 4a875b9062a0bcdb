"""A value that changes in steps, such as a price or a demand."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def rounded(values: ArrayLike) -> list[float]:
    """To six places and with no −0, for JSON."""
    return [round(value, 6) + 0.0 for value in np.asarray(values).tolist()]


@dataclass(frozen=True)
class Steps:
    """`values[i]` holds from `times[i]`, in Unix seconds. The first and last hold for ever."""

    times: Array
    values: Array

    def __post_init__(self) -> None:
        # The solver takes a NaN without complaint and answers for some other number.
        if not np.isfinite(self.values).all():
            raise ValueError("a series holds a value that is not a finite number")

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls(np.zeros(1), np.array([value], dtype=float))

    def at(self, times: ArrayLike) -> Array:
        return self.values[self._step(np.asarray(times, dtype=float))]

    def means(self, edges: Array) -> Array:
        """The mean over each interval between rising times."""
        cuts = np.union1d(edges, self.times[(self.times > edges[0]) & (self.times < edges[-1])])
        areas = np.concatenate([[0.0], np.cumsum(self.at(cuts[:-1]) * np.diff(cuts))])
        seconds = np.diff(edges)  # a Unix time cannot tell the very shortest from nothing
        sums = np.diff(np.interp(edges, cuts, areas))
        means = self.at(edges[:-1]).astype(float)
        return np.asarray(np.divide(sums, seconds, out=means, where=seconds > 0))

    def lows(self, edges: Array) -> Array:
        """The lowest value in each interval between rising times."""
        cuts = np.union1d(edges, self.times[(self.times > edges[0]) & (self.times < edges[-1])])
        return np.asarray(np.minimum.reduceat(self.at(cuts[:-1]), cuts.searchsorted(edges[:-1])))

    def __add__(self, other: "Steps") -> "Steps":
        times = np.union1d(self.times, other.times)
        return Steps(times, self.at(times) + other.at(times))

    def __mul__(self, other: "Steps") -> "Steps":
        times = np.union1d(self.times, other.times)
        return Steps(times, self.at(times) * other.at(times))

    def _step(self, times: Array) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)

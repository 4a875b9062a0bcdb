"""The three objectives of a design, and their weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Weights(NamedTuple):
    cost: float
    differences: float
    energy: float


def is_weight_set(numbers: Sequence[float]) -> bool:
    return (
        len(numbers) == len(Weights._fields) and min(numbers) >= 0 and 0 < sum(numbers) < math.inf
    )


LEAST_COST = Weights(1, 0, 0)

_LEAST_WEIGHT = 1e-4


class Goal(NamedTuple):
    weights: Weights | None = None  # with none, the least cost
    max_pressure: float | None = None  # at the end of the supply
    max_mean: float | None = None  # of all houses' pressures then

    @property
    def shares(self) -> Weights:
        """The weights as shares. A weight of 0 still breaks ties, so no needless part is bought."""
        if self.weights is None:
            return LEAST_COST
        return Weights(*(max(each / sum(self.weights), _LEAST_WEIGHT) for each in self.weights))

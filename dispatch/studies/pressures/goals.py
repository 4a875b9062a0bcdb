"""The three objectives of a design, and their weights. The command line imports this at start."""

from typing import NamedTuple


class Weights(NamedTuple):
    cost: float
    differences: float
    energy: float


LEAST_COST = Weights(1, 0, 0)

# The two views in the paper's text, and the ten sets of its table 3.
WEIGHT_SETS = {
    "residents": Weights(0.2, 0.7, 0.1),
    "engineers": Weights(0.2, 0.5, 0.3),
    "cw-1": Weights(0, 0, 1),
    "cw-2": Weights(0, 1, 0),
    "cw-3": Weights(1, 0, 0),
    "cw-4": Weights(0.1, 0.3, 0.6),
    "cw-5": Weights(0.6, 0.1, 0.3),
    "cw-6": Weights(0.3, 0.6, 0.1),
    "cw-7": Weights(0.2, 0.4, 0.4),
    "cw-8": Weights(0.4, 0.2, 0.4),
    "cw-9": Weights(0.4, 0.4, 0.2),
    "cw-10": Weights(0.33, 0.33, 0.33),
}

_LEAST_WEIGHT = 1e-4


class Goal(NamedTuple):
    weights: Weights | None = None  # with none, the least cost
    max_pressure: float | None = None  # at the end of the supply

    @property
    def shares(self) -> Weights:
        """The weights as shares. A weight of 0 still breaks ties, so no needless part is bought."""
        if self.weights is None:
            return LEAST_COST
        return Weights(*(max(each / sum(self.weights), _LEAST_WEIGHT) for each in self.weights))

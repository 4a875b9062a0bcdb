"""The trust region: how far the linearisation is believed."""

import numpy as np

from dispatch.inputs.units import HOUR
from dispatch.series import Array
from dispatch.tuning.sensitivity import Sensitivity

SHORTEST_S = 10.0
# At the widest radius, a move must gain this share of the cost that it shifts.
MOVE_PENALTY = 0.02

Moves = dict[tuple[int | None, int], float]  # seconds, by asset and the time of its switch


class TrustRegion:
    """How far each switch may go: further while it keeps its direction, less when it turns back."""

    def __init__(self, radius: float, repairing: bool = False) -> None:
        self.radius, self.repairing = radius, repairing
        self._known: dict[tuple[int | None, int], tuple[float, float]] = {}

    @property
    def has_collapsed(self) -> bool:
        return self.radius < SHORTEST_S

    def radii(self, linear: Sensitivity) -> Array:
        knots = (linear.knots[k] for k in linear.switches)
        factors = [self._known.get((knot.asset, knot.at_s), (1.0, 0.0))[0] for knot in knots]
        return np.clip(self.radius * np.array(factors), 2.0, 1.5 * HOUR)

    def move_penalty(self, linear: Sensitivity, costs: Array, high: Array) -> Array:
        """What is added to each move's cost, since each adds error. A repair seeks no gain."""
        start, per_s = (
            linear.scorer.per_start,
            linear.scorer.cost_per_s / len(linear.knots[0].after),
        )
        added = MOVE_PENALTY * self.radius / HOUR * np.abs(costs) + 1e-3 * per_s
        if self.repairing:
            added += np.maximum(-costs, 0.0) + 0.4 * per_s
        added[linear.pulse_columns] += 2 * start / np.maximum(high[linear.pulse_columns], 1.0)
        added[linear.refusal_columns] = 0.0
        return np.asarray(added)

    def update(self, moves: Moves, gain_ratio: float) -> None:
        """Learn from a step that gained this share of what the LP expected."""
        known = {}
        for (asset, at_s), move in moves.items():
            factor, last = self._known.get((asset, at_s), (1.0, 0.0))
            if move * last < 0:
                factor *= 0.5
            elif move * last > 0 and abs(move) > 0.9 * factor * self.radius:
                factor = min(1.6 * factor, 8.0)
            known[asset, round(at_s + move)] = factor, move if abs(move) >= 1 else last
        self._known = known or self._known
        growth = np.interp(gain_ratio, [0.0, 0.01, 0.4, 0.9], [0.35, 0.6, 1.0, 1.4])
        self.radius = min(self.radius * float(growth), HOUR)

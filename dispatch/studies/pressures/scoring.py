"""What each house adds to the objective, once the tank's falls and the booster's head are known.

More pressure than the minimum never helps. So a house is boosted only if it must be, the head is
what the neediest house lacks, and the manifold of each house settles the whole design.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.studies.pressures import equations
from dispatch.studies.pressures.equations import Fitting
from dispatch.studies.pressures.goals import Goal
from dispatch.studies.pressures.village import Village

Counts = NDArray[np.int64]

SLACK = 1e-9  # m, for rounding errors
# For a house above the maximum, and again for each metre. Any design within it scores under 2.
_PENALTY = 10.0


class Scoring:
    """Arrays have a row for each house. Pressures count from the minimum."""

    def __init__(self, village: Village, goal: Goal) -> None:
        site, houses, tube = village.site, village.houses, village.site.restrictor.tube
        self.people = np.array([house.inhabitants for house in houses])
        self.manifolds = site.supply.manifolds
        self.most_served = min(equations.most_served(site), village.inhabitants)
        self.fall = equations.fall(site, 1)
        opening = [[equations.opening_pressure(site, house)] for house in houses]
        self.spare: Array = np.array(opening) - site.min_pressure
        flows = [equations.flow(site, house.inhabitants) for house in houses]
        self._friction = np.array([[equations.friction(flow, tube.diameter)] for flow in flows])
        self._reach = self._friction * tube.max_length
        ceiling = math.inf if goal.max_pressure is None else goal.max_pressure
        self._window = max(ceiling - site.min_pressure, 0.0)
        # Where even the worst-placed house has pressure to spare, differences count from there.
        even_fall = self.fall * village.inhabitants / self.manifolds
        self._level = max(float(self.spare.min()) - even_fall, 0.0)
        self.most_head = max(self.fall * self.most_served - float(self.spare.min()), 0.0)
        self._weigh(village, goal)

    def _weigh(self, village: Village, goal: Goal) -> None:
        restrictor, booster = village.site.restrictor, village.site.booster
        count, shares = len(village.houses), goal.shares
        dearest = restrictor.price + restrictor.tube.price * restrictor.tube.max_length
        per_money = shares.cost / (count * (dearest + booster.price) or 1.0)
        self._per_restrictor = per_money * restrictor.price
        self._per_loss = per_money * restrictor.tube.price / self._friction
        self._per_booster = per_money * booster.price
        widest = max(float(np.ptp(self.spare)), self.fall * self.most_served)
        self._per_difference = shares.differences / (count * widest)
        most_lifted = village.inhabitants * self.most_head
        self._per_head = shares.energy * self.people[:, None] / (most_lifted or 1.0)

    def score(self, manifolds: Counts) -> float:
        """Of the design that follows from each house's manifold, counted from 0."""
        loads = np.bincount(manifolds, self.people)
        if loads.max() > self.most_served:
            return math.inf
        boosts, surplus = self._boosted(manifolds)
        boosting = self._per_booster * (boosts > 0) + self._per_head * boosts
        return float((boosting + self._restricted(surplus)[0]).sum())

    def fittings(self, manifolds: Counts) -> list[Fitting]:
        boosts, surplus = self._boosted(manifolds)
        tubes = self._restricted(surplus)[1] / self._friction
        rows = zip(manifolds + 1, tubes[:, 0], boosts[:, 0], strict=True)
        return [Fitting(int(manifold), float(tube), float(boost)) for manifold, tube, boost in rows]

    def least(self, low: Counts, high: Counts, heads: tuple[float, float]) -> Array:
        """The least that each house can score on each manifold, for loads and a head in ranges.

        It is infinite where the house cannot be served, and exact when the ranges are points.
        """
        best, worst = self.spare - self.fall * low, self.spare - self.fall * high
        unaided = self._restricted(np.maximum(worst, 0))[0]
        boosted = self._restricted(np.maximum(worst + heads[0], 0))[0]
        boosted += self._per_booster + self._per_head * np.maximum(-best, heads[0])
        unaided[best < -SLACK] = np.inf
        boosted[(worst >= -SLACK) | (best + heads[1] < -SLACK)] = np.inf
        return np.minimum(unaided, boosted)

    def _boosted(self, manifolds: Counts) -> tuple[Array, Array]:
        """Each house's boost, and what it then has to spare at the end of its supply."""
        left = self.spare - self.fall * np.bincount(manifolds, self.people)[manifolds, None]
        boosts = np.where(left < -SLACK, -left.min(), 0.0)
        return boosts, np.maximum(left + boosts, 0)

    def _restricted(self, surplus: Array) -> tuple[Array, Array]:
        """The score with or without a restrictor, whichever is less, and the head lost in it."""
        worthwhile = np.where(self._per_difference > self._per_loss, surplus - self._level, 0)
        loss = np.clip(np.maximum(surplus - self._window, worthwhile), 0, self._reach)
        fitted = self._per_restrictor + self._per_loss * loss + self._unequal(surplus - loss)
        bare = self._unequal(surplus)
        return np.minimum(fitted, bare), np.where(fitted < bare, loss, 0.0)

    def _unequal(self, surplus: Array) -> Array:
        excess = surplus - self._window
        penalties = np.where(excess > SLACK, _PENALTY * (1 + excess), 0.0)
        return self._per_difference * np.maximum(surplus - self._level, 0) + penalties

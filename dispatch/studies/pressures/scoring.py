"""The objective of a design: a weighted sum of cost, pressure differences and energy.

More pressure than the minimum never helps. So a house is boosted only if it must be, and the
booster's head is the largest pressure deficit. The houses' manifolds then decide the whole design,
unless a cap on the mean pressure makes the restrictors depend on each other.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.studies.pressures.goals import Goal
from dispatch.studies.pressures.village import (
    Fitting,
    Village,
    fall,
    flow,
    friction,
    most_served,
    opening_pressure,
)

Counts = NDArray[np.int64]

ROUNDING_M = 1e-9  # a smaller pressure is a rounding error
# For each house above the maximum pressure, and for each metre. Other designs score less than 2.
_EXCESS_PENALTY = 10.0


class Options(NamedTuple):
    """Ways to fit each house on each manifold. The first axis of each array is for the ways."""

    scores: Array  # infinite for a way that is not allowed
    losses: Array  # in the restrictor
    pressures: Array  # what is then left


class Scoring:
    """Arrays have a row for each house. Pressures are measured from the minimum pressure."""

    def __init__(self, village: Village, goal: Goal) -> None:
        site, houses, tube = village.site, village.houses, village.site.restrictor.tube
        self.people = np.array([house.inhabitants for house in houses])
        self.manifolds = site.supply.manifolds
        self.most_served = min(most_served(site), village.inhabitants)
        self.fall = fall(site, 1)
        opening = [[opening_pressure(site, house)] for house in houses]
        self.spare: Array = np.array(opening) - site.min_pressure
        flows = [flow(site, house.inhabitants) for house in houses]
        self._friction = np.array([[friction(each, tube.diameter)] for each in flows])
        self._most_loss = self._friction * tube.max_length
        ceiling = math.inf if goal.max_pressure is None else goal.max_pressure
        self._window = max(ceiling - site.min_pressure, 0.0)
        # The most that the houses' pressures may add up to.
        mean = math.inf if goal.max_mean is None else goal.max_mean
        self.budget = len(houses) * (mean - site.min_pressure) + ROUNDING_M
        # If even the worst-placed house is above the minimum, differences count from its pressure.
        even_fall = self.fall * village.inhabitants / self.manifolds
        self._level = max(float(self.spare.min()) - even_fall, 0.0)
        self.most_head = max(self.fall * self.most_served - float(self.spare.min()), 0.0)
        self._weigh(village, goal)

    def _weigh(self, village: Village, goal: Goal) -> None:
        """Scale each objective by the most that it could be, and then apply its weight."""
        restrictor, booster = village.site.restrictor, village.site.booster
        count, shares = len(village.houses), goal.shares
        most_expensive = restrictor.price + restrictor.tube.price * restrictor.tube.max_length
        per_money = shares.cost / (count * (most_expensive + booster.price) or 1.0)
        self._per_restrictor = per_money * restrictor.price
        self._per_loss = per_money * restrictor.tube.price / self._friction
        self._per_booster = per_money * booster.price
        widest = max(float(np.ptp(self.spare)), self.fall * self.most_served)
        self._per_difference = shares.differences / (count * widest)
        most_lifted = village.inhabitants * self.most_head
        self._per_head = shares.energy * self.people[:, None] / (most_lifted or 1.0)

    def score(self, manifolds: Counts) -> float:
        """The objective, given each house's manifold (from 0). Infinite if the tank runs dry."""
        loads = np.bincount(manifolds, self.people)
        if loads.max() > self.most_served:
            return math.inf
        boosts, surplus = self._boosted(manifolds)
        boosting = self._per_booster * (boosts > 0) + self._per_head * boosts
        return float((boosting + self._with_restrictor(surplus)[0]).sum())

    def fittings(self, manifolds: Counts, losses: Array | None = None) -> list[Fitting]:
        """By default, each restrictor has the head loss that is best for its own house."""
        boosts, surplus = self._boosted(manifolds)
        lost = self._with_restrictor(surplus)[1] if losses is None else losses[:, None]
        tubes = lost / self._friction
        rows = zip(manifolds + 1, tubes[:, 0], boosts[:, 0], strict=True)
        return [Fitting(int(manifold), float(tube), float(boost)) for manifold, tube, boost in rows]

    def least(self, low: Counts, high: Counts, heads: tuple[float, float]) -> Array:
        """A lower bound on each house's score on each manifold, for ranges of loads and head.

        It is infinite where the house cannot be served, and exact when the ranges are points.
        """
        ways = self._unaided_and_boosted(low, high, heads)
        unaided, boosted = (score + self._with_restrictor(surplus)[0] for score, surplus in ways)
        return np.asarray(np.minimum(unaided, boosted))

    def options(self, low: Counts, high: Counts, heads: tuple[float, float]) -> Options:
        """The same bounds, and those of the pressures, for each way to keep the maximum pressure.

        The first two ways have no restrictor. The others are the corners of its score, which is
        convex in the head loss. So any restrictor is a weighted mean of them.
        """
        ways = self._unaided_and_boosted(low, high, heads)
        rows = [(score, surplus, np.zeros_like(surplus)) for score, surplus in ways]
        for score, surplus in ways:
            for left in (self._window, min(self._level, self._window), 0.0):
                loss = np.clip(surplus - left, 0, self._most_loss)
                rows.append(
                    (score + self._per_restrictor + self._per_loss * loss, surplus - loss, loss)
                )
        scores, pressures, losses = np.array(rows).swapaxes(0, 1)
        scores = scores + self._difference_score(pressures)
        return Options(
            np.where(pressures > self._window + ROUNDING_M, np.inf, scores), losses, pressures
        )

    def _unaided_and_boosted(
        self, low: Counts, high: Counts, heads: tuple[float, float]
    ) -> list[tuple[Array, Array]]:
        """For both, the least score of the boost and the least pressure before a restrictor."""
        best, worst = self.spare - self.fall * low, self.spare - self.fall * high
        unaided = np.where(best < -ROUNDING_M, np.inf, 0.0)
        boosted = self._per_booster + self._per_head * np.maximum(-best, heads[0])
        boosted[(worst >= -ROUNDING_M) | (best + heads[1] < -ROUNDING_M)] = np.inf
        return [(unaided, np.maximum(worst, 0)), (boosted, np.maximum(worst + heads[0], 0))]

    def _boosted(self, manifolds: Counts) -> tuple[Array, Array]:
        """Each house's boost, and its pressure with that boost at the end of its supply."""
        left = self.spare - self.fall * np.bincount(manifolds, self.people)[manifolds, None]
        boosts = np.where(left < -ROUNDING_M, -left.min(), 0.0)
        return boosts, np.maximum(left + boosts, 0)

    def _with_restrictor(self, surplus: Array) -> tuple[Array, Array]:
        """The score with or without a restrictor, whichever is less, and the head lost in it."""
        worthwhile = np.where(self._per_difference > self._per_loss, surplus - self._level, 0)
        loss = np.clip(np.maximum(surplus - self._window, worthwhile), 0, self._most_loss)
        price = self._per_restrictor + self._per_loss * loss
        fitted = price + self._difference_score(surplus - loss)
        bare = self._difference_score(surplus)
        return np.minimum(fitted, bare), np.where(fitted < bare, loss, 0.0)

    def _difference_score(self, surplus: Array) -> Array:
        excess = surplus - self._window
        penalties = np.where(excess > ROUNDING_M, _EXCESS_PENALTY * (1 + excess), 0.0)
        return self._per_difference * np.maximum(surplus - self._level, 0) + penalties

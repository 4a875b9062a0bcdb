"""Water left in the tanks has been paid for, so every comparison of two runs allows for it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dispatch.plan import Outcome
from dispatch.series import Array
from dispatch.site.schema import Site

# Beyond this share of the own controls' bill, the worth of stored water decides a comparison.
MOST_CORRECTION = 0.5


class Spent(NamedTuple):
    """A run's bill, and the worth of the water that it added to the tanks."""

    billed: float
    stored_worth: float

    @property
    def cost(self) -> float:
        """Of the water that was supplied."""
        return self.billed - self.stored_worth


class Comparison(NamedTuple):
    """A run under plans, and one under the site's own controls on the same demands."""

    ours: Spent
    theirs: Spent

    @property
    def worth_more(self) -> float:
        """Of the water that we have stored beyond theirs."""
        return self.ours.stored_worth - self.theirs.stored_worth

    @property
    def is_swamped(self) -> bool:
        corrections = self.ours.stored_worth, self.theirs.stored_worth, self.worth_more
        return max(map(abs, corrections)) > MOST_CORRECTION * abs(self.theirs.billed)

    @property
    def saving(self) -> float | None:
        """As a share of their cost, if one can be told."""
        if self.is_swamped or self.theirs.cost <= 0:
            return None
        return 1 - self.ours.cost / self.theirs.cost


def price_per_m3(paid: float, drawn_m3: float) -> float:
    """Stored water is worth what the own controls pay, on average, for what they draw.

    `paid` leaves the demand charge out, since one m³ more need not raise the peak.
    """
    return float(max(paid, 0.0) / drawn_m3) if drawn_m3 > 0 else 0.0


def held_m3(site: Site, levels: Mapping[str, ArrayLike]) -> Array:
    """What the tanks hold together. Rivers fill the reservoirs, so they do not count."""
    tanks = (name for name in site.tanks if name not in site.reservoirs)
    return np.asarray(sum(site.tanks[name].volume_at(levels[name]) for name in tanks), float)


def added_m3(site: Site, levels: Mapping[str, ArrayLike]) -> float:
    """From each tank's first level to its last."""
    held = np.atleast_1d(held_m3(site, levels))
    return float(held[-1] - held[0])


def left_more_m3(site: Site, ours: Outcome, theirs: Outcome) -> float:
    """How much more one replay leaves in the tanks. 0 if either was made for other tanks."""
    if not ours.levels_m.keys() == theirs.levels_m.keys() == site.tanks.keys():
        return 0.0
    return added_m3(site, {n: [theirs.levels_m[n][-1], ours.levels_m[n][-1]] for n in site.tanks})

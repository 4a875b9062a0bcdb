"""Comparing the cost of a run with that of local control, corrected for stored water.

Water that is left in the tanks has been paid for. Without the correction, a run could seem to save
money just by draining the tanks.

    cost = bill - price per m³ × volume added to the tanks
    saving = 1 - our cost / cost under local control
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dispatch.plan import Outcome
from dispatch.series import Array
from dispatch.site.schema import Site

# No saving is stated if a correction is more than this share of the bill under local control.
MAX_CORRECTION_SHARE = 0.5


class RunCost(NamedTuple):
    """A run's bill, and the worth of the water that it added to the tanks."""

    billed: float
    stored_worth: float

    @property
    def cost(self) -> float:
        """The cost of the water that was supplied to customers."""
        return self.billed - self.stored_worth


class Comparison(NamedTuple):
    """Our run under plans, and their run under local control, on the same demands."""

    ours: RunCost
    theirs: RunCost

    @property
    def worth_more(self) -> float:
        """The worth of the water that our run has stored beyond theirs."""
        return self.ours.stored_worth - self.theirs.stored_worth

    @property
    def is_inconclusive(self) -> bool:
        corrections = self.ours.stored_worth, self.theirs.stored_worth, self.worth_more
        return max(map(abs, corrections)) > MAX_CORRECTION_SHARE * abs(self.theirs.billed)

    @property
    def saving(self) -> float | None:
        """As a share of their cost. None if the comparison is inconclusive."""
        if self.is_inconclusive or self.theirs.cost <= 0:
            return None
        return 1 - self.ours.cost / self.theirs.cost


def price_per_m3(paid: float, drawn_m3: float) -> float:
    """Stored water is worth what local control pays, on average, for the water that it draws.

    `paid` leaves the demand charge out, since one m³ more need not raise the peak.
    """
    return float(max(paid, 0.0) / drawn_m3) if drawn_m3 > 0 else 0.0


def held_m3(site: Site, levels: Mapping[str, ArrayLike]) -> Array:
    """The volume in all tanks. Reservoirs do not count, since rivers fill them."""
    tanks = (name for name in site.tanks if name not in site.reservoirs)
    return np.asarray(sum(site.tanks[name].volume_at(levels[name]) for name in tanks), float)


def added_m3(site: Site, levels: Mapping[str, ArrayLike]) -> float:
    """The change in stored volume, from each tank's first level to its last."""
    held = np.atleast_1d(held_m3(site, levels))
    return float(held[-1] - held[0])


def left_more_m3(site: Site, ours: Outcome, theirs: Outcome) -> float:
    """How much more our run leaves in the tanks. 0 if either was made for other tanks."""
    if not ours.levels_m.keys() == theirs.levels_m.keys() == site.tanks.keys():
        return 0.0
    return added_m3(site, {n: [theirs.levels_m[n][-1], ours.levels_m[n][-1]] for n in site.tanks})

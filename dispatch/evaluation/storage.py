"""The water that a run leaves in the tanks, and what it is worth."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dispatch.series import Array
from dispatch.site.schema import Site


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

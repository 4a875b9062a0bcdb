"""The day under the site's own controls, and its prices, as the dispatcher stores them."""

import numpy as np
from msgspec import Struct

from dispatch.series import Array
from telemetry.diary import QUARTER_S


class Standing(Struct, frozen=True):
    """How the own controls have the site at one moment."""

    levels: dict[str, float]
    running: dict[str, int]


class OwnDay(Struct, frozen=True):
    """Each list is a sum from the first of `times` up to each of them."""

    times: list[float]
    energy_cost: list[float]
    water_cost: dict[str, list[float]]  # by source, plant or pipe
    stored_m3: list[float]
    price_per_m3: float  # what they pay for the water that they draw, on average
    opening: Standing
    closing: Standing


class Ledger(Struct, frozen=True, kw_only=True):
    # What it was made for: the diary's `since`, the twin's hour, and the prices that were sent.
    key: tuple[float, int, int]
    is_priced: bool = False
    first: int = 0  # the quarter of an hour that `prices_per_kwh` begin with
    prices_per_kwh: dict[str, list[float | None]] = {}
    own: OwnDay | None = None
    fault: str = ""  # why there is no `own`

    def prices(self, tariff: str, times: Array) -> Array:
        """In force from each time on, with NaN where it is not known."""
        known = np.array([*self.prices_per_kwh.get(tariff, ()), None], float)
        places = (times // QUARTER_S - self.first).astype(int)
        return np.asarray(known[np.where((places >= 0) & (places < len(known)), places, -1)])

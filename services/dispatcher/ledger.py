"""Today's baseline and prices, as they are stored in the controller state.

The baseline is the day as it would have gone under local control. `services.explain.baseline`
simulates it, and `services.explain.savings` compares the real day with it.
"""

import numpy as np
from msgspec import Struct, field

from dispatch.series import Array
from telemetry.history.trend import QUARTER_S

# A ledger's inputs: the start of the day's count, the twin's hour, and a checksum of the sent
# prices and the calibration.
LedgerKey = tuple[float, int, int]
# Each pump's flow and power, by the number of pumps that run in its station.
RatedDuties = dict[str, dict[int, tuple[float, float]]]


class BaselineState(Struct, frozen=True):
    """The tank levels and the running pumps under local control, at one time."""

    levels: dict[str, float]
    running: dict[str, int]


class BaselineDay(Struct, frozen=True):
    """One day under local control. Each list is a running total from the first of `times`."""

    times: list[float]
    energy_cost: list[float]
    water_cost: dict[str, list[float]]  # by source, plant or pipe
    stored_m3: list[float]
    price_per_m3: float  # the mean cost of the water that it draws
    opening: BaselineState
    closing: BaselineState
    unsound: str = ""  # why its simulation cannot be trusted
    drawn_m3: list[float] = []  # from the sources


class Ledger(Struct, frozen=True, kw_only=True):
    key: LedgerKey
    is_priced: bool = False
    first: int = 0  # the quarter of an hour, counted from 1970, at which `prices_per_kwh` begin
    prices_per_kwh: dict[str, list[float | None]] = {}
    baseline: BaselineDay | None = field(default=None, name="own")
    fault: str = ""  # why there is no baseline
    ratings: RatedDuties = {}  # of the calibrated site, if there is a calibration

    def prices(self, tariff: str, times: Array) -> Array:
        """The price in force from each time on, with NaN where it is not known."""
        known = np.array([*self.prices_per_kwh.get(tariff, ()), None], float)
        places = (times // QUARTER_S - self.first).astype(int)
        return np.asarray(known[np.where((places >= 0) & (places < len(known)), places, -1)])

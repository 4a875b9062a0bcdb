"""Where water comes from, is treated, is kept and is used."""

import math
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dispatch.series import Array
from dispatch.site.quantities import (
    Area,
    Dose,
    Flow,
    Length,
    MassPrice,
    Ramp,
    Ratio,
    Section,
    Share,
    Volume,
    WaterPrice,
)


class Tier(Section):
    """A block of volume at one price. The last tier has no end."""

    up_to: Volume | None = None
    price: WaterPrice


class Contract(Section):
    """Volume tiers, rising or falling, that count anew each period, day or billing month."""

    per: Literal["period", "day", "month"] = "day"
    tiers: list[Tier] = Field(min_length=1)
    bought: Volume = 0.0  # so far in the billing month, until telemetry tells better


class Source(Section):
    """An intake, a well or a bulk supply. In an .inp file, a reservoir."""

    max_flow: Flow | None = None
    daily_yield: Volume | None = None
    fee: WaterPrice = 0.0
    contract: Contract | None = None


class Chemical(Section):
    dose: Dose
    price: MassPrice


class Plant(Section):
    """A treatment plant. On an .inp file, `at` names the reservoir or link whose flow it treats."""

    at: str | None = None
    capacity: Flow | None = None
    min_flow: Flow = 0.0
    may_stop: bool = False
    ramp: Ramp | None = None
    cost: WaterPrice = 0.0
    recipe: dict[str, Chemical] = {}
    contract: Contract | None = None

    @property
    def price(self) -> float:
        """The cost of treating one m³."""
        return self.cost + sum(each.dose * each.price for each in self.recipe.values())


class Tank(Section):
    """Storage. Its size is one of `area`, `diameter`, `volume` (when full) and `volume_curve`."""

    min_level: Length = 0.0
    max_level: Length
    level: Length
    area: Area | None = None
    diameter: Length | None = None
    volume: Volume | None = None
    volume_curve: list[tuple[Length, Volume]] | None = None
    reserve: Share | None = None
    end_level: Length | None = None
    turnover: Ratio | None = None

    @cached_property
    def _shape(self) -> tuple[list[float], list[float]]:
        if self.volume_curve:
            levels, volumes = map(list, zip(*self.volume_curve, strict=True))
        else:
            area = self.area or math.pi * (self.diameter or 0) ** 2 / 4
            levels, volumes = [0, self.max_level], [0, self.volume or area * self.max_level]
        # The walls go on straight at both ends, so a level out of bounds has a volume too.
        below = (volumes[1] - volumes[0]) / (levels[1] - levels[0])
        above = (volumes[-1] - volumes[-2]) / (levels[-1] - levels[-2])
        return (
            [levels[0] - 1e3, *levels, levels[-1] + 1e3],
            [volumes[0] - 1e3 * below, *volumes, volumes[-1] + 1e3 * above],
        )

    def volume_at(self, level: ArrayLike) -> Array:
        levels, volumes = self._shape
        return np.asarray(np.interp(np.asarray(level, dtype=float), levels, volumes))

    def level_at(self, volume: ArrayLike) -> Array:
        levels, volumes = self._shape
        return np.asarray(np.interp(np.asarray(volume, dtype=float), volumes, levels))

    @property
    def capacity(self) -> float:
        """The volume between the lowest and the highest level."""
        return float(self.volume_at(self.max_level) - self.volume_at(self.min_level))


class Zone(Section):
    """Customers: a mean demand times a pattern."""

    demand: Flow
    pattern: str | None = None

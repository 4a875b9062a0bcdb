"""The nodes of a site: sources, treatment plants, tanks and demand zones."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dispatch.series import Array
from dispatch.site import quantities
from dispatch.site.quantities import Section


class Tier(Section):
    """A block of volume at one price. The last tier has no end."""

    up_to: quantities.Volume | None = None
    """The volume, counted from zero, at which the next tier begins."""
    price: quantities.WaterPrice
    """The price of the water within this tier."""


class Contract(Section):
    """Volume tiers, rising or falling, that count anew each period, day or billing month."""

    per: Literal["period", "day", "month"] = "day"
    """How often the count starts again."""
    tiers: list[Tier] = Field(min_length=1)
    """In order of volume."""
    bought: quantities.Volume = 0.0
    """The volume so far in the billing month, until telemetry reports it."""


class Source(Section):
    """An intake, a well or a bulk supply. In an .inp file, a reservoir."""

    max_flow: quantities.Flow | None = None
    """Its maximum flow."""
    daily_yield: quantities.Volume | None = None
    """Its maximum volume in a local day."""
    fee: quantities.WaterPrice = 0.0
    """The price of its raw water."""
    price_pattern: str | None = None
    """The name of a pattern that multiplies the fee."""
    contract: Contract | None = None
    """Prices by volume, on top of the fee."""


class RawWater(Section):
    """A measure of raw-water quality, such as turbidity. Its tag is <name>.reading."""

    unit: str = ""
    """What its readings count, such as NTU. Nothing is ever converted."""

    def in_words(self, reading: float) -> str:
        number = f"{reading:,.0f}" if abs(reading) >= 100 else f"{reading:.3g}"
        return f"{number} {self.unit}".strip()


# By the name of a reading: pairs of a reading and a value, joined by straight lines.
Curves = Mapping[str, list[tuple[float, float]]]


def _on_curves(curves: Curves, readings: Mapping[str, float]) -> list[float]:
    """The value of each curve whose reading is known. A curve is flat beyond its ends."""
    known = (name for name in curves if name in readings)
    return [float(np.interp(readings[name], *np.array(curves[name]).T)) for name in known]


class Chemical(Section):
    dose: quantities.Dose
    """The mass that is added to each volume of water, while no reading sets it."""
    dose_by: dict[str, list[tuple[quantities.Number, quantities.Dose]]] = {}
    """For a reading of `raw_water`, pairs of a reading and its dose. The highest dose counts."""
    price: quantities.MassPrice
    """The price of the chemical."""


class Plant(Section):
    """A treatment plant."""

    at: str | None = None
    """On an .inp file, the reservoir or link whose flow it treats."""
    capacity: quantities.Flow | None = None
    """Its maximum flow."""
    capacity_by: dict[str, list[tuple[quantities.Number, quantities.Flow]]] = {}
    """For a reading of `raw_water`, pairs of a reading and the capacity that it leaves."""
    min_flow: quantities.Flow = 0.0
    """Its minimum flow while it runs."""
    may_stop: bool = False
    """Whether it may stop in spite of `min_flow`."""
    ramp: quantities.Ramp | None = None
    """The maximum change of its flow in an hour."""
    cost: quantities.WaterPrice = 0.0
    """The price of treatment, on top of the recipe's."""
    recipe: dict[str, Chemical] = {}
    """The chemicals that it doses, by name."""
    price_pattern: str | None = None
    """The name of a pattern that multiplies the cost and the recipe's price."""
    contract: Contract | None = None
    """Prices by volume, on top of the cost."""

    @property
    def price(self) -> float:
        """The cost of treating one m³ with the stated doses."""
        return self.price_at({})

    def price_at(self, readings: Mapping[str, float]) -> float:
        """The cost of treating one m³ of raw water that has these readings."""
        return self.cost + sum(
            each.price * max(_on_curves(each.dose_by, readings), default=each.dose)
            for each in self.recipe.values()
        )

    def capacity_at(self, readings: Mapping[str, float]) -> float:
        """Its maximum flow with these readings, which is infinite if it states none."""
        stated = math.inf if self.capacity is None else self.capacity
        return min([stated, *_on_curves(self.capacity_by, readings)])

    def corners(self, reading: str) -> list[float]:
        """The values of a reading at which a dose or the capacity is stated."""
        curves = [self.capacity_by, *(each.dose_by for each in self.recipe.values())]
        return [at for each in curves for at, _ in each.get(reading, ())]


class Tank(Section):
    """Storage. Its size is one of `area`, `diameter`, `volume` (when full) and `volume_curve`."""

    min_level: quantities.Length = 0.0
    """The lowest level, above its floor."""
    max_level: quantities.Length
    """The highest level, above its floor."""
    level: quantities.Length
    """The level at the start, until telemetry reports it."""
    area: quantities.Area | None = None
    """The floor area of a tank with straight walls."""
    diameter: quantities.Length | None = None
    """The diameter of a round tank."""
    volume: quantities.Volume | None = None
    """What it holds from its floor to `max_level`."""
    volume_curve: list[tuple[quantities.Length, quantities.Volume]] | None = None
    """Pairs of a level and the volume up to it."""
    reserve: quantities.Share | None = None
    """The share of its range of levels that a plan keeps in it."""
    end_level: quantities.Length | None = None
    """The minimum level at a plan's end. By default, the level at its start."""
    turnover: quantities.Ratio | None = None
    """The minimum volume that leaves it in a day, as a share of its working volume."""
    priority: int = 0
    """In a rota, spare water fills the tanks of higher priority first."""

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

    def filled(self, level: float) -> float:
        """The share of its capacity that it holds at a level."""
        return float(self.volume_at(level) - self.volume_at(self.min_level)) / self.capacity

    @property
    def capacity(self) -> float:
        """The volume between the lowest and the highest level."""
        return float(self.volume_at(self.max_level) - self.volume_at(self.min_level))


class Zone(Section):
    """Customers: a mean demand times a pattern."""

    demand: quantities.Flow
    """The demand when its pattern is at 1."""
    pattern: str | None = None
    """The name of a pattern. With none, the demand is steady."""
    people: quantities.Number | None = Field(default=None, gt=0)
    """How many live there. A rota shares water fairly per person."""
    storage: quantities.Volume = 0.0
    """What its households' own tanks hold together, for a rota."""
    priority: int = 0
    """In a rota, zones of higher priority, such as a hospital's, are served first."""
    weight: quantities.Number = Field(default=1.0, gt=0)
    """How much its shortage counts in a drought. At twice the weight it is cut half as much."""

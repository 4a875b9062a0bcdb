"""A village: its site file, its houses, and the equations of its pressures.

Every design is recomputed with these equations, independently of the search that found it.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field

from dispatch.language import Language, Reader, Units
from dispatch.site import quantities
from dispatch.site.links import WATER_WEIGHT
from dispatch.site.quantities import Section
from dispatch.studies.pressures.goals import is_weight_set
from dispatch.units import DAY

BLASIUS = 7.779e-4  # the Darcy-Weisbach factor for water in a smooth pipe, in SI units
ROUND_TANK = 1.273  # 4/π, as the paper rounds it
BILLED_DAYS = 30  # in the month for which the booster's energy is reported
PRESSURE_TOLERANCE_M = 1e-6


def _within(low: float, high: float, words: str) -> AfterValidator:
    """A range wide enough for any real system, which catches a wrong unit."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"should be from {words}")
        return value

    return AfterValidator(check)


Peak = Annotated[quantities.Number, _within(1, 10, "1 to 10")]


class VillageTank(Section):
    """An upright cylinder, which is filled again before each supply and not during one."""

    elevation: Annotated[quantities.Height, _within(-500, 9000, "-500 m to 9000 m")]
    level: Annotated[quantities.Length, _within(0.1, 200, "0.1 m to 200 m")]
    diameter: Annotated[quantities.Length, _within(0.1, 200, "0.1 m to 200 m")]


class Supply(Section):
    manifolds: Annotated[int, Field(ge=1)]
    duration: Annotated[quantities.Duration, _within(600, DAY, "10 min to 24 h")]
    days_between: Annotated[quantities.Number, _within(0.1, 60, "0.1 to 60")]
    """The days of use that a house draws in one supply."""


class VillageDemand(Section):
    per_person: Annotated[quantities.Flow, _within(1e-3 / DAY, 5 / DAY, "1 L/d to 5000 L/d")]
    peak_day: Peak = 1.0
    peak_hour: Peak = 1.0


class Tube(Section):
    price: quantities.LengthPrice
    diameter: Annotated[quantities.Length, _within(5e-4, 0.1, "0.5 mm to 100 mm")]
    max_length: quantities.Length


class Restrictor(Section):
    price: quantities.HousePrice
    tube: Tube


class Booster(Section):
    price: quantities.HousePrice
    efficiency: Annotated[quantities.Share, _within(0.01, 1, "1% to 100%")] = 0.5
    energy_price: Annotated[quantities.EnergyPrice, Field(ge=0)] | None = None


def _three_weights(numbers: list[float]) -> list[float]:
    if not is_weight_set(numbers):
        raise ValueError("should be three weights, none negative and not all 0")
    return numbers


class VillageFile(Section):
    version: Literal["1"] = "1"
    name: str = ""
    currency: str = ""
    language: Language = "en"
    units: Units = "si"
    houses: str
    min_pressure: Annotated[quantities.Pressure, _within(0, 200, "0 m to 200 m")]
    tank: VillageTank
    supply: Supply
    demand: VillageDemand
    restrictor: Restrictor
    booster: Booster
    weight_sets: dict[str, Annotated[list[quantities.Number], AfterValidator(_three_weights)]] = {}

    def reader(self, language: Language | None = None, units: Units | None = None) -> Reader:
        return Reader(language or self.language, units or self.units)


@dataclass(frozen=True)
class House:
    name: str
    elevation: float
    inhabitants: int
    pipe_diameter: float
    pipe_length: float
    manifold: int | None = None  # the one that serves it today, counted from 1


@dataclass(frozen=True)
class Village:
    site: VillageFile
    houses: list[House]
    warnings: tuple[str, ...] = ()  # on how the table was read

    @property
    def inhabitants(self) -> int:
        return sum(house.inhabitants for house in self.houses)


def flow(site: VillageFile, people: int) -> float:
    """The steady flow, in m³/s, that some people draw while their manifold is open."""
    demand, supply = site.demand, site.supply
    daily = demand.peak_day * demand.peak_hour * people * demand.per_person * DAY
    return daily * supply.days_between / supply.duration


def friction(flow: float, diameter: float) -> float:
    """The head loss in a metre of pipe, by the Blasius equation."""
    return float(BLASIUS * flow**1.75 / diameter**4.75)


def fall(site: VillageFile, people: int) -> float:
    """How far the tank's level falls during one supply to some people."""
    return ROUND_TANK * flow(site, people) * site.supply.duration / site.tank.diameter**2


def most_served(site: VillageFile) -> int:
    """The most people on one manifold for whom the tank does not run dry."""
    return int(site.tank.level / fall(site, 1))


def opening_pressure(site: VillageFile, house: House) -> float:
    """The pressure at a house with nothing fitted, while the tank is full."""
    lost = friction(flow(site, house.inhabitants), house.pipe_diameter) * house.pipe_length
    return site.tank.elevation + site.tank.level - house.elevation - lost


class Fitting(NamedTuple):
    """The manifold and the parts of one house."""

    manifold: int  # counted from 1
    tube: float = 0.0  # the length of its restrictor's tube, if it has one
    boost: float = 0.0  # the booster's head, if it is connected


@dataclass(frozen=True)
class Design:
    """A fitting for each house, and all that follows from them."""

    village: Village
    fittings: list[Fitting]

    @classmethod
    def today(cls, village: Village) -> "Design":
        """Nothing fitted. Houses whose manifold is not known are assigned to each in rotation."""
        count = village.site.supply.manifolds
        manifolds = (house.manifold or k % count + 1 for k, house in enumerate(village.houses))
        return cls(village, [Fitting(manifold) for manifold in manifolds])

    @cached_property
    def fitted(self) -> list[tuple[House, Fitting]]:
        return list(zip(self.village.houses, self.fittings, strict=True))

    @cached_property
    def loads(self) -> Counter[int]:
        """The people on each manifold."""
        loads = Counter[int]()
        for house, fitting in self.fitted:
            loads[fitting.manifold] += house.inhabitants
        return loads

    def pressures(self, elapsed: float = 1.0) -> list[float]:
        """The pressure at each house when a share of its supply has passed. It falls with time.

        pressure = opening pressure − elapsed · fall − head loss in the restrictor + boost
        """
        site = self.village.site
        bore = site.restrictor.tube.diameter
        return [
            opening_pressure(site, house)
            - elapsed * fall(site, self.loads[fitting.manifold])
            - friction(flow(site, house.inhabitants), bore) * fitting.tube
            + fitting.boost
            for house, fitting in self.fitted
        ]

    @cached_property
    def costs(self) -> list[float]:
        restrictor, booster = self.village.site.restrictor, self.village.site.booster
        return [
            (restrictor.price + restrictor.tube.price * each.tube if each.tube else 0.0)
            + (booster.price if each.boost else 0.0)
            for each in self.fittings
        ]

    @property
    def cost_per_house(self) -> float:
        return sum(self.costs) / len(self.costs)

    @property
    def head(self) -> float:
        return max(each.boost for each in self.fittings)

    @property
    def booster_flow(self) -> float:
        """The highest flow through the booster, which is for the busiest manifold."""
        people = Counter[int]()
        for house, fitting in self.fitted:
            people[fitting.manifold] += house.inhabitants if fitting.boost else 0
        return flow(self.village.site, max(people.values()))

    @property
    def booster_power(self) -> float:
        """What the booster draws at its highest flow."""
        return WATER_WEIGHT * self.booster_flow * self.head / self.village.site.booster.efficiency

    @property
    def monthly_cost(self) -> float | None:
        """The price of the booster's energy, if the site states one."""
        price = self.village.site.booster.energy_price
        return None if price is None else price * self.monthly_energy

    @property
    def mean_pressure(self) -> float:
        return fmean(self.pressures())

    @property
    def monthly_energy(self) -> float:
        site = self.village.site
        lifted = sum(flow(site, house.inhabitants) * each.boost for house, each in self.fitted)
        running = site.supply.duration * BILLED_DAYS / site.supply.days_between
        return WATER_WEIGHT * lifted / site.booster.efficiency * running

    def outside(self, max_pressure: float | None = None) -> dict[str, float]:
        """The final pressures of the houses that are below the minimum or above a maximum."""
        low = self.village.site.min_pressure - PRESSURE_TOLERANCE_M
        high = float("inf") if max_pressure is None else max_pressure + PRESSURE_TOLERANCE_M
        ends = zip(self.village.houses, self.pressures(), strict=True)
        return {house.name: pressure for house, pressure in ends if not low <= pressure <= high}

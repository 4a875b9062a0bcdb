"""The plain equations, by which every design is recomputed apart from the search that found it."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dispatch.inputs.units import DAY
from dispatch.studies.pressures.village import House, Village, VillageFile

BLASIUS = 7.779e-4  # Darcy-Weisbach for water in a smooth pipe, in SI
ROUND_TANK = 1.273  # 4/π, as the paper rounds it
WATER_WEIGHT = 9810.0  # N/m3
MONTH = 30 * DAY
TOLERANCE = 1e-6  # m


def flow(site: VillageFile, people: int) -> float:
    """What so many people draw, steadily, while their manifold is open."""
    demand, supply = site.demand, site.supply
    daily = demand.peak_day * demand.peak_hour * people * demand.per_person * DAY
    return daily * supply.days_between / supply.duration


def friction(flow: float, diameter: float) -> float:
    """The head lost in a metre of pipe."""
    return float(BLASIUS * flow**1.75 / diameter**4.75)


def fall(site: VillageFile, people: int) -> float:
    """How far the tank falls in one supply to so many people."""
    return ROUND_TANK * flow(site, people) * site.supply.duration / site.tank.diameter**2


def most_served(site: VillageFile) -> int:
    """The most people on one manifold for whom the tank does not run dry."""
    return int(site.tank.level / fall(site, 1))


def opening_pressure(site: VillageFile, house: House) -> float:
    """At a house with nothing fitted, while the tank is full."""
    lost = friction(flow(site, house.inhabitants), house.pipe_diameter) * house.pipe_length
    return site.tank.elevation + site.tank.level - house.elevation - lost


class Fitting(NamedTuple):
    """What one house is given."""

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
        """Nothing fitted. Houses whose manifolds are not known are dealt to them in turn."""
        count = village.site.supply.manifolds
        dealt = (house.manifold or k % count + 1 for k, house in enumerate(village.houses))
        return cls(village, [Fitting(manifold) for manifold in dealt])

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
        """At each house, once a share of its supply has passed. They are lowest at its end."""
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
        """The most that the booster must carry, on the busiest manifold's turn."""
        people = Counter[int]()
        for house, fitting in self.fitted:
            people[fitting.manifold] += house.inhabitants if fitting.boost else 0
        return flow(self.village.site, max(people.values()))

    @property
    def monthly_energy(self) -> float:
        site = self.village.site
        lifted = sum(flow(site, house.inhabitants) * each.boost for house, each in self.fitted)
        running = site.supply.duration * MONTH / (site.supply.days_between * DAY)
        return WATER_WEIGHT * lifted / site.booster.efficiency * running

    def outside(self, max_pressure: float | None = None) -> dict[str, float]:
        """The final pressures of the houses that are below the minimum or above a maximum."""
        low = self.village.site.min_pressure - TOLERANCE
        high = float("inf") if max_pressure is None else max_pressure + TOLERANCE
        ends = zip(self.village.houses, self.pressures(), strict=True)
        return {house.name: pressure for house, pressure in ends if not low <= pressure <= high}

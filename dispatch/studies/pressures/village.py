"""A village: its site file, and its houses."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dispatch.inputs.units import DAY
from dispatch.site.quantities import (
    Duration,
    Flow,
    Height,
    HousePrice,
    Length,
    LengthPrice,
    Number,
    Pressure,
    Section,
    Share,
)


def _within(low: float, high: float, words: str) -> AfterValidator:
    """A range wide enough for any real system, which catches a slip of the unit."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"should be from {words}")
        return value

    return AfterValidator(check)


Peak = Annotated[Number, _within(1, 10, "1 to 10")]


class Tank(Section):
    """An upright cylinder, which is filled again before each supply and not during one."""

    elevation: Annotated[Height, _within(-500, 9000, "-500 m to 9000 m")]
    level: Annotated[Length, _within(0.1, 200, "0.1 m to 200 m")]
    diameter: Annotated[Length, _within(0.1, 200, "0.1 m to 200 m")]


class Supply(Section):
    manifolds: Annotated[int, Field(ge=1)]
    duration: Annotated[Duration, _within(600, DAY, "10 min to 24 h")]
    days_between: Annotated[Number, _within(0.1, 60, "0.1 to 60")]
    """The days of use that a house draws in one supply."""


class Demand(Section):
    per_person: Annotated[Flow, _within(1e-3 / DAY, 5 / DAY, "1 L/d to 5000 L/d")]
    peak_day: Peak = 1.0
    peak_hour: Peak = 1.0


class Tube(Section):
    price: LengthPrice
    diameter: Annotated[Length, _within(5e-4, 0.1, "0.5 mm to 100 mm")]
    max_length: Length


class Restrictor(Section):
    price: HousePrice
    tube: Tube


class Booster(Section):
    price: HousePrice
    efficiency: Annotated[Share, _within(0.01, 1, "1% to 100%")] = 0.5


class VillageFile(Section):
    version: Literal["1"] = "1"
    name: str = ""
    currency: str = ""
    houses: str
    min_pressure: Annotated[Pressure, _within(0, 200, "0 m to 200 m")]
    tank: Tank
    supply: Supply
    demand: Demand
    restrictor: Restrictor
    booster: Booster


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

"""What a site does when water is short: drought rules for its reservoirs, and a rota of valves."""

import re
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, GetPydanticSchema

from dispatch.language import english
from dispatch.site.links import Pipe
from dispatch.site.quantities import (
    Flow,
    Number,
    Ratio,
    Section,
    Share,
    SignedFlow,
    Volume,
    WaterPrice,
)

T = TypeVar("T")

# A reservoir this near to a band's limit, as a share of its capacity, is not below it.
BAND_TOLERANCE = 1e-6


def month_number(written: object) -> int:
    """Months since January of the year 0, from 2014-10."""
    match = re.fullmatch(r"((?:18|19|20|21)\d\d)-(0[1-9]|1[0-2])", str(written))
    if not match:
        raise ValueError(f"{written!r} is not a month, such as 2014-10")
    return 12 * int(match[1]) + int(match[2]) - 1


def month_name(number: int) -> str:
    return f"{number // 12}-{number % 12 + 1:02}"


def _twelve(written: object) -> object:
    if isinstance(written, list) and len(written) != 12:
        raise ValueError(f"has {len(written)} values; give one, or twelve from January on")
    return written if isinstance(written, list) else [written] * 12


def _one_or_twelve(schema: Any, handler: Any) -> Any:
    twelve = handler(schema)
    return {"anyOf": [twelve["items"], twelve]}


Monthly: TypeAlias = Annotated[
    list[T], BeforeValidator(_twelve), GetPydanticSchema(None, _one_or_twelve)
]
Month = Annotated[int, BeforeValidator(month_number, json_schema_input_type=str)]


class DroughtBand(Section):
    """A stage of rationing."""

    name: str = ""
    """What operators call it."""
    below: Monthly[Share]
    """The share of the reservoir's capacity below which it holds: one, or one for each month."""
    supply: Share
    """The share of `max_supply` that may then be drawn."""


class Reservoir(Section):
    """A tank or an .inp file's source that rivers fill, and the rule by which it is drawn on."""

    capacity: Volume | None = None
    """On an .inp file, its useful volume."""
    storage: Share = 1.0
    """On an .inp file, the share of that which it holds, until telemetry reports it."""
    inflow: Monthly[SignedFlow] = [0.0] * 12
    """Its mean natural inflow: one, or one for each month."""
    column: str | None = None
    """The heading of its inflow in a table, if that is not its name."""
    max_supply: Flow | None = None
    """The maximum flow that may be drawn from it. By default, the demand of all zones."""
    bands: list[DroughtBand] = []
    """Stages of rationing, from the highest down."""
    curve: list[tuple[Share, Share]] = []
    """In place of bands: pairs of storage and supply, both shares, joined by straight lines."""
    min_release: Monthly[Flow] = [0.0] * 12
    """Its minimum release downstream: one, or one for each month."""
    spills_to: str | None = None
    """The reservoir that its releases and spills reach. With none, they leave the system."""
    target: Monthly[Share] = [1.0] * 12
    """The share of its capacity that it should hold: one, or one for each month."""
    weight: Number = Field(default=1.0, gt=0)
    """The weight of its shortfall below the target."""

    def stage(self, filled: float, month: int) -> int:
        """How many of its bands' limits, or of its curve's corners, it is below."""
        limits = [band.below[month % 12] for band in self.bands] + [at for at, _ in self.curve]
        return sum(filled < limit - BAND_TOLERANCE for limit in limits)

    def stage_name(self, stage: int) -> str:
        if not stage:
            return "normal"
        return (
            (self.bands[stage - 1].name or english("band {count}", count=stage))
            if self.bands
            else "hedging"
        )

    def allowed(self, filled: float, month: int) -> float:
        """The share of `max_supply` that may be drawn when it is so full."""
        if self.curve:
            return float(np.interp(filled, *np.array(self.curve).T))
        return [1.0, *(band.supply for band in self.bands)][self.stage(filled, month)]


class Scenario(Section):
    """Inflows that may come."""

    probability: Share = Field(gt=0)
    """How likely it is. Together they make 100%."""
    inflow: Ratio = 1.0
    """Its share of each month's long-term mean, or of what came in the year that it is `like`."""
    like: int | None = Field(default=None, ge=1800, le=2199)
    """The year from which it repeats the record."""


class Outlook(Section):
    """The inflows that a receding-horizon plan assumes for the months ahead."""

    months: int = Field(default=24, ge=1, le=120)
    """How far it looks."""
    known: int = Field(default=2, ge=1, le=120)
    """How many months' inflows are known."""
    scenarios: dict[str, Scenario] = {}
    """What may follow them. By default, 70% of each month's long-term mean."""


class Alternative(Section):
    """The system with other links."""

    pipes: dict[str, Pipe] = {}
    """Mains that are built, or that replace those of the same name."""
    without: list[str] = []
    """Links that are taken out."""


class Seasons(Section):
    """The values of one asset in each month. Each is one value, or twelve from January on."""

    demand: Monthly[Ratio] | None = None
    """What multiplies a zone's demand, in place of the factor that all zones share."""
    weight: Monthly[Annotated[Number, Field(gt=0)]] | None = None
    """The weight of a zone or a reservoir, in place of its own."""
    min_flow: Monthly[Flow] | None = None
    """The minimum mean flow of a source, plant or link."""
    max_flow: Monthly[Flow] | None = None
    """The maximum mean flow of a source, plant or link. Its own limit holds too."""
    cost: Monthly[WaterPrice] | None = None
    """The price of each m³, in place of a source's `fee`, or a pipe's or a plant's `cost`."""


class Drought(Section):
    reservoirs: dict[str, Reservoir] = Field(min_length=1)
    """The tanks that rivers fill, or the sources of an .inp file, by name."""
    demand: Monthly[Ratio] = [1.0] * 12
    """What multiplies the zones' demands in each season: one, or one for each month."""
    seasons: dict[str, Seasons] = {}
    """What changes with the month, by the name of a zone, reservoir, source, plant or link."""
    outlook: Outlook = Outlook()
    start: Month | None = Field(default=None, alias="from")
    """The first month of a study, such as 2014-10."""
    months: int | None = Field(default=None, ge=1, le=1200)
    """The length of a study."""
    years: list[Ratio] = []
    """With no table of inflows: the share of the mean that comes in each year of a study."""
    alternatives: dict[str, Alternative] = {}
    """Other networks to compare with this one, by name."""


class Rota(Section):
    days: int = Field(default=1, ge=1, le=31)
    """How many days pass before the rota repeats."""
    shifts: int = Field(default=3, ge=1, le=24)
    """How many equal shifts a day has, from midnight."""
    equal_shares: bool = False
    """Whether equal shares come before the volume that is delivered."""
    valves: list[str] = []
    """On an .inp file, more links that it switches, beside those that bound the zones."""


class SupplyZone(Section):
    """The customers in one part of an .inp file's network."""

    valves: list[str] = Field(min_length=1)
    """The valves, pipes or pumps that bound it. A rota switches all but the pumps."""
    people: Number | None = Field(default=None, gt=0)
    """How many live there. A rota shares water fairly per person."""
    priority: int = 0
    """In a rota, zones of higher priority, such as a hospital's, are served first."""
    weight: Number = Field(default=1.0, gt=0)
    """How much its shortage counts in a drought plan."""

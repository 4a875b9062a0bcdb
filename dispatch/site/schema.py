"""A site: one water system, as a mass-balance model or as keys laid over an EPANET file."""

import weakref
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, PrivateAttr, field_validator

from dispatch.calibration import Calibration
from dispatch.language import Language, Reader, Units
from dispatch.site import operation
from dispatch.site.holidays import Holidays
from dispatch.site.links import Link, Pipe, Pump, Valve
from dispatch.site.mistakes import suggestion
from dispatch.site.nodes import Plant, RawWater, Source, Tank, Zone
from dispatch.site.quantities import ClockTime, Section
from dispatch.site.scada import Gateways, Tag
from dispatch.site.scarcity import Drought, Reservoir, Rota, Seasons, SupplyZone
from dispatch.site.triggers import Triggers
from dispatch.trace import Meter

ASSET_SECTIONS = ("sources", "plants", "tanks", "junctions", "zones", "pipes", "pumps", "valves")
DEFAULT_RUN_AND_OFF_S = 1800.0
T = TypeVar("T")


class Wear(NamedTuple):
    """The limits on switching each pump: starts in a day, minimum run time and minimum off time."""

    max_starts: int | None
    min_run: float
    min_rest: float


def time_zone(name: str) -> ZoneInfo:
    """The zone of a name. Raises ValueError with the one that was probably meant."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        city = [zone for zone in zones if zone.lower().endswith(f"/{name.lower()}")]
        advice = f"; did you mean {city[0]!r}?" if city else suggestion(name, zones)
        raise ValueError(f"there is no time zone {name!r}{advice}") from None


class Site(Section):
    """A water system. A `network` file supplies its tanks, sources, pumps and valves."""

    version: Literal[1] = 1
    """The version of this format."""
    id: str = Field(min_length=1, max_length=200)
    """Its name in messages and routes. By default, the file's stem in lower case."""
    name: str = ""
    """Its name for people."""
    timezone: str = "UTC"
    """The clock of its tariffs, patterns and days, such as Europe/Lisbon."""
    currency: str = ""
    """What its prices count, such as EUR. Nothing is ever converted."""
    # These three change no plan, so they are left out of the `repr` that tells if a site changed.
    language: Language | None = Field(default=None, repr=False)
    """The language of its reports and its console: en, es or pt. By default, English."""
    units: Units = Field(default="si", repr=False)
    """The units of its reports and its console. By default, those of its `network` file."""
    names: dict[str, str] = Field(default={}, repr=False)
    """What people call each asset, by its id."""
    network: Path | None = None
    """An EPANET .inp file, relative to this one."""
    first_day: operation.Weekday = "mon"
    """The day of the week on which patterns begin."""
    start_clock: ClockTime = 0
    """The time of day at which patterns begin."""
    billing_day: int = Field(default=1, ge=1, le=28)
    """The day on which a billing month begins."""
    holidays: Holidays = []
    """Days on which demand is like a Sunday's: dates, and countries or regions such as DE-BY."""

    sources: dict[str, Source] = {}
    plants: dict[str, Plant] = {}
    tanks: dict[str, Tank] = {}
    junctions: list[str] = []
    """Nodes where links meet and nothing is kept."""
    zones: dict[str, Zone] = {}
    pipes: dict[str, Pipe] = {}
    pumps: dict[str, Pump] = {}
    valves: dict[str, Valve] = {}

    raw_water: dict[str, RawWater] = {}
    """The readings of quality, by name, that the plants' doses and capacities follow."""
    patterns: dict[str, operation.Pattern] = {}
    tariffs: dict[str, operation.Tariff] = {}
    outages: list[operation.Outage] = []
    limits: dict[str, operation.FlowLimit] = {}
    """Bounds on sums of flows, by name."""
    interlocks: list[operation.Interlock] = []
    """In addition to the links that an .inp file always switches together."""
    local_control: dict[str, Triggers] = {}
    """The trigger levels that the PLCs run, in place of a link's `rule` or its .inp controls."""
    planning: operation.Planning = operation.Planning()
    control: operation.Control = operation.Control()
    supply_zones: dict[str, SupplyZone] = {}
    """On an .inp file, the zones among which a drought plan or a rota shares the water."""
    drought: Drought | None = None
    """The reservoirs that rivers fill, and how they are rationed."""
    rota: Rota | None = None
    """Intermittent supply: plans open each valve for whole shifts."""
    tags: dict[str, Tag] = {}
    """What each SCADA tag measures, such as tower.level, and how it is read."""
    gateways: Gateways = Gateways()
    """The OPC UA server or MQTT broker that gives the tags, and what may be written to it."""
    _calibration: Calibration = PrivateAttr(default_factory=Calibration)

    @field_validator("version", mode="before")
    @classmethod
    def _as_number(cls, written: object) -> object:
        return 1 if written == "1" else written

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        time_zone(name)
        return name

    @property
    def nodes(self) -> list[str]:
        """The nodes of a mass-balance model."""
        return [*self.sources, *self.plants, *self.tanks, *self.junctions, *self.zones]

    @property
    def links(self) -> dict[str, Link]:
        """The links of a mass-balance model."""
        return {**self.pipes, **self.pumps, **self.valves}

    @property
    def reservoirs(self) -> dict[str, Reservoir]:
        return self.drought.reservoirs if self.drought else {}

    @property
    def stored_sources(self) -> list[str]:
        """The sources of an .inp file that are reservoirs under drought rules."""
        return [name for name in self.sources if name in self.reservoirs]

    @property
    def seasons(self) -> dict[str, Seasons]:
        return self.drought.seasons if self.drought else {}

    def in_month(self, name: str, key: str, month: int, otherwise: float) -> float:
        """An asset's value under `drought.seasons`, if it has one. January is 0."""
        values = getattr(self.seasons.get(name), key, None)
        return otherwise if values is None else float(values[month % 12])

    def demand_in(self, zone: str, month: int) -> float:
        """A zone's demand in a month, when its pattern is at 1."""
        shared = self.drought.demand[month % 12] if self.drought else 1.0
        return self.zones[zone].demand * self.in_month(zone, "demand", month, shared)

    def weight_in(self, name: str, month: int) -> float:
        """The weight of a zone or a reservoir in a month."""
        stated = self.zones[name] if name in self.zones else self.reservoirs[name]
        return self.in_month(name, "weight", month, stated.weight)

    @property
    def rations(self) -> bool:
        """Whether its plans may hold water back from customers on purpose."""
        return bool(self.drought or self.rota)

    @property
    def rota_valves(self) -> list[str]:
        """The links of an .inp file that a rota switches."""
        named = [link for zone in self.supply_zones.values() for link in zone.valves]
        named += self.rota.valves if self.rota else []
        return [name for name in dict.fromkeys(named) if name in self.valves]

    @property
    def zone_info(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def switched(self) -> list[str]:
        """The assets that a schedule turns on and off."""
        return [*self.pumps, *(self.valves if self.network else ())]

    @property
    def title(self) -> str:
        return self.name or self.id

    def reader(self, language: Language | None = None, units: Units | None = None) -> Reader:
        """Who reads of this site. What is not given is as its file says."""
        language = language or self.language or "en"
        return Reader(language, units or self.units, self.zone_info, self.names)

    @property
    def calibration(self) -> Calibration:
        """How it differs from its file. See `dispatch.site.calibrated`."""
        return self._calibration

    def with_calibration(self, calibration: Calibration) -> Self:
        site = self.model_copy()
        site._calibration = calibration
        return site

    def with_planning(self, **values: Any) -> Self:
        """The site with other values, in SI, under `planning`."""
        return self.model_copy(update={"planning": self.planning.model_copy(update=values)})

    def with_rota(self) -> Self:
        """The site with the default rota, if it states none."""
        return self if self.rota else self.model_copy(update={"rota": Rota()})

    def meter(self, name: str) -> Meter:
        """The flow that a name in a limit or an outage stands for."""
        if name in self.plants:
            return Meter("plant", name)
        if name in self.sources:
            return Meter("source", name)
        return Meter("link", name)

    def reserve_level(self, name: str) -> float:
        """The level that a plan keeps a tank above."""
        tank = self.tanks[name]
        usual = 0.0 if name in self.reservoirs else self.planning.reserve  # drought bands apply
        share = usual if tank.reserve is None else tank.reserve
        level = tank.min_level + share * (tank.max_level - tank.min_level)
        # A default reserve must not be broken already when the plan begins.
        is_stated = tank.reserve is not None or "reserve" in self.planning.model_fields_set
        return level if is_stated else min(level, tank.level)

    def wear(self, name: str) -> Wear:
        """A switched asset's own limits, or else the site's. A valve has none."""
        if name not in self.pumps:
            return Wear(None, 0.0, 0.0)
        pump, usual = self.pumps[name], self.planning
        return Wear(
            usual.max_starts if pump.max_starts is None else pump.max_starts,
            (usual.min_run or 0.0) if pump.min_run is None else pump.min_run,
            (usual.min_rest or 0.0) if pump.min_rest is None else pump.min_rest,
        )

    def with_default_wear(self, seconds: float = DEFAULT_RUN_AND_OFF_S) -> Self:
        """The site with the minimum run and off times that plans keep where none are stated."""
        unstated = [key for key in ("min_run", "min_rest") if getattr(self.planning, key) is None]
        return self.with_planning(**dict.fromkeys(unstated, seconds))

    @property
    def has_default_wear(self) -> bool:
        limited = self.with_default_wear()
        return any(self.wear(name) != limited.wear(name) for name in self.pumps)

    def start_cost(self, name: str) -> float | None:
        """What the site file states for a pump. It states none for a valve."""
        if name not in self.pumps:
            return None
        own = self.pumps[name].start_cost
        return self.planning.start_cost if own is None else own

    def tariff_of(self, pump: str) -> str | None:
        """The meter that a pump is on: the one it names, or the site's only one."""
        only = next(iter(self.tariffs)) if len(self.tariffs) == 1 else None
        return self.pumps[pump].tariff or only


def per_site(derive: Callable[[Site], T]) -> Callable[[Site], T]:
    """Like `functools.cache`, for sites, which cannot be hashed. Results must not hold the site."""
    results: dict[int, T] = {}

    @wraps(derive)
    def cached(site: Site) -> T:
        if id(site) not in results:
            results[id(site)] = derive(site)
            weakref.finalize(site, results.pop, id(site), None)
        return results[id(site)]

    return cached

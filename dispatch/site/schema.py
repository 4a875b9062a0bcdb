"""A site: one water system, written out or laid over an EPANET file."""

from pathlib import Path
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import Field

from dispatch.site.links import Pipe, Pump, Valve
from dispatch.site.nodes import Plant, Source, Tank, Zone
from dispatch.site.operation import FlowLimit, Outage, Pattern, Planning, Tariff, Weekday
from dispatch.site.quantities import ClockTime, Section
from dispatch.trace import Meter


class Wear(NamedTuple):
    """The limits that spare each pump of a station."""

    max_starts: int | None
    min_run: float
    min_rest: float


class Site(Section):
    """A water system. A `network` file supplies its tanks, sources, pumps and valves."""

    version: Literal[1] = 1
    id: str
    name: str = ""
    timezone: str = "UTC"
    currency: str = ""
    network: Path | None = None
    first_day: Weekday = "mon"
    start_clock: ClockTime = 0
    billing_day: int = Field(default=1, ge=1, le=28)

    sources: dict[str, Source] = {}
    plants: dict[str, Plant] = {}
    tanks: dict[str, Tank] = {}
    junctions: list[str] = []
    zones: dict[str, Zone] = {}
    pipes: dict[str, Pipe] = {}
    pumps: dict[str, Pump] = {}
    valves: dict[str, Valve] = {}

    patterns: dict[str, Pattern] = {}
    tariffs: dict[str, Tariff] = {}
    outages: list[Outage] = []
    limits: dict[str, FlowLimit] = {}
    planning: Planning = Planning()
    tags: dict[str, str] = {}

    @property
    def zone_info(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def switched(self) -> list[str]:
        """The assets that a schedule turns on and off."""
        return [*self.pumps, *(self.valves if self.network else ())]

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
        share = self.planning.reserve if tank.reserve is None else tank.reserve
        return tank.min_level + share * (tank.max_level - tank.min_level)

    def wear(self, name: str) -> Wear:
        """A switched asset's own limits, or else the site's. A valve has none."""
        if name not in self.pumps:
            return Wear(None, 0.0, 0.0)
        pump, usual = self.pumps[name], self.planning
        return Wear(
            usual.max_starts if pump.max_starts is None else pump.max_starts,
            usual.min_run if pump.min_run is None else pump.min_run,
            usual.min_rest if pump.min_rest is None else pump.min_rest,
        )

    def tariff_of(self, pump: str) -> str | None:
        """The meter that a pump is on: the one it names, or the site's only one."""
        only = next(iter(self.tariffs)) if len(self.tariffs) == 1 else None
        return self.pumps[pump].tariff or only

"""Checks what a user gives beside the site file: limits, times, prices and table options.

Messages name the command-line flag. The Python arguments have the same names.
"""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, Literal

from dispatch.clock import week_start
from dispatch.errors import InputError
from dispatch.series import Steps
from dispatch.site.mistakes import unknown
from dispatch.site.network_file import read_network
from dispatch.site.quantities import moment
from dispatch.site.schema import Site, time_zone
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.prices import Prices, read_prices
from dispatch.tables.reading import announce
from dispatch.tables.table import MemoryTable
from dispatch.units import LARGEST, same_currency


@dataclass(frozen=True)
class LimitOverrides:
    """Limits that replace those of the site file, including the limits of single assets."""

    max_starts: int | None = None
    min_pressure: list[str] | None = None  # each is NODE=METRES, or METRES for every customer
    no_full_tanks: bool = False
    reserve: float | None = None
    end: Literal["start", "own"] | None = None
    max_pressure: list[str] | None = None  # each is NODE=METRES
    max_pressure_rise: float | None = None
    allow: list[str] | None = None
    switch_step: float | None = None  # in minutes
    start_cost: float | None = None

    def apply(self, site: Site) -> Site:
        planning: dict[str, Any] = {}
        if self.max_starts is not None:
            if self.max_starts < 0 or self.max_starts % 1:
                raise InputError("--max-starts is a whole number, 0 or more")
            site = _without(site, "pumps", "max_starts")
            planning["max_starts"] = int(self.max_starts)
        if self.reserve is not None:
            if not 0 <= self.reserve <= 1:
                raise InputError("--reserve is a share from 0 to 1, such as 0.2")
            site = _without(site, "tanks", "reserve")
            planning["reserve"] = self.reserve
        if self.end is not None:
            if self.end not in ("start", "own"):
                raise InputError(f"--end is start or own, not {self.end!r}")
            site = _without(site, "tanks", "end_level")
            planning["end"] = self.end
        if self.no_full_tanks:
            planning["full_tanks"] = False
        return self._on_network(self._on_switching(site.with_planning(**planning)))

    def _on_switching(self, site: Site) -> Site:
        if self.switch_step is not None:
            site = site.with_planning(switch_step=60.0 * self.switch_step)
        if self.start_cost is None:
            return site
        if not 0 <= self.start_cost < LARGEST:
            raise InputError("--start-cost is an amount of money, 0 or more")
        return _without(site, "pumps", "start_cost").with_planning(start_cost=self.start_cost)

    def _on_network(self, site: Site) -> Site:
        for key in ("min_pressure", "max_pressure", "max_pressure_rise", "allow"):
            if getattr(self, key) not in (None, []) and not site.network:
                raise InputError(f"--{key.replace('_', '-')} needs a site with an .inp file")
        if not 0 <= (self.max_pressure_rise or 0) < math.inf:
            raise InputError("--max-pressure-rise is a number of metres, 0 or more")
        for name in self.allow or ():
            known = [*site.switched, *site.sources]
            for mistake in unknown((), name, "switched link or source", known):
                raise InputError(f"--allow: {mistake}", site.network)
        stated, rise = site.planning, self.max_pressure_rise
        lows = stated.min_pressure | _pressures(site, "--min-pressure", self.min_pressure or [])
        highs = stated.max_pressure | _pressures(site, "--max-pressure", self.max_pressure or [])
        for node in (node for node in highs if highs[node] <= lows.get(node, 0.0)):
            raise InputError(f"the maximum pressure of node {node} should be above its minimum")
        return site.with_planning(
            service_pressure=lows.pop("", stated.service_pressure),
            max_pressure_rise=stated.max_pressure_rise if rise is None else rise,
            min_pressure=lows,
            max_pressure=highs,
            allow=[*stated.allow, *(self.allow or ())],
        )


def _without(site: Site, section: str, key: str) -> Site:
    """The site with `key` cleared on every asset of a section."""
    assets = {n: each.model_copy(update={key: None}) for n, each in getattr(site, section).items()}
    return site.model_copy(update={section: assets})


def _pressures(site: Site, flag: str, pairs: list[str]) -> dict[str, float]:
    """By node. A minimum pressure for every customer is under the empty name."""
    if not (pairs and site.network):
        return {}
    junctions = [n for n in read_network(site.network).nodes if n not in site.tanks | site.sources]
    pressures = {}
    for pair in pairs:
        node, equals, metres = pair.rpartition("=")
        try:
            pressures[node] = float(metres)
        except ValueError:
            pressures[node] = math.nan
        is_for_all = flag == "--min-pressure" and not equals and pressures[node] >= 0
        if not (node or is_for_all) or not math.isfinite(pressures[node]):
            raise InputError(f"{flag} takes NODE=METRES, such as J12=20.5, not {pair!r}")
        for mistake in unknown((), node, "junction", junctions) if node else ():
            raise InputError(f"{flag}: {mistake}", site.network)
    return pressures


def check_time_limit(seconds: float | None, maximum: float = math.inf) -> None:
    if seconds is not None and not 0 < seconds < maximum:
        below = "" if maximum == math.inf else f" and below {maximum:,.0f}"
        raise InputError(f"--time-limit is a number of seconds above 0{below}")


def start_time(site: Site, text: str | None) -> datetime:
    """The time that `--start` names. By default, the latest start of the site's patterns."""
    if text is None:
        return week_start(site, datetime.now(UTC)).astimezone(UTC)
    return parse_local_time(text, site.zone_info, "--start")


def parse_local_time(text: str, zone: tzinfo, flag: str) -> datetime:
    """Convert a flag's local time, or `now`, to UTC."""
    if text == "now":
        return datetime.now(UTC).replace(second=0, microsecond=0)
    try:
        given = moment(text).replace(microsecond=0)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    local = given.replace(tzinfo=given.tzinfo or zone)
    # A date alone means the start of that day, even where the clocks change at midnight.
    if len(text) > len("2026-03-14") and local.utcoffset() != local.replace(fold=1).utcoffset():
        raise InputError(f"{flag}: the clocks change at {text}; add its offset from UTC")
    return local.astimezone(UTC)


def table_options(prefix: str = "--", **given: Any) -> TableOptions:
    """`given` has fields of TableOptions, with the zone as a name. `prefix` starts their flags."""
    given = {key: value for key, value in given.items() if value != ""}
    if given.get("timezone"):
        try:
            given["timezone"] = time_zone(given["timezone"])
        except ValueError as error:
            raise InputError(f"{prefix}timezone: {error}") from None
    return TableOptions(**given, prefix=prefix)


@dataclass(frozen=True)
class PriceSource:
    """A table of energy prices, if the user gave one, and how to read it."""

    table: Path | MemoryTable | None = None
    column: str | None = None
    unit: str | None = None
    options: TableOptions = NO_OPTIONS

    @property
    def file(self) -> Path | None:
        return self.table if isinstance(self.table, Path) else None

    def read(self, site: Site) -> tuple[Site, Prices | None]:
        """Return the site, in the currency of the prices, and the prices."""
        if self.table is None:
            if self != PriceSource(options=replace(NO_OPTIONS, prefix=self.options.prefix)):
                raise InputError("an option describes a file of prices, but --prices names none")
            return site, None
        zone = site.zone_info
        prices = read_prices(
            self.table, timezone=zone, column=self.column, unit=self.unit, options=self.options
        )
        announce(prices.reading)
        if site.currency and prices.currency and not same_currency(site.currency, prices.currency):
            cause = f"the prices are in {prices.currency}, but the site counts in {site.currency}"
            raise InputError(cause, self.file or self.table.name)
        return site.model_copy(update={"currency": site.currency or prices.currency}), prices


def prices_over(prices: Prices, start: datetime, seconds: float) -> Steps:
    """The prices of a period. If some are missing, the error also suggests `--start`."""
    try:
        return prices.over(start, seconds)
    except InputError as error:
        raise InputError(f"{error.cause}, or move it with --start", error.file) from None

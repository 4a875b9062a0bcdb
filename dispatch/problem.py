"""One planning problem: a site, its state, a forecast and a horizon."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dispatch.clock import day_edges, outage_span, period_edges
from dispatch.envelope import Envelope
from dispatch.forecast import Forecast, patterned
from dispatch.schedule import Schedule, Switch
from dispatch.series import Array, Steps
from dispatch.site.operation import FlowLimit
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import STEP_S, Meter
from dispatch.units import HOUR

# Periods follow the changes of price, unless there are more than one to each of these times.
FINEST_PRICES_S = 900
# A plan that starts this soon after a step of the clock may still switch at once.
LATE_S = 180
# How far a plan stays from a floor or a top that a tank must not touch.
CLEARANCE_M = 0.01


@dataclass(frozen=True)
class Problem:
    site: Site
    state: State
    forecast: Forecast
    seconds: int
    # The level at or above which each tank must end. A tank left out may end anywhere.
    targets: dict[str, float] = field(default_factory=dict)
    # The limits that follow from the local control of an .inp site.
    envelope: Envelope = field(default_factory=Envelope)
    # The edges of a study's months or shifts, in place of the site's periods.
    periods: tuple[float, ...] = ()
    # The share of its demand that a drought plan holds back from each zone.
    cuts: dict[str, float] = field(default_factory=dict)
    # The rest of the running plan, which is the warm start.
    previous: Schedule = field(default_factory=Schedule)
    # The longest step of a simulation. A search may use a longer one, but a verdict never does.
    step_s: int = STEP_S

    @cached_property
    def edges(self) -> Array:
        """The edges of the periods, in seconds from the start.

        An outage, a power limit, a forced run, a change of price and a switch step each cut a
        period in two.
        """
        if self.periods:
            return np.array(self.periods)
        cuts = [t for o in self.site.outages for span in self.outages(o.asset) for t in span[:2]]
        cuts += [self.forced(pump)[0] for pump in self.state.forced]
        cuts += [t for each in self.state.closures for t in self.span(each.start, each.end)]
        cuts += [t for cap in self.power_caps for t in cap[:2]]
        site, start, changes = self.site, self.state.time, self.price_changes()
        if self.switch_times is not None:  # between them, only the mean price counts
            changes = self.switch_times.clip(0, self.seconds)
        elif self.averages_prices:
            changes = period_edges(site, start, self.seconds, FINEST_PRICES_S)
        return np.union1d(period_edges(site, start, self.seconds), np.round([*cuts, *changes]))

    @property
    def averages_prices(self) -> bool:
        """Whether prices change too often for the periods to follow them."""
        periods = period_edges(self.site, self.state.time, self.seconds)
        inside = np.setdiff1d(self.price_changes(), periods)
        return self.switch_times is None and len(inside) > self.seconds / FINEST_PRICES_S + 1

    @cached_property
    def switch_times(self) -> Array | None:
        """The steps of the clock at which assets may switch, from the last one up to the start to
        the first one from the end on. None if they may switch at any second.
        """
        if not (step := self.site.planning.switch_step):
            return None
        start, seconds = self.state.time - timedelta(hours=2), self.seconds + 4 * HOUR
        times = period_edges(self.site, start, seconds, step)[1:-1] - 2 * HOUR
        return np.asarray(times[(times > -step) & (times < self.seconds + step)])

    def on_step(self, at_s: float, later: bool) -> int:
        """The first time from `at_s` on at which an asset may switch, or the last up to it."""
        if (times := self.switch_times) is None:
            return round(at_s)
        place = np.searchsorted(times, at_s) if later else np.searchsorted(times, at_s, "right") - 1
        return int(times[np.clip(place, 0, len(times) - 1)])

    def waits_until(self, asset: str) -> int:
        """For how long an asset stays as it is, in a plan that starts between two steps."""
        is_late = self.on_step(0, later=False) < -LATE_S and self.state.running(asset) is not None
        return self.on_step(0, later=True) if is_late else 0

    @cached_property
    def checkpoints(self) -> Array:
        """When tanks should stand at their targets: at the end, and by any time to refill."""
        by = self.state.refill_by
        refill = round((by - self.state.time).total_seconds()) if by else 0
        return np.array([*([refill] if 0 < refill < self.seconds else []), self.seconds], float)

    @cached_property
    def days(self) -> Array:
        """The horizon cut at local midnights."""
        return day_edges(self.site, self.state.time, self.seconds)

    @cached_property
    def prices(self) -> dict[str | None, Steps]:
        """The price of a joule on each tariff that a pump is on."""
        tariffs = dict.fromkeys(self.site.tariff_of(pump) for pump in self.site.pumps)
        return {
            t: self.forecast.price(self.site, t, self.state.time, self.seconds) for t in tariffs
        }

    @cached_property
    def water_prices(self) -> dict[Meter, Steps]:
        """The price of a m³ at each meter that has one, without the tiers of contracts."""
        prices = dict(self._water_prices())
        return {meter: price for meter, price in prices.items() if price.values.any()}

    def _water_prices(self) -> Iterator[tuple[Meter, Steps]]:
        site = self.site

        def by_month(name: str, stated: float) -> Steps:
            costs = site.seasons[name].cost if name in site.seasons else None
            return Steps.constant(stated) if costs is None else self._by_month(costs)

        def factor(pattern: str | None) -> Steps:
            return patterned(site, 1.0, pattern, self.state.time, self.seconds)

        for name, source in site.sources.items():
            yield Meter("source", name), by_month(name, source.fee) * factor(source.price_pattern)
        for name, plant in site.plants.items():
            recipe = self._by_raw_water(plant.model_copy(update={"cost": 0.0}).price_at)
            price = by_month(name, plant.cost) + recipe
            yield Meter("plant", name), price * factor(plant.price_pattern)
        for name, pipe in site.pipes.items():
            if pipe.cost or name in site.seasons:
                yield Meter("link", name), by_month(name, pipe.cost)

    @cached_property
    def capacities(self) -> dict[str, Steps]:
        """The capacity of each plant that states one, as far as its raw water allows."""
        plants = self.site.plants
        stated = (name for name in plants if plants[name].capacity is not None)
        return {name: self._by_raw_water(plants[name].capacity_at) for name in stated}

    def min_flows(self, name: str, edges: Array) -> Array:
        """A plant's minimum flow in each period. It gives way to a lower capacity."""
        least = np.full(len(edges) - 1, self.site.plants[name].min_flow)
        return least.clip(max=self.capacity_lows(name, edges)) if name in self.capacities else least

    def capacity_lows(self, name: str, edges: Array) -> Array:
        """The flow that a plant can keep up through each period."""
        return self.capacities[name].lows(self.state.time.timestamp() + edges)

    def capacity_falls(self, name: str, edges: Array) -> Array:
        """By how much raw water cuts a plant's capacity in each period. No ramp limits that."""
        if not self.site.plants[name].capacity_by:
            return np.zeros(len(edges) - 1)
        means = self.means(self.capacities[name], edges)
        return np.maximum(-np.diff(means, prepend=self.state.flows.get(name, 0.0)), 0.0)

    @cached_property
    def raw_water(self) -> dict[str, Steps]:
        """Each reading of quality that is known: its forecast, or else its present value."""
        now = {name: Steps.constant(reading) for name, reading in self.state.raw_water.items()}
        return now | self.forecast.raw_water

    def _by_raw_water(self, function: Callable[[dict[str, float]], float]) -> Steps:
        series = self.raw_water
        times = np.unique(np.concatenate([np.zeros(1), *(each.times for each in series.values())]))
        readings = ({name: float(each.at(time)) for name, each in series.items()} for time in times)
        return Steps(times, np.array([function(each) for each in readings]))

    def seasonal_limits(self, edges: Array) -> Iterator[tuple[Meter, Array, Array]]:
        """The lowest and highest mean flow in each period, of the assets that have seasons."""
        site = self.site
        for name, seasons in site.seasons.items():
            is_there = name in site.sources or name in site.plants or name in site.links
            if is_there and (seasons.min_flow or seasons.max_flow):
                months = self._months(edges)
                high = np.array(seasons.max_flow or [np.inf] * 12)[months]
                least = np.array(seasons.min_flow or [0.0] * 12)[months]
                # The maximum of a two-way main is for both directions.
                low = np.where(least > 0, least, -high)
                yield site.meter(name), low, high

    def _by_month(self, values: list[float]) -> Steps:
        edges = self.edges if self.periods else self.days
        times = self.state.time.timestamp() + edges[:-1]
        return Steps(times, np.array(values)[self._months(edges)])

    def _months(self, edges: Array) -> list[int]:
        """The month of the middle of each interval. January is 0."""
        middles = (self.time_at(at_s) for at_s in (edges[:-1] + edges[1:]) / 2)
        return [middle.astimezone(self.site.zone_info).month - 1 for middle in middles]

    def price_changes(self, least: float = 0.0) -> Array:
        """When some tariff's price changes by more than this share of its range."""
        found = [np.empty(0)]
        for price in self.prices.values():
            times = np.round(price.times[1:] - self.state.time.timestamp())
            is_large = np.abs(np.diff(price.values)) > least * np.ptp(price.values)
            found.append(times[is_large & (times > 0) & (times < self.seconds)])
        return np.unique(np.concatenate(found))

    def to_keep(self, asset: str) -> list[Switch] | None:
        """The switches that operators already expect of an asset, in live service."""
        return self.previous.switches.get(asset) if self.state.live else None

    @property
    def keeps_margin(self) -> bool:
        """Whether a plan pays for room beyond its limits, as it does in live service."""
        state = self.state
        return bool(state.live or self.site.planning.margin or state.margins or state.refill_by)

    def working_levels(self, name: str) -> tuple[float, float]:
        """The levels that a plan keeps a tank between where it can, with room for error."""
        tank, reserve = self.site.tanks[name], self.site.reserve_level(name)
        if name in self.site.reservoirs:  # it may spill, and no day's error drains it
            return reserve, tank.max_level
        spare = self.site.planning.margin * (tank.max_level - tank.min_level)
        middle = (reserve + tank.max_level) / 2
        low = reserve + spare + self.state.margins.get(name, 0.0)
        high = tank.max_level - spare - self.state.headroom.get(name, 0.0)
        return min(low, middle), max(high, middle)

    def left_each_day(self, most: float, weights: dict[str, float]) -> Array:
        """What a weighted sum of flows may still pass in each of `days`, at `most` a day."""
        taken = sum(weight * self.state.today.get(n, 0.0) for n, weight in weights.items())
        left = np.full(len(self.days) - 1, most)
        left[0] = max(most - taken, 0.0)
        return left

    def daily_allowances(self, limit: FlowLimit) -> Array | None:
        """What is left of a limit's `max_daily` in each of `days`. None if that does not apply.

        Without it, each new live plan would start with a whole allowance. Rations need none, since
        they follow the reservoirs' levels.
        """
        if limit.max_daily is None or not self.state.live or self.site.rations:
            return None
        if min(limit.flows.values()) < 0:  # the rest of a day could make up for its start
            return None
        return self.left_each_day(limit.max_daily, limit.flows)

    def outages(self, asset: str) -> list[tuple[float, float, int | None]]:
        """When an asset is out within the horizon, and how many of its pumps if not all."""
        spans = [
            (*outage_span(self.site, outage, self.state.time), outage.count)
            for outage in self.site.outages
            if outage.asset == asset
        ]
        inside = [(max(a, 0.0), min(b, self.seconds), count) for a, b, count in spans]
        return [(a, b, count) for a, b, count in inside if a < b]

    def span(self, start: datetime, end: datetime) -> tuple[float, float]:
        """Two times in seconds from the start, cut to the horizon."""
        begins, ends = ((each - self.state.time).total_seconds() for each in (start, end))
        return min(max(begins, 0.0), self.seconds), min(max(ends, 0.0), self.seconds)

    @cached_property
    def power_caps(self) -> list[tuple[float, float, float]]:
        """When each power limit in the horizon begins and ends, and its watts."""
        caps = ((*self.span(cap.start, cap.end), cap.watts) for cap in self.state.power_caps)
        return [(begins, ends, watts) for begins, ends, watts in caps if begins < ends]

    def most_power(self, times: Array) -> Array:
        """The lowest power limit at each time, or infinity."""
        most = np.full(len(times), np.inf)
        for begins, ends, watts in self.power_caps:
            most = np.where((begins <= times) & (times <= ends), np.minimum(most, watts), most)
        return most

    def forced(self, pump: str) -> tuple[int, int]:
        """For how many seconds from the start a pump is forced on, and how many must run."""
        if (forced := self.state.forced.get(pump)) is None:
            return 0, 0
        seconds = round((forced.until - self.state.time).total_seconds())
        return min(max(seconds, 0), self.seconds), forced.running

    def out_of_service(self, asset: str) -> NDArray[np.bool_]:
        """The periods that lie in one of an asset's outages."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        out = np.zeros(len(middles), dtype=bool)
        for begins, ends, _ in self.outages(asset):
            out |= (begins < middles) & (middles < ends)
        return out

    def means(self, series: Steps, edges: Array) -> Array:
        """The mean of a series between edges that count from the start."""
        return series.means(self.state.time.timestamp() + edges)

    def time_at(self, seconds: float) -> datetime:
        return self.state.time + timedelta(seconds=round(seconds))

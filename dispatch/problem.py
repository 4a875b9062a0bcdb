"""One planning problem: a site, its state, a forecast and a horizon."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dispatch.clock import day_edges, outage_span, period_edges
from dispatch.envelope import Envelope
from dispatch.forecast import Forecast
from dispatch.series import Array, Steps
from dispatch.site.operation import FlowLimit
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY

# A day with more changes of price inside its periods than this is planned at their means.
MOST_PRICE_CUTS = 8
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

    @cached_property
    def edges(self) -> Array:
        """The edges of the periods, in seconds from the start.

        An outage or a forced run cuts a period in two, and so does a change of a time-of-use price.
        """
        if self.periods:
            return np.array(self.periods)
        cuts = [t for o in self.site.outages for span in self.outages(o.asset) for t in span[:2]]
        cuts += [self.forced(pump)[0] for pump in self.state.forced]
        periods = period_edges(self.site, self.state.time, self.seconds)
        changes = np.setdiff1d(self.price_changes(), periods)
        if len(changes) <= MOST_PRICE_CUTS * max(self.seconds / DAY, 1):
            cuts += changes.tolist()
        return np.union1d(periods, np.round(cuts))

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

    def price_changes(self, least: float = 0.0) -> Array:
        """When some tariff's price changes by more than this share of its range."""
        found = [np.empty(0)]
        for price in self.prices.values():
            times = np.round(price.times[1:] - self.state.time.timestamp())
            is_large = np.abs(np.diff(price.values)) > least * np.ptp(price.values)
            found.append(times[is_large & (times > 0) & (times < self.seconds)])
        return np.unique(np.concatenate(found))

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

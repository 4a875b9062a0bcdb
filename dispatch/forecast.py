"""What a plan expects of the hours ahead: demands and prices."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from dispatch.clock import WEEKDAYS, midnights, pattern_steps, rising_steps
from dispatch.series import Steps
from dispatch.site.operation import Tariff
from dispatch.site.schema import Site
from dispatch.units import DAY, KWH


@dataclass(frozen=True)
class Forecast:
    """Where it says nothing, the site's own patterns and tariffs hold."""

    # Replaces the energy price of every tariff.
    prices: Steps | None = None
    # Multiplies every demand, in either kind of site.
    demand_factor: Steps | None = None
    # Replaces the demand of a zone, or of a district of an .inp file.
    demands: dict[str, Steps] = field(default_factory=dict)
    # Replaces the mean natural inflow of a reservoir.
    inflows: dict[str, Steps] = field(default_factory=dict)
    # Replaces the state's reading of raw-water quality.
    raw_water: dict[str, Steps] = field(default_factory=dict)

    def inflow(self, site: Site, reservoir: str, start: datetime) -> Steps:
        mean = site.reservoirs[reservoir].inflow[start.astimezone(site.zone_info).month - 1]
        return self.inflows.get(reservoir) or Steps.constant(mean)

    def demand(self, site: Site, zone: str, start: datetime, seconds: float) -> Steps:
        usual, month = site.zones[zone], start.astimezone(site.zone_info).month - 1
        mean = site.demand_in(zone, month)
        demand = self.demands.get(zone) or patterned(site, mean, usual.pattern, start, seconds)
        return demand * self.demand_factor if self.demand_factor else demand

    def is_priced(self, site: Site) -> bool:
        """Whether energy has a price. If not, each kWh counts as 1, for a plan of least energy."""
        return self.prices is not None or bool(site.tariffs)

    def price(self, site: Site, tariff: str | None, start: datetime, seconds: float) -> Steps:
        """The price of a joule on a tariff."""
        if self.prices is not None:
            return self.prices
        if tariff is None:
            return Steps.constant(0.0 if site.tariffs else 1 / KWH)
        terms = site.tariffs[tariff]
        if terms.rates:
            return _time_of_use(site, terms, start, seconds)
        return patterned(site, terms.price or 0.0, terms.pattern, start, seconds)


def patterned(
    site: Site, mean: float, pattern: str | None, start: datetime, seconds: float
) -> Steps:
    if pattern is None:
        return Steps.constant(mean)
    steps = pattern_steps(site, site.patterns[pattern], start, seconds)
    return Steps(steps.times, mean * steps.values)


def _time_of_use(site: Site, tariff: Tariff, start: datetime, seconds: float) -> Steps:
    # The rate in force may have begun up to a week ago.
    changes = [
        ((day + timedelta(seconds=rate.start)).timestamp(), rate.price)
        for day in midnights(site, start - timedelta(days=7), seconds + 7 * DAY)
        for rate in sorted(tariff.rates, key=lambda rate: (rate.start, bool(rate.days)))
        if not rate.days or WEEKDAYS[day.weekday()] in rate.days
    ]
    return rising_steps(*np.array(changes).T)

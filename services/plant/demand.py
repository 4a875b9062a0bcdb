"""How real demand strays from the forecast."""

from collections.abc import Iterable
from datetime import datetime

import numpy as np

from dispatch.inputs.units import DAY, HOUR
from dispatch.series import Steps
from dispatch.site.schema import Site
from services.plant.mishaps import Mishap
from telemetry.zones import usual_demand

# Standard deviations, as shares of the forecast.
BY_THE_HOUR = 0.10
BY_THE_DAY = 0.05


def demand_factor(seed: int, origin: datetime, start: datetime, seconds: float) -> Steps:
    """What multiplies every demand. A seed gives the same hours after `origin`, however asked."""
    passed = (start - origin).total_seconds()
    hours = range(int(passed // HOUR), int((passed + seconds) // HOUR) + 1)
    factors = [
        _stray(BY_THE_HOUR, seed, 0, hour) * _stray(BY_THE_DAY, seed, 1, hour * HOUR // DAY)
        for hour in hours
    ]
    return Steps(origin.timestamp() + HOUR * np.array(hours, dtype=float), np.array(factors))


def burst_demands(
    site: Site, mishaps: Iterable[Mishap], start: datetime, seconds: float
) -> dict[str, Steps]:
    """The demand of each zone that has a burst within a stretch, with what the burst loses."""
    demands: dict[str, Steps] = {}
    for burst in mishaps:
        begins, ends = burst.start.timestamp(), burst.end.timestamp()
        if burst.kind == "burst" and begins - seconds < start.timestamp() < ends:
            usual = demands.get(burst.asset) or usual_demand(site, burst.asset, start, seconds)
            times = np.union1d(usual.times, [begins, ends])
            lost = burst.flow_m3s * ((begins <= times) & (times < ends))
            demands[burst.asset] = Steps(times, usual.at(times) + lost)
    return demands


def _stray(deviation: float, *key: int) -> float:
    return max(float(np.random.default_rng(key).normal(1.0, deviation)), 0.0)

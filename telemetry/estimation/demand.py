"""The normal demand of each zone, and the detection of surges above it by CUSUM.

The full forecast is too expensive to compute for every frame, so the twin uses this simple one.
"""

import math
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.estimation.levels import LEVEL_SENSOR_SIGMA_M
from telemetry.forecast.history import DemandHistory
from telemetry.site_model.compartments import Compartment
from telemetry.site_model.zones import ABOVE_MEAN, ABOVE_PATTERN, pattern_demand, site_districts

# Normal demand is the mean of the same hour on so many days, once the least number is known.
DAYS_RECALLED = 14
MIN_DAYS = 3
ABOVE_RECORD = 1.1  # times the second highest day


class NormalDemand(NamedTuple):
    """In m³/s. Demand that stays above `high` is a surge."""

    mean: float
    high: float


def normal_volumes(
    site: Site, zone: str, history: DemandHistory | None, since: float, until: float
) -> tuple[float, float]:
    """The normal volume that a zone uses between two times, and its upper limit."""
    # Whole days repeat, so a long silence takes no longer to compute than one day.
    days, rest = divmod(until - since, 24 * HOUR)
    mean = high = 0.0
    for count, time in ((days, until - 24 * HOUR), (1.0, until - rest)):
        while count and time < until:
            hour = int(time // HOUR)
            normal, ends = normal_demand(site, zone, history, hour), min((hour + 1) * HOUR, until)
            mean += count * (ends - time) * normal.mean
            high += count * (ends - time) * normal.high
            time = ends
    return mean, high


def normal_demand(site: Site, zone: str, history: DemandHistory | None, hour: int) -> NormalDemand:
    """From the same hour of recent days, or from the site's pattern until there are enough days."""
    learnt, days = _by_history(history, hour) if history else (NormalDemand(0.0, 0.0), 0)
    if days >= 7:
        return learnt
    usual = _by_pattern(site, zone, hour)
    # The pattern may include a weekend that the history does not yet have.
    return NormalDemand(learnt.mean, max(learnt.high, usual.high)) if days >= MIN_DAYS else usual


@lru_cache(maxsize=1024)
def _by_history(history: DemandHistory, hour: int) -> tuple[NormalDemand, int]:
    flows = history.flows[-24 * (DAYS_RECALLED + 1) :].tolist()
    newest = len(flows) + hour - round(history.end / HOUR) - 24
    newest -= 24 * max((newest - len(flows)) // 24 + 1, 0)
    places = [at for at in range(newest, -1, -24)[:DAYS_RECALLED] if math.isfinite(flows[at])]
    if len(places) < MIN_DAYS:
        return NormalDemand(0.0, 0.0), len(places)
    mean = max(sum(flows[at] for at in places) / len(places), 0.0)
    # A peak may move by an hour, as when the clocks change. The highest day may have had a burst.
    peaks = sorted(max(flows[at], *flows[max(at - 1, 0) : at + 2]) for at in places)
    return NormalDemand(mean, max(ABOVE_RECORD * peaks[-2], ABOVE_PATTERN * mean)), len(places)


@per_site
def _pattern_cache(site: Site) -> dict[tuple[str, int], NormalDemand]:
    """A cache that lives as long as its site."""
    return {}


def _by_pattern(site: Site, zone: str, hour: int) -> NormalDemand:
    cache = _pattern_cache(site)
    if (normal := cache.get((zone, hour))) is None:
        edges = HOUR * (hour + np.arange(-1.0, 6.0) / 4)
        demand = pattern_demand(site, zone, datetime.fromtimestamp(edges[0], UTC), 2 * HOUR)
        quarters = demand.means(edges)
        above = ABOVE_MEAN if _is_steady(site, zone) else ABOVE_PATTERN
        normal = NormalDemand(float(quarters[1:-1].mean()), above * max(float(quarters.max()), 0.0))
        if len(cache) > 10_000:
            cache.clear()
        cache[zone, hour] = normal
    return normal


def _is_steady(site: Site, zone: str) -> bool:
    if zone in site.zones:
        return site.zones[zone].pattern is None
    return all(len(set(each.values)) == 1 for _, each in site_districts(site)[zone].demands)


# The CUSUM threshold: the highest normal flow for this time, plus so many times the level noise.
SURGE_VOLUME_S = 300
NOISE_SIGMAS = 5


class Cusum(Struct, frozen=True, array_like=True, gc=False):
    """The cumulative sum of demand above its normal limit, in m³. It is dropped when it is 0."""

    since: float
    volume: float
    flow: float  # the recent demand above the mean, in m³/s
    is_surge: bool
    zones: tuple[str, ...]
    announced: float = 0.0  # the flow, when the surge began or last doubled


def update_cusum(
    compartment: Compartment,
    zones: tuple[str, ...],
    cusum: Cusum | None,
    span: tuple[float, float],
    demand: float,
    mean: float,
    high: float,
) -> Cusum | None:
    """Add the `demand` of a span of time. `mean` and `high` are its normal volume and limit.

    One-sided CUSUM: S = max(0, S + demand − high). A surge begins when S passes the
    threshold, and ends when S is back at 0.
    """
    since, until = span
    cusum, seconds = cusum or Cusum(since, 0.0, 0.0, False, zones), until - since
    noise = LEVEL_SENSOR_SIGMA_M * math.hypot(*(tank.area for tank in compartment.tanks))
    threshold = NOISE_SIGMAS * noise + SURGE_VOLUME_S * high / seconds
    if cusum.is_surge:  # hysteresis, for a flow near the limit
        high = (mean + high) / 2
    # The cap lets a surge end soon after the flow is back to normal.
    volume = min(cusum.volume + demand - high, 2 * threshold)
    if volume <= 0:
        return None
    weight = min(seconds / min(until - cusum.since, 6 * SURGE_VOLUME_S), 1.0)
    flow = cusum.flow + weight * ((demand - mean) / seconds - cusum.flow)
    is_surge = cusum.is_surge or volume > threshold
    # A small surge that lasts must not hide a burst.
    announced = flow if is_surge and flow > 2 * cusum.announced else cusum.announced
    return Cusum(cusum.since, volume, flow, is_surge, zones, announced)

"""What is normal for a zone at a given hour.

The dispatcher's forecast is too dear to make at every frame, so the twin goes by these norms.
"""

import math
from datetime import UTC, datetime
from functools import lru_cache
from math import isfinite
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.estimation.levels import SENSOR_M
from telemetry.forecast.history import History
from telemetry.site_model.compartments import Compartment
from telemetry.site_model.zones import ABOVE_MEAN, ABOVE_PATTERN, site_districts, usual_demand

DAYS_RECALLED = 14
FEWEST_DAYS = 3
ABOVE_RECORD = 1.1  # times the second highest day


class Norm(NamedTuple):
    """In m³/s. Demand that stays above `high` is a surge."""

    mean: float
    high: float


def normal_volumes(
    site: Site, zone: str, history: History | None, since: float, until: float
) -> tuple[float, float]:
    """The volume that a zone draws between two times, and the most that is still normal."""
    # Each day is like the last, so a long silence takes no longer to work out than a day.
    days, rest = divmod(until - since, 24 * HOUR)
    mean = high = 0.0
    for count, time in ((days, until - 24 * HOUR), (1.0, until - rest)):
        while count and time < until:
            hour = int(time // HOUR)
            norm, ends = norm_at(site, zone, history, hour), min((hour + 1) * HOUR, until)
            mean += count * (ends - time) * norm.mean
            high += count * (ends - time) * norm.high
            time = ends
    return mean, high


def norm_at(site: Site, zone: str, history: History | None, hour: int) -> Norm:
    """By the same hour of recent days, or until there are enough of them by the pattern."""
    learnt, days = _learnt(history, hour) if history else (Norm(0.0, 0.0), 0)
    if days >= 7:
        return learnt
    usual = _patterned(site, zone, hour)
    # The pattern may know of a weekend that has not been seen yet.
    return Norm(learnt.mean, max(learnt.high, usual.high)) if days >= FEWEST_DAYS else usual


@lru_cache(maxsize=1024)
def _learnt(history: History, hour: int) -> tuple[Norm, int]:
    flows = history.flows[-24 * (DAYS_RECALLED + 1) :].tolist()
    newest = len(flows) + hour - round(history.end / HOUR) - 24
    newest -= 24 * max((newest - len(flows)) // 24 + 1, 0)
    places = [at for at in range(newest, -1, -24)[:DAYS_RECALLED] if isfinite(flows[at])]
    if len(places) < FEWEST_DAYS:
        return Norm(0.0, 0.0), len(places)
    mean = max(sum(flows[at] for at in places) / len(places), 0.0)
    # Habits slip by an hour, as clocks do. The highest day may itself have been a burst.
    peaks = sorted(max(flows[at], *flows[max(at - 1, 0) : at + 2]) for at in places)
    return Norm(mean, max(ABOVE_RECORD * peaks[-2], ABOVE_PATTERN * mean)), len(places)


@per_site
def _recent(site: Site) -> dict[tuple[str, int], Norm]:
    """A cache that goes with its site."""
    return {}


def _patterned(site: Site, zone: str, hour: int) -> Norm:
    recent = _recent(site)
    if (norm := recent.get((zone, hour))) is None:
        edges = HOUR * (hour + np.arange(-1.0, 6.0) / 4)
        demand = usual_demand(site, zone, datetime.fromtimestamp(edges[0], UTC), 2 * HOUR)
        quarters = demand.means(edges)
        above = ABOVE_MEAN if _is_steady(site, zone) else ABOVE_PATTERN
        norm = Norm(float(quarters[1:-1].mean()), above * max(float(quarters.max()), 0.0))
        if len(recent) > 10_000:
            recent.clear()
        recent[zone, hour] = norm
    return norm


def _is_steady(site: Site, zone: str) -> bool:
    if zone in site.zones:
        return site.zones[zone].pattern is None
    return all(len(set(each.values)) == 1 for _, each in site_districts(site)[zone].demands)


# The excess must come to this long a draw at the highest normal flow, and outweigh level noise.
ENOUGH_S = 300
NOISE_SIGMAS = 5


class Excess(Struct, frozen=True, array_like=True, gc=False):
    """A cumulative sum of the volume drawn beyond the normal. It ends when it is back at zero."""

    since: float
    volume: float
    flow: float  # m³/s above the mean, lately
    is_surge: bool
    zones: tuple[str, ...]
    announced: float = 0.0  # the flow, when the surge began or last doubled


def with_draw(
    compartment: Compartment,
    zones: tuple[str, ...],
    excess: Excess | None,
    span: tuple[float, float],
    drawn: float,
    mean: float,
    high: float,
) -> Excess | None:
    """Count the volume drawn in a span of time, against its mean and its highest normal volume."""
    since, until = span
    excess, seconds = excess or Excess(since, 0.0, 0.0, False, zones), until - since
    noise = SENSOR_M * math.hypot(*(vessel.area for vessel in compartment.vessels))
    enough = NOISE_SIGMAS * noise + ENOUGH_S * high / seconds
    if excess.is_surge:  # so that a flow near the threshold does not come and go
        high = (mean + high) / 2
    # The cap lets a surge end soon after the flow is back to normal.
    volume = min(excess.volume + drawn - high, 2 * enough)
    if volume <= 0:
        return None
    weight = min(seconds / min(until - excess.since, 6 * ENOUGH_S), 1.0)
    flow = excess.flow + weight * ((drawn - mean) / seconds - excess.flow)
    is_surge = excess.is_surge or volume > enough
    # A small surge that lasts must not hide a burst.
    announced = flow if is_surge and flow > 2 * excess.announced else excess.announced
    return Excess(excess.since, volume, flow, is_surge, zones, announced)

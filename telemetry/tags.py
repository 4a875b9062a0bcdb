"""The points of a site: what each SCADA tag measures, its scaling and its plausible range."""

import math
from dataclasses import dataclass, replace

from dispatch.evaluation.raw_water import corners
from dispatch.site.links import WATER_WEIGHT
from dispatch.site.scada import USUAL_UNITS, Quantity, Tag, units_of
from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.site_model.compartments import Compartment, compartments, tank_geometries
from telemetry.site_model.ratings import ratings
from telemetry.site_model.zones import network_of, peak_demand, zone_names

# A reading is stale after this time, unless its tag says otherwise.
STALE_S = 1800
# These are often sent only when they change, so they stay valid, unless their tag says otherwise.
SENT_ON_CHANGE = ("status", "fault", "capacity", "storage")
# A level may step by this share of the tank's range, because of waves or a coarse sensor.
LEVEL_SLACK = 0.05
# A flow or a power this many times what the site can do is an error code such as 65535. If it were
# accepted, it would stay in the month's volumes and peaks.
RANGE_FACTOR = 5
MAX_PRESSURE_M = 2000.0  # more than any main can withstand

TO_SI = {name: units_of(name)[unit] for name, unit in USUAL_UNITS.items()}


@dataclass(frozen=True, slots=True)
class Point:
    """One quantity of one asset. A raw reading times `scale` plus `offset` is in SI."""

    name: str  # <asset>.<quantity>
    asset: str
    quantity: Quantity
    scale: float
    offset: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    # Between two readings it changes by at most slack + rate × seconds.
    rate: float = math.inf
    slack: float = 0.0
    stale_s: float = STALE_S
    flat_s: float | None = None  # the time after which a constant value counts as stuck
    is_count: bool = False


@per_site
def points(site: Site) -> dict[str, Point]:
    """The point of each tag that a site accepts: `<asset>.<quantity>`, and the names in `tags`."""
    defaults = _default_points(site)
    mapped = {
        name: _tagged_point(site, defaults[tag.measures], tag)
        for name, tag in site.tags.items()
        if tag.measures in defaults
    }
    # Sent under its default name, a point keeps its tag's limits but has the default unit.
    limited = {p.name: replace(p, scale=TO_SI[p.quantity], offset=0.0) for p in mapped.values()}
    return defaults | limited | mapped


def as_sent(site: Site, name: str, value: float) -> tuple[str, float]:
    """The tag and the raw reading by which SCADA would report a point's value in SI."""
    tag = next((tag for tag, each in site.tags.items() if each.measures == name), name)
    point = points(site)[tag]
    return tag, (value - point.offset) / point.scale


def _default_points(site: Site) -> dict[str, Point]:
    nodes, links = site.nodes, [*site.pipes, *site.pumps, *site.valves]
    if site.network:  # a site holds only the assets that plans name; the file has the rest
        network = network_of(site)
        nodes, links = list(network.nodes), list(network.links)
    assets: dict[Quantity, list[str]] = {
        "level": [*site.tanks],
        "status": links,
        "flow": [*links, *site.sources, *site.plants, *site.zones],
        "pressure": nodes,
        "power": [*site.pumps],
        "fault": [*site.pumps],
        "capacity": [*(n for n in site.sources if n not in site.reservoirs), *site.plants],
        "storage": site.stored_sources,
        "inflow": [*site.sources, *site.reservoirs],
        "reading": [*site.raw_water],
    }
    found = [_point(site, name, quantity) for quantity, names in assets.items() for name in names]
    return {point.name: point for point in found}


def _point(site: Site, asset: str, quantity: Quantity) -> Point:
    point = Point(f"{asset}.{quantity}", asset, quantity, TO_SI[quantity])
    point = replace(point, stale_s=math.inf) if quantity in SENT_ON_CHANGE else point
    if quantity == "level":
        return _level(site, point)
    if quantity in ("status", "fault"):
        limit = site.pumps[asset].count if asset in site.pumps else 1
        return replace(point, low=0, high=limit, is_count=True)
    if quantity == "flow":
        return _flow(site, point)
    if quantity == "reading" and (stated := corners(site, asset)):
        low, high = min(stated[0], 0.0), max(stated[-1], 0.0)
        return replace(point, low=RANGE_FACTOR * low, high=RANGE_FACTOR * high)
    if quantity == "storage":  # a reservoir that spills stands above its capacity
        return replace(point, low=0.0, high=1.5)
    if quantity == "pressure":  # the lower limit is a vacuum
        return replace(point, low=-11.0, high=MAX_PRESSURE_M)
    if quantity == "power":  # an idle pump's meter may read a little under zero
        return replace(point, low=-1e3, high=_max_power(site, asset) or math.inf)
    return replace(point, low=0.0) if quantity == "capacity" else point


def _flow(site: Site, point: Point) -> Point:
    if point.asset in site.pumps and (rating := ratings(site).get(point.asset)):
        return replace(point, low=-rating.max_flow, high=RANGE_FACTOR * rating.max_flow)
    limit = RANGE_FACTOR * _site_flow_scale(site) or math.inf
    return replace(point, low=-limit, high=limit)


@per_site
def _site_flow_scale(site: Site) -> float:
    """An upper bound on any flow: all pumps, all peak demands and all tanks emptied in an hour."""
    pumped = sum(rating.max_flow for rating in ratings(site).values())
    drawn = sum(peak_demand(site, zone) for zone in zone_names(site))
    return pumped + drawn + sum(tank.capacity for tank in site.tanks.values()) / HOUR


def _max_power(site: Site, pump: str) -> float:
    if not site.network:
        return RANGE_FACTOR * max(power for _, power in site.pumps[pump].duties().values())
    rating = ratings(site).get(pump)
    return WATER_WEIGHT * MAX_PRESSURE_M * (rating.max_flow if rating else _site_flow_scale(site))


@per_site
def _compartment_by_tank(site: Site) -> dict[str, Compartment]:
    return {tank.name: each for each in compartments(site).values() for tank in each.tanks}


def _level(site: Site, point: Point) -> Point:
    """The range and the rate limit of a level.

    A tank can overflow, but not by half its height. The rate follows from the flows that can reach
    it, with a margin of 25 %, and lies between one range in 4 hours and one range in 10 minutes.
    """
    top = site.tanks[point.asset].max_level
    compartment, tank = _compartment_by_tank(site)[point.asset], tank_geometries(site)[point.asset]
    rate = min(1.25 * _max_throughput(site, compartment) / tank.area, tank.range / 600)
    return replace(
        point,
        low=-0.5 * top,
        high=1.5 * top,
        rate=max(rate, tank.range / (4 * HOUR)),
        slack=LEVEL_SLACK * tank.range,
    )


def _max_throughput(site: Site, compartment: Compartment) -> float:
    """The highest flow that can enter a compartment, or leave it."""
    ways = {1: 0.0, -1: sum(peak_demand(site, zone) for zone in compartment.zones)}
    for link, sense in compartment.links:
        for way in (sense,) if link.is_pump and sense else (1, -1):
            ways[way] += link.max_flow or math.inf
    return max(ways.values())


def _tagged_point(site: Site, point: Point, tag: Tag) -> Point:
    unit = units_of(point.quantity)[tag.unit or USUAL_UNITS[point.quantity]]
    if tag.unit == "%" and point.quantity == "level":
        unit *= site.tanks[point.asset].max_level
    return replace(
        point,
        scale=tag.scale * unit,
        offset=tag.offset * unit,
        low=point.low if tag.min is None else tag.min * unit,
        high=point.high if tag.max is None else tag.max * unit,
        rate=point.rate if tag.max_rate is None else tag.max_rate * unit / 60,
        slack=point.slack if tag.max_rate is None else 0.0,
        stale_s=tag.stale_after or point.stale_s,
        flat_s=tag.flat_after,
    )

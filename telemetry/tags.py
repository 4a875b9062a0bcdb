"""What each of a site's tags measures, and which of its readings can be true."""

import math
from dataclasses import dataclass, replace

from dispatch.site.links import WATER_WEIGHT
from dispatch.site.scada import USUAL_UNITS, Quantity, Tag, units_of
from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.site_model.compartments import Compartment, compartments, vessels
from telemetry.site_model.ratings import ratings
from telemetry.site_model.zones import network_of, peak_demand, zone_names

STALE_S = 1800
# Of a tank's range: waves, and the steps of a coarse sensor.
LEVEL_SLACK = 0.05
# A flow or a power this many times what the site can do is a sentinel such as 65535. If it were
# believed, it would stay in the month's volumes and peaks.
BEYOND = 5
HIGHEST_M = 2000.0  # more than any main bears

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
    # Between readings it changes by `slack` and `rate` a second at most.
    rate: float = math.inf
    slack: float = 0.0
    stale_s: float = STALE_S
    flat_s: float | None = None
    is_count: bool = False


@per_site
def points(site: Site) -> dict[str, Point]:
    """Every tag that a site answers to: each point's own name, and those of its `tags`."""
    own = _own(site)
    mapped = {
        name: _mapped(site, own[tag.measures], tag)
        for name, tag in site.tags.items()
        if tag.measures in own
    }
    # Under its own name a point keeps its tag's limits, but comes in the usual unit.
    limited = {p.name: replace(p, scale=TO_SI[p.quantity], offset=0.0) for p in mapped.values()}
    return own | limited | mapped


def as_sent(site: Site, name: str, value: float) -> tuple[str, float]:
    """The tag and the raw reading by which SCADA would report a point's value in SI."""
    tag = next((tag for tag, each in site.tags.items() if each.measures == name), name)
    point = points(site)[tag]
    return tag, (value - point.offset) / point.scale


def _own(site: Site) -> dict[str, Point]:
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
        "capacity": [*site.sources, *site.plants],
        "inflow": [*site.sources, *site.reservoirs],
    }
    found = [_point(site, name, quantity) for quantity, names in assets.items() for name in names]
    return {point.name: point for point in found}


def _point(site: Site, asset: str, quantity: Quantity) -> Point:
    point = Point(f"{asset}.{quantity}", asset, quantity, TO_SI[quantity])
    if quantity == "level":
        return _level(site, point)
    if quantity in ("status", "fault"):
        most = site.pumps[asset].count if asset in site.pumps else 1
        return replace(point, low=0, high=most, is_count=True)
    if quantity == "flow":
        return _flow(site, point)
    if quantity == "pressure":  # from a vacuum
        return replace(point, low=-11.0, high=HIGHEST_M)
    if quantity == "power":  # an idle pump's meter may read a little under zero
        return replace(point, low=-1e3, high=_most_power(site, asset) or math.inf)
    return replace(point, low=0.0) if quantity == "capacity" else point


def _flow(site: Site, point: Point) -> Point:
    if point.asset in site.pumps and (rating := ratings(site).get(point.asset)):
        return replace(point, low=-rating.most, high=BEYOND * rating.most)
    most = BEYOND * _whole_flow(site) or math.inf
    return replace(point, low=-most, high=most)


@per_site
def _whole_flow(site: Site) -> float:
    """All pumps, all zones at their peaks, and all tanks emptied in an hour."""
    pumped = sum(rating.most for rating in ratings(site).values())
    drawn = sum(peak_demand(site, zone) for zone in zone_names(site))
    return pumped + drawn + sum(tank.capacity for tank in site.tanks.values()) / HOUR


def _most_power(site: Site, pump: str) -> float:
    if not site.network:
        return BEYOND * max(power for _, power in site.pumps[pump].duties().values())
    rating = ratings(site).get(pump)
    return WATER_WEIGHT * HIGHEST_M * (rating.most if rating else _whole_flow(site))


@per_site
def _basins_by_tank(site: Site) -> dict[str, Compartment]:
    return {
        vessel.name: compartment
        for compartment in compartments(site).values()
        for vessel in compartment.vessels
    }


def _level(site: Site, point: Point) -> Point:
    """A tank can overflow, but not by half its height."""
    tank = site.tanks[point.asset]
    compartment, vessel = _basins_by_tank(site)[point.asset], vessels(site)[point.asset]
    rate = min(1.25 * _throughput(site, compartment) / vessel.area, vessel.range / 600)
    return replace(
        point,
        low=-0.5 * tank.max_level,
        high=1.5 * tank.max_level,
        rate=max(rate, vessel.range / (4 * HOUR)),
        slack=LEVEL_SLACK * vessel.range,
    )


def _throughput(site: Site, compartment: Compartment) -> float:
    """The most that can come into a compartment, or leave it."""
    ways = {1: 0.0, -1: sum(peak_demand(site, zone) for zone in compartment.zones)}
    for gate, sense in compartment.gates:
        for way in (sense,) if gate.is_pump and sense else (1, -1):
            ways[way] += gate.most or math.inf
    return max(ways.values())


def _mapped(site: Site, point: Point, tag: Tag) -> Point:
    unit = units_of(point.quantity)[tag.unit or USUAL_UNITS[point.quantity]]
    if tag.unit == "%":
        unit *= site.tanks[point.asset].max_level
    return replace(
        point,
        scale=tag.scale * unit,
        offset=tag.offset * unit,
        low=point.low if tag.min is None else tag.min * unit,
        high=point.high if tag.max is None else tag.max * unit,
        rate=point.rate if tag.max_rate is None else tag.max_rate * unit / 60,
        slack=point.slack if tag.max_rate is None else 0.0,
        stale_s=tag.stale_after or STALE_S,
        flat_s=tag.flat_after,
    )

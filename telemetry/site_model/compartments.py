"""Compartments: the control volumes over which the twin balances water.

In a mass-balance model, each tank is one, with the zones that it supplies. In an .inp network,
each district is one.
"""

from collections import Counter
from typing import NamedTuple

from dispatch.simulation.epanet.districts import District
from dispatch.site.layout import Layout
from dispatch.site.nodes import Tank
from dispatch.site.schema import Site, per_site
from telemetry.site_model.ratings import Rating, ratings
from telemetry.site_model.zones import network_of, site_districts

# A level this near to a limit, as a share of the tank's range, counts as full or empty.
AT_LIMIT_SHARE = 0.02


class TankGeometry:
    """A tank's shape in plain floats, since NumPy is too slow for single values at every frame."""

    def __init__(self, name: str, tank: Tank) -> None:
        self.name, self.point, self._tank = name, f"{name}.level", tank
        self.low, self.high = tank.min_level, tank.max_level
        self.range = max(self.high - self.low, 0.01)
        self.area = max(tank.capacity / self.range, 0.01)

    def volume(self, level: float) -> float:
        return float(self._tank.volume_at(level)) if self._tank.volume_curve else self.area * level

    def level(self, volume: float) -> float:
        return float(self._tank.level_at(volume)) if self._tank.volume_curve else volume / self.area

    def within(self, level: float) -> float:
        return min(max(level, self.low), self.high)

    def is_full(self, level: float) -> bool:
        return level >= self.high - AT_LIMIT_SHARE * self.range

    def is_at_limit(self, level: float) -> bool:
        return self.is_full(level) or level <= self.low + AT_LIMIT_SHARE * self.range


class BoundaryLink(NamedTuple):
    """A link on a compartment's boundary, or a switched link inside it."""

    name: str
    meters: tuple[str, ...]  # points that read its flow, the best first
    status: str | None  # None for a link that is always open
    rating: Rating | None
    is_pump: bool
    max_flow: float | None  # m³/s, where anything limits it


class Compartment(NamedTuple):
    """The water that enters through its links is stored in its tanks or used by its zones."""

    name: str
    tanks: list[TankGeometry]
    links: list[tuple[BoundaryLink, int]]  # 1 where flow enters, -1 where it leaves, 0 inside
    zones: list[str]
    pressures: list[str]


@per_site
def compartments(site: Site) -> dict[str, Compartment]:
    if site.network:
        return {name: _of_district(site, each) for name, each in site_districts(site).items()}
    found = _of_tanks(site, Layout(site))
    for zone in site.zones:
        meter = BoundaryLink(zone, (f"{zone}.flow",), None, None, False, None)
        found[zone] = Compartment(zone, [], [(meter, 1)], [zone], [])
    return found


@per_site
def tank_geometries(site: Site) -> dict[str, TankGeometry]:
    return {name: TankGeometry(name, tank) for name, tank in site.tanks.items()}


def _of_district(site: Site, district: District) -> Compartment:
    inside, switched = {*district.junctions, *district.tanks}, {**site.pumps, **site.valves}
    senses = {n: 0 for n, link in switched.items() if {link.start, link.end} <= inside}
    senses |= district.boundary
    links = [(boundary_link(site, n, _meters_in_line(site, n)), way) for n, way in senses.items()]
    zones = [district.name] if district.demands else []
    pressures = [f"{junction}.pressure" for junction in district.junctions]
    tanks = [tank_geometries(site)[name] for name in district.tanks]
    return Compartment(district.name, tanks, links, zones, pressures)


def _meters_in_line(site: Site, link: str) -> list[str]:
    """The plants, and the reservoir, whose flow is that of a link of an .inp file."""
    links = network_of(site).links
    start = links[link][0]
    is_sole = start in site.sources and sum(start in ends for ends in links.values()) == 1
    places = [link, start] if is_sole else [link]
    return [*places[1:], *(name for name, plant in site.plants.items() if plant.at in places)]


def _of_tanks(site: Site, layout: Layout) -> dict[str, Compartment]:
    found = {n: Compartment(n, [tank], [], [], []) for n, tank in tank_geometries(site).items()}
    users = Counter(way.origin for way in (*layout.routes.values(), *layout.supplies.values()))
    for link, route in layout.routes.items():
        others = [] if link in site.pumps else layout.stand_ins(link)[1:]
        if route.origin in site.sources and users[route.origin] == 1:
            others = [*others, route.origin]
        for tank, sense in ((route.destination, 1), (route.origin, -1)):
            if tank in found and route.origin != route.destination:
                found[tank].links.append((boundary_link(site, link, others), sense))
    for zone, route in layout.supplies.items():
        if route.origin in found:
            found[route.origin].zones.append(zone)
            found[route.origin].pressures.append(f"{zone}.pressure")
    return found


def boundary_link(site: Site, link: str, others: list[str]) -> BoundaryLink:
    rating = ratings(site).get(link)
    limits = [
        rating.max_flow if rating else None,
        site.valves[link].max_flow if link in site.valves else None,
        site.pipes[link].capacity if link in site.pipes else None,
        *(site.plants[name].capacity for name in (link, *others) if name in site.plants),
    ]
    return BoundaryLink(
        name=link,
        meters=tuple(f"{name}.flow" for name in (link, *others)),
        status=f"{link}.status" if link in site.pumps or link in site.valves else None,
        rating=rating,
        is_pump=link in site.pumps,
        max_flow=min((limit for limit in limits if limit), default=None),
    )

"""Which tanks and pumps lie on each side of a pump, and which tanks supply a zone."""

from typing import NamedTuple

from dispatch.site.layout import Layout
from dispatch.site.schema import Site, per_site
from telemetry.site_model.ratings import ratings
from telemetry.site_model.zones import site_districts


class PumpSides(NamedTuple):
    """All that a pump moves leaves the water balance of `drawn`, and enters that of `fed`."""

    drawn: list[str]  # tanks
    fed: list[str]  # tanks
    upstream: list[str]  # the pumps that bring it its water
    parallel: list[str]  # in an .inp file, the other pumps between the same two districts


def tanks_fed(site: Site, pump: str) -> list[str]:
    """The first tanks that a pump's water can reach."""
    if site.network:
        fed = [each for each in site_districts(site).values() if each.boundary.get(pump) == 1]
        return [tank for each in fed for tank in each.tanks]
    tank = Layout(site).first_tank(site.pumps[pump].end)
    return [tank] if tank else []


@per_site
def tanks_drawn(site: Site) -> dict[str, list[str]]:
    """The tanks that supply each zone, or each district of an .inp file. There may be none."""
    if site.network:
        return {name: each.tanks for name, each in site_districts(site).items()}
    origins = {zone: route.origin for zone, route in Layout(site).supplies.items()}
    return {zone: [tank] if tank and tank in site.tanks else [] for zone, tank in origins.items()}


@per_site
def pump_sides(site: Site) -> dict[str, PumpSides]:
    """By pump, and in an .inp file by valve too."""
    return _sides_by_districts(site) if site.network else _sides_by_routes(site)


def _sides_by_routes(site: Site) -> dict[str, PumpSides]:
    routes, found = Layout(site).routes, {}
    for name, pump in site.pumps.items():
        origin, destination, _ = routes[name]
        drawn, fed = ([end] if end and end in site.tanks else [] for end in (origin, destination))
        upstream = [
            other
            for other, each in site.pumps.items()
            if other != name and (each.end == pump.start or routes[other].destination in drawn)
        ]
        found[name] = PumpSides(drawn, fed if fed != drawn else [], upstream, [])
    return found


def _sides_by_districts(site: Site) -> dict[str, PumpSides]:
    found = {}
    for name, link in (site.pumps | site.valves).items():
        tanks: dict[int, list[str]] = {1: [], -1: []}
        upstream = [n for n, each in site.pumps.items() if each.end == link.start]
        for district in site_districts(site).values():
            if direction := district.boundary.get(name):
                tanks[direction] = district.tanks
            if direction == -1:
                upstream = [n for n in site.pumps if district.boundary.get(n) == 1]
        rating = ratings(site).get(name)
        parallel = [other for other in rating.station if other != name] if rating else []
        # Water may pass a valve in either direction.
        drawn, fed = (tanks[-1], tanks[1]) if name in site.pumps else ([], [])
        found[name] = PumpSides(drawn, fed, upstream, parallel)
    return found

"""Which tanks and pumps stand on either side of a pump."""

from typing import NamedTuple

from dispatch.site.layout import Layout
from dispatch.site.schema import Site, per_site
from telemetry.site_model.ratings import ratings
from telemetry.site_model.zones import site_districts


class Neighbours(NamedTuple):
    """All that it pumps leaves the balance of the tanks `drawn`, and enters that of those `fed`."""

    drawn: list[str]
    fed: list[str]
    upstream: list[str]  # the pumps that bring it its water
    beside: list[str]  # in an .inp file, the other pumps between the same two districts


@per_site
def neighbours(site: Site) -> dict[str, Neighbours]:
    return _of_districts(site) if site.network else _of_routes(site)


def _of_routes(site: Site) -> dict[str, Neighbours]:
    routes, found = Layout(site).routes, {}
    for name, pump in site.pumps.items():
        origin, destination, _ = routes[name]
        drawn, fed = ([end] if end and end in site.tanks else [] for end in (origin, destination))
        upstream = [
            other
            for other, each in site.pumps.items()
            if other != name and (each.end == pump.start or routes[other].destination in drawn)
        ]
        found[name] = Neighbours(drawn, fed if fed != drawn else [], upstream, [])
    return found


def _of_districts(site: Site) -> dict[str, Neighbours]:
    found = {}
    for name, link in (site.pumps | site.valves).items():
        tanks: dict[int, list[str]] = {1: [], -1: []}
        upstream = [n for n, each in site.pumps.items() if each.end == link.start]
        for district in site_districts(site).values():
            if sense := district.boundary.get(name):
                tanks[sense] = district.tanks
            if sense == -1:
                upstream = [n for n in site.pumps if district.boundary.get(n) == 1]
        rating = ratings(site).get(name)
        beside = [other for other in rating.station if other != name] if rating else []
        # Water may pass a valve either way.
        is_pump = name in site.pumps
        found[name] = Neighbours(tanks[-1] * is_pump, tanks[1] * is_pump, upstream, beside)
    return found

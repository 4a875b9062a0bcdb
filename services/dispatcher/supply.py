"""Which tanks a pump fills, and which a zone draws on."""

from dispatch.site.layout import Layout
from dispatch.site.schema import Site, per_site
from telemetry.site_model.zones import site_districts


def tanks_fed(site: Site, pump: str) -> list[str]:
    if site.network:
        fed = [each for each in site_districts(site).values() if each.boundary.get(pump) == 1]
        return [tank for each in fed for tank in each.tanks]
    tank = Layout(site).first_tank(site.pumps[pump].end)
    return [tank] if tank else []


@per_site
def tanks_drawn(site: Site) -> dict[str, list[str]]:
    """By zone, or by district of an .inp file. One that no tank serves has none."""
    if site.network:
        return {name: each.tanks for name, each in site_districts(site).items()}
    origins = {zone: route.origin for zone, route in Layout(site).supplies.items()}
    return {zone: [tank] if tank and tank in site.tanks else [] for zone, tank in origins.items()}

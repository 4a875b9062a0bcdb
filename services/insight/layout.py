"""The picture of a site: a map where its file has coordinates, and else a schematic."""

from dispatch.site.schema import Site
from services.insight.network_map import network_map
from services.insight.picture import Picture
from services.insight.schematic import schematic
from telemetry.cache import per_site


@per_site
def layout(site: Site) -> Picture:
    return (network_map(site) if site.network else None) or schematic(site)

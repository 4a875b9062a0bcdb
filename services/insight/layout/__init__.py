"""The picture of a site: a map where its file has coordinates, and else a schematic."""

from dispatch.site.schema import Site
from services.insight.layout.network_map import draw_map
from services.insight.layout.picture import Picture
from services.insight.layout.schematic import draw_schematic
from telemetry.cache import per_site


@per_site
def layout(site: Site) -> Picture:
    return (draw_map(site) if site.network else None) or draw_schematic(site)

"""The picture of a site: a map where its file has coordinates, and else a schematic."""

from dispatch.site.schema import Site, per_site
from services.insight.layout.network_map import draw_map
from services.insight.layout.picture import Picture
from services.insight.layout.schematic import draw_schematic


@per_site
def layout(site: Site) -> Picture:
    return (draw_map(site) if site.network else None) or draw_schematic(site)

"""What each of a site's tags measures."""

import weakref
from typing import Literal, NamedTuple

from dispatch.site.schema import Site

Quantity = Literal["level", "status", "flow", "pressure", "power"]

# Tags are in metres, L/s and kW.
TO_SI: dict[Quantity, float] = {"level": 1, "status": 1, "flow": 1e-3, "pressure": 1, "power": 1e3}


class Point(NamedTuple):
    """One quantity of one asset."""

    name: str  # <asset>.<quantity>
    asset: str
    quantity: Quantity
    scale: float


_tables: dict[int, dict[str, Point]] = {}


def points(site: Site) -> dict[str, Point]:
    """Every tag that a site answers to: each point's own name, and those of its `tags`."""
    # A site cannot be hashed, and the fold asks for this table on every frame.
    if id(site) not in _tables:
        _tables[id(site)] = _table(site)
        weakref.finalize(site, _tables.pop, id(site))
    return _tables[id(site)]


def _table(site: Site) -> dict[str, Point]:
    nodes, links = site.nodes, [*site.pipes, *site.pumps, *site.valves]
    if site.network:  # a site holds only the assets that plans name; the file has the rest
        from dispatch.site.epanet_import import outline

        network = outline(site.network)
        nodes, links = list(network.nodes), list(network.links)
    assets: dict[Quantity, list[str]] = {
        "level": [*site.tanks],
        "status": links,
        "flow": [*links, *site.sources, *site.plants, *site.zones],
        "pressure": nodes,
        "power": [*site.pumps],
    }
    own = {
        f"{asset}.{quantity}": Point(f"{asset}.{quantity}", asset, quantity, TO_SI[quantity])
        for quantity, names in assets.items()
        for asset in names
    }
    return own | {tag: own[name] for tag, name in site.tags.items() if name in own}

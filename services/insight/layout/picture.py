"""A site's network as the console draws it."""

from typing import Literal

from msgspec import Struct, field

from dispatch.site.schema import Site
from services.insight.layout.layered_graph import Point

NodeKind = Literal["source", "reservoir", "plant", "tank", "junction", "zone"]
LinkKind = Literal["pump", "valve", "pipe"]


class Node(Struct, frozen=True):
    id: str
    kind: NodeKind
    x: float
    y: float


class Link(Struct, frozen=True, omit_defaults=True):
    id: str
    kind: LinkKind
    start: str = field(name="from")
    end: str = field(name="to")
    points: list[Point] = []  # its bends, without its ends


class Picture(Struct, frozen=True):
    """x and y lie in 0..1, with y down. `aspect` is the width over the height that suits it.

    A map is to scale, so only its longer side reaches 1. A schematic fills both, and may be
    stretched.
    """

    kind: Literal["map", "schematic"]
    aspect: float
    nodes: list[Node]
    links: list[Link]


def node_kind(site: Site, name: str) -> NodeKind:
    if name in site.tanks:
        return "reservoir" if name in site.reservoirs else "tank"
    if name in site.sources:
        return "source"
    if name in site.plants and not site.network:
        return "plant"
    return "zone" if name in site.zones else "junction"


def link_kind(site: Site, name: str) -> LinkKind:
    return "pump" if name in site.pumps else "valve" if name in site.valves else "pipe"

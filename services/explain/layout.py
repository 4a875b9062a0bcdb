"""The picture of a site: a map if its .inp file has coordinates, or else a schematic."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from math import dist, isfinite
from statistics import fmean
from typing import Literal

from msgspec import Struct, field

from dispatch.graph import adjacency, components
from dispatch.inp.text import rows
from dispatch.site.schema import Site, per_site
from dispatch.text_files import read_text
from services.explain.layered_graph import XY, Edge, layered
from telemetry.site_model.zones import network_of, site_districts

NodeKind = Literal["source", "reservoir", "plant", "tank", "junction", "zone"]
LinkKind = Literal["pump", "valve", "pipe"]
# With coordinates for a smaller share of its nodes, a map would be mostly guessed.
MIN_PLACED_SHARE = 0.5
# With more pipes than this, they are joined end to end into long lines.
MAX_PIPES = 300
# A share of the map's longer side. A bend that is nearer to the last one cannot be seen.
MIN_BEND_DISTANCE = 0.003
COLUMN_ROWS = 1.8  # a column is as wide as the height of so many rows
BOW_ROWS = 0.4  # rows between links with the same ends


class PictureNode(Struct, frozen=True):
    id: str
    kind: NodeKind
    x: float
    y: float


class PictureLink(Struct, frozen=True, omit_defaults=True):
    id: str
    kind: LinkKind
    start: str = field(name="from")
    end: str = field(name="to")
    points: list[XY] = []  # its bends, without its ends


class Picture(Struct, frozen=True):
    """x and y lie in 0..1, with y down. `aspect` is the width over the height that suits it.

    A map is to scale, so only its longer side reaches 1. A schematic fills both, and may be
    stretched.
    """

    kind: Literal["map", "schematic"]
    aspect: float
    nodes: list[PictureNode]
    links: list[PictureLink]


def _node_kind(site: Site, name: str) -> NodeKind:
    if name in site.tanks:
        return "reservoir" if name in site.reservoirs else "tank"
    if name in site.sources:
        return "source"
    if name in site.plants and not site.network:
        return "plant"
    return "zone" if name in site.zones else "junction"


def link_kind(site: Site, name: str) -> LinkKind:
    return "pump" if name in site.pumps else "valve" if name in site.valves else "pipe"


def _picture_links(
    site: Site, ends: dict[str, Edge], bends: dict[str, list[XY]], scaled: Callable[[XY], XY]
) -> list[PictureLink]:
    return [PictureLink(n, link_kind(site, n), *ends[n], [*map(scaled, bends[n])]) for n in ends]


@per_site
def layout(site: Site) -> Picture:
    return (_map(site) if site.network else None) or _schematic(site)


# --- The map: an .inp file drawn to scale ---


def _map(site: Site) -> Picture | None:
    """None if the file's coordinates are too few."""
    assert site.network
    network, text = network_of(site), read_text(site.network)
    read = _coordinates(text, "[COOR")
    places = {name: read[name][-1] for name in network.nodes if name in read}
    if len(set(places.values())) < max(MIN_PLACED_SHARE * len(network.nodes), 2):
        return None
    places, vertices = _completed(places, network.nodes, network.links), _coordinates(text, "[VERT")
    bends = {name: vertices.get(name, []) for name in network.links}
    scaled, aspect = _scale([*places.values(), *(p for each in bends.values() for p in each)])
    places = {name: scaled(point) for name, point in places.items()}
    links = _picture_links(site, network.links, bends, scaled)
    assets = {*site.tanks, *site.sources}
    if len(pipes := [link for link in links if link.kind == "pipe"]) > MAX_PIPES:
        others = [link for link in links if link.kind != "pipe"]
        links = [*_polylines(pipes, places, assets), *others]
    shown = assets.union(*((link.start, link.end) for link in links))
    nodes = [PictureNode(n, _node_kind(site, n), *places[n]) for n in network.nodes if n in shown]
    return Picture("map", aspect, nodes, links)


def _coordinates(text: str, heading: str) -> dict[str, list[XY]]:
    found = defaultdict(list)
    for _, words in rows(text, heading):
        try:
            x, y = map(float, words[1:3])
        except ValueError:  # the line plays no part in the hydraulics
            continue
        if isfinite(x) and isfinite(y):
            found[words[0]].append((x, y))
    return dict(found)


def _completed(places: dict[str, XY], nodes: list[str], links: dict[str, Edge]) -> dict[str, XY]:
    """A node with no coordinates goes between its neighbours, or beside the only one."""
    neighbours, places = defaultdict(list, adjacency(links.values(), directed=False)), dict(places)
    xs, ys = zip(*places.values(), strict=True)
    step, reached = 0.02 * max(max(xs) - min(xs), max(ys) - min(ys)), list(places)
    for node in reached:
        for n, other in enumerate(each for each in neighbours[node] if each not in places):
            near = {places[each] for each in neighbours[other] if each in places}
            x, y = map(fmean, zip(*near, strict=True))
            places[other] = (x, y) if len(near) > 1 else (x + step, y + n * step)
            reached.append(other)
    apart = (node for node in nodes if node not in places)
    return places | {node: (min(xs) + n * step, min(ys) - step) for n, node in enumerate(apart)}


def _scale(points: list[XY]) -> tuple[Callable[[XY], XY], float]:
    xs, ys = zip(*points, strict=True)
    left, top = min(xs), max(ys)
    width, height = max(xs) - left, top - min(ys)
    size = max(width, height)

    def scaled(point: XY) -> XY:
        return round((point[0] - left) / size, 4), round((top - point[1]) / size, 4)

    return scaled, round(max(width, size / 100) / max(height, size / 100), 3)


def _polylines(
    pipes: list[PictureLink], places: dict[str, XY], stops: Collection[str]
) -> Iterator[PictureLink]:
    """Each pipe lies on one line, which has the name of its first pipe."""
    unused: dict[str, dict[str, PictureLink]] = defaultdict(dict)
    for pipe in pipes:
        unused[pipe.start][pipe.id] = unused[pipe.end][pipe.id] = pipe
    # A line must end where an odd number of pipes meet, so the fewest lines begin there.
    for is_first_round in (True, False):
        for start in unused:
            while unused[start] and (len(unused[start]) % 2 or not is_first_round):
                name, node, points = next(iter(unused[start])), start, list[XY]()
                while unused[node] and not (points and node in stops):
                    pipe = unused[node].pop(next(iter(unused[node])))
                    is_onward = pipe.start == node
                    node = pipe.end if is_onward else pipe.start
                    unused[node].pop(pipe.id, None)
                    points += [*pipe.points[:: 1 if is_onward else -1], places[node]]
                yield PictureLink(name, "pipe", start, node, _thinned(places[start], points[:-1]))


def _thinned(start: XY, points: list[XY]) -> list[XY]:
    kept = [start]
    for point in points:
        if dist(point, kept[-1]) >= MIN_BEND_DISTANCE:
            kept.append(point)
    return kept[1:]


# --- The schematic: columns, from the sources on the left to the customers ---


def _schematic(site: Site) -> Picture:
    kinds, links = _district_graph(site) if site.network else _mass_balance_graph(site)
    places, bends = layered(list(kinds), list(links.values()))
    bent = dict(zip(links, bends, strict=True)) | _bows(links, places, bends)
    xs, ys = zip(*places.values(), *(p for each in bent.values() for p in each), strict=True)
    top, width, height = min(ys), max(xs), max(ys) - min(ys)

    def scaled(point: XY) -> XY:
        x = point[0] / width if width else 0.5
        return round(x, 4), round((point[1] - top) / height if height > 0.01 else 0.5, 4)

    aspect = round(COLUMN_ROWS * (width + 1) / (height + 1), 3)
    nodes = [PictureNode(name, kind, *scaled(places[name])) for name, kind in kinds.items()]
    return Picture("schematic", aspect, nodes, _picture_links(site, links, bent, scaled))


def _mass_balance_graph(site: Site) -> tuple[dict[str, NodeKind], dict[str, Edge]]:
    kinds = {name: _node_kind(site, name) for name in site.nodes}
    return kinds, {name: (link.start, link.end) for name, link in site.links.items()}


def _district_graph(site: Site) -> tuple[dict[str, NodeKind], dict[str, Edge]]:
    """An .inp file with each district's junctions as one node, named after the first of them."""
    kinds = {name: _node_kind(site, name) for name in (*site.sources, *site.tanks)}
    ends, hubs = network_of(site).links, dict[str, str]()
    for district in site_districts(site).values():
        hubs |= dict.fromkeys(district.junctions, district.junctions[0])
        if district.junctions and district.demands:
            kinds[district.junctions[0]] = "zone"
    bare = [node for node in network_of(site).nodes if node not in kinds and node not in hubs]
    pipes = (pair for name, pair in ends.items() if link_kind(site, name) == "pipe")
    for part in components(bare, [pair for pair in pipes if not {*pair} - {*bare}]):
        hubs |= dict.fromkeys(part, part[0])
    links, joined = {}, set()
    for name, (start, end) in ends.items():
        start, end = hubs.get(start, start), hubs.get(end, end)
        if link_kind(site, name) == "pipe":
            if start == end or frozenset((start, end)) in joined:
                continue
            joined.add(frozenset((start, end)))
            # A pipe's direction in the file means nothing.
            if end in site.sources or (start in site.tanks and end not in site.tanks):
                start, end = end, start
        links[name] = start, end
        kinds |= {node: "junction" for node in (start, end) if node not in kinds}
    return kinds, links


def _bows(
    links: dict[str, Edge], places: dict[str, XY], bends: list[list[XY]]
) -> dict[str, list[XY]]:
    """Straight links with the same ends would hide each other, and a loop would have no length."""
    alike, bows = defaultdict(list), {}
    for (name, ends), bent in zip(links.items(), bends, strict=True):
        if not bent:
            alike[frozenset(ends)].append(name)
    for nodes, names in alike.items():
        for n, name in enumerate(names):
            (x0, y0), (x1, y1) = (places[node] for node in links[name])
            if len(nodes) == 1:
                y, x = y0 - BOW_ROWS * (1 + n / 2), max(x0, 0.2)
                bows[name] = [(x - 0.2, y), (x + 0.2, y)]
            elif len(names) > 1:
                off = min(BOW_ROWS, 2 * BOW_ROWS * 2 / len(names)) * (n - (len(names) - 1) / 2)
                bows[name] = [(x0 + s * (x1 - x0), y0 + s * (y1 - y0) + off) for s in (0.3, 0.7)]
    return bows

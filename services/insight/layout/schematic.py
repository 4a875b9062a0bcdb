"""A site in columns, from its sources on the left to its customers."""

from collections import defaultdict

from dispatch.site.schema import Site
from services.insight.layout.layered_graph import Edge, Point, layered, parts
from services.insight.layout.picture import Link, Node, NodeKind, Picture, link_kind, node_kind
from telemetry.site_model.zones import network_of, site_districts

COLUMN_ROWS = 1.8  # a column is as wide as so many rows are high
BOW = 0.4  # rows between links with the same ends


def draw_schematic(site: Site) -> Picture:
    kinds, links = _districts(site) if site.network else _written(site)
    places, bends = layered(list(kinds), list(links.values()))
    bent = dict(zip(links, bends, strict=True)) | _bows(links, places, bends)
    xs, ys = zip(*places.values(), *(p for each in bent.values() for p in each), strict=True)
    top, width, height = min(ys), max(xs), max(ys) - min(ys)

    def scaled(point: Point) -> Point:
        x = point[0] / width if width else 0.5
        return round(x, 4), round((point[1] - top) / height if height > 0.01 else 0.5, 4)

    return Picture(
        "schematic",
        round(COLUMN_ROWS * (width + 1) / (height + 1), 3),
        [Node(name, kind, *scaled(places[name])) for name, kind in kinds.items()],
        [Link(n, link_kind(site, n), *ends, [*map(scaled, bent[n])]) for n, ends in links.items()],
    )


def _written(site: Site) -> tuple[dict[str, NodeKind], dict[str, Edge]]:
    kinds = {name: node_kind(site, name) for name in site.nodes}
    return kinds, {name: (link.start, link.end) for name, link in site.links.items()}


def _districts(site: Site) -> tuple[dict[str, NodeKind], dict[str, Edge]]:
    """An .inp file with each district's junctions as one node, which bears the first one's name."""
    kinds = {name: node_kind(site, name) for name in (*site.sources, *site.tanks)}
    ends, hubs = network_of(site).links, dict[str, str]()
    for district in site_districts(site).values():
        hubs |= dict.fromkeys(district.junctions, district.junctions[0])
        if district.junctions and district.demands:
            kinds[district.junctions[0]] = "zone"
    bare = [node for node in network_of(site).nodes if node not in kinds and node not in hubs]
    pipes = (pair for name, pair in ends.items() if link_kind(site, name) == "pipe")
    for part in parts(bare, [pair for pair in pipes if not {*pair} - {*bare}]):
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
    links: dict[str, Edge], places: dict[str, Point], bends: list[list[Point]]
) -> dict[str, list[Point]]:
    """Straight links with the same ends would hide each other, and a loop would have no length."""
    alike, bows = defaultdict(list), {}
    for (name, ends), bent in zip(links.items(), bends, strict=True):
        if not bent:
            alike[frozenset(ends)].append(name)
    for nodes, names in alike.items():
        for n, name in enumerate(names):
            (x0, y0), (x1, y1) = (places[node] for node in links[name])
            if len(nodes) == 1:
                y, x = y0 - BOW * (1 + n / 2), max(x0, 0.2)
                bows[name] = [(x - 0.2, y), (x + 0.2, y)]
            elif len(names) > 1:
                off = min(BOW, 2 * BOW * 2 / len(names)) * (n - (len(names) - 1) / 2)
                bows[name] = [(x0 + s * (x1 - x0), y0 + s * (y1 - y0) + off) for s in (0.3, 0.7)]
    return bows

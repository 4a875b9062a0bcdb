"""An .inp file drawn to scale from its coordinates."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from math import dist, isfinite
from statistics import fmean

from dispatch.inp.text import rows
from dispatch.site.schema import Site
from dispatch.text_files import read_text
from services.insight.layout.layered_graph import Edge, Point
from services.insight.layout.picture import Link, Node, Picture, link_kind, node_kind
from telemetry.site_model.zones import network_of

# With coordinates for a smaller share of its nodes, a map would be mostly made up.
PLACED = 0.5
# With more pipes than this, they are joined end to end into long lines.
MOST_PIPES = 300
FINEST = 0.003  # of the map's longer side: a bend nearer than this to the last cannot be seen


def draw_map(site: Site) -> Picture | None:
    """None if the file's coordinates will not do."""
    assert site.network
    network, text = network_of(site), read_text(site.network)
    read = _points(text, "[COOR")
    places = {name: read[name][-1] for name in network.nodes if name in read}
    if len(set(places.values())) < max(PLACED * len(network.nodes), 2):
        return None
    places, vertices = _completed(places, network.nodes, network.links), _points(text, "[VERT")
    bends = {name: vertices.get(name, []) for name in network.links}
    scaled, aspect = _scale([*places.values(), *(p for each in bends.values() for p in each)])
    places = {name: scaled(point) for name, point in places.items()}
    bends = {name: [*map(scaled, each)] for name, each in bends.items()}
    links = [Link(n, link_kind(site, n), *ends, bends[n]) for n, ends in network.links.items()]
    assets = {*site.tanks, *site.sources}
    if len(pipes := [link for link in links if link.kind == "pipe"]) > MOST_PIPES:
        links = [*_lines(pipes, places, assets), *(link for link in links if link.kind != "pipe")]
    shown = assets.union(*((link.start, link.end) for link in links))
    nodes = [Node(n, node_kind(site, n), *places[n]) for n in network.nodes if n in shown]
    return Picture("map", aspect, nodes, links)


def _points(text: str, heading: str) -> dict[str, list[Point]]:
    found = defaultdict(list)
    for _, words in rows(text, heading):
        try:
            x, y = map(float, words[1:3])
        except ValueError:  # the line plays no part in the hydraulics
            continue
        if isfinite(x) and isfinite(y):
            found[words[0]].append((x, y))
    return dict(found)


def _completed(
    places: dict[str, Point], nodes: list[str], links: dict[str, Edge]
) -> dict[str, Point]:
    """A node with no coordinates goes between its neighbours, or beside the only one."""
    neighbours, places = defaultdict(list), dict(places)
    for start, end in links.values():
        neighbours[start].append(end)
        neighbours[end].append(start)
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


def _scale(points: list[Point]) -> tuple[Callable[[Point], Point], float]:
    xs, ys = zip(*points, strict=True)
    left, top = min(xs), max(ys)
    width, height = max(xs) - left, top - min(ys)
    size = max(width, height)

    def scaled(point: Point) -> Point:
        return round((point[0] - left) / size, 4), round((top - point[1]) / size, 4)

    return scaled, round(max(width, size / 100) / max(height, size / 100), 3)


def _lines(pipes: list[Link], places: dict[str, Point], stops: Collection[str]) -> Iterator[Link]:
    """Each pipe lies on one line, which bears the name of its first."""
    unused: dict[str, dict[str, Link]] = defaultdict(dict)
    for pipe in pipes:
        unused[pipe.start][pipe.id] = unused[pipe.end][pipe.id] = pipe
    # A line must end where an odd number of pipes meet, so the fewest lines begin there.
    for is_first_round in (True, False):
        for start in unused:
            while unused[start] and (len(unused[start]) % 2 or not is_first_round):
                name, node, points = next(iter(unused[start])), start, list[Point]()
                while unused[node] and not (points and node in stops):
                    pipe = unused[node].pop(next(iter(unused[node])))
                    is_onward = pipe.start == node
                    node = pipe.end if is_onward else pipe.start
                    unused[node].pop(pipe.id, None)
                    points += [*pipe.points[:: 1 if is_onward else -1], places[node]]
                yield Link(name, "pipe", start, node, _thinned(places[start], points[:-1]))


def _thinned(start: Point, points: list[Point]) -> list[Point]:
    kept = [start]
    for point in points:
        if dist(point, kept[-1]) >= FINEST:
            kept.append(point)
    return kept[1:]

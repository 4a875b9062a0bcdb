import random
import re
from itertools import combinations, pairwise
from math import dist
from pathlib import Path

import pytest
from msgspec.json import encode

import services
from dispatch.site.load import load_site
from services.explain import layout as layout_module
from services.explain.layered_graph import layered
from services.explain.layout import layout

EXAMPLES = Path(services.__file__).parent / "examples"


def segments(picture):
    at = {node.id: (node.x, node.y) for node in picture.nodes}
    return [s for k in picture.links for s in pairwise([at[k.start], *k.points, at[k.end]])]


def cross(one, other):
    def side(a, b, p):
        return (b[0] - a[0]) * (p[1] - a[1]) - (b[1] - a[1]) * (p[0] - a[0])

    return all(side(*s, t[0]) * side(*s, t[1]) < 0 for s, t in ((one, other), (other, one)))


def riverside(tmp_path, dropped):
    """With the coordinates of only some of its nodes."""
    head, rest = (EXAMPLES / "riverside.inp").read_text().split("[COORDINATES]")
    rest = re.sub(rf"(?m)^ *({dropped})\s.*$", "", rest)
    (file := tmp_path / "riverside.inp").write_text(f"{head}[COORDINATES]{rest}")
    return layout(load_site(file))


def test_the_example_town_flows_from_left_to_right_with_no_crossing():
    site = load_site(EXAMPLES / "hillside.yaml")
    picture = layout(site)
    x = {node.id: node.x for node in picture.nodes}
    assert (picture.kind, set(x)) == ("schematic", set(site.nodes))
    assert all(x[link.start] < x[link.end] for link in picture.links)
    assert not any(cross(*pair) for pair in combinations(segments(picture), 2))
    assert all(0 <= c <= 1 for segment in segments(picture) for point in segment for c in point)


@pytest.mark.parametrize("seed", range(10))
def test_in_any_graph_nodes_keep_apart_and_bends_lead_from_start_to_end(seed):
    draw = random.Random(seed)
    nodes = [f"n{n}" for n in range(draw.randint(1, 10))]
    edges = [(draw.choice(nodes), draw.choice(nodes)) for _ in range(draw.randint(0, 12))]
    places, bends = layered(nodes, edges)
    assert all(dist(a, b) > 0.999 for a, b in combinations(places.values(), 2))
    for (start, end), bent in zip(edges, bends, strict=True):
        steps = {b[0] - a[0] for a, b in pairwise([places[start], *bent, places[end]])}
        assert steps in ({1}, {-1}) or start == end


def test_a_map_is_to_scale_with_north_up():
    text = (EXAMPLES / "riverside.inp").read_text().split("[COORDINATES]")[1]
    real = {n: (float(x), float(y)) for n, x, y in re.findall(r"(\w+) +(-?\d+) +(-?\d+)", text)}
    picture = layout(load_site(EXAMPLES / "riverside.inp"))
    width = max(x for x, _ in real.values()) - min(x for x, _ in real.values())
    for a, b in combinations(picture.nodes, 2):
        apart = real[a.id][0] - real[b.id][0], real[b.id][1] - real[a.id][1]
        assert (width * (a.x - b.x), width * (a.y - b.y)) == pytest.approx(apart, abs=width / 5e3)
    assert picture.aspect == pytest.approx(1 / max(node.y for node in picture.nodes), 0.01)


def test_a_few_missing_coordinates_are_filled_in_and_many_give_a_schematic(tmp_path):
    partial = riverside(tmp_path, "Hill|River")
    assert partial.kind == "map" and len({(n.x, n.y) for n in partial.nodes}) == 14
    bare = riverside(tmp_path, r"\w+")
    assert bare.kind == "schematic" and segments(bare)
    assert {k.id for k in bare.links if k.kind == "pump"} == {"RiverPump", "WellPump", "Booster"}
    assert {node.id for node in bare.nodes if node.kind == "tank"} == {"Town", "Hill"}


def test_pipes_joined_into_lines_draw_the_same_map(monkeypatch):
    site = load_site(EXAMPLES / "riverside.inp")
    monkeypatch.setattr(layout_module, "MAX_PIPES", 0)
    joined = layout_module._map(site)
    monkeypatch.undo()
    assert len(joined.links) < len(layout(site).links)
    assert sorted(map(sorted, segments(joined))) == sorted(map(sorted, segments(layout(site))))


def test_a_map_of_four_thousand_pipes_stays_light(data):
    picture = layout(load_site(data / "networks" / "Net6.inp"))
    assert len(encode(picture)) < 250_000
    assert sum(link.kind == "pump" for link in picture.links) == 61

"""Layered graph drawing (Sugiyama's method): a directed graph in columns, with few crossings.

The steps are: reverse the edges that close cycles, give each node a column, order each column to
reduce crossings, and choose the rows.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import chain, combinations, pairwise
from random import Random
from statistics import fmean
from typing import NamedTuple

from dispatch.graph import adjacency, components

XY = tuple[float, float]
Edge = tuple[str, str]
Columns = list[list[Hashable]]
Neighbours = dict[Hashable, list[Hashable]]

SWEEPS, RELAXATIONS = 6, 30
EFFORT = 600  # the number of restarts × the number of nodes
COMPONENT_GAP = 1.3  # rows between separate systems
# A line that only passes through a column needs less room than a node.
BEND_ROOM = 0.5


class Drawing(NamedTuple):
    """In columns and rows. Nodes in one column are a row apart at least."""

    places: dict[str, XY]
    bends: list[list[XY]]  # for each edge, from its start to its end


def layered(nodes: Sequence[str], edges: Sequence[Edge]) -> Drawing:
    """Separate systems lie one below the other. The first of `nodes` stay on the left."""
    places: dict[str, XY] = {}
    bends: dict[int, list[XY]] = {}
    floors: dict[float, float] = {}
    for part in map(set, components(nodes, edges)):
        inside = {n: edge for n, edge in enumerate(edges) if edge[0] in part}
        drawn = _connected([node for node in nodes if node in part], list(inside.values()))
        points = [*drawn.places.values(), *chain(*drawn.bends)]
        down = max((floors[x] + COMPONENT_GAP - y for x, y in points if x in floors), default=0.0)
        places |= {name: (x, y + down) for name, (x, y) in drawn.places.items()}
        for n, each in zip(inside, drawn.bends, strict=True):
            bends[n] = [(x, y + down) for x, y in each]
        floors |= {x: y + down for x, y in sorted(points)}
    return Drawing(places, [bends[n] for n in range(len(edges))])


def _connected(nodes: Sequence[str], edges: Sequence[Edge]) -> Drawing:
    order = _flow_order(nodes, edges)
    onward = [(a, b) if order[a] < order[b] else (b, a) for a, b in edges]
    ranks = _ranks(order, [(a, b) for a, b in onward if a != b])
    left: Neighbours = defaultdict(list)
    right: Neighbours = defaultdict(list)
    chains: list[list[Hashable]] = [
        [a, *((n, rank) for rank in range(ranks[a] + 1, ranks[b])), b]
        for n, (a, b) in enumerate(onward)
    ]
    for one, other in (pair for way in chains for pair in pairwise(way) if pair[0] != pair[1]):
        right[one].append(other)
        left[other].append(one)
    columns = _best_columns(nodes, ranks, left, right)
    rows = _rows(columns, left, right)
    at = {node: (float(x), rows[node]) for x, column in enumerate(columns) for node in column}
    bends = [[at[bend] for bend in way[1:-1]] for way in chains]
    ways = zip(bends, edges, onward, strict=True)
    return Drawing({n: at[n] for n in nodes}, [b if e == o else b[::-1] for b, e, o in ways])


def _flow_order(nodes: Sequence[str], edges: Sequence[Edge]) -> dict[str, int]:
    """Reverse postorder: only an edge that closes a cycle runs against it."""
    after, seen, done = defaultdict(list, adjacency(edges, directed=True)), set(), []
    for root in nodes:
        stack = [] if root in seen else [(root, iter(after[root]))]
        seen.add(root)
        while stack:
            if (node := next((n for n in stack[-1][1] if n not in seen), None)) is None:
                done.append(stack.pop()[0])
            else:
                seen.add(node)
                stack.append((node, iter(after[node])))
    return {node: place for place, node in enumerate(reversed(done))}


def _ranks(order: dict[str, int], edges: list[Edge]) -> dict[str, int]:
    """Columns by longest path. A source stands just before the first node that it feeds."""
    ranks = dict.fromkeys(order, 0)
    for start, end in sorted(edges, key=lambda edge: order[edge[0]]):
        ranks[end] = max(ranks[end], ranks[start] + 1)
    for node in {start for start, _ in edges} - {end for _, end in edges}:
        ranks[node] = min(ranks[end] for start, end in edges if start == node) - 1
    return ranks


def _best_columns(
    nodes: Sequence[str], ranks: dict[str, int], left: Neighbours, right: Neighbours
) -> Columns:
    """The sweeps find only a local optimum, so restart from random orders, with a fixed seed."""
    tried, shuffle = [], Random(0).shuffle
    for _ in range(max(EFFORT // len(nodes), 1)):
        tried.append(_barycentre_sweeps(_first_columns(nodes, ranks, left, right), left, right))
        if not _crossings(tried[-1], right):
            break
        for neighbours in (*left.values(), *right.values()):
            shuffle(neighbours)
    return min(tried, key=lambda each: _crossings(each, right))


def _first_columns(
    nodes: Sequence[str], ranks: dict[str, int], left: Neighbours, right: Neighbours
) -> Columns:
    """Depth first, which draws a tree with no crossing."""
    columns: Columns = [[] for _ in range(max(ranks.values(), default=0) + 1)]
    seen: set[Hashable] = set()
    stack: list[tuple[Hashable, int]] = [(node, ranks[node]) for node in reversed(nodes)]
    while stack:
        node, rank = stack.pop()
        if node not in seen:
            seen.add(node)
            columns[rank].append(node)
            stack += [(other, rank + 1) for other in reversed(right[node])]
            stack += [(other, rank - 1) for other in reversed(left[node])]
    return columns


def _barycentre_sweeps(columns: Columns, left: Neighbours, right: Neighbours) -> Columns:
    """Sort each column by the mean row of its neighbours, in both directions. Keep the best."""
    tried = [columns]
    for sweep in range(SWEEPS):
        columns, towards = [list(column) for column in columns], right if sweep % 2 else left
        places = {node: float(row) for column in columns for row, node in enumerate(column)}
        for column in columns[:: -1 if sweep % 2 else 1]:
            tied = [node for node in column if towards[node]]
            tied.sort(key=lambda node: fmean(places[other] for other in towards[node]))
            column[:] = [tied.pop(0) if towards[node] else node for node in column]
            places |= {node: float(row) for row, node in enumerate(column)}
        tried.append(columns)
    return min(tried, key=lambda each: _crossings(each, right))


def _crossings(columns: Columns, right: Neighbours) -> int:
    rows = {node: row for column in columns for row, node in enumerate(column)}
    lines = ([(rows[a], rows[b]) for a in column for b in right[a]] for column in columns)
    return sum((a - c) * (b - d) < 0 for each in lines for (a, b), (c, d) in combinations(each, 2))


def _rows(columns: Columns, left: Neighbours, right: Neighbours) -> dict[Hashable, float]:
    """Move each node towards its neighbours, as far as its column has room."""
    rows = {node: float(row) for column in columns for row, node in enumerate(column)}
    for relaxation in range(RELAXATIONS):
        for column in columns[:: -1 if relaxation % 2 else 1]:
            near = ([*left[node], *right[node]] or [node] for node in column)
            wanted = [fmean(rows[other] for other in others) for others in near]
            rows |= zip(column, _spaced(column, wanted), strict=True)
    return rows


def _spaced(column: list[Hashable], wanted: list[float]) -> list[float]:
    """The nearest rows that keep the order and the spacing (pool adjacent violators)."""
    least = [0.0]
    for pair in pairwise(column):
        least.append(least[-1] + fmean(1.0 if isinstance(n, str) else BEND_ROOM for n in pair))
    pools: list[list[float]] = []
    for row, offset in zip(wanted, least, strict=False):
        pools.append([row - offset])
        while len(pools) > 1 and fmean(pools[-2]) > fmean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    shifts = [mean for pool in pools for mean in [fmean(pool)] * len(pool)]
    return [shift + offset for shift, offset in zip(shifts, least, strict=False)]

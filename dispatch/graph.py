"""Breadth-first traversal of a graph, such as the nodes and links of a water network."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def adjacency(edges: Iterable[tuple[Node, Node]], *, directed: bool) -> dict[Node, list[Node]]:
    """For each node, the nodes that its edges lead to, in the order of the edges."""
    neighbours = defaultdict(list)
    for start, end in edges:
        neighbours[start].append(end)
        if not directed:
            neighbours[end].append(start)
    return dict(neighbours)


def reachable(starts: Iterable[Node], neighbours: Mapping[Node, Iterable[Node]]) -> dict[Node, int]:
    """Each node that the starts lead to, nearest first, with the fewest edges on the way."""
    distances = dict.fromkeys(starts, 0)
    queue = list(distances)
    for node in queue:
        for onward in neighbours.get(node, ()):
            if onward not in distances:
                distances[onward] = distances[node] + 1
                queue.append(onward)
    return distances


def components(nodes: Iterable[Node], edges: Iterable[tuple[Node, Node]]) -> list[list[Node]]:
    """The connected components. Each begins with the first of `nodes` that lies in it."""
    neighbours = adjacency(edges, directed=False)
    found, seen = [], set[Node]()
    for node in nodes:
        if node not in seen:
            found.append(list(reachable([node], neighbours)))
            seen.update(found[-1])
    return found

"""Which flows of a written-out site are a choice, and which only follow from the others.

A node that holds no water needs one main that makes up its balance: the one that feeds it, or, past
a pump, the one that takes the water away. Every other flow is somebody's choice.
"""

import math
from typing import NamedTuple

from dispatch.site.schema import Site


class Node(NamedTuple):
    """A plant is two nodes, so that what it treats is a flow like any other."""

    name: str
    inlet: bool = False


class Arc(NamedTuple):
    name: str
    start: Node
    end: Node
    capacity: float
    two_way: bool = False


class Route(NamedTuple):
    """How a flow is made up: from which store, to which, and along which arcs in which sense."""

    origin: str | None
    destination: str | None
    arcs: dict[str, int]


class Layout:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.mains = {arc.name: arc for arc in self._mains()}
        self.pumps = {n: self._arc(n, p.start, p.end, None) for n, p in site.pumps.items()}
        # For each node without storage, the arc that balances it and the node at its other end.
        self._balanced_by: dict[Node, tuple[Arc, Node]] = {}
        while self._attach(feeding=True) or self._attach(feeding=False):
            pass
        following = {arc.name for arc, _ in self._balanced_by.values()}
        self.chosen = [name for name in self.mains if name not in following]
        self.routes = {n: self._route(self.mains[n]) for n in self.chosen}
        self.routes |= {name: self._route(arc) for name, arc in self.pumps.items()}
        self.supplies = {zone: Route(*self._walk(Node(zone), 1)) for zone in site.zones}

    def stores(self, node: Node) -> bool:
        return node.name in self.site.tanks or node.name in self.site.sources

    def steered(self) -> list[str]:
        """The chosen flows, with a plant or a valve standing for a pipe in line with it."""
        drawn = [*self.supplies.values(), *(self.routes[pump] for pump in self.pumps)]
        bound = {name for route in drawn for name in route.arcs}
        names = set(self.chosen)
        for name in (*self.site.plants, *self.site.valves):
            through = [each for each in self.chosen if name in self.routes[each].arcs]
            if through and name not in bound:
                names.add(name)
                if len(through) == 1 and through[0] in self.site.pipes:
                    names.discard(through[0])
        return [name for name in self.mains if name in names]

    def _mains(self) -> list[Arc]:
        site = self.site
        return [
            *(Arc(n, Node(n, True), Node(n), _most(p.capacity)) for n, p in site.plants.items()),
            *(self._arc(n, v.start, v.end, v.max_flow) for n, v in site.valves.items()),
            *(self._arc(n, p.start, p.end, p.capacity, p.two_way) for n, p in site.pipes.items()),
        ]

    def _arc(self, name: str, start: str, end: str, most: float | None, both: bool = False) -> Arc:
        return Arc(name, Node(start), Node(end, end in self.site.plants), _most(most), both)

    def _attach(self, feeding: bool) -> bool:
        """Balance one more node, by the widest main that joins it to a node already settled."""
        valves = self.site.valves
        for arc in sorted(self.mains.values(), key=lambda a: (a.name in valves, -a.capacity)):
            ends = [(arc.start, arc.end), (arc.end, arc.start)]
            for known, new in ends if arc.two_way or not feeding else ends[:1]:
                if self._settled(known) and not self._settled(new):
                    self._balanced_by[new] = (arc, known)
                    return True
        return False

    def _settled(self, node: Node) -> bool:
        return self.stores(node) or node in self._balanced_by

    def _route(self, arc: Arc) -> Route:
        origin, _, before = self._walk(arc.start, 1)
        destination, _, after = self._walk(arc.end, -1)
        senses = {name: before.get(name, 0) + after.get(name, 0) for name in before | after}
        return Route(origin, destination, {arc.name: 1} | {n: s for n, s in senses.items() if s})

    def _walk(self, node: Node, drawn: int) -> tuple[str | None, None, dict[str, int]]:
        """The store that makes up for water drawn at a node, and the arcs on the way."""
        arcs = {}
        while node in self._balanced_by:
            arc, onward = self._balanced_by[node]
            arcs[arc.name] = drawn if arc.end == node else -drawn
            node = onward
        return node.name if self.stores(node) else None, None, arcs


def steered(site: Site) -> list[str]:
    """The plants, valves and pipes that need a setpoint. The rest carry what is drawn."""
    return [] if site.network else Layout(site).steered()


def _most(capacity: float | None) -> float:
    return math.inf if capacity is None else capacity

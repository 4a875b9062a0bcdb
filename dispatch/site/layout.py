"""The topology of a mass-balance model: which flows are free, and which follow from them.

A store is a source or a tank. Every other node holds no water, so one main must close its balance:
the main that feeds it or, after a pump, the main that takes the water away. These mains form a
spanning forest, rooted at the stores. The flows of all other mains are `chosen`: they are the
independent variables, set by a plan or by local control.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

from dispatch.graph import adjacency, reachable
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
    """The path of a flow from store to store. `arcs` has 1 or -1 for its direction in each arc."""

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
        self._span_forest()
        following = {arc.name for arc, _ in self._balanced_by.values()}
        self.chosen = [name for name in self.mains if name not in following]
        self.routes = {n: self._route(self.mains[n]) for n in self.chosen}
        self.routes |= {name: self._route(arc) for name, arc in self.pumps.items()}
        self.supplies = {zone: Route(*self._walk(Node(zone), 1)) for zone in site.zones}
        # A second feed to a zone or a junction opens further when the first is at its capacity.
        second_feeds = (name for name in self.chosen if not self._stores(self.mains[name].end))
        self.standby = {name for name in second_feeds if name not in site.valves}

    def steered(self) -> list[str]:
        """The chosen flows, with a plant or a valve standing for a pipe in line with it."""
        names = set(self.chosen)
        for name, through in self._passing.items():
            names.add(name)
            if len(through) == 1 and through[0] in self.site.pipes:
                names.discard(through[0])
        return [name for name in self.mains if name in names]

    def valves_before(self) -> dict[str, list[str]]:
        """The valves by which each zone's water can be held back."""
        valves = self.site.valves
        return {zone: [n for n in way.arcs if n in valves] for zone, way in self.supplies.items()}

    def stand_ins(self, chosen: str) -> list[str]:
        """The mains that carry exactly the flow of a chosen main."""
        return [chosen, *(name for name, through in self._passing.items() if through == [chosen])]

    def ways(self, chosen: str) -> list[Route]:
        there = self.routes[chosen]
        back = Route(there.destination, there.origin, {n: -s for n, s in there.arcs.items()})
        return [there, back] if self.mains[chosen].two_way else [there]

    def runs_back(self, route: Route) -> bool:
        """Whether a transfer closes a loop of stores, and leads no further from the sources."""
        near = self._distances(self.site.sources)
        loops = route.origin in self._distances([route.destination])
        return loops and near.get(route.origin, math.inf) >= near.get(route.destination, math.inf)

    def depths(self) -> dict[str | None, int]:
        """The longest chain of onward transfers that leads to each store."""
        onwards = [route for route in self.transfers if not self.runs_back(route)]
        depth: dict[str | None, int] = defaultdict(int)
        for _ in self.site.tanks:
            for origin, destination, _arcs in onwards:
                depth[destination] = max(depth[destination], depth[origin] + 1)
        return depth

    def first_tank(self, node: str) -> str | None:
        """The nearest tank that water reaches from a node."""
        arcs = [*self.mains.values(), *self.pumps.values()]
        edges = [(arc.start.name, arc.end.name) for arc in arcs]
        edges += [(arc.end.name, arc.start.name) for arc in arcs if arc.two_way]
        reached = reachable([node], adjacency(edges, directed=True))
        return next((name for name in reached if name in self.site.tanks), None)

    @cached_property
    def _passing(self) -> dict[str, list[str]]:
        """The plants and valves that only chosen flows pass, and which those are."""
        drawn = [*self.supplies.values(), *(self.routes[pump] for pump in self.pumps)]
        bound = {name for route in drawn for name in route.arcs}
        passing = {
            name: [chosen for chosen in self.chosen if name in self.routes[chosen].arcs]
            for name in (*self.site.plants, *self.site.valves)
            if name not in bound
        }
        return {name: through for name, through in passing.items() if through}

    @cached_property
    def transfers(self) -> list[Route]:
        """Each way in which a pump or a chosen flow moves water from store to store."""
        ways = [way for name in self.chosen for way in self.ways(name)]
        return ways + [self.routes[pump] for pump in self.pumps]

    def _distances(self, starts: Iterable[str | None]) -> dict[str | None, int]:
        """The fewest transfers by which each store is reached."""
        edges = ((route.origin, route.destination) for route in self.transfers)
        return reachable(starts, adjacency(edges, directed=True))

    def _stores(self, node: Node) -> bool:
        return node.name in self.site.tanks or node.name in self.site.sources

    def _mains(self) -> list[Arc]:
        site = self.site
        plants = {name: _or_infinite(plant.capacity) for name, plant in site.plants.items()}
        return [
            *(Arc(n, Node(n, inlet=True), Node(n), capacity) for n, capacity in plants.items()),
            *(self._arc(n, v.start, v.end, v.max_flow) for n, v in site.valves.items()),
            *(self._arc(n, p.start, p.end, p.capacity, p.two_way) for n, p in site.pipes.items()),
        ]

    def _arc(self, name: str, start: str, end: str, most: float | None, both: bool = False) -> Arc:
        return Arc(name, Node(start), Node(end, end in self.site.plants), _or_infinite(most), both)

    def _span_forest(self) -> None:
        """Prim's algorithm: join node after node to the forest, each by the widest main."""
        valves = self.site.valves
        mains = sorted(self.mains.values(), key=lambda arc: (arc.name in valves, -arc.capacity))
        ways: dict[Node, list[tuple[bool, int, Node, Node]]] = defaultdict(list)
        for rank, arc in enumerate(mains):
            # A main that feeds a node comes before any that takes water away from one.
            ways[arc.start].append((False, rank, arc.start, arc.end))
            ways[arc.end].append((not arc.two_way, rank, arc.end, arc.start))
        offered = sorted(way for node, own in ways.items() if self._stores(node) for way in own)
        while offered:
            _, rank, known, new = heappop(offered)
            if not self._stores(new) and new not in self._balanced_by:
                self._balanced_by[new] = (mains[rank], known)
                for way in ways[new]:
                    heappush(offered, way)

    def _route(self, arc: Arc) -> Route:
        origin, _, before = self._walk(arc.start, 1)
        destination, _, after = self._walk(arc.end, -1)
        senses = {name: before.get(name, 0) + after.get(name, 0) for name in before | after}
        return Route(origin, destination, {arc.name: 1} | {n: s for n, s in senses.items() if s})

    def _walk(self, node: Node, drawn: int) -> tuple[str | None, None, dict[str, int]]:
        """The store that supplies water drawn at a node, and the arcs on the way."""
        arcs = {}
        while node in self._balanced_by:
            arc, onward = self._balanced_by[node]
            arcs[arc.name] = drawn if arc.end == node else -drawn
            node = onward
        return node.name if self._stores(node) else None, None, arcs


def steered(site: Site) -> list[str]:
    """The plants, valves and pipes that need a setpoint. The other mains follow the demand."""
    return [] if site.network else Layout(site).steered()


def _or_infinite(capacity: float | None) -> float:
    return math.inf if capacity is None else capacity

"""The flows in a mass-balance model at one moment, as a minimum-cost flow problem.

Customers come first, then pumps, then setpoints, as far as mains, full tanks and empty tanks allow.
HiGHS solves it from the last solution in a few iterations.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.site.layout import Arc, Layout, Node
from dispatch.solver.highs import new_solver

# What a unit of flow gains or costs. Only the order of these matters.
SERVED, PUMPED, BEYOND_ORDER, ORDERED, FOLLOWING = -1e4, -1e3, 1e2, -1.0, 1e-3
# Each slice of a demand gains less than the one before, so that zones share a scarce supply.
SLICES, REFINEMENTS = 10, 5
LITRES = 1e3  # a village's flows in m³/s are near the solver's tolerance


class Wanted(NamedTuple):
    """In m³/s. A main with no order carries what is drawn through it."""

    zones: dict[str, float]
    pumps: dict[str, float]
    orders: dict[str, float]
    out_of_service: Collection[str]
    capacities: dict[str, float]  # of the plants whose raw water can cut them


class Flows(NamedTuple):
    arcs: Array  # mains, then pumps
    zones: Array
    stored: Array  # the net inflow of each tank


class FlowSolver:
    def __init__(self, layout: Layout) -> None:
        site, self._layout = layout.site, layout
        self.arcs = [*layout.mains.values(), *layout.pumps.values()]
        ends = (node for arc in self.arcs for node in (arc.start, arc.end))
        nodes = dict.fromkeys([*map(Node, (*site.tanks, *site.sources, *site.zones)), *ends])
        self._row = {node: k for k, node in enumerate(nodes)}
        self._highs = new_solver(presolve="off")
        for _ in nodes:
            self._highs.addRow(0.0, 0.0, 0, [], [])
        # Four columns for each arc: as ordered and unordered, forwards and backwards.
        for arc in self.arcs:
            for sense in (1.0, -1.0, 1.0, -1.0):
                rows = [self._row[arc.start], self._row[arc.end]]
                self._highs.addCol(0.0, 0.0, 0.0, 2, rows, [-sense, sense])
        for zone in site.zones:
            for _ in range(SLICES):
                self._highs.addCol(0.0, 0.0, 0.0, 1, [self._row[Node(zone)]], [-1.0])
        self._columns = np.arange(self._highs.getNumCol(), dtype=np.int32)
        self._last: tuple[object, Flows] | None = None

    def flows(
        self, wanted: Wanted, empty: NDArray[np.bool_], full: NDArray[np.bool_], rivers: Array
    ) -> Flows:
        """`rivers` is each tank's natural inflow, which it can pass on even when it is empty."""
        least = np.where(empty, -LITRES * np.maximum(rivers, 0.0), -np.inf)
        question = (wanted, least.tobytes(), full.tobytes())
        if self._last is None or self._last[0] != question:
            self._last = (question, self._solve(wanted, least, full))
        return self._last[1]

    def _solve(self, wanted: Wanted, least: Array, full: NDArray[np.bool_]) -> Flows:
        highs, columns, split = self._highs, self._columns, 4 * len(self.arcs)
        terms = [self._terms(arc, wanted) for arc in self.arcs]
        gains = np.tile(SERVED * (2 - np.arange(SLICES) / SLICES), len(wanted.zones))
        costs = np.concatenate([[cost for _, costs in terms for cost in costs], gains])
        highs.changeColsCost(len(costs), columns, costs)
        slices = np.repeat(np.maximum(list(wanted.zones.values()), 0.0), SLICES) / SLICES
        most = LITRES * np.concatenate([[m for mosts, _ in terms for m in mosts], slices])
        highs.changeColsBounds(len(most), columns, np.zeros(len(most)), most)
        drawn = [-LITRES * self._most_drawn(name, wanted) for name in self._layout.site.sources]
        low = np.concatenate([least, drawn])
        high = np.concatenate([np.where(full, 0.0, np.inf), np.zeros(len(drawn))])
        highs.changeRowsBounds(len(low), np.arange(len(low), dtype=np.int32), low, high)
        highs.run()
        if self._layout.site.rations:
            self._share_finely(LITRES * SLICES * slices[::SLICES])
        solution = highs.getSolution()
        values = np.array(solution.col_value) / LITRES
        return Flows(
            arcs=values[:split].reshape(-1, 4) @ [1, -1, 1, -1],
            zones=values[split:].reshape(-1, SLICES).sum(axis=1),
            stored=np.array(solution.row_value[: len(full)]) / LITRES,
        )

    def _share_finely(self, demands: Array) -> None:
        """Zones within one slice of each other are tied, so refine the slices near their shares."""
        highs, columns, width = self._highs, self._columns[4 * len(self.arcs) :], 1 / SLICES
        for _ in range(REFINEMENTS):
            served = (
                np.array(highs.getSolution().col_value)[columns].reshape(-1, SLICES).sum(axis=1)
            )
            if (served < demands * (1 - 1e-6)).sum() < 2:
                return
            shares, width = served / np.where(demands > 0, demands, 1.0), width / 4
            steps = np.concatenate([[-np.inf], np.arange(1, SLICES) - SLICES / 2, [np.inf]])
            edges = np.clip(shares[:, None] + width * steps, 0.0, 1.0)
            gains = SERVED * (2 - (edges[:, 1:] + edges[:, :-1]) / 2)
            most = (np.diff(edges) * demands[:, None]).ravel()
            highs.changeColsCost(len(columns), columns, gains.ravel())
            highs.changeColsBounds(len(columns), columns, np.zeros(len(most)), most)
            highs.run()

    def _terms(self, arc: Arc, wanted: Wanted) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The most that each of an arc's columns may carry, and what it costs."""
        if arc.name in wanted.pumps:
            return (wanted.pumps[arc.name], 0, 0, 0), (PUMPED, 0, 0, 0)
        capacity = wanted.capacities.get(arc.name, arc.capacity)
        forwards = 0.0 if arc.name in wanted.out_of_service else capacity
        backwards = forwards if arc.two_way else 0.0
        if arc.name not in wanted.orders:
            return (0, 0, forwards, backwards), (0, 0, FOLLOWING, FOLLOWING)
        order = wanted.orders[arc.name]
        there, back = min(max(order, 0), forwards), min(max(-order, 0), backwards)
        more = forwards - there if arc.name in self._layout.standby else 0.0
        return (there, back, more, 0), (ORDERED, ORDERED, BEYOND_ORDER, 0)

    def _most_drawn(self, name: str, wanted: Wanted) -> float:
        """A source's limit is on its mean flow, which a pump may pass for part of the time."""
        most, routes = self._layout.site.sources[name].max_flow, self._layout.routes
        if name in wanted.out_of_service:
            return 0.0
        pumped = sum(flow for pump, flow in wanted.pumps.items() if routes[pump].origin == name)
        return np.inf if most is None else most + pumped


class Rivers:
    """The natural inflow of reservoirs, less their releases. Arrays have a value for each tank."""

    def __init__(self, problem: Problem) -> None:
        site, start = problem.site, problem.state.time
        place, month = list(site.tanks).index, start.astimezone(site.zone_info).month - 1
        self.spills = np.array([name in site.reservoirs for name in site.tanks], dtype=bool)
        self._start = start.timestamp()
        self._inflows = {place(n): problem.forecast.inflow(site, n, start) for n in site.reservoirs}
        self._owed = {place(n): each.min_release[month] for n, each in site.reservoirs.items()}
        below = {place(n): place(r.spills_to) for n, r in site.reservoirs.items() if r.spills_to}

        def dams_below(tank: int) -> int:
            return 1 + dams_below(below[tank]) if tank in below else 0

        self._chain = [(k, below.get(k)) for k in sorted(self._owed, key=dams_below, reverse=True)]

    def inflows(self, at_s: float, empty: NDArray[np.bool_]) -> Array:
        """An empty reservoir releases only what reaches it."""
        net = np.zeros(len(self.spills))
        for tank, below in self._chain:
            net[tank] += self._inflows[tank].at(self._start + at_s)
            released = np.clip(net[tank], 0, self._owed[tank]) if empty[tank] else self._owed[tank]
            net[tank] -= released
            if below is not None:
                net[below] += released
        return net

    def spilt(self, stored: Array, full: NDArray[np.bool_]) -> Array:
        """The net inflows, once full reservoirs have spilt."""
        for tank, below in self._chain:
            if full[tank] and stored[tank] > 0:
                if below is not None:
                    stored[below] += stored[tank]
                stored[tank] = 0.0
        return stored

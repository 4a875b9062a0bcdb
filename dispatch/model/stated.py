"""The modes that a written-out site states, as a network for the MILP."""

import math

import numpy as np

from dispatch.model.network import Effect, Group, Mode, Network
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.simulation.mass_balance.layout import Layout
from dispatch.site.schema import Site
from dispatch.trace import Meter


def stated_network(problem: Problem) -> Network:
    """Modes whose flow cannot pass the plant or the mains beside them are left out."""
    layout = Layout(problem.site)
    return Network(problem.edges, [_station(problem, n, _room(layout, n)) for n in layout.pumps])


def outlet_meters(site: Site, node: str) -> list[Meter]:
    """The meter, if any, that counts what leaves a node."""
    if node in site.tanks:
        return [Meter("tank", node)]
    return [site.meter(node)] if node in site.sources or node in site.plants else []


def _station(problem: Problem, name: str, room: float) -> Group:
    site, pump = problem.site, problem.site.pumps[name]
    each = np.ones(len(problem.edges) - 1)
    modes = [Mode({name: Setting(0)}, Effect(), each > 0)]
    for (running, speed), (flow, power) in pump.duties().items():
        if flow <= room * (1 + 1e-9):
            meters = [Meter("link", name), *outlet_meters(site, pump.start)]
            effect = Effect(
                inflow={pump.start: -flow * each, pump.end: flow * each},
                flow=dict.fromkeys(meters, flow * each),
                power={name: power * each},
            )
            modes.append(Mode({name: Setting(running, speed)}, effect, each > 0))
    return Group(name, modes)


def _room(layout: Layout, pump: str) -> float:
    """The narrowest main on a pump's way, of those that no other flow can relieve."""
    others = [*layout.supplies.values(), *layout.routes.values()]
    capacities = (
        layout.mains[name].capacity
        for name, sense in layout.routes[pump].arcs.items()
        if name != pump and not any(route.arcs.get(name) == -sense for route in others)
    )
    return min(capacities, default=math.inf)

"""The modes that a written-out site states, as a network for the MILP."""

import math

import numpy as np

from dispatch.model.network import Effect, Group, Mode, Network, Setting
from dispatch.problem import Problem
from dispatch.site.schema import Site
from dispatch.trace import Meter


def stated_network(problem: Problem) -> Network:
    return Network(problem.edges, [_station(problem, name) for name in problem.site.pumps])


def outlet_meters(site: Site, node: str) -> list[Meter]:
    """The meter, if any, that counts what leaves a node."""
    if node in site.tanks:
        return [Meter("tank", node)]
    return [site.meter(node)] if node in site.sources or node in site.plants else []


def _station(problem: Problem, name: str) -> Group:
    site, pump = problem.site, problem.site.pumps[name]
    each = np.ones(len(problem.edges) - 1)
    room = min(
        _room(site, pump.start, False, {pump.end}), _room(site, pump.end, True, {pump.start})
    )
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


def _room(site: Site, node: str, onwards: bool, seen: set[str]) -> float:
    """The most that can flow on from a node to storage, or reach it from there, at one moment."""
    if node in site.tanks or node in site.sources or (onwards and node in site.zones):
        return math.inf
    ways = [(p.start, p.end, p.capacity) for p in site.pipes.values()]
    ways += [(p.end, p.start, p.capacity) for p in site.pipes.values() if p.two_way]
    ways += [(v.start, v.end, v.max_flow) for v in site.valves.values()]
    ways += [(p.start, p.end, max(p.duties().values())[0]) for p in site.pumps.values()]
    room = 0.0
    for start, end, capacity in ways:
        here, there = (start, end) if onwards else (end, start)
        if here == node and there not in seen:
            beyond = _room(site, there, onwards, seen | {node})
            room += beyond if capacity is None else min(capacity, beyond)
    capacity = site.plants[node].capacity if node in site.plants else None
    return room if capacity is None else min(room, capacity)

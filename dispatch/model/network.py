"""The input of the MILP: groups of pumps and switched links, as modes with known flows and power.

A mass-balance model states its modes in the site file. For an .inp site they are tabulated from
EPANET. Every array has one value for each period. This module does not import Pyomo.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.switching import SwitchingPrices
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array
from dispatch.site.layout import Layout
from dispatch.site.schema import Site
from dispatch.trace import Meter


@dataclass(frozen=True)
class FlowEffect:
    """A change in the inflow of nodes (m³/s), in metered flows (m³/s) and in pump power (W)."""

    inflow: dict[str, Array] = field(default_factory=dict)
    flow: dict[Meter, Array] = field(default_factory=dict)
    power: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Mode:
    """One setting for each asset of a group, its effect, and the periods that allow it."""

    settings: dict[str, Setting]
    effect: FlowEffect
    allowed: NDArray[np.bool_]


@dataclass(frozen=True)
class Group:
    """Switched assets that affect each other. At any moment the group is in one of its modes."""

    name: str
    modes: list[Mode]


@dataclass(frozen=True)
class Slope:
    """The effect of each m³ by which a tank's mean volume in a period is above a reference."""

    reference: Array
    effect: FlowEffect


@dataclass(frozen=True)
class InletValve:
    """The effect of each m³/s, up to `most`, that the inlet valve of a full tank holds back."""

    most: Array
    effect: FlowEffect


@dataclass(frozen=True)
class Network:
    edges: Array  # of the periods, in seconds from the start
    groups: list[Group]
    prices: SwitchingPrices
    # Only an .inp site has the rest.
    # Identical pumps are planned as a count, under the name of the first one.
    identical_pumps: dict[str, list[str]] = field(default_factory=dict)
    background: FlowEffect = field(default_factory=FlowEffect)  # the flows that no mode causes
    slopes: dict[str, Slope] = field(default_factory=dict)  # by tank
    inlet_valves: dict[str, InletValve] = field(default_factory=dict)  # by tank


def mass_balance_network(problem: Problem) -> Network:
    """A group for each station, without the modes whose flow is too large for its mains."""
    layout = Layout(problem.site)
    stations = [_station(problem, name, _bottleneck(layout, name)) for name in layout.pumps]
    power = {
        name: max(watts / running for (running, _), (_, watts) in pump.duties().items())
        for name, pump in problem.site.pumps.items()
    }
    return Network(problem.edges, stations, SwitchingPrices.of(problem, power))


def outlet_meters(site: Site, node: str) -> list[Meter]:
    """The meter, if any, that counts what leaves a node."""
    if node in site.tanks:
        return [Meter("tank", node)]
    return [site.meter(node)] if node in site.sources or node in site.plants else []


def _station(problem: Problem, name: str, most_flow: float) -> Group:
    site, pump = problem.site, problem.site.pumps[name]
    each = np.ones(len(problem.edges) - 1)
    modes = [Mode({name: Setting(0)}, FlowEffect(), each > 0)]
    for (running, speed), (flow, power) in pump.duties().items():
        if flow <= most_flow * (1 + 1e-9):
            meters = [Meter("link", name), *outlet_meters(site, pump.start)]
            effect = FlowEffect(
                inflow={pump.start: -flow * each, pump.end: flow * each},
                flow=dict.fromkeys(meters, flow * each),
                power={name: power * each},
            )
            modes.append(Mode({name: Setting(running, speed)}, effect, each > 0))
    return Group(name, modes)


def _bottleneck(layout: Layout, pump: str) -> float:
    """The least capacity on a pump's route. A main with an opposing flow does not count."""
    others = [*layout.supplies.values(), *layout.routes.values()]
    capacities = (
        layout.mains[name].capacity
        for name, sense in layout.routes[pump].arcs.items()
        if name != pump and not any(route.arcs.get(name) == -sense for route in others)
    )
    return min(capacities, default=math.inf)

"""What is read from EPANET at each solve, and how it becomes flows, power and pressure in SI."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.hydraulics.toolkit import EN, Project
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.trace import Meter

# A pump that is on and passes less than this share of its usual flow is only heating the water.
DEAD_HEAD_SHARE = 0.01
DEAD_HEAD_W = 1.0
_HEAD, _FLOW, _POWER = EN.EN_HEAD, EN.EN_FLOW, EN.EN_ENERGY


class Readings(NamedTuple):
    """A row for each solve."""

    levels: Array  # by tank
    inflows: Array  # by tank
    flows: Array  # by meter
    power: Array  # by pump
    dry: NDArray[np.bool_]  # by pump: it moves no water
    pressures: Array  # by watched node


Raw = tuple["array[float]", list[float], list[float]]


class Gauges:
    def __init__(self, project: Project, site: Site, watched: Iterable[str]) -> None:
        self.project, self.watched = project, list(watched)
        self._tanks = len(site.tanks)
        self._nodes = np.array([project.nodes[n] - 1 for n in (*site.tanks, *self.watched)], int)
        self._ground = np.array(project.getnodevalues(EN.EN_ELEVATION))[self._nodes]
        self._pumps = [project.links[name] for name in site.pumps]
        self._trickle = DEAD_HEAD_SHARE * np.array([self._usual_flow(i) for i in self._pumps])

        leaving = self._leaving([*site.tanks, *site.sources])
        terms = {Meter("link", name): {project.links[name]: 1.0} for name in _metered_links(site)}
        terms |= {Meter("source", name): leaving[name] for name in site.sources}
        terms |= {Meter("plant", n): terms[site.meter(p.at or n)] for n, p in site.plants.items()}
        terms |= {Meter("tank", name): leaving[name] for name in site.tanks}
        self.meters = list(terms)
        links = list(dict.fromkeys(link for signs in terms.values() for link in signs))
        self._links = links
        signs = [[each.get(link, 0.0) for each in terms.values()] for link in links]
        self._signs = np.array(signs).reshape(len(links), len(terms))
        self._one_way = np.array([meter.kind != "link" for meter in self.meters])
        self._first_tank = len(terms) - self._tanks

    def read(self) -> Raw:
        """The hot path, so it calls the bindings directly. These getters cannot fail."""
        # Not the bindings' NumPy getters: they never free the arrays that they return.
        handle, of_link = self.project.handle, epanet.EN_getlinkvalue
        return (
            array("d", epanet.EN_getnodevalues(handle, _HEAD)[1]),
            [of_link(handle, link, _FLOW)[1] for link in self._links],
            [of_link(handle, pump, _POWER)[1] for pump in self._pumps],
        )

    def convert(self, raws: list[Raw]) -> Readings:
        heads, *others = zip(*raws, strict=True)
        link_flows, kilowatts = map(np.array, others)
        above_ground = np.frombuffer(b"".join(heads)).reshape(len(raws), -1)[:, self._nodes]
        above_ground -= self._ground
        above_ground *= self.project.metres
        link_flows, power = link_flows * self.project.m3s, 1e3 * kilowatts
        flows = link_flows @ self._signs
        tank_signs = self._signs[:, self._first_tank :]
        inflows = -flows[:, self._first_tank :]
        # What leaves a tank by one main counts, even while another fills it.
        flows[:, self._first_tank :] = (np.abs(link_flows) @ np.abs(tank_signs) - inflows) / 2
        np.maximum(flows, 0.0, out=flows, where=self._one_way)
        dry = (power < DEAD_HEAD_W) | (flows[:, : len(self._pumps)] < self._trickle)
        levels, pressures = np.hsplit(above_ground, [self._tanks])
        # A week of a large network's pressures is most of a run's memory.
        return Readings(levels.copy(), inflows, flows, power, dry, pressures.astype(np.float32))

    def _leaving(self, nodes: list[str]) -> dict[str, dict[int, float]]:
        """The links at each node, with the sign of a flow that leaves it."""
        signs: dict[int, dict[int, float]] = {self.project.nodes[name]: {} for name in nodes}
        for link in self.project.links.values():
            ends = epanet.EN_getlinknodes(self.project.handle, link)[1:]
            for node, sign in zip(ends, (1.0, -1.0), strict=True):
                if node in signs:
                    signs[node][link] = sign
        return {name: signs[self.project.nodes[name]] for name in nodes}

    def _usual_flow(self, pump: int) -> float:
        curve = self.project.getlinkvalue(pump, EN.EN_PUMP_HCURVE)
        flows = [flow for flow, _ in self.project.curve(curve)] if curve else [0.0]
        return float(np.median(flows) * self.project.m3s)


def _metered_links(site: Site) -> list[str]:
    """Pumps come first, so that their columns line up with those of power."""
    named = [name for limit in site.limits.values() for name in limit.flows]
    named += [outage.asset for outage in site.outages]
    named += [plant.at for plant in site.plants.values() if plant.at]
    links = [name for name in named if site.meter(name).kind == "link"]
    return list(dict.fromkeys([*site.switched, *links]))


def customers(project: Project) -> list[str]:
    """The junctions that draw water."""
    return [
        name
        for name, node in project.nodes_of(EN.EN_JUNCTION).items()
        if any(project.getbasedemand(node, n + 1) > 0 for n in range(project.getnumdemands(node)))
    ]

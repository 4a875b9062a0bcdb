"""Ratings: the flow and power of each pump and valve by the model, for use where no meter is."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

import numpy as np

from dispatch.inp.controls import release
from dispatch.inp.solver_options import EXTRA_TRIALS
from dispatch.inp.toolkit import EN, Project, ToolkitError
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.site.links import Pump
from dispatch.site.schema import Site, per_site
from dispatch.units import DAY
from telemetry.site_model.zones import site_districts

NEGLIGIBLE_FLOW = 1e-5  # m³/s


class _HydraulicStep(NamedTuple):
    flows: dict[str, float]  # of the links that carry water
    powers: dict[str, float]
    seconds: int


class Rating(NamedTuple):
    flows: dict[int, float]  # by the number of pumps that run in its station
    station: tuple[str, ...]  # the statuses that add up to that number
    # False if the number does not determine the flow, as for a valve or a pump of several speeds.
    exact: bool
    # How far levels and demands move the flow: a standard deviation, as a share of it.
    spread: float = 0.0
    # The switched links beside a pump, such as its bypass, that were always open, or always
    # shut, while it was rated. The rating applies only while they are in that state.
    given: tuple[tuple[str, bool], ...] = ()
    # A pump's power, keyed like `flows`. With several speeds, it is their mean.
    powers: Mapping[int, float] = {}

    def at(self, running: int) -> float:
        return self.flows[min(self.flows, key=lambda known: abs(known - running))]

    def power_at(self, running: int) -> float:
        return self.powers[min(self.powers, key=lambda known: abs(known - running))]

    @property
    def max_flow(self) -> float:
        return max(map(abs, self.flows.values()))


@per_site
def ratings(site: Site) -> dict[str, Rating]:
    if site.network:
        return _simulated(site)
    return {name: _stated(name, pump) for name, pump in site.pumps.items()}


def _stated(name: str, pump: Pump) -> Rating:
    duties = sorted(pump.duties().items(), key=lambda duty: duty[1])
    flows = {running: flow for (running, _), (flow, _) in duties}
    powers = {n: fmean(w for (running, _), (_, w) in duties if running == n) for n in flows}
    return Rating(flows, (name,), len(flows) == len(duties), powers=powers)


def _simulated(site: Site) -> dict[str, Rating]:
    """Means over a day under local control. A pump that never runs alone is also solved alone."""
    stations, found = _stations(site), {}
    with open_calibrated(site) as project:
        project.setoption(EN.EN_UNBALANCED, EXTRA_TRIALS)
        project.settimeparam(EN.EN_DURATION, DAY)
        day = _simulate_day(project, stations)
        release(project, {project.links[name] for name in site.pumps})
        for name, station in stations.items():
            steps = [each for each in day if name in each.flows]
            if name in site.pumps and all(len(s.flows.keys() & station) > 1 for s in steps):
                steps += [s for s in _solve_alone(project, name, stations) if name in s.flows]
            if steps:
                found[name] = _rating(site, name, station, steps)
    return found


def _rating(site: Site, name: str, station: tuple[str, ...], steps: list[_HydraulicStep]) -> Rating:
    counts = np.array([len(each.flows.keys() & station) for each in steps])
    flows, seconds = np.array([(each.flows[name], each.seconds) for each in steps]).T
    drawn = np.array([each.powers[name] for each in steps])
    means, powers, spread = {}, {}, 0.0
    for count in sorted(set(counts.tolist())):
        some, weights = flows[counts == count], seconds[counts == count]
        mean = means[count] = float(np.average(some, weights=weights))
        powers[count] = float(np.average(drawn[counts == count], weights=weights))
        deviation = float(np.average((some - mean) ** 2, weights=weights)) ** 0.5
        spread = max(spread, deviation / max(abs(mean), NEGLIGIBLE_FLOW))
    if name not in site.pumps:
        return Rating(means, station, False, spread)
    states = {v: {v in each.flows for each in steps} for v in _valves_beside(site, name)}
    given = tuple((f"{v}.status", any(seen)) for v, seen in states.items() if len(seen) == 1)
    return Rating(means, station, len(site.pumps[name].speeds) < 2, spread, given, powers)


def _valves_beside(site: Site, pump: str) -> list[str]:
    """The switched pipes and valves that touch a district at either end of a pump."""
    ends = {site.pumps[pump].start, site.pumps[pump].end}
    parts = ({*each.junctions, *each.tanks} for each in site_districts(site).values())
    near = ends.union(*(nodes for nodes in parts if nodes & ends))
    return [name for name, valve in site.valves.items() if near & {valve.start, valve.end}]


def _stations(site: Site) -> dict[str, tuple[str, ...]]:
    """Pumps between the same districts are in parallel, so each lowers the flow of the others."""
    sides = defaultdict(list)
    for district in site_districts(site).values():
        for link, sense in district.boundary.items():
            sides[link].append((district.name, sense))
    stations: dict[str, tuple[str, ...]] = {link: (link,) for link in (*sides, *site.switched)}
    for name in site.pumps.keys() & sides.keys():
        stations[name] = tuple(mate for mate in site.pumps if sides.get(mate) == sides[name])
    return stations


def _simulate_day(project: Project, links: Collection[str]) -> list[_HydraulicStep]:
    steps, seconds = [], 1
    project.openH()
    with suppress(ToolkitError):  # the part of the day that could be solved still counts
        project.initH(EN.EN_NOSAVE)
        while seconds:
            project.runH()
            solved = _hydraulic_step(project, links)
            if seconds := project.nextH():
                steps.append(solved._replace(seconds=seconds))
    project.closeH()
    return steps


def _solve_alone(
    project: Project, pump: str, stations: dict[str, tuple[str, ...]]
) -> list[_HydraulicStep]:
    for mate in stations[pump]:
        project.setlinkvalue(project.links[mate], EN.EN_INITSTATUS, float(mate == pump))
    if not project.getlinkvalue(project.links[pump], EN.EN_INITSETTING):
        project.setlinkvalue(project.links[pump], EN.EN_INITSETTING, 1.0)
    steps = []
    project.openH()
    with suppress(ToolkitError):
        project.initH(EN.EN_NOSAVE)
        project.runH()
        steps.append(_hydraulic_step(project, stations))
    project.closeH()
    return steps


def _hydraulic_step(project: Project, links: Collection[str]) -> _HydraulicStep:
    flows = {n: project.getlinkvalue(project.links[n], EN.EN_FLOW) * project.m3s for n in links}
    flows = {name: flow for name, flow in flows.items() if abs(flow) > NEGLIGIBLE_FLOW}
    powers = {n: 1e3 * project.getlinkvalue(project.links[n], EN.EN_ENERGY) for n in flows}
    return _HydraulicStep(flows, powers, 1)

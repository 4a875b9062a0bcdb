"""What the model says that each pump and valve passes, for when no meter tells."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dispatch.hydraulics.controls import release
from dispatch.hydraulics.toolkit import EN, Project, ToolkitError
from dispatch.inputs.units import DAY
from dispatch.site.links import Pump
from dispatch.site.schema import Site
from telemetry.cache import per_site
from telemetry.zones import site_districts

TRICKLE = 1e-5  # m³/s


class Rating(NamedTuple):
    # By the number of pumps that run in its station.
    flows: dict[int, float]
    # The statuses that add up to that number.
    station: tuple[str, ...]
    # False where the number does not settle the flow, as for a valve or a pump of several speeds.
    exact: bool
    # How far levels and demands move the flow: a standard deviation, as a share of it.
    spread: float = 0.0

    def at(self, running: int) -> float:
        return self.flows[min(self.flows, key=lambda known: abs(known - running))]

    @property
    def most(self) -> float:
        return max(map(abs, self.flows.values()))


@per_site
def ratings(site: Site) -> dict[str, Rating]:
    if site.network:
        return _simulated(site)
    return {name: _stated(name, pump) for name, pump in site.pumps.items()}


def _stated(name: str, pump: Pump) -> Rating:
    duties = sorted(pump.duties().items(), key=lambda duty: duty[1])
    flows = {running: flow for (running, _), (flow, _) in duties}
    return Rating(flows, (name,), len(flows) == len(duties))


def _simulated(site: Site) -> dict[str, Rating]:
    """Mean flows over a day of the file's own controls. A pump that rests is solved for alone."""
    assert site.network
    stations = _stations(site)
    with Project(site.network) as project:
        project.setoption(EN.EN_UNBALANCED, 10)
        project.settimeparam(EN.EN_DURATION, DAY)
        flows, spreads = _day(project, stations)
        release(project, {project.links[name] for name in site.pumps})
        for name in site.pumps:
            if 1 not in flows[name] and (flow := _alone(project, name, stations[name])) > TRICKLE:
                flows[name][1] = flow
    exact = {name for name, pump in site.pumps.items() if len(pump.speeds) < 2}
    return {n: Rating(flows[n], stations[n], n in exact, spreads[n]) for n in stations if flows[n]}


def _stations(site: Site) -> dict[str, tuple[str, ...]]:
    """Pumps between the same districts work against each other's head."""
    sides = defaultdict(list)
    for district in site_districts(site).values():
        for link, sense in district.boundary.items():
            sides[link].append((district.name, sense))
    stations: dict[str, tuple[str, ...]] = {link: (link,) for link in (*sides, *site.switched)}
    for name in site.pumps.keys() & sides.keys():
        stations[name] = tuple(mate for mate in site.pumps if sides.get(mate) == sides[name])
    return stations


def _day(
    project: Project, stations: dict[str, tuple[str, ...]]
) -> tuple[dict[str, dict[int, float]], dict[str, float]]:
    """Each link's mean flows by the number running, and its spread."""
    means: dict[str, dict[int, float]] = {name: {} for name in stations}
    spreads = dict.fromkeys(stations, 0.0)
    for (name, running), steps in sorted(_steps(project, stations).items()):
        flows, seconds = np.array(steps).T
        mean = means[name][running] = float(np.average(flows, weights=seconds))
        deviation = float(np.average((flows - mean) ** 2, weights=seconds)) ** 0.5
        spreads[name] = max(spreads[name], deviation / max(abs(mean), TRICKLE))
    return means, spreads


def _steps(
    project: Project, stations: dict[str, tuple[str, ...]]
) -> dict[tuple[str, int], list[tuple[float, int]]]:
    """(flow, seconds) of each step in which a link carries water, by the number running."""
    steps = defaultdict(list)
    project.openH()
    try:
        project.initH(EN.EN_NOSAVE)
        step = 1
        while step:
            project.runH()
            flows = {name: _flow(project, name) for name in stations}
            moving = {name for name, flow in flows.items() if abs(flow) > TRICKLE}
            step = project.nextH()
            for name in moving if step else ():
                running = len(moving.intersection(stations[name]))
                steps[name, running].append((flows[name], step))
    except ToolkitError:
        pass  # the part of the day that could be solved still counts
    project.closeH()
    return steps


def _alone(project: Project, pump: str, station: tuple[str, ...]) -> float:
    for mate in station:
        project.setlinkvalue(project.links[mate], EN.EN_INITSTATUS, float(mate == pump))
    link = project.links[pump]
    if not project.getlinkvalue(link, EN.EN_INITSETTING):
        project.setlinkvalue(link, EN.EN_INITSETTING, 1.0)
    project.openH()
    try:
        project.initH(EN.EN_NOSAVE)
        project.runH()
        return _flow(project, pump)
    except ToolkitError:
        return 0.0
    finally:
        project.closeH()


def _flow(project: Project, link: str) -> float:
    return float(project.getlinkvalue(project.links[link], EN.EN_FLOW)) * project.m3s

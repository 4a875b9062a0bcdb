"""Running a schedule in EPANET."""

from array import array
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.clock import pattern_time
from dispatch.inp import controls
from dispatch.inp.solver_options import UNBALANCED, set_solver_options
from dispatch.inp.toolkit import EN, FIRST_ERROR, Project, ToolkitError
from dispatch.problem import Problem
from dispatch.schedule import (
    OFF,
    ON,
    Schedule,
    Setting,
    Switch,
    running_at,
    setting_of,
    tidy,
)
from dispatch.series import Array
from dispatch.simulation.epanet.districts import unsolved
from dispatch.simulation.epanet.network import scale_districts, scale_pumps, set_levels, stretch
from dispatch.site.schema import Site
from dispatch.trace import STEP_S, Meter, Trace
from dispatch.units import HOUR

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


# EPANET's states of a link: told to be closed, and open. In any higher one a valve has a setting.
_SHUT, _OPEN = 2, 3


def open_network(problem: Problem, scheduled: Collection[str]) -> Project:
    """The site's file at the problem's state, with some links taken from their own controls."""
    site = problem.site
    assert site.network
    project = Project(site.network)
    set_solver_options(project)
    controls.release(project, {project.links[name] for name in scheduled})
    found = {name: problem.state.running(name) for name in site.switched if name not in scheduled}
    begins = pattern_time(site, problem.state.time)
    known = {project.links[name]: on for name, on in found.items() if on is not None}
    controls.resume(project, begins, begins + problem.seconds, known)
    project.settimeparam(EN.EN_DURATION, begins + problem.seconds)
    project.settimeparam(EN.EN_HYDSTEP, STEP_S)
    set_levels(project, site, problem.state.levels)
    scale_pumps(project, problem)
    scale_districts(project, problem)
    return project


@dataclass(frozen=True)
class Run:
    """A replay's readings at each of `times`, the last being the end of the horizon."""

    schedule: Schedule
    times: Array
    readings: Readings
    unbalanced: Array

    def levels_at(self, times: Array) -> Array:
        """A row for each time."""
        columns = [np.interp(times, self.times, level) for level in self.readings.levels.T]
        return np.array(columns).reshape(-1, len(times)).T


class Replayer:
    """Keeps a file open, to run many schedules for the same links."""

    def __init__(self, problem: Problem, scheduled: Collection[str]) -> None:
        self.problem, self.project = problem, open_network(problem, scheduled)
        self.watch(problem.min_pressure)
        self.begins = pattern_time(problem.site, problem.state.time)
        self._own = [name for name in problem.site.switched if name not in scheduled]
        self._controls = self.project.getcount(EN.EN_CONTROLCOUNT)
        self._multiplier = self.project.getoption(EN.EN_DEMANDMULT)
        self._is_open = False

    def watch(self, floors: dict[str, float]) -> None:
        """Read the pressure at these nodes, which should stay above these floors."""
        self.floors = np.array(list(floors.values()))
        self.gauges = Gauges(self.project, self.problem.site, floors)

    def stretch(self, upwards: Collection[str]) -> None:
        stretch(self.project, self.problem.site, upwards)

    def run(self, schedule: Schedule) -> Run:
        """Raises ToolkitError if EPANET cannot solve the network at some time."""
        times, raws, warnings = [], [], []
        told: dict[str, list[Switch]] = {name: [] for name in self._own}
        read = self.gauges.read
        for time, warning in self.steps(schedule):
            times.append(time)
            raws.append(read())
            warnings.append(warning)
            if time < self.problem.seconds:
                for name, switches in told.items():
                    switches.append(Switch(time, *self._told(self.project.links[name])))
        done = schedule.switches | {name: tidy(switches) for name, switches in told.items()}
        return Run(
            Schedule({name: done[name] for name in self.problem.site.switched}),
            np.array(times, dtype=float),
            self.gauges.convert(raws),
            (np.array(warnings) == UNBALANCED).astype(float),
        )

    def steps(self, schedule: Schedule, quality: bool = False) -> Iterator[tuple[int, int]]:
        """Solve each step in turn, and give its time and warning while its results can be read."""
        self._impose(schedule, quality)
        project, time, seconds = self.project, 0, self.problem.seconds
        handle, factor = project.handle, self.problem.forecast.demand_factor
        start = self.problem.state.time.timestamp()
        while True:
            if factor:
                multiplier = self._multiplier * max(float(factor.at(start + time)), 1e-6)
                project.setoption(EN.EN_DEMANDMULT, multiplier)
            if (code := epanet.EN_runH(handle)[0]) > FIRST_ERROR:
                raise ToolkitError(f"{epanet.EN_geterror(code)[1]}, {time / HOUR:.1f} h in")
            if quality:
                project.runQ()
            yield time, code
            if 0 < seconds - time < STEP_S:  # EPANET would step past the end
                project.settimeparam(EN.EN_HYDSTEP, seconds - time)
            if not (elapsed := epanet.EN_nextH(handle)[1]):
                return
            if quality:
                project.nextQ()
            time += elapsed

    def trace(self, run: Run) -> Trace:
        site, readings = self.problem.site, run.readings
        return Trace(
            start=self.problem.state.time,
            times=run.times,
            levels=dict(zip(site.tanks, readings.levels.T, strict=True)),
            flows=dict(zip(self.gauges.meters, readings.flows[:-1].T, strict=True)),
            power=dict(zip(site.pumps, readings.power[:-1].T, strict=True)),
            schedule=run.schedule,
            pressures=self._critical_pressures(readings.pressures),
            dead_head={
                name: dry * running_at(run.schedule.switches[name], run.times[:-1])
                for name, dry in zip(site.pumps, readings.dry[:-1].T, strict=True)
            },
            unbalanced=run.unbalanced[:-1],
        )

    def _critical_pressures(self, pressures: Array) -> dict[str, Array]:
        """The nodes that the site names, and each that is ever the nearest to its limit."""
        watched, asked = self.gauges.watched, self.problem.site.planning.min_pressure
        if not watched:
            return {}
        nearest = np.unique((pressures - self.floors).argmin(axis=1))
        named = [watched.index(name) for name in asked if name in watched]
        return {watched[i]: pressures[:, i] for i in (*named, *nearest)}

    def _impose(self, schedule: Schedule, quality: bool) -> None:
        project = self.project
        for control in range(project.getcount(EN.EN_CONTROLCOUNT), self._controls, -1):
            project.deletecontrol(control)
        for name, switches in schedule.switches.items():
            for switch in switches:
                if switch.at_s < self.problem.seconds:
                    time = self.begins + switch.at_s
                    controls.order(project, project.links[name], setting_of(switch), time)
        project.settimeparam(EN.EN_HYDSTEP, STEP_S)  # the last run may have shortened it
        if not self._is_open:
            project.openH()
            self._is_open = True
        project.initH(EN.EN_INITFLOW)
        if quality:
            project.closeQ()
            project.openQ()
            project.initQ(EN.EN_NOSAVE)
            project.settimeparam(EN.EN_QTIME, self.begins)
        project.settimeparam(EN.EN_HTIME, self.begins)

    def _told(self, link: int) -> Setting:
        """What a link's own controls tell it now, whatever the water does."""
        handle = self.project.handle
        kind = epanet.EN_getlinktype(handle, link)[1]
        value = epanet.EN_getlinkvalue(handle, link, EN.EN_SETTING)[1]
        state = epanet.EN_getlinkvalue(handle, link, EN.EN_PUMP_STATE)[1]
        if kind > EN.EN_PUMP and kind != EN.EN_GPV and (value or state > _OPEN):
            return Setting(1, round(value, 6))
        if state == _SHUT:
            return OFF
        return Setting(1, round(value, 6)) if kind == EN.EN_PUMP and value != 1 else ON


def replay(problem: Problem, schedule: Schedule) -> Trace:
    """One run of a schedule, at a 5-minute step."""
    replayer = Replayer(problem, schedule.switches)
    with replayer.project, as_input_error(problem.site):
        return replayer.trace(replayer.run(schedule))


@contextmanager
def as_input_error(site: Site) -> Iterator[None]:
    """Report a run that EPANET cannot finish as a fault of the network's file."""
    try:
        yield
    except ToolkitError as error:
        assert site.network
        raise unsolved(site.network, f"EPANET says: {error}") from error

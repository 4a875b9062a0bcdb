"""Running a schedule in EPANET."""

import time as clock
from array import array
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.clock import pattern_time
from dispatch.evaluation.limits import AT_LIMIT_M, VACUUM_M
from dispatch.inp import controls
from dispatch.inp.pump_curves import RUN_OUT_FLOW, PumpCurves
from dispatch.inp.solver_options import DAMP_LIMIT, imbalance_test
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
from dispatch.simulation.epanet.closures import Closures
from dispatch.simulation.epanet.districts import supply_partition, unsolved
from dispatch.simulation.epanet.level_rules import LevelRules
from dispatch.simulation.epanet.network import (
    open_network,
    required_pressure,
    stretch,
)
from dispatch.site.links import WATER_WEIGHT
from dispatch.site.schema import Site
from dispatch.trace import STEP_S, Meter, Trace
from dispatch.units import DAY, HOUR

# A pump that is on and passes less than this share of its design flow only heats the water.
DEAD_HEAD_SHARE = 0.01
DEAD_HEAD_W = 1.0
# So does one that draws this many times its design power. Its flow is so low that its efficiency
# curve is at or near zero.
DEAD_HEAD_POWER_FACTOR = 3.0
# One that adds less than this share of its design head is far beyond the end of its curve.
NO_HEAD_SHARE = 0.05
_HEAD, _FLOW, _POWER = EN.EN_HEAD, EN.EN_FLOW, EN.EN_ENERGY
# EPANET's states of a link: told to be closed, and open. In any higher one a valve has a setting.
_SHUT, _OPEN = 2, 3


class Results(NamedTuple):
    """Hydraulic results in SI, with a row for each solve."""

    levels: Array  # by tank
    inflows: Array  # by tank
    flows: Array  # by meter
    power: Array  # by pump
    no_flow: NDArray[np.bool_]  # by pump
    no_head: NDArray[np.bool_]  # by pump
    lifts: Array  # by pump: the difference of the heads at its ends, whether or not it runs
    pressures: Array  # by watched node
    demands: Array | None = None
    deficits: Array | None = None


# The values at every node for each quantity in turn, the flows of links, and the power of pumps.
Sample = tuple["array[float]", list[float], list[float]]


class Sampler:
    """Reads EPANET's results after each solve, and converts them to SI in bulk."""

    def __init__(self, project: Project, site: Site, watched: Iterable[str], demands: bool) -> None:
        self.project, self._tanks = project, len(site.tanks)
        self._nodes = np.array([project.nodes[n] - 1 for n in (*site.tanks, *watched)], int)
        self._ground = np.array(project.getnodevalues(EN.EN_ELEVATION))[self._nodes]
        self._extra = [EN.EN_FULLDEMAND] * demands
        self._extra += [EN.EN_DEMANDDEFICIT] * (demands and required_pressure(project) > -np.inf)
        self._pumps = [project.links[name] for name in site.pumps]
        ends = np.array([project.getlinknodes(pump) for pump in self._pumps], int).reshape(-1, 2)
        self._suction, self._outlet = ends.T - 1
        design = np.array([self._design_point(pump) for pump in self._pumps]).reshape(-1, 2)
        self._least_flow, self._least_head = (design * [DEAD_HEAD_SHARE, NO_HEAD_SHARE]).T
        self._most_power = np.array([_most_power(project, site, name) for name in site.pumps])
        self.has_constant_power = design[:, 1] == 0

        leaving = self._leaving([*site.tanks, *site.sources])
        terms = {Meter("link", name): {project.links[name]: 1.0} for name in _metered_links(site)}
        terms |= {Meter("source", name): leaving[name] for name in site.sources}
        terms |= {Meter("plant", n): terms[site.meter(p.at or n)] for n, p in site.plants.items()}
        terms |= {Meter("tank", name): leaving[name] for name in site.tanks}
        self.meters = list(terms)
        self._links = list(dict.fromkeys(link for signs in terms.values() for link in signs))
        signs = [[each.get(link, 0.0) for each in terms.values()] for link in self._links]
        self._signs = np.array(signs).reshape(len(self._links), len(terms))
        self._one_way = np.array([meter.kind != "link" for meter in self.meters])
        self._first_tank = len(terms) - self._tanks

    def read(self) -> Sample:
        """This is the hot path, so it calls the bindings directly. These getters cannot fail."""
        # The bindings' NumPy getters are not used, because they never free their arrays.
        handle, of_link = self.project.handle, epanet.EN_getlinkvalue
        at_nodes = array("d", epanet.EN_getnodevalues(handle, _HEAD)[1])
        for key in self._extra:
            at_nodes.extend(epanet.EN_getnodevalues(handle, key)[1])
        return (
            at_nodes,
            [of_link(handle, link, _FLOW)[1] for link in self._links],
            [of_link(handle, pump, _POWER)[1] for pump in self._pumps],
        )

    def convert(self, samples: list[Sample]) -> Results:
        at_nodes, *others = zip(*samples, strict=True)
        link_flows, kilowatts = map(np.array, others)
        shape = len(samples), 1 + len(self._extra), -1
        heads, *extra = np.frombuffer(b"".join(at_nodes)).reshape(shape).swapaxes(0, 1)
        above_ground = heads[:, self._nodes]
        above_ground -= self._ground
        above_ground *= self.project.metres
        link_flows, power = link_flows * self.project.m3s, 1e3 * kilowatts
        flows = link_flows @ self._signs
        tank_signs = self._signs[:, self._first_tank :]
        inflows = -flows[:, self._first_tank :]
        # What leaves a tank by one main counts, even while another fills it.
        flows[:, self._first_tank :] = (np.abs(link_flows) @ np.abs(tank_signs) - inflows) / 2
        np.maximum(flows, 0.0, out=flows, where=self._one_way)
        pumped, lift = (
            flows[:, : len(self._pumps)],
            heads[:, self._outlet] - heads[:, self._suction],
        )
        no_flow = (power < DEAD_HEAD_W) | (pumped < self._least_flow) | (power > self._most_power)
        no_head = (pumped > 0) & (lift < self._least_head)
        levels, pressures = np.hsplit(above_ground, [self._tanks])
        watched = self._nodes[self._tanks :]
        drawn = [each[:, watched] * self.project.m3s for each in extra]
        pumps = power, no_flow, no_head, lift * self.project.metres
        return Results(levels.copy(), inflows, flows, *pumps, *map(_single, (pressures, *drawn)))

    def _leaving(self, nodes: list[str]) -> dict[str, dict[int, float]]:
        """The links at each node, with the sign of a flow that leaves it."""
        signs: dict[int, dict[int, float]] = {self.project.nodes[name]: {} for name in nodes}
        for link in self.project.links.values():
            ends = epanet.EN_getlinknodes(self.project.handle, link)[1:]
            for node, sign in zip(ends, (1.0, -1.0), strict=True):
                if node in signs:
                    signs[node][link] = sign
        return {name: signs[self.project.nodes[name]] for name in nodes}

    def _design_point(self, pump: int) -> tuple[float, float]:
        """The middle of its curve, in m³/s and in the file's heads. With no curve, zeros."""
        curve = self.project.getlinkvalue(pump, EN.EN_PUMP_HCURVE)
        points = self.project.curve(curve) if curve else [(0.0, 0.0)]
        flow = np.median([flow for flow, _ in points]) * self.project.m3s
        return float(flow), points[len(points) // 2][1]


def _most_power(project: Project, site: Site, pump: str) -> float:
    curves = PumpCurves.of(project, pump)
    if not curves.heads:
        return np.inf
    flows = np.linspace(0, RUN_OUT_FLOW * curves.heads[-1][0], 41)
    lifted = WATER_WEIGHT * project.getoption(EN.EN_SP_GRAVITY) * flows * curves.head(flows)
    best = max(*(share for _, share in curves.efficiencies), 0.01)
    speed = max([1.0, *site.pumps[pump].speeds])
    return float(DEAD_HEAD_POWER_FACTOR * lifted.max() / best * speed**3)


def _single(values: Array) -> Any:
    """Single precision, since a week of a large network's pressures is most of a run's memory."""
    return values.astype(np.float32)


def _metered_links(site: Site) -> list[str]:
    """Pumps come first, so that their columns line up with those of power."""
    named = [name for limit in site.limits.values() for name in limit.flows]
    named += [outage.asset for outage in site.outages]
    named += [plant.at for plant in site.plants.values() if plant.at]
    links = [name for name in named if site.meter(name).kind == "link"]
    return list(dict.fromkeys([*site.switched, *links]))


@dataclass(frozen=True)
class Replay:
    """The results of an extended-period simulation at each of `times`, up to the horizon's end."""

    schedule: Schedule
    times: Array
    results: Results
    unbalanced: Array

    @property
    def unbalanced_s(self) -> float:
        return float(self.unbalanced[:-1] @ np.diff(self.times))

    def levels_at(self, times: Array) -> Array:
        """A row for each time."""
        columns = [np.interp(times, self.times, level) for level in self.results.levels.T]
        return np.array(columns).reshape(-1, len(times)).T


def demand_served(run: Replay) -> tuple[Array, Array]:
    """What each watched node wants and gets in each step, under pressure-driven demand.

    A negative demand is not a customer's, and a step that does not converge delivers nothing.
    """
    demands, deficits = run.results.demands, run.results.deficits
    assert demands is not None and deficits is not None
    wanted = np.maximum(demands[:-1], 0.0)
    return wanted, np.clip(wanted - deficits[:-1], 0.0, wanted) * (run.unbalanced[:-1, None] == 0)


class Replayer:
    """Keeps a file open, to run many schedules for the same links.

    A run raises TimeoutError after the monotonic time `give_up_at`.
    """

    def __init__(
        self, problem: Problem, scheduled: Collection[str], give_up_at: float = np.inf
    ) -> None:
        site, limits, self._give_up_at = problem.site, problem.envelope.pressures, give_up_at
        self.problem, self.project = problem, open_network(problem, scheduled)
        project = self.project
        self.watch(limits.nodes, bool(limits.low_s.any() or required_pressure(project) > -np.inf))
        self.begins = pattern_time(site, problem.state.time)
        self._local = [name for name in site.switched if name not in scheduled]
        self.level_rules = LevelRules(project, problem, site.local_control, scheduled)
        self.level_rules.apply(site.local_control)
        self._closures = Closures(project, problem)
        self._controls = project.getcount(EN.EN_CONTROLCOUNT)
        self._multiplier = project.getoption(EN.EN_DEMANDMULT)
        self._written_damping = project.getoption(EN.EN_DAMPLIMIT)
        self._floors = np.array([tank.min_level + AT_LIMIT_M for tank in site.tanks.values()])
        self._overflows = {
            n for n in site.tanks if project.getnodevalue(project.nodes[n], EN.EN_CANOVERFLOW)
        }
        self._is_open, self._is_unbalanced = False, imbalance_test(project)
        self._damp(True)

    def watch(self, nodes: Iterable[str], demands: bool) -> None:
        """Read the pressure at these nodes, and perhaps their demands."""
        self._watched = list(nodes)
        self.sampler = Sampler(self.project, self.problem.site, self._watched, demands)

    @cached_property
    def zones(self) -> dict[str, list[str]]:
        """The customers of each supply zone."""
        partition = supply_partition(self.project, self.problem.site)
        return {zone: partition.customers(part) for zone, part in partition.zones().items()}

    def columns(self, nodes: list[str]) -> list[int]:
        """Where some of the watched nodes stand in the results."""
        places = {node: k for k, node in reversed(list(enumerate(self._watched)))}
        return [places[node] for node in nodes if node in places]

    def stretch(self, upwards: Collection[str]) -> None:
        stretch(self.project, self.problem.site, upwards)

    def control_by_level(self, name: str, setting: Setting, tank: str, level: float) -> None:
        """From now on, a link starts below a level of a tank, or stops above it."""
        project = self.project
        kind = EN.EN_LOWLEVEL if setting.running else EN.EN_HILEVEL
        link, node = project.links[name], project.nodes[tank]
        value = controls.control_value(setting)
        project.addcontrol(kind, link, value, node, level / project.metres)
        self._local += [name] * (name not in self._local)
        self._controls += 1

    def run(self, schedule: Schedule, damped: bool = True) -> Replay:
        """Raises ToolkitError if EPANET cannot solve the network at some time."""
        self._damp(damped)
        times, samples, unbalanced = [], [], []
        told: dict[str, list[Switch]] = {name: [] for name in self._local}
        read = self.sampler.read
        for time, warning in self.steps(schedule):
            times.append(time)
            samples.append(read())
            unbalanced.append(self._is_unbalanced(warning))
            if time < self.problem.seconds:
                for name, switches in told.items():
                    switches.append(Switch(time, *self._told(self.project.links[name])))
        done = schedule.switches | {name: tidy(switches) for name, switches in told.items()}
        return Replay(
            Schedule({name: done[name] for name in self.problem.site.switched}),
            np.array(times, dtype=float),
            self.sampler.convert(samples),
            np.array(unbalanced, dtype=float),
        )

    def settled(self, schedule: Schedule, damped: Replay | None = None) -> Replay:
        """The run that counts, after which the project keeps the damping of that run.

        Damping helps some networks to converge, and changes others only within their accuracy.
        But it can keep an emptied tank from refilling. Such a run is repeated as the file is
        written, and that one counts unless it converges worse.
        """
        try:
            damped = damped or self.run(schedule)
        except ToolkitError:
            return self.run(schedule, damped=False)
        if not self._written_damping and (damped.results.levels <= self._floors).any():
            with suppress(ToolkitError):
                if (plain := self.run(schedule, damped=False)).unbalanced_s <= damped.unbalanced_s:
                    return plain
        self._damp(True)
        return damped

    def under_more_demand(self, schedule: Schedule, more: float) -> tuple[Array, Array]:
        """The effects of a share more demand, at each whole hour of a run.

        They are the most pressure that each watched node loses in the first day, and each pump's
        lift in each hour, without and with it.
        """
        usual, raised = [], []
        for time, _ in self.steps(schedule):
            if time % HOUR == 0:
                usual.append(self.sampler.read())
                for factor in (1 + more, 1.0):
                    self.project.setoption(EN.EN_DEMANDMULT, factor * self._multiplier)
                    self.project.runH()
                    raised += [self.sampler.read()] if factor > 1 else []
        plain, stressed = map(self.sampler.convert, (usual, raised))
        before, after = (each.pressures[: DAY // HOUR + 1] for each in (plain, stressed))
        drop = np.where(after > VACUUM_M, before - after, 0.0).max(axis=0)
        return np.asarray(drop, dtype=float), np.array([plain.lifts, stressed.lifts])

    def steps(self, schedule: Schedule, quality: bool = False) -> Iterator[tuple[int, int]]:
        """Solve each step in turn, and give its time and warning while its results can be read."""
        self._impose(schedule, quality)
        project, time, seconds = self.project, 0, self.problem.seconds
        handle, factor = project.handle, self.problem.forecast.demand_factor
        start = self.problem.state.time.timestamp()
        while True:
            if time % HOUR == 0:
                check_time(self._give_up_at)
            if factor:
                multiplier = self._multiplier * max(float(factor.at(start + time)), 1e-6)
                project.setoption(EN.EN_DEMANDMULT, multiplier)
            self._closures.apply(time)
            if (code := epanet.EN_runH(handle)[0]) > FIRST_ERROR:
                raise ToolkitError(f"{epanet.EN_geterror(code)[1]}, {time / HOUR:.1f} h in")
            if quality:
                project.runQ()
            yield time, code
            if 0 < seconds - time < self.problem.step_s:  # EPANET would step past the end
                project.settimeparam(EN.EN_HYDSTEP, seconds - time)
            if not (elapsed := epanet.EN_nextH(handle)[1]):
                return
            if quality:
                project.nextQ()
            time += elapsed

    def trace(self, run: Replay) -> Trace:
        site, results, times = self.problem.site, run.results, run.times
        dead_head = {
            name: no_flow * running_at(run.schedule.switches[name], times[:-1])
            for name, no_flow in zip(site.pumps, results.no_flow[:-1].T, strict=True)
        }
        imbalance = {
            name: inflow - np.diff(tank.volume_at(level)) / np.diff(times)
            for (name, tank), inflow, level in zip(
                site.tanks.items(), results.inflows[:-1].T, results.levels.T, strict=True
            )
            if name not in self._overflows
        }
        flows = dict(zip(self.sampler.meters, results.flows[:-1].T, strict=True))
        shortfall = {}
        if site.rota and self._watched and results.demands is not None:
            wanted, served = demand_served(run)
            for zone, nodes in self.zones.items():
                at, meter = self.columns(nodes), Meter("zone", zone)
                flows[meter] = served[:, at].sum(axis=1, dtype=float)
                shortfall[zone] = wanted[:, at].sum(axis=1, dtype=float) - flows[meter]
        return Trace(
            start=self.problem.state.time,
            times=times,
            levels=dict(zip(site.tanks, results.levels.T, strict=True)),
            flows=flows,
            power=dict(zip(site.pumps, results.power[:-1].T, strict=True)),
            schedule=run.schedule,
            shortfall=shortfall,
            dead_head=dead_head,
            no_head=dict(zip(site.pumps, results.no_head[:-1].T.astype(float), strict=True)),
            pressures=results.pressures,
            demands=None if results.demands is None else results.demands[:-1],
            deficits=None if results.deficits is None else results.deficits[:-1],
            unbalanced=run.unbalanced[:-1],
            imbalance=imbalance,
            stalled=[
                name
                for name in compress(site.pumps, self.sampler.has_constant_power)
                if dead_head[name] @ np.diff(times) > 2 * STEP_S
            ],
        )

    def _damp(self, damped: bool) -> None:
        self.project.setoption(EN.EN_DAMPLIMIT, self._written_damping or DAMP_LIMIT * damped)

    def _impose(self, schedule: Schedule, quality: bool) -> None:
        project = self.project
        for control in range(project.getcount(EN.EN_CONTROLCOUNT), self._controls, -1):
            project.deletecontrol(control)
        for name, switches in schedule.switches.items():
            for switch in switches:
                if switch.at_s < self.problem.seconds:
                    time = self.begins + switch.at_s
                    controls.order(project, project.links[name], setting_of(switch), time)
        project.settimeparam(EN.EN_HYDSTEP, self.problem.step_s)  # a run may have shortened it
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
        """What local control tells a link now, whatever the water does."""
        handle = self.project.handle
        kind = epanet.EN_getlinktype(handle, link)[1]
        value = epanet.EN_getlinkvalue(handle, link, EN.EN_SETTING)[1]
        state = epanet.EN_getlinkvalue(handle, link, EN.EN_PUMP_STATE)[1]
        if kind > EN.EN_PUMP and kind != EN.EN_GPV and (value or state > _OPEN):
            return Setting(1, round(value, 6))
        if state == _SHUT:
            return OFF
        return Setting(1, round(value, 6)) if kind == EN.EN_PUMP and value != 1 else ON


def check_time(give_up_at: float) -> None:
    if give_up_at < np.inf and clock.monotonic() > give_up_at:
        raise TimeoutError("the time limit passed during a simulation")


def replay(problem: Problem, schedule: Schedule) -> Trace:
    """One run of a schedule, at a 5-minute step."""
    replayer = Replayer(problem, schedule.switches)
    with replayer.project, as_input_error(problem.site):
        return replayer.trace(replayer.settled(schedule))


@contextmanager
def as_input_error(site: Site) -> Iterator[None]:
    """Report a run that EPANET cannot finish as a fault of the network's file."""
    try:
        yield
    except ToolkitError as error:
        assert site.network
        raise unsolved(site.network, f"EPANET says: {error}") from error

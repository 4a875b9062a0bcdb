"""What the model gives at the moment of each sample, from the measured levels and statuses.

Each moment is solved on its own, as a steady state, so an error in one never reaches the next.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Container
from datetime import UTC, datetime

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.clock import pattern_time
from dispatch.inp import controls
from dispatch.inp.solver_options import DAMP_LIMIT, UNBALANCED, set_solver_options
from dispatch.inp.toolkit import EN, FIRST_ERROR, Project
from dispatch.schedule import OFF, ON, Setting
from dispatch.series import Array
from dispatch.simulation.epanet.corrections import Corrector
from dispatch.simulation.epanet.districts import partition, read_pattern
from dispatch.site.calibrated import zone_pattern
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site
from dispatch.units import HOUR
from telemetry.calibration.samples import Samples
from telemetry.site_model.compartments import BoundaryLink, compartments

Mask = NDArray[np.bool_]

# Nothing is assumed about a longer time between two samples, or between two readings of a level.
LONGEST_GAP_S = 2 * HOUR
# This near to a limit, readings cannot tell whether a tank's valve has shut.
NEAR_LIMIT_M, NEAR_LIMIT_SHARE = 0.08, 0.02
# Derivatives are differences of solves, so these must be more accurate than usual.
ACCURACY = 1e-4


class Hydraulics(ABC):
    """A model at the moments of some samples.

    Results have a row for each sample. Their columns are each tank's net inflow, and then `points`.
    `is_known` says which results the readings determine: the others must not be used.
    """

    points: list[str]  # the metered flows, powers and pressures that the model gives too
    is_known: Mask
    pipe_areas: list[str]
    # For each service area or zone: its patterns, each with the flow that it multiplies.
    demands: dict[str, list[tuple[float, Pattern]]]

    def __init__(self, site: Site, samples: Samples) -> None:
        self.site, self.samples = site, samples
        moments = (datetime.fromtimestamp(time, UTC) for time in samples.times.tolist())
        self._clock = np.array([pattern_time(site, moment) for moment in moments], dtype=int)
        self.levels = {n: samples.interpolated(f"{n}.level", LONGEST_GAP_S) for n in site.tanks}

    @abstractmethod
    def solve(self, calibration: Calibration, rows: Mask | None = None) -> Array:
        """The results in SI, for all samples or only some. NaN where there is no solution."""

    def demand(self, area: str, correction: DemandCorrection) -> tuple[Array, Array]:
        """An area's demand at each sample, and its volume from each sample to the next."""
        flows, volumes = np.zeros(len(self._clock)), np.zeros(len(self._clock) - 1)
        for flow, pattern in self.demands[area]:
            assert pattern.step
            values = correction.corrected(np.array(pattern.values), pattern.step, pattern.shift)
            places = (self._clock + pattern.shift) / pattern.step
            flows += flow * values[places.astype(int) % len(values)]
            spans = [places[:-1], places[:-1] + np.diff(self.samples.times) / pattern.step]
            cycles, rest = np.divmod(spans, len(values))
            sums = np.concatenate([[0.0], np.cumsum(values)])
            before, after = cycles * sums[-1] + np.interp(rest, np.arange(len(sums)), sums)
            volumes += flow * pattern.step * (after - before)
        return flows, volumes

    def _is_free(self, name: str) -> Mask:
        """Whether a tank's level is known, and clear of both limits."""
        tank, level = self.site.tanks[name], self.levels[name]
        near = max(NEAR_LIMIT_M, NEAR_LIMIT_SHARE * (tank.max_level - tank.min_level))
        return (level > tank.min_level + near) & (level < tank.max_level - near)


def hydraulics_of(site: Site, samples: Samples) -> Hydraulics:
    return _Network(site, samples) if site.network else _MassBalance(site, samples)


class _Network(Hydraulics):
    def __init__(self, site: Site, samples: Samples) -> None:
        super().__init__(site, samples)
        assert site.network
        self._project = project = Project(site.network)
        self._corrector = Corrector(project, site)
        self.pipe_areas = list(self._corrector.pipes)
        self.demands = {area: self._demands_in(area) for area in self._corrector.demands}
        assets: dict[str, Container[str]] = {"flow": project.links, "power": site.pumps}
        assets["pressure"] = project.nodes_of(EN.EN_JUNCTION)
        named = (point.rpartition(".") for point in samples.columns)
        meters = [(name, kind) for name, _, kind in named if name in assets.get(kind, ())]
        self.points = [f"{name}.{kind}" for name, kind in meters]
        self._readers = [
            (epanet.EN_getnodevalue, project.nodes[n], EN.EN_DEMAND) for n in site.tanks
        ]
        self._scales, self._zeros = [project.m3s] * len(site.tanks), [0.0] * len(site.tanks)
        for name, kind in meters:
            self._add_reader(name, kind)
        doubtful = self._take_over_links()
        self.is_known = self._known(meters, doubtful)
        set_solver_options(project)
        project.setoption(EN.EN_ACCURACY, min(project.getoption(EN.EN_ACCURACY), ACCURACY))
        project.setoption(EN.EN_DAMPLIMIT, 0.0)

    def solve(self, calibration: Calibration, rows: Mask | None = None) -> Array:
        project, handle = self._project, self._project.handle
        self._corrector.apply(calibration)
        levels, tanks = self._true_levels(calibration), [project.nodes[n] for n in self.site.tanks]
        results = np.full((len(self._clock), len(self._readers)), np.nan)
        project.openH()
        project.initH(EN.EN_INITFLOW)
        told: dict[int, Setting] = {}
        for row in range(len(results)) if rows is None else np.flatnonzero(rows).tolist():
            for is_damped in (False, True):  # damping is slow, so it is only the second try
                epanet.EN_settimeparam(handle, EN.EN_HTIME, int(self._clock[row]))
                for node, level in zip(tanks, levels[row], strict=True):
                    epanet.EN_setnodevalue(handle, node, EN.EN_TANKLEVEL, level)
                told = self._tell(self._settings[row], told)
                code = epanet.EN_runH(handle)[0]
                is_solved = code != UNBALANCED and code <= FIRST_ERROR
                if is_damped or not is_solved:
                    project.setoption(EN.EN_DAMPLIMIT, 0.0 if is_damped else DAMP_LIMIT)
                if is_solved:
                    results[row] = [read(handle, at, key)[1] for read, at, key in self._readers]
                    break
                project.initH(EN.EN_INITFLOW)
                told = {}
        project.closeH()
        return np.asarray((results - self._zeros) * self._scales)

    def _true_levels(self, calibration: Calibration) -> list[list[float]]:
        """For each sample, in the file's unit. Every tank is kept open."""
        levels = np.empty((len(self._clock), len(self.site.tanks)))
        for column, (name, tank) in zip(levels.T, self.site.tanks.items(), strict=True):
            level = self.levels[name] - calibration.offsets.get(name, 0.0)
            room = (tank.max_level - tank.min_level) / 1000
            low, high = tank.min_level + room, tank.max_level - room
            column[:] = np.nan_to_num(level, nan=tank.level).clip(low, high)
        return list((levels / self._project.metres).tolist())

    def _tell(self, settings: dict[int, Setting], told: dict[int, Setting]) -> dict[int, Setting]:
        for link, setting in settings.items() - told.items():
            self._project.setlinkvalue(link, EN.EN_STATUS, float(setting.running))
            if setting.running and setting.speed is not None:
                self._project.setlinkvalue(link, EN.EN_SETTING, setting.speed)
        return settings

    def _demands_in(self, area: str) -> list[tuple[float, Pattern]]:
        project = self._project
        scale = project.m3s * project.getoption(EN.EN_DEMANDMULT)
        return [
            (scale * sum(project.getbasedemand(*u) for u in users), read_pattern(project, pattern))
            for pattern, users in self._corrector.demands[area].items()
        ]

    def _add_reader(self, name: str, kind: str) -> None:
        project = self._project
        if kind == "pressure":
            self._readers.append((epanet.EN_getnodevalue, project.nodes[name], EN.EN_HEAD))
            self._zeros.append(project.getnodevalue(project.nodes[name], EN.EN_ELEVATION))
        else:
            key = EN.EN_FLOW if kind == "flow" else EN.EN_ENERGY
            self._readers.append((epanet.EN_getlinkvalue, project.links[name], key))
            self._zeros.append(0.0)
        self._scales.append({"pressure": project.metres, "flow": project.m3s, "power": 1e3}[kind])

    def _take_over_links(self) -> dict[str, Mask]:
        """Note each sample's settings. Returns, for each link, when the readings leave it in doubt.

        A link that is never reported and that no control acts on stays as the file has it.
        """
        project, given, doubtful = self._project, controls.settings_given(self._project), {}
        self._settings: list[dict[int, Setting]] = [{} for _ in self._clock]
        for name in self.site.switched:
            link, running = project.links[name], self.samples.running(name)
            if link in given or not np.isnan(running).all():
                ways = ways_to_run(self.site, project, name)
                doubtful[name] = np.isnan(running) | ((running > 0) & (len(ways) > 1))
                for settings, is_on in zip(self._settings, (running > 0).tolist(), strict=True):
                    settings[link] = ways[-1] if is_on else OFF
        controls.release(project, {project.links[name] for name in doubtful})
        return doubtful

    def _known(self, meters: list[tuple[str, str]], doubtful: dict[str, Mask]) -> Mask:
        """A doubt spoils the results in its district, and across each open link from there."""
        project, site, count = self._project, self.site, len(self._clock)
        part_of = {node: n for n, part in enumerate(partition(project, site)) for node in part}
        sound = defaultdict[int, Mask](lambda: np.ones(count, bool))

        def sides(link: str) -> list[int]:
            return [part_of[node] for node in project.ends[link] if node in part_of]

        for name in site.tanks:
            sound[part_of[name]] &= self._is_free(name)
        for name, is_doubtful in doubtful.items():
            for part in sides(name):
                sound[part] &= ~is_doubtful
        known = defaultdict[int, Mask](sound.default_factory, sound)
        for name in site.switched:
            is_shut = ~(self.samples.running(name) > 0)
            for part in sides(name):
                known[part] = known[part] & (is_shut | np.all([sound[n] for n in sides(name)], 0))
        columns = [known[part_of[name]] for name in site.tanks]
        for name, kind in meters:
            parts = [part_of[name]] if kind == "pressure" else sides(name)
            columns.append(np.all([np.ones(count, bool), *(known[part] for part in parts)], 0))
        return np.array(columns, bool).reshape(-1, count).T


def ways_to_run(site: Site, project: Project, name: str) -> list[Setting]:
    """The settings that a switched link may have while its status is 1, from the lowest."""
    if name in site.pumps:
        return [Setting(1, speed) for speed in sorted(site.pumps[name].speeds)] or [ON]
    link = project.links[name]
    ways = controls.settings_given(project).get(link, set()) - {OFF}
    return sorted(ways, key=lambda way: way.speed or np.inf) or [
        controls.open_setting(project, link)
    ]


class _MassBalance(Hydraulics):
    """A pump gives its stated flow. What passes any other link is known only from a meter."""

    def __init__(self, site: Site, samples: Samples) -> None:
        super().__init__(site, samples)
        self.pipe_areas = []
        # Under rationing, what customers draw is not their demand.
        zones = {} if site.rations else site.zones
        self.demands = {n: [(zone.demand, zone_pattern(site, n))] for n, zone in zones.items()}
        self._duties = {name: self._stated_duty(name) for name in site.pumps}
        wanted = [f"{name}.{kind}" for name in site.pumps for kind in ("flow", "power")]
        self.points = [p for p in (*wanted, *(f"{z}.flow" for z in zones)) if p in samples.columns]
        self.is_known = ~np.isnan(self.solve(Calibration()))

    def solve(self, calibration: Calibration, rows: Mask | None = None) -> Array:
        values: dict[str, Array] = {}
        for name, (flow, power) in self._duties.items():
            by = calibration.pump(name)
            values |= {
                f"{name}.flow": by.flow * flow,
                f"{name}.power": by.flow / by.efficiency * power,
            }
        for zone in self.demands:
            correction = calibration.demands.get(zone) or DemandCorrection()
            values[f"{zone}.flow"] = self.demand(zone, correction)[0]
        inflows = []
        for name in self.site.tanks:
            tank = compartments(self.site)[name]
            inflow = np.where(self._is_free(name) & (not self.site.rations), 0.0, np.nan)
            inflow += sum(sense * self._flow(link, values) for link, sense in tank.links)
            inflows.append(inflow - sum(values.get(f"{zone}.flow", 0.0) for zone in tank.zones))
        columns = [*inflows, *(values[point] for point in self.points)]
        return np.array(columns).reshape(-1, len(self._clock)).T

    def _stated_duty(self, name: str) -> tuple[Array, Array]:
        """NaN where the status does not tell the speed, or where a tank may hold the pump back."""
        running, duties = self.samples.running(name), self.site.pumps[name].duties()
        found = np.where(running[:, None] == 0, [0.0, 0.0], np.nan)
        is_free = np.ones(len(running), bool)
        for tank in self.site.tanks:
            if any(link.name == name for link, _ in compartments(self.site)[tank].links):
                is_free &= self._is_free(tank)
        for (count, _), duty in duties.items():
            if sum(other == count for other, _ in duties) == 1:
                found[(running == count) & is_free] = duty
        return found[:, 0], found[:, 1]

    def _flow(self, link: BoundaryLink, values: dict[str, Array]) -> Array:
        flow = values[f"{link.name}.flow"] if link.is_pump else np.full(len(self._clock), np.nan)
        for meter in link.meters:
            flow = np.where(np.isnan(flow), self.samples.column(meter), flow)
        return np.where(np.isnan(flow) & (self.samples.running(link.name) == 0), 0.0, flow)

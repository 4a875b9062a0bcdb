"""Single steady-state solves: what would flow at some time, levels and settings."""

from typing import NamedTuple

import epanet
import numpy as np

from dispatch.clock import pattern_time
from dispatch.hydraulics.convergence import DAMP_LIMIT, UNBALANCED
from dispatch.hydraulics.gauges import Gauges, Raw
from dispatch.hydraulics.replay import open_network
from dispatch.hydraulics.tanks import spilling, stretch, stretch_depth
from dispatch.hydraulics.toolkit import EN, FIRST_ERROR
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array

# A tank is solved this far below its brim, so that its inlet is open.
BELOW_BRIM_M = 0.01
# Pressure is lost altogether long before EPANET's −10⁸ m.
WORST_MARGIN_M = -5.0
ACCURACY = 3e-4
BATCH = 256  # of solves whose heads at every node are held at once

Settings = tuple[Setting, ...]  # one for each of `site.switched`


class LoadCase(NamedTuple):
    """All that one steady solve depends on. The time sets the demands."""

    at_s: float
    levels: Array
    settings: Settings
    shut: frozenset[int] = frozenset()  # tanks that are full and take no more


class Columns(NamedTuple):
    """Where each quantity stands in a result."""

    inflows: slice
    flows: slice
    power: slice
    dead_head: slice  # 1 for each pump that is on and moves no water
    margin: int  # the least pressure above its floor


class Steady:
    """Keeps a file open with stretched tanks, to solve one load case after another."""

    def __init__(self, problem: Problem) -> None:
        site = problem.site
        self.problem, self.project = problem, open_network(problem, site.switched)
        project = self.project
        self.spilling = spilling(site)
        stretch(project, site)
        for name in self.spilling:
            project.setnodevalue(project.nodes[name], EN.EN_CANOVERFLOW, 1)
        self.gauges = Gauges(project, site, problem.min_pressure)
        sizes = np.cumsum([0, len(site.tanks), len(self.gauges.meters), *[len(site.pumps)] * 2])
        a, b, c, d, e = map(int, sizes)
        self.columns = Columns(slice(a, b), slice(b, c), slice(c, d), slice(d, e), e)

        self._links = [project.links[name] for name in site.switched]
        self._tanks = [project.nodes[name] for name in site.tanks]
        self._depths = np.array([stretch_depth(tank) for tank in site.tanks.values()])
        self._brims = [project.getnodevalue(node, EN.EN_MAXLEVEL) for node in self._tanks]
        for node, brim in zip(self._tanks, self._brims, strict=True):
            # Set by the same arithmetic as a level, so that a level can equal it exactly.
            project.setnodevalue(node, EN.EN_TANKLEVEL, brim / 2)
            project.setnodevalue(node, EN.EN_MAXLEVEL, brim)
        self._highest = np.array(self._brims) - BELOW_BRIM_M / project.metres
        self._floors = np.array(list(problem.min_pressure.values()))
        self._begins = pattern_time(site, problem.state.time)
        self._multiplier = project.getoption(EN.EN_DEMANDMULT)
        # Differences of solves need more accuracy than a run does, which damping makes slow.
        project.setoption(EN.EN_ACCURACY, min(project.getoption(EN.EN_ACCURACY), ACCURACY))
        project.setoption(EN.EN_DAMPLIMIT, 0.0)
        # What the project was last told, so that only changes are passed on.
        self._settings: Settings = ()
        self._levels: Array | None = None
        project.openH()
        self._reset()

    def solve(self, cases: list[LoadCase]) -> Array:
        """A row for each case. One that EPANET cannot solve loses all flow and pressure."""
        batches = range(0, len(cases), BATCH)
        return np.vstack([self._solve_batch(cases[first : first + BATCH]) for first in batches])

    def _solve_batch(self, cases: list[LoadCase]) -> Array:
        solved = [self._solve_case(case) for case in cases]
        readings = self.gauges.convert([raw for raw, _ in solved])
        pumps = len(self.problem.site.pumps)
        on = np.array([[s.running for s in q.settings[:pumps]] for q in cases], dtype=bool)
        margin = (readings.pressures - self._floors).min(axis=1, initial=1e3, keepdims=True)
        margin = np.maximum(margin, WORST_MARGIN_M)
        rows = np.hstack([*readings[1:4], readings.dry & on, margin])
        failed = np.array([not ok for _, ok in solved]) | ~np.isfinite(rows).all(axis=1)
        rows[failed] = 0.0
        rows[failed, self.columns.margin] = WORST_MARGIN_M
        return rows

    def _solve_case(self, case: LoadCase) -> tuple[Raw, bool]:
        self._set(case)
        code = epanet.EN_runH(self.project.handle)[0]
        if code == UNBALANCED or code > FIRST_ERROR:
            self.project.setoption(EN.EN_DAMPLIMIT, DAMP_LIMIT)
            self._reset()
            self._set(case)
            code = epanet.EN_runH(self.project.handle)[0]
            self.project.setoption(EN.EN_DAMPLIMIT, 0.0)
        raw, solved = self.gauges.read(), code != UNBALANCED and code <= FIRST_ERROR
        if not solved:
            self._reset()
        return raw, solved

    def _set(self, case: LoadCase) -> None:
        project, handle = self.project, self.project.handle
        epanet.EN_settimeparam(handle, EN.EN_HTIME, self._begins + int(case.at_s))
        if factor := self.problem.forecast.demand_factor:
            now = float(factor.at(self.problem.state.time.timestamp() + case.at_s))
            project.setoption(EN.EN_DEMANDMULT, self._multiplier * max(now, 1e-6))
        if case.levels is not self._levels or case.shut:
            stretched = (case.levels + self._depths) / project.metres
            levels = np.minimum(np.maximum(stretched, 0.1), self._highest).tolist()
            for tank in case.shut:
                levels[tank] = self._brims[tank]
            for node, level in zip(self._tanks, levels, strict=True):
                epanet.EN_setnodevalue(handle, node, EN.EN_TANKLEVEL, level)
            self._levels = None if case.shut else case.levels
        if case.settings != self._settings:
            for i, setting in enumerate(case.settings):
                if not self._settings or setting != self._settings[i]:
                    self._tell(self._links[i], setting)
            self._settings = case.settings

    def _tell(self, link: int, setting: Setting) -> None:
        self.project.setlinkvalue(link, EN.EN_STATUS, float(setting.running))
        if setting.running and setting.speed is not None:
            self.project.setlinkvalue(link, EN.EN_SETTING, setting.speed)

    def _reset(self) -> None:
        self.project.initH(EN.EN_INITFLOW)
        self._settings, self._levels = (), None

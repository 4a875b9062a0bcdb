"""Single steady-state solves: what would flow at some time, levels and settings."""

from itertools import compress
from typing import NamedTuple

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.clock import pattern_time
from dispatch.inp.solver_options import DAMP_LIMIT, UNBALANCED
from dispatch.inp.toolkit import EN, FIRST_ERROR
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array
from dispatch.simulation.epanet.network import spilling, stretch, stretch_depth
from dispatch.simulation.epanet.replay import Gauges, Raw, open_network
from dispatch.units import HOUR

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


# Large enough to smooth the steep response of two tanks that stand almost level.
NUDGE_M = 0.15
BLOCK_S = 2 * HOUR
STALE_M = 0.4
SOLVES_A_TIME = 100
MOST_KEPT = 500


def level_slopes(steady: Steady, case: LoadCase) -> Array:
    """The change of each result for one m³ more in each tank: a column a tank."""
    tanks = list(steady.problem.site.tanks.values())
    brims = np.array([tank.max_level - BELOW_BRIM_M for tank in tanks])
    levels = np.minimum(case.levels, brims)
    nudges = np.where(levels + NUDGE_M < brims, NUDGE_M, -NUDGE_M)
    volumes = [
        np.diff(t.volume_at([h, h + d]))[0] for t, h, d in zip(tanks, levels, nudges, strict=True)
    ]
    # A shut tank is nudged open, so its slope is that of filling up again.
    nudged = [
        case._replace(levels=row, shut=case.shut - {tank})
        for tank, row in enumerate(levels + np.diag(nudges))
    ]
    # The case is solved twice, or the first nudge would be credited with finishing its solve.
    results = steady.solve([case, case, *nudged])[1:]
    # Where a volume curve is flat there is no water to have a slope against.
    slopes = (results[1:] - results[0]).T / np.where(volumes, volumes, np.inf)
    slopes[steady.columns.dead_head] = 0.0
    for tank, column in enumerate(slopes.T):
        _conserve(column[: len(tanks)], tank)
    return np.asarray(slopes)


def _conserve(inflows: Array, tank: int) -> None:
    """A fuller tank takes less water, and the others gain no more than that.

    Anything else is the solver's noise, which would grow without bound when carried through a day.
    """
    lost, inflows[tank] = max(-inflows[tank], 0.0), 0.0
    np.maximum(inflows, 0.0, out=inflows)
    inflows *= min(lost / max(inflows.sum(), 1e-30), 1.0)
    inflows[tank] = -lost


def refusal_effect(steady: Steady, cases: list[LoadCase], tank: int) -> Array:
    """The change of each result for each m³/s that a full tank refuses: a row a case."""
    both = [
        case._replace(shut=shut)
        for case in cases
        for shut in (case.shut - {tank}, case.shut | {tank})
    ]
    results = steady.solve(both)
    change = results[1::2] - results[::2]
    refused = -change[:, tank, None]
    per_flow = np.where(refused > 1e-4, change / np.maximum(refused, 1e-4), 0.0)
    per_flow[:, tank] = -1.0
    per_flow[:, steady.columns.dead_head] = np.maximum(per_flow[:, steady.columns.dead_head], 0.0)
    for row in per_flow:
        _conserve(row[steady.columns.inflows], tank)
    return per_flow


class SlopeCache:
    """Slopes cost a solve a tank and change slowly, so like moments share them."""

    def __init__(self, steady: Steady, reaches: NDArray[np.bool_]) -> None:
        self.steady, self._reaches = steady, reaches
        self._blocks: dict[tuple[int, frozenset[int]], dict[Settings, tuple[Array, Array]]] = {}
        self._refusals: dict[tuple[int, int, Settings], Array] = {}

    def refusal_effect(self, case: LoadCase, tank: int) -> Array:
        """Where refused water goes depends on what is running nearby, and little on the hour."""
        nearby = tuple(compress(case.settings, self._reaches[:, tank]))
        key = tank, int(case.at_s // (3 * BLOCK_S)), nearby
        if key not in self._refusals:
            if len(self._refusals) > MOST_KEPT:
                self._refusals.clear()
            self._refusals[key] = refusal_effect(self.steady, [case], tank)[0]
        return self._refusals[key]

    def slopes(self, cases: list[LoadCase], weights: Array) -> list[Array]:
        """Solves the weightiest that are missing or stale. The rest borrow from the most alike."""
        budget = SOLVES_A_TIME / (1 + len(self.steady.problem.site.tanks))
        found: dict[int, Array] = {}
        for index in np.argsort(-weights).tolist():
            case = cases[index]
            known = self._blocks.setdefault((int(case.at_s // BLOCK_S), case.shut), {})
            entry = known.get(case.settings)
            fresh = entry and np.abs(entry[0] - case.levels).max(initial=0) < STALE_M
            if not known or (not fresh and budget > 0 and weights[index] > 0):
                if len(known) > MOST_KEPT:
                    known.clear()
                entry = known[case.settings] = (
                    case.levels,
                    level_slopes(self.steady, case),
                )
                budget -= 1
            if entry is None:
                recent = list(known)[-8:]
                entry = known[min(recent, key=lambda other: _apart(other, case.settings))]
            found[index] = entry[1]
        return [found[index] for index in range(len(cases))]


def _apart(one: Settings, other: Settings) -> int:
    return sum(map(tuple.__ne__, one, other))

"""Steady-state solves in EPANET, and their derivatives by the volumes in the tanks."""

from itertools import accumulate, compress, pairwise, starmap
from typing import NamedTuple

import epanet
import numpy as np
from numpy.typing import NDArray

from dispatch.clock import pattern_time
from dispatch.envelope import WORST_MARGIN_M
from dispatch.inp.solver_options import DAMP_LIMIT, UNBALANCED
from dispatch.inp.toolkit import EN, FIRST_ERROR
from dispatch.interlocks import Interlocks
from dispatch.problem import Problem
from dispatch.schedule import Setting
from dispatch.series import Array
from dispatch.simulation.epanet.closures import Closures
from dispatch.simulation.epanet.network import open_network, spilling, stretch, stretch_depth
from dispatch.simulation.epanet.replay import Sample, Sampler, check_time
from dispatch.trace import STEP_S
from dispatch.units import HOUR

# A tank is solved this far below its top, so that its inlet is open.
BELOW_FULL_M = 0.01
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
    off_curve: slice  # 1 for each pump that runs with no flow, no head, or outside its range
    deficits: slice  # of each district, if local control does not meet every demand in full
    margins: slice  # of the pressures; see `PressureLimits.margins`


class Steady:
    """Keeps a file open with stretched tanks, to solve one load case after another.

    A solve raises TimeoutError after the monotonic time `give_up_at`.
    """

    def __init__(self, problem: Problem, give_up_at: float = np.inf) -> None:
        site, self.give_up_at = problem.site, give_up_at
        self.problem, self.project = problem, open_network(problem, site.switched)
        project = self.project
        self.spilling = spilling(site)
        stretch(project, site)
        for name in self.spilling:
            project.setnodevalue(project.nodes[name], EN.EN_CANOVERFLOW, 1)
        limits, pumps = problem.envelope.pressures, len(site.pumps)
        is_short, districts = bool(limits.undelivered.any()), len(limits.district_starts)
        self.sampler = Sampler(project, site, limits.nodes, demands=is_short)
        sizes = [len(site.tanks), len(self.sampler.meters), pumps, pumps]
        sizes += [districts * is_short, 2 * districts]
        self.columns = Columns(*starmap(slice, pairwise(accumulate(sizes, initial=0))))
        self.interlocks, self._closures = Interlocks(problem), Closures(project, problem)
        usual_s = problem.envelope.no_head_s
        self._may_race = np.array([usual_s.get(name, 0.0) > STEP_S for name in site.pumps], bool)

        self._links = [project.links[name] for name in site.switched]
        self._tanks = [project.nodes[name] for name in site.tanks]
        self._depths = np.array([stretch_depth(tank) for tank in site.tanks.values()])
        self._tops = [project.getnodevalue(node, EN.EN_MAXLEVEL) for node in self._tanks]
        for node, full_rows in zip(self._tanks, self._tops, strict=True):
            # Set by the same arithmetic as a level, so that a level can equal it exactly.
            project.setnodevalue(node, EN.EN_TANKLEVEL, full_rows / 2)
            project.setnodevalue(node, EN.EN_MAXLEVEL, full_rows)
        self._highest = np.array(self._tops) - BELOW_FULL_M / project.metres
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
        site, apply = self.problem.site, self.interlocks.apply
        cases = [case._replace(settings=apply(case.settings, case.at_s)) for case in cases]
        solved = [self._solve_case(case) for case in cases]
        results = self.sampler.convert([sample for sample, _ in solved])
        on = np.array([[s.running for s in q.settings[: len(site.pumps)]] for q in cases], bool)
        times = np.array([case.at_s for case in cases])
        off_curve = results.no_flow | (results.no_head & ~self._may_race)
        for i, (name, pump) in enumerate(site.pumps.items()):
            if hours := self.problem.envelope.stall_hours.get(name):
                off_curve[:, i] |= hours.at(times) > 0
            if pump.min_flow is not None or pump.max_flow is not None:
                off_curve[:, i] |= pump.is_out_of_range(results.flows[:, i]) > 0
        limits = self.problem.envelope.pressures
        margins = limits.margins(times, results.pressures)
        parts = [results.inflows, results.flows, results.power, off_curve & on]
        if results.deficits is not None:
            parts.append(np.add.reduceat(results.deficits, limits.district_starts, axis=1))
        rows = np.hstack([*parts, margins])
        failed = np.array([not ok for _, ok in solved]) | ~np.isfinite(rows).all(axis=1)
        rows[failed] = 0.0
        rows[failed, self.columns.margins] = WORST_MARGIN_M
        return rows

    def _solve_case(self, case: LoadCase) -> tuple[Sample, bool]:
        check_time(self.give_up_at)
        self._set(case)
        code = epanet.EN_runH(self.project.handle)[0]
        if code == UNBALANCED or code > FIRST_ERROR:
            self.project.setoption(EN.EN_DAMPLIMIT, DAMP_LIMIT)
            self._reset()
            self._set(case)
            code = epanet.EN_runH(self.project.handle)[0]
            self.project.setoption(EN.EN_DAMPLIMIT, 0.0)
        raw, solved = self.sampler.read(), code != UNBALANCED and code <= FIRST_ERROR
        if not solved:
            self._reset()
        return raw, solved

    def _set(self, case: LoadCase) -> None:
        project, handle = self.project, self.project.handle
        epanet.EN_settimeparam(handle, EN.EN_HTIME, self._begins + int(case.at_s))
        self._closures.apply(case.at_s)
        if factor := self.problem.forecast.demand_factor:
            now = float(factor.at(self.problem.state.time.timestamp() + case.at_s))
            project.setoption(EN.EN_DEMANDMULT, self._multiplier * max(now, 1e-6))
        if case.levels is not self._levels or case.shut:
            stretched = (case.levels + self._depths) / project.metres
            levels = np.minimum(np.maximum(stretched, 0.1), self._highest).tolist()
            for tank in case.shut:
                levels[tank] = self._tops[tank]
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
    tops = np.array([tank.max_level - BELOW_FULL_M for tank in tanks])
    levels = np.minimum(case.levels, tops)
    nudges = np.where(levels + NUDGE_M < tops, NUDGE_M, -NUDGE_M)
    volumes = [
        np.diff(t.volume_at([h, h + d]))[0] for t, h, d in zip(tanks, levels, nudges, strict=True)
    ]
    # A shut tank is nudged open, so its slope is that of filling up again.
    nudged = [
        case._replace(levels=row, shut=case.shut - {tank})
        for tank, row in enumerate(levels + np.diag(nudges))
    ]
    # The case is solved twice, or its last iterations would count as a slope.
    results = steady.solve([case, case, *nudged])[1:]
    # Where a volume curve is flat, the volume does not change, so there is no slope.
    slopes = (results[1:] - results[0]).T / np.where(volumes, volumes, np.inf)
    slopes[steady.columns.off_curve] = 0.0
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


def rejection_effect(steady: Steady, cases: list[LoadCase], tank: int) -> Array:
    """The change of each result for each m³/s that a full tank rejects: a row for each case."""
    both = [
        case._replace(shut=shut)
        for case in cases
        for shut in (case.shut - {tank}, case.shut | {tank})
    ]
    results = steady.solve(both)
    change = results[1::2] - results[::2]
    rejected_flow = -change[:, tank, None]
    per_flow = np.where(rejected_flow > 1e-4, change / np.maximum(rejected_flow, 1e-4), 0.0)
    per_flow[:, tank] = -1.0
    per_flow[:, steady.columns.off_curve] = np.maximum(per_flow[:, steady.columns.off_curve], 0.0)
    for row in per_flow:
        _conserve(row[steady.columns.inflows], tank)
    return per_flow


class SlopeCache:
    """Slopes take one solve for each tank and change slowly, so similar moments share them."""

    def __init__(self, steady: Steady, reaches: NDArray[np.bool_]) -> None:
        self.steady, self._reaches = steady, reaches
        self._blocks: dict[tuple[int, frozenset[int]], dict[Settings, tuple[Array, Array]]] = {}
        self._rejections: dict[tuple[int, int, Settings], Array] = {}

    def rejection_effect(self, case: LoadCase, tank: int) -> Array:
        """Where rejected water goes depends on what runs nearby, and little on the hour."""
        nearby = tuple(compress(case.settings, self._reaches[:, tank]))
        key = tank, int(case.at_s // (3 * BLOCK_S)), nearby
        if key not in self._rejections:
            if len(self._rejections) > MOST_KEPT:
                self._rejections.clear()
            self._rejections[key] = rejection_effect(self.steady, [case], tank)[0]
        return self._rejections[key]

    def slopes(self, cases: list[LoadCase], weights: Array) -> list[Array]:
        """Solve the longest cases that are missing or stale. Others use the most similar one."""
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

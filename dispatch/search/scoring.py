"""Scoring."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.bill import bill, peak_so_far, purchases, water_prices
from dispatch.evaluation.wear import wear_faults
from dispatch.inp.toolkit import ToolkitError
from dispatch.limits import AT_LIMIT_M, LEVEL_M, PRESSURE_M, Bound, bound_tolerance, flow_bounds
from dispatch.problem import CLEARANCE_M, Problem
from dispatch.schedule import Schedule
from dispatch.search.survey import Survey
from dispatch.series import Array
from dispatch.simulation.epanet.replay import Replayer, Run
from dispatch.simulation.epanet.steady import WORST_MARGIN_M
from dispatch.site.nodes import Tank
from dispatch.trace import STEP_S, Trace
from dispatch.units import HOUR, KWH

AT_BRIM_M = 2e-4


def _mean_area(tank: Tank) -> float:
    """EPANET allows a tank whose lowest level is its highest, and that too has an area."""
    height = max(tank.max_level - tank.min_level, AT_LIMIT_M)
    return float(tank.volume_at(tank.max_level) - tank.volume_at(tank.max_level - height)) / height


class Bands:
    def __init__(self, problem: Problem, must_not_fill: NDArray[np.bool_]) -> None:
        site, tanks = problem.site, problem.site.tanks
        self.must_not_fill = must_not_fill
        self.checkpoints = problem.checkpoints
        self.floors = np.array([tank.min_level for tank in tanks.values()])
        self.tops = np.array([tank.max_level for tank in tanks.values()])
        self.reserves = np.array([site.reserve_level(name) for name in tanks])
        self.targets = np.array([problem.targets.get(name, -np.inf) for name in tanks])
        self.areas = np.array([_mean_area(tank) for tank in tanks.values()])
        lows, highs = np.array([problem.working_levels(name) for name in tanks]).reshape(-1, 2).T
        self.lows = np.maximum(lows, self.floors + CLEARANCE_M)
        highs = np.maximum(np.minimum(highs, self.tops - CLEARANCE_M), self.targets)
        self.highs = np.where(
            must_not_fill, np.minimum(highs, self.tops - 3 * AT_LIMIT_M), self.tops
        )
        # A tank that is shut off gets limits that its level cannot meet.
        off = np.isin(list(tanks), problem.shut_off)
        self.floors[off] = self.reserves[off] = self.lows[off] = -1.0
        self.tops[off] = self.highs[off] = self.tops[off] + 1.0
        self.targets[off] = -np.inf

    def outside(self, times: Array, levels: Array, leeway: float = 0.0) -> Array:
        """How far and how long each tank is outside its aims, in metres."""
        beyond = np.maximum(self.lows - levels[1:], levels[1:] - self.highs)
        beyond = np.maximum(beyond - leeway, 0.0)
        return np.asarray(beyond.max(axis=0) + np.diff(times) @ beyond / (6 * HOUR))

    def short(self, times: Array, levels: Array, leeway: float = 0.0) -> Array:
        """How far each tank is below its target: a row for each checkpoint, the end last."""
        steps = np.searchsorted(times, self.checkpoints).clip(max=len(times) - 1)
        return np.asarray(np.maximum(self.targets - levels[steps] - leeway, 0.0))

    def meets_a_wall(self, levels: Array) -> bool:
        """Whether a tank comes to its floor, or to a brim that it must not."""
        empty = levels[1:].min(axis=0) <= self.floors + AT_BRIM_M
        full = levels[1:].max(axis=0) >= self.tops - AT_BRIM_M
        return bool((empty | (self.must_not_fill & full)).any())

    def faults(self, levels: Array) -> int:
        lowest, highest = levels[1:].min(axis=0), levels[1:].max(axis=0)
        broken = (lowest <= self.floors + 2 * AT_LIMIT_M) | (lowest < self.reserves - LEVEL_M)
        broken |= self.must_not_fill & (highest >= self.tops - 2 * AT_LIMIT_M)
        return int(broken.sum() + (self.targets - levels[-1] > LEVEL_M).sum())


MARGIN_LEEWAY_M = 0.02
# Leaving a tank's band weighs more than ending low: safety ranks above storage.
SAFETY_WEIGHT = 3.0
# A start is worth this many seconds of a pump's running: enough to settle ties, and in live
# service enough that the pumps do not chase every small gain.
START_S, LIVE_START_S = 8.0, 120.0


# Whether it breaks a limit, and what it costs.
# Lower is better, so whatever holds beats whatever does not.
Score = tuple[bool, float]


@dataclass(frozen=True)
class Trial:
    run: Run
    trace: Trace
    margins: Array  # the least pressure above its floor, at each step
    cost: float
    penalty: float  # for how far it misses its limits
    faults: int  # the limits that it breaks
    stretched: bool  # it ran on tanks that go on beyond their walls

    @property
    def schedule(self) -> Schedule:
        return self.run.schedule

    @property
    def merit(self) -> float:
        return self.cost + self.penalty

    @property
    def score(self) -> Score:
        if self.faults:
            return True, self.merit + 0.01 * self.faults * abs(self.cost)
        return False, self.cost


class Scorer:
    """Its prices on limits are several times what the dearest hour's pumping could save."""

    def __init__(self, problem: Problem, survey: Survey) -> None:
        site, tanks = problem.site, problem.site.tanks
        self.problem, self.bands = problem, Bands(problem, survey.must_not_fill)
        self._replayer = Replayer(problem, site.switched)
        self._stretched = Replayer(problem, site.switched)
        self._stretched.stretch(list(compress(tanks, survey.must_not_fill)))
        self._met_wall = False
        tariffs = [site.tariff_of(pump) for pump in site.pumps]
        self.on_tariff = {
            name: np.array([each == name for each in tariffs], dtype=float)
            for name in (*site.tariffs, *problem.prices)
        }
        # The power to stay under on each tariff, while the search tries to lower a charged peak.
        self.caps: dict[str, float] = {}

        energy = max(
            (np.abs(problem.means(p, problem.edges)).max() for p in problem.prices.values()),
            default=0.0,
        )
        tiers = [tier.price for purchase in purchases(problem) for tier in purchase.tiers]
        water = sum(water_prices(problem).values()) + max(tiers, default=0.0)
        power, supply = max(survey.power, 1e3), max(survey.supply, 1e-3)
        # What a second of running everything costs, at the worst.
        self.cost_per_s = float((energy or 1 / KWH) * power + water * supply)
        self.per_m3 = 5 * self.cost_per_s / supply
        areas = self.bands.areas
        self.per_m = self.per_m3 * np.maximum(areas, 0.3 * areas.sum() / max(len(areas), 1))
        self.per_bad_s = 5 * self.cost_per_s
        start_s = LIVE_START_S if problem.keeps_margin else START_S
        self.per_start = start_s * self.cost_per_s / max(len(site.pumps), 1)

    def trial(self, schedule: Schedule) -> Trial | None:
        """None if EPANET cannot solve the network under this schedule."""
        try:
            run, stretched = self._run(schedule)
        except ToolkitError:
            return None
        trace = self._replayer.trace(run)
        margins = (run.readings.pressures - self._replayer.floors).min(axis=1, initial=1e3)
        cost = self.cost(trace)
        misses = [
            self._levels(run),
            self._service(trace, margins),
            self._peaks(run),
            self._limits(trace),
        ]
        penalty, faults = np.sum(misses, axis=0)
        if not np.isfinite(cost + penalty):
            return None
        return Trial(run, trace, margins, cost, float(penalty), int(faults), stretched)

    def unstretched(self, trial: Trial) -> Trace | None:
        """What a trial's schedule does in the file as it is."""
        if not trial.stretched:
            return trial.trace
        try:
            return self._replayer.trace(self._replayer.run(trial.schedule))
        except ToolkitError:
            return None

    def cost(self, trace: Trace) -> float:
        """The bill, and what breaks no limit but is still worth avoiding: starts, lost margin."""
        switches = sum(len(each) - 1 for each in trace.schedule.switches.values())
        levels = np.array(list(trace.levels.values())).reshape(-1, len(trace.times)).T
        bands, times = self.bands, trace.times
        late = bands.short(times, levels, MARGIN_LEEWAY_M)[:-1].sum(axis=0)
        margin = self.per_m @ (bands.outside(times, levels, MARGIN_LEEWAY_M) + late)
        return float(bill(self.problem, trace).total + self.per_start * switches / 2 + margin / 4)

    def pressure_harm(self, margins: Array) -> Array:
        """How bad a second at these margins is: 1 is as bad as a pump that moves no water."""
        short = np.clip(-margins - PRESSURE_M / 2, 0.0, -WORST_MARGIN_M)
        return np.asarray(short + np.minimum(5 * short, 1.0))

    def power_caps(self, trial: Trial, share: float) -> dict[str, float]:
        """A share of a trial's peak on each tariff that charges for it, or else the month's."""
        power, problem = trial.run.readings.power[:-1], self.problem
        return {
            name: max(
                share * float((power @ self.on_tariff[name]).max()), peak_so_far(problem, name)
            )
            for name, tariff in problem.site.tariffs.items()
            if tariff.demand_charge
        }

    def caps_broken(self, caps: dict[str, float], power: Array) -> Array:
        """How many of the caps each row of pumps' power breaks."""
        broken = [power @ self.on_tariff[name] > cap for name, cap in caps.items()]
        return np.asarray(np.sum([np.zeros(len(power)), *broken], axis=0))

    def per_unit(self, bound: Bound) -> Array:
        """The price of missing a flow limit by one unit, in each of its windows."""
        seconds = np.diff(bound.edges)
        volumes = np.ones_like(seconds) if bound.unit == "m3" else seconds
        return SAFETY_WEIGHT * self.per_m3 * volumes

    def _run(self, schedule: Schedule) -> tuple[Run, bool]:
        """On the file as it is, unless a tank meets a wall: stretched tanks then show how hard."""
        for stretched in (self._met_wall, not self._met_wall):
            run = (self._stretched if stretched else self._replayer).run(schedule)
            self._met_wall = self.bands.meets_a_wall(run.readings.levels)
            if stretched == self._met_wall:
                break
        return run, stretched

    def _levels(self, run: Run) -> tuple[float, int]:
        bands, levels = self.bands, run.readings.levels
        short = bands.short(run.times, levels).sum(axis=0)
        metres = SAFETY_WEIGHT * bands.outside(run.times, levels) + short
        return float(self.per_m @ metres), bands.faults(levels)

    def _service(self, trace: Trace, margins: Array) -> tuple[float, int]:
        seconds = np.diff(trace.times)
        idle = np.array([each @ seconds for each in trace.dead_head.values()])
        unbalanced = 0.0 if trace.unbalanced is None else trace.unbalanced @ seconds
        unbalanced = max(unbalanced - self.problem.unbalanced_s - STEP_S, 0.0)
        low_pressure = self.pressure_harm(margins) @ np.append(seconds, STEP_S)
        faults = (idle > STEP_S).sum() + (unbalanced > 0) + (margins.min() < -PRESSURE_M)
        # One idle step is often the solver settling after a switch: it must not stall a descent.
        wasted = np.maximum(idle - STEP_S, 0.02 * idle).sum()
        return float(self.per_bad_s * (wasted + unbalanced + low_pressure)), int(faults)

    def _peaks(self, run: Run) -> tuple[float, int]:
        seconds = float(self.caps_broken(self.caps, run.readings.power[:-1]) @ np.diff(run.times))
        return self.per_bad_s * seconds, seconds > 0

    def _limits(self, trace: Trace) -> tuple[float, int]:
        problem, penalty, faults = self.problem, 0.0, 0
        for bound in flow_bounds(problem, trace.volumes):
            excess = np.maximum(bound.excess(), 0.0)
            penalty += float(self.per_unit(bound) @ excess)
            faults += bool(excess.max() > bound_tolerance(bound))
        for name, switches in trace.schedule.switches.items():
            if problem.site.wear(name) != (None, 0, 0):
                broken = len(list(wear_faults(problem, name, switches)))
                penalty, faults = penalty + broken * HOUR * self.per_bad_s, faults + broken
        return penalty, faults

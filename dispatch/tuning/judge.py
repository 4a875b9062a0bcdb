"""Scoring a schedule: its cost in EPANET, plus a price on each limit that it misses."""

from dataclasses import dataclass

import numpy as np

from dispatch.audit.bill import bill, purchases, water_prices
from dispatch.audit.flows import Bound, flow_bounds
from dispatch.audit.violations import AT_LIMIT_M, LEVEL_M, PRESSURE_M, STEP_S, bound_tolerance
from dispatch.audit.wear import wear_faults
from dispatch.hydraulics.replay import Replayer, Run
from dispatch.hydraulics.steady import WORST_MARGIN_M
from dispatch.hydraulics.survey import Survey
from dispatch.hydraulics.toolkit import ToolkitError
from dispatch.inputs.units import HOUR, KWH
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.series import Array
from dispatch.trace import Trace

# How far inside a tank's floor and brim a plan aims.
CLEARANCE_M = 0.01
# Leaving a tank's band weighs more than ending low: safety ranks above storage.
SAFETY = 3.0
# A start is worth this many seconds of a pump's running: enough to settle ties.
START_S = 3.0


@dataclass(frozen=True)
class Trial:
    run: Run
    trace: Trace
    margins: Array  # the least pressure above its floor, at each step
    cost: float
    penalty: float
    faults: int

    @property
    def schedule(self) -> Schedule:
        return self.run.schedule

    @property
    def merit(self) -> float:
        return self.cost + self.penalty

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better, and whatever holds is better than whatever does not."""
        return (
            (True, self.merit + 0.01 * self.faults * abs(self.cost))
            if self.faults
            else (False, self.cost)
        )


class Judge:
    """Its prices on limits are several times what the dearest hour's pumping could save."""

    def __init__(self, problem: Problem, survey: Survey) -> None:
        site, tanks = problem.site, problem.site.tanks
        self.problem, self.brims = problem, survey.brims
        self._replayer = Replayer(problem, site.switched)
        self._replayer.stretch(
            [name for name, brim in zip(tanks, survey.brims, strict=True) if brim]
        )

        self.floors = np.array([tank.min_level for tank in tanks.values()])
        self.tops = np.array([tank.max_level for tank in tanks.values()])
        self.reserves = np.array([site.reserve_level(name) for name in tanks])
        self.targets = np.array([problem.targets.get(name, -np.inf) for name in tanks])
        margins = site.planning.margin * (self.tops - self.floors)
        self.lows = np.maximum(self.reserves + margins, self.floors + CLEARANCE_M)
        near_top = np.clip(
            self.targets, self.tops - np.maximum(margins, CLEARANCE_M), self.tops - 3 * AT_LIMIT_M
        )
        self.highs = np.where(survey.brims, near_top, self.tops)
        self.areas = np.array([t.capacity for t in tanks.values()]) / np.maximum(
            self.tops - self.floors, 1e-6
        )

        energy = max(
            (np.abs(problem.means(p, problem.edges)).max() for p in problem.prices.values()),
            default=0.0,
        )
        tiers = [tier.price for purchase in purchases(problem) for tier in purchase.tiers]
        water = sum(water_prices(problem).values()) + max(tiers, default=0.0)
        power, supply = max(survey.power, 1e3), max(survey.supply, 1e-3)
        # What a second of running everything costs, at the worst.
        self.second = float((energy or 1 / KWH) * power + water * supply)
        self.per_m3 = 5 * self.second / supply
        self.per_m = self.per_m3 * np.maximum(
            self.areas, 0.3 * self.areas.sum() / max(len(tanks), 1)
        )
        self.per_bad_s = 5 * self.second
        self.per_start = START_S * self.second / max(len(site.pumps), 1)

    def trial(self, schedule: Schedule) -> Trial | None:
        """None if EPANET cannot solve the network under this schedule."""
        try:
            run = self._replayer.run(schedule)
        except ToolkitError:
            return None
        trace = self._replayer.trace(run)
        margins = (run.readings.pressures - self._replayer.floors).min(axis=1, initial=1e3)
        cost = self.cost(trace)
        misses = [self._levels(run), self._service(trace, margins), self._limits(trace)]
        penalty, faults = np.sum(misses, axis=0)
        if not np.isfinite(cost + penalty):
            return None
        return Trial(run, trace, margins, cost, float(penalty), int(faults))

    def cost(self, trace: Trace) -> float:
        switches = sum(len(each) - 1 for each in trace.schedule.switches.values())
        return bill(self.problem, trace).total + self.per_start * switches / 2

    def starved(self, margins: Array) -> Array:
        """How bad a second at these margins is: 1 is as bad as a pump that moves no water."""
        short = np.clip(-margins - PRESSURE_M / 2, 0.0, -WORST_MARGIN_M)
        return np.asarray(short + np.minimum(5 * short, 1.0))

    def per_unit(self, bound: Bound) -> Array:
        """The price of missing a flow limit by one unit, in each of its windows."""
        seconds = np.diff(bound.edges)
        return SAFETY * self.per_m3 * (np.ones_like(seconds) if bound.unit == "m3" else seconds)

    def _levels(self, run: Run) -> tuple[float, int]:
        levels, seconds = run.readings.levels[1:], np.diff(run.times)
        outside = np.maximum(np.maximum(self.lows - levels, levels - self.highs), 0.0)
        short = np.maximum(self.targets - levels[-1], 0.0)
        metres = SAFETY * (outside.max(axis=0) + seconds @ outside / (6 * HOUR)) + short
        lowest = levels.min(axis=0)
        faults = (
            (lowest <= self.floors + 2 * AT_LIMIT_M)
            | (lowest < self.reserves - LEVEL_M)
            | (self.brims & (levels.max(axis=0) >= self.tops - 2 * AT_LIMIT_M))
        )
        return float(self.per_m @ metres), int(faults.sum() + (short > LEVEL_M).sum())

    def _service(self, trace: Trace, margins: Array) -> tuple[float, int]:
        seconds = np.diff(trace.times)
        idle = np.array([each @ seconds for each in trace.dead_head.values()])
        unbalanced = 0.0 if trace.unbalanced is None else trace.unbalanced @ seconds
        unbalanced = max(unbalanced - self.problem.unbalanced_s - STEP_S, 0.0)
        starved = self.starved(margins) @ np.append(seconds, STEP_S)
        faults = (idle > STEP_S).sum() + (unbalanced > 0) + (margins.min() < -PRESSURE_M)
        return float(self.per_bad_s * (idle.sum() + unbalanced + starved)), int(faults)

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

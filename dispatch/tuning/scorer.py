"""Scoring a schedule: its cost in EPANET, plus a price on each limit that it misses."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from dispatch.audit.bill import bill, peak_so_far, purchases, water_prices
from dispatch.audit.flows import Bound, flow_bounds
from dispatch.audit.violations import PRESSURE_M, bound_tolerance
from dispatch.audit.wear import wear_faults
from dispatch.hydraulics.replay import Replayer, Run
from dispatch.hydraulics.steady import WORST_MARGIN_M
from dispatch.hydraulics.survey import Survey
from dispatch.hydraulics.toolkit import ToolkitError
from dispatch.inputs.units import HOUR, KWH
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.series import Array
from dispatch.trace import STEP_S, Trace
from dispatch.tuning.bands import Bands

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

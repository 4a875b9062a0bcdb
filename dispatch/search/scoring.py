"""The merit function of the local search: a schedule's cost in EPANET, plus exact penalties.

merit = bill + a price on starts + a price on each limit that is missed, by how far it is missed
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.bill import bill, peak_so_far, purchases, water_prices
from dispatch.evaluation.limits import AT_LIMIT_M, CHECKS, LEVEL_M, PRESSURE_M, Bound, Rank
from dispatch.inp.toolkit import ToolkitError
from dispatch.problem import CLEARANCE_M, Problem
from dispatch.schedule import Schedule
from dispatch.search.survey import Survey
from dispatch.series import Array
from dispatch.simulation.epanet.replay import Replay, Replayer
from dispatch.site.nodes import Tank
from dispatch.trace import STEP_S, Meter, Trace
from dispatch.units import HOUR, KWH

FULL_M = 2e-4
MARGIN_LEEWAY_M = 0.02


def _mean_area(tank: Tank) -> float:
    """EPANET allows a tank whose lowest level is its highest, and that too has an area."""
    height = max(tank.max_level - tank.min_level, AT_LIMIT_M)
    return float(tank.volume_at(tank.max_level) - tank.volume_at(tank.max_level - height)) / height


class LevelLimits:
    """The levels that tanks must keep, and those that tuning aims for: a value for each tank."""

    def __init__(self, problem: Problem, survey: Survey) -> None:
        site, tanks, must_not_fill = problem.site, problem.site.tanks, survey.must_not_fill
        self.must_not_fill = must_not_fill
        self.checkpoints = problem.checkpoints
        self.floors = np.array([tank.min_level for tank in tanks.values()])
        self.tops = np.array([tank.max_level for tank in tanks.values()])
        self.reserves = np.array([site.reserve_level(name) for name in tanks])
        self.targets = np.array([problem.targets.get(name, -np.inf) for name in tanks], float)
        self.areas = np.array([_mean_area(tank) for tank in tanks.values()])
        lows, highs = np.array([problem.working_levels(name) for name in tanks]).reshape(-1, 2).T
        self.lows = np.maximum(lows, self.floors + CLEARANCE_M)
        # A tank that drives a pump off its curve must keep its margin, and not only aim for it.
        ceilings = np.maximum(highs, self.targets + MARGIN_LEEWAY_M)
        self._ceilings = np.where(survey.overruns, np.minimum(ceilings, self.tops), np.inf)
        highs -= (self.tops - highs) * survey.overruns
        highs = np.maximum(np.minimum(highs, self.tops - CLEARANCE_M), self.targets)
        self.highs = np.where(
            must_not_fill, np.minimum(highs, self.tops - 3 * AT_LIMIT_M), self.tops
        )
        # A tank that is isolated gets limits that its level cannot meet.
        off = np.isin(list(tanks), problem.envelope.isolated)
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

    def reaches_a_limit(self, levels: Array) -> bool:
        """Whether a tank comes to its floor, or to a top that it must not."""
        empty = levels[1:].min(axis=0) <= self.floors + FULL_M
        full = levels[1:].max(axis=0) >= self.tops - FULL_M
        return bool((empty | (self.must_not_fill & full)).any())

    def overruns(self, levels: Array) -> NDArray[np.bool_]:
        """By tank: it would drive a pump off its curve when full, and it rises into its margin."""
        has_risen = levels > np.minimum.accumulate(levels) + CLEARANCE_M
        return np.asarray((has_risen & (levels >= self._ceilings - FULL_M)).any(axis=0))

    def broken(self, levels: Array) -> int:
        lowest, highest = levels[1:].min(axis=0), levels[1:].max(axis=0)
        broken = lowest < self.reserves - LEVEL_M
        broken |= self.must_not_fill & (highest >= self.tops - 2 * AT_LIMIT_M)
        broken |= self.overruns(levels)
        return int(broken.sum() + (self.targets - levels[-1] > LEVEL_M).sum())


# Leaving a tank's band weighs more than ending low, since safety ranks above storage.
SAFETY_WEIGHT = 3.0
# Among schedules that cannot supply everyone, the lack of supply decides.
SUPPLY_WEIGHT = 100.0
# An emergency supply costs more than any pumping, and less than an empty tank.
EMERGENCY_SHARE = 0.4
# These kinds are priced from the levels and from the pressure margins, which have derivatives.
_ON_LEVELS = {"reserve", "max_level", "end_level", "empty", "full"}
_ON_PRESSURES = {"min_pressure", "max_pressure"}


class Grade(IntEnum):
    HOLDS = 0
    RELAXED = 1
    UNSAFE = 2  # it breaks a limit of safety or supply

    @classmethod
    def of(cls, broken: Iterable[Rank]) -> "Grade":
        worst = min(broken, default=None)
        return cls.HOLDS if worst is None else cls.UNSAFE if worst <= Rank.SUPPLY else cls.RELAXED


# Lower is better, so any schedule of a better grade wins, whatever it costs.
Score = tuple[Grade, float]


class _Penalty(NamedTuple):
    rank: Rank
    penalty: float
    broken: int


@dataclass(frozen=True)
class Trial:
    """A schedule that has been replayed and priced."""

    run: Replay
    trace: Trace
    margins: Array  # of the pressures, at each step
    cost: float
    penalty: float  # for how far it misses its limits and its aims
    supply_penalty: float  # the part of that which is for safety and supply
    broken: int  # the number of limits that it breaks
    per_broken: float  # so that breaking a second limit never pays for its tolerance
    grade: Grade
    stretched: bool  # it ran on tanks that go on beyond their real limits

    @property
    def schedule(self) -> Schedule:
        return self.run.schedule

    @property
    def merit(self) -> float:
        return self.cost + self.penalty

    @property
    def score(self) -> Score:
        return self.grade, self.value(self.grade) if self.broken else self.cost

    def value(self, grade: Grade) -> float:
        """What compares it with other trials that break limits of the same grade."""
        lack = SUPPLY_WEIGHT * self.supply_penalty * (grade == Grade.UNSAFE)
        return self.merit + lack + self.broken * self.per_broken


class Scorer:
    """Its prices on limits are several times what the most expensive hour's pumping could save."""

    def __init__(self, problem: Problem, survey: Survey, give_up_at: float = np.inf) -> None:
        site, tanks = problem.site, problem.site.tanks
        self.problem, self.bands = problem, LevelLimits(problem, survey)
        self._replayer = Replayer(problem, site.switched, give_up_at)
        self._stretched = Replayer(problem, site.switched, give_up_at)
        self._stretched.stretch(list(compress(tanks, survey.must_not_fill)))
        self._was_at_limit = False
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
        needed = problem.envelope.emergency if problem.envelope.emergency_allowed else []
        self.tolls: dict[Meter, float] = dict.fromkeys(needed, EMERGENCY_SHARE * self.per_m3)
        self.prices = survey.prices

    def trial(self, schedule: Schedule) -> Trial | None:
        """None if EPANET cannot solve the network under this schedule."""
        try:
            run, stretched = self._run(schedule)
        except ToolkitError:
            return None
        trace = self._replayer.trace(run)
        margins = self._margins(trace)
        cost = self.cost(trace, margins)
        penalties = [*self._levels(run), *self._pressures(trace, margins), *self._limits(trace)]
        penalties.append(self._peaks(run))
        penalty = sum(each.penalty for each in penalties)
        if not np.isfinite(cost + penalty):
            return None
        return Trial(
            run,
            trace,
            margins,
            cost,
            penalty,
            supply_penalty=sum(each.penalty for each in penalties if each.rank <= Rank.SUPPLY),
            broken=sum(each.broken for each in penalties),
            per_broken=0.01 * abs(cost) + STEP_S * self.per_bad_s,
            grade=Grade.of(each.rank for each in penalties if each.broken),
            stretched=stretched,
        )

    def settled(self, trial: Trial) -> Trace | None:
        """What a trial's schedule does in the file as it is."""
        try:
            run = self._replayer.settled(trial.schedule, None if trial.stretched else trial.run)
        except ToolkitError:
            return None
        return trial.trace if run is trial.run else self._replayer.trace(run)

    def cost(self, trace: Trace, margins: Array | None = None) -> float:
        """The bill, and what breaks no limit but is worth avoiding: starts and lost margins."""
        levels = np.array(list(trace.levels.values())).reshape(-1, len(trace.times)).T
        bands, times = self.bands, trace.times
        late = bands.short(times, levels, MARGIN_LEEWAY_M)[:-1].sum(axis=0)
        lost = self.per_m @ (bands.outside(times, levels, MARGIN_LEEWAY_M) + late)
        margins = self._margins(trace) if margins is None else margins
        lost += self.per_bad_s * trace.total(self.pressure_penalty(margins[:-1] + PRESSURE_M))
        lost += self.per_bad_s * trace.total(self.problem.envelope.near_shut_off(trace))
        tolls = sum(toll * trace.total(np.abs(trace.flows[m])) for m, toll in self.tolls.items())
        starts = self.prices.total(self.problem, trace.schedule)
        return float(bill(self.problem, trace).total + starts + lost / 4 + tolls)

    def pressure_penalty(self, margins: Array) -> Array:
        """How bad a second at each row of margins is. 1 is as bad as a pump that moves no water."""
        short = np.maximum(-margins - PRESSURE_M / 2, 0.0)
        return np.asarray((short + np.minimum(5 * short, 1.0)).sum(axis=-1))

    def power_caps(self, trial: Trial, share: float) -> dict[str, float]:
        """A share of a trial's peak on each tariff that charges for it, or else the month's."""
        power, problem = trial.run.results.power[:-1], self.problem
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

    def _run(self, schedule: Schedule) -> tuple[Replay, bool]:
        """The run, and whether it used stretched tanks, which reach beyond the real floor and top.

        A real tank stops at its limit, and so hides by how much a schedule misses it. The kind of
        run that was needed last time is tried first.
        """
        for stretched in (self._was_at_limit, not self._was_at_limit):
            run = (self._stretched if stretched else self._replayer).run(schedule)
            self._was_at_limit = self.bands.reaches_a_limit(run.results.levels)
            if stretched == self._was_at_limit:
                break
        return run, stretched

    def _margins(self, trace: Trace) -> Array:
        assert trace.pressures is not None
        return self.problem.envelope.pressures.margins(trace.times, trace.pressures)

    def _levels(self, run: Replay) -> Iterator[_Penalty]:
        bands, levels = self.bands, run.results.levels
        short = bands.short(run.times, levels).sum(axis=0)
        metres = SAFETY_WEIGHT * bands.outside(run.times, levels) + short
        lacking = SAFETY_WEIGHT * np.maximum(bands.floors - levels[1:].min(axis=0), 0.0)
        empty = int((levels[1:].min(axis=0) <= bands.floors + 2 * AT_LIMIT_M).sum())
        yield _Penalty(Rank.SUPPLY, float(self.per_m @ lacking), empty)
        yield _Penalty(Rank.STORAGE, float(self.per_m @ (metres - lacking)), bands.broken(levels))

    def _pressures(self, trace: Trace, margins: Array) -> Iterator[_Penalty]:
        seconds = np.append(np.diff(trace.times), STEP_S)
        for rank, side in zip((Rank.SUPPLY, Rank.EQUIPMENT), np.hsplit(margins, 2), strict=True):
            yield _Penalty(rank, self.per_bad_s * float(self.pressure_penalty(side) @ seconds), 0)

    def _peaks(self, run: Replay) -> _Penalty:
        seconds = float(self.caps_broken(self.caps, run.results.power[:-1]) @ np.diff(run.times))
        return _Penalty(Rank.COST, self.per_bad_s * seconds, seconds > 0)

    def _limits(self, trace: Trace) -> Iterator[_Penalty]:
        """Every other kind in the registry, priced by its unit."""
        for kind in CHECKS:
            for bound in () if kind.name in _ON_LEVELS else kind.bounds(self.problem, trace):
                excess = np.maximum(bound.excess(), 0.0)
                worst = float(excess.max())
                if kind.on_flows:
                    penalty = float(self.per_unit(bound) @ excess)
                else:
                    # Within its tolerance it is often the solver settling after a switch.
                    amount = max(worst - bound.tolerance, 0.02 * worst)
                    prices = {"s": self.per_bad_s, "m3": SAFETY_WEIGHT * self.per_m3}
                    price = prices.get(bound.unit, HOUR * self.per_bad_s)
                    penalty = amount * price * (kind.name not in _ON_PRESSURES)
                yield _Penalty(kind.rank, penalty, worst > bound.tolerance)

"""Scenarios: days on which trigger levels are tried, each beside the present local control."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from dispatch.envelope import PressureLimits
from dispatch.evaluation.bill import bill
from dispatch.evaluation.limits import violations
from dispatch.evaluation.storage import added_m3, price_per_m3
from dispatch.inp.toolkit import ToolkitError
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation import simulate, with_baseline
from dispatch.simulation.epanet.replay import Replayer
from dispatch.simulation.uncertainty import demand_factor, random_calibration
from dispatch.site.calibrated import calibrated
from dispatch.site.schema import Site
from dispatch.site.triggers import Levels, Triggers
from dispatch.state import Change, State
from dispatch.trace import STEP_S, Meter, Trace
from dispatch.units import DAY

MONTH_DAYS = 30
# The search's scenarios are harder than the tests, to leave a margin for those it has not seen:
# a least reserve and more service pressure. They have a long step.
SEARCH_RESERVE, SEARCH_PRESSURE_M, SEARCH_STEP_S = 0.01, 1.5, 1800
# A customer's lowest pressure in one week is partly chance, such as a pump that starts at the peak
# of demand. So a limit that follows from it gives way by this much. The search gets half.
CHANCE_M = 2.0
# No level can keep these when a tariff period ends just after a switch. A PLC's timers do.
TIMER_LIMITS = ("min_run", "min_rest")


class Result(NamedTuple):
    """What one control does in one scenario."""

    trace: Trace
    billed: float  # with only its days' share of a month's demand charge
    stored_worth: float  # of the water that it adds to the tanks
    violations: list[Violation]

    @property
    def cost(self) -> float:
        return self.billed - self.stored_worth


class Scenario:
    """`baseline` is the run of the present controls. With no `stated`, it is the stated day."""

    def __init__(self, problem: Problem, baseline: Trace, stated: "Scenario | None" = None) -> None:
        self.problem, self.is_stated = problem, stated is None
        self._per_m3: float = _storage_price(problem, baseline)
        if stated and stated._per_m3:  # against a full tank, EPANET can give an impossible power
            self._per_m3 = min(self._per_m3, 2 * stated._per_m3)
        self._replayer: Replayer | None = None
        self.baseline = self.judge(baseline)
        # A worn system in a dry week may be beyond any control.
        excused = [] if self.is_stated else self.baseline.violations
        self._excused = {(each.limit, each.asset): each.amount for each in excused}

    def run(self, triggers: Mapping[str, Triggers]) -> Result | None:
        """None if EPANET cannot solve the network. Every call must name the same links."""
        site = with_triggers(self.problem.site, triggers)
        if not site.network:
            return self.judge(simulate(replace(self.problem, site=site), Schedule()))
        if self._replayer is None:
            self._replayer = Replayer(replace(self.problem, site=site), ())
        self._replayer.level_rules.apply(site.local_control)
        try:
            return self.judge(self._replayer.trace(self._replayer.settled(Schedule())))
        except ToolkitError:
            return None

    def failures(self, result: Result) -> list[tuple[Violation, float]]:
        """Each limit that is broken further than by the present controls, and by how much.

        On the stated day nothing is excused, as in a plan.
        """
        beyond = [v.amount - self._excused.get((v.limit, v.asset), 0.0) for v in result.violations]
        return [(v, more) for v, more in zip(result.violations, beyond, strict=True) if more > 0]

    def with_long_step(self) -> "Scenario":
        """The stated day, as the search simulates it."""
        return Scenario(replace(self.problem, step_s=SEARCH_STEP_S), self.baseline.trace)

    def varied(
        self, seed: int, first_day: int, days: int, error: float, for_search: bool = False
    ) -> "Scenario":
        """The stated day's site for some days, with a random model error and random demand."""
        stated, first = self.problem, self.baseline.trace.schedule.switches
        site = _with_margins(stated.site) if for_search else stated.site
        step_s = SEARCH_STEP_S if for_search else STEP_S
        site = calibrated(site, random_calibration(site, error, seed))
        start = stated.state.time + timedelta(days=first_day)
        history = {name: [Change(start, switches[0].running)] for name, switches in first.items()}
        state = State(start, stated.state.levels, history, peaks=dict.fromkeys(site.tariffs, 0.0))
        factor = demand_factor(seed, start, start, days * DAY)
        forecast = replace(stated.forecast, demand_factor=factor)
        problem, baseline = with_baseline(Problem(site, state, forecast, days * DAY, step_s=step_s))
        # Other pipes give other pressures, but the same links and sources may be used.
        own = problem.envelope
        envelope = replace(
            stated.envelope,
            pressures=_with_chance(stated.site, own.pressures, CHANCE_M / (1 + for_search)),
            no_head_s=own.no_head_s,
            unbalanced_s=own.unbalanced_s,
        )
        return Scenario(replace(problem, envelope=envelope), baseline, self)

    def judge(self, trace: Trace) -> Result:
        problem = self.problem
        costs, broken = bill(problem, trace), violations(problem, trace)
        return Result(
            trace,
            costs.total - costs.demand_charge * (1 - problem.seconds / DAY / MONTH_DAYS),
            self._per_m3 * (added_m3(problem.site, trace.levels) + trace.total(trace.lost)),
            [each for each in broken if self.is_stated or each.limit not in TIMER_LIMITS],
        )


def with_triggers(site: Site, triggers: Mapping[str, Triggers]) -> Site:
    """The site once these levels are typed into its PLCs, whose sensors may be biased."""
    sensed = {name: _as_sensed(site, each) for name, each in triggers.items()}
    return site.model_copy(update={"local_control": site.local_control | sensed})


def _as_sensed(site: Site, triggers: Triggers) -> Triggers:
    """The true levels at which a biased sensor reads these."""
    if not (offsets := site.calibration.offsets):
        return triggers

    def true(tank: str, levels: Levels) -> tuple[float, float]:
        offset = offsets.get(tank, 0.0)
        return max(levels.on_below - offset, 0.0), levels.off_above - offset

    periods = ((each.start, *true(triggers.tank, each)) for each in triggers.periods)
    others = ((tank, *true(tank, each)) for tank, each in triggers.low_levels.items())
    return Triggers.of(triggers.tank, periods, others)


def _storage_price(problem: Problem, baseline: Trace) -> float:
    costs, sources = bill(problem, baseline), problem.site.sources
    drawn = sum(baseline.total(baseline.flows[Meter("source", name)]) for name in sources)
    return price_per_m3(costs.total - costs.demand_charge, drawn)


def _with_chance(site: Site, limits: PressureLimits, metres: float) -> PressureLimits:
    """The service pressure and a node's stated minimum stay, and nobody is left dry."""
    is_derived = limits.low < site.planning.service_pressure
    is_derived &= ~np.isin(limits.nodes, list(site.planning.min_pressure))
    lowered = np.maximum(limits.low - metres, np.minimum(limits.low, 0.0))
    return replace(limits, low=np.where(is_derived, lowered, limits.low))


def _with_margins(site: Site) -> Site:
    """No tank is given a reserve above the level at which it starts."""
    tanks = dict(site.tanks)
    for name, tank in tanks.items():
        height = tank.max_level - tank.min_level
        least = min(tank.min_level + SEARCH_RESERVE * height, tank.level)
        if least > site.reserve_level(name) and name not in site.reservoirs:
            tanks[name] = tank.model_copy(update={"reserve": (least - tank.min_level) / height})
    pressure = site.planning.service_pressure + SEARCH_PRESSURE_M
    return site.model_copy(update={"tanks": tanks}).with_planning(service_pressure=pressure)

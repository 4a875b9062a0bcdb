"""The prices that keep a schedule calm: of a start, and of a change to the running plan.

Both searches minimise them together with the bill. Neither is part of a plan's cost.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dispatch.evaluation.wear import planned_transitions
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, running_at
from dispatch.units import HOUR, KWH

# By default a start costs as much as so many seconds of the pump's running. A live plan asks more
# of a start, since errors of the forecast take away much of a small gain.
START_S, LIVE_START_S = 180.0, 600.0
# In its first hours, a new plan pays this share of a pump's running cost wherever it differs from
# the running plan.
STEADY_S, CHANGE_SHARE = 3 * HOUR, 0.1
# Even free energy must leave a reason to prefer fewer starts.
LEAST_PRICE = 1e-4 / KWH


class SwitchingPrices(NamedTuple):
    """By switched asset."""

    start: dict[str, float]
    change: dict[str, float]  # for each second

    @classmethod
    def of(cls, problem: Problem, power: Mapping[str, float]) -> "SwitchingPrices":
        """`power` is what each pump draws. A valve or a small pump counts as the average pump."""
        site, edges = problem.site, problem.edges
        prices = {
            tariff: float(np.average(np.abs(problem.means(price, edges)), weights=np.diff(edges)))
            for tariff, price in problem.prices.items()
        }
        own = {name: watts * prices[site.tariff_of(name)] for name, watts in power.items()}
        average = max(sum(own.values()) / max(len(own), 1), 1e3 * LEAST_PRICE)
        per_s = {name: max(own.get(name, 0.0), average) for name in site.switched}
        seconds = LIVE_START_S if problem.state.live else START_S
        start = {
            name: seconds * rate if (stated := site.start_cost(name)) is None else stated
            for name, rate in per_s.items()
        }
        return cls(start, {name: CHANGE_SHARE * rate for name, rate in per_s.items()})

    def total(self, problem: Problem, schedule: Schedule) -> float:
        """A start and its stop each pay half, so that no run is cheaper for ending the plan."""
        paid = 0.0
        for name, switches in schedule.switches.items():
            now = problem.state.running(name)
            at_once = switches[0].running != (switches[-1].running if now is None else now)
            paid += self.start[name] * (len(switches) - 1 + at_once) / 2
            if before := problem.to_keep(name):
                paid += self.change[name] * _seconds_changed(before, switches)
        return paid


def _seconds_changed(before: list[Switch], after: list[Switch]) -> float:
    times = np.unique(np.minimum([*(s.at_s for s in before + after), STEADY_S], STEADY_S))
    return float(np.abs(running_at(before, times) - running_at(after, times))[:-1] @ np.diff(times))


def count_starts(problem: Problem, schedule: Schedule) -> dict[str, int]:
    """By station, over all of its pumps."""
    return {
        name: sum(
            change.on
            for unit in range(1, pump.count + 1)
            for change in planned_transitions(problem, name, schedule.switches[name], unit)
        )
        for name, pump in problem.site.pumps.items()
        if schedule.switches.get(name)
    }

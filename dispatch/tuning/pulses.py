"""New runs and rests that a tuning step may open, which is how it changes a schedule's shape."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dispatch.hydraulics.survey import Survey
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Setting
from dispatch.series import Array
from dispatch.tuning.knots import Knot
from dispatch.tuning.timeline import Spell, overwrite, spare_starts, spells

# Shorter than this, a new run or rest is not worth a switch.
SHORTEST_S = 180
# The shares of tries at the horizon's ends, where a pulse may cost no start, and with a partner.
AT_ENDS, PAIRED = 0.2, 0.4


class Pulse(NamedTuple):
    """A run or rest that may grow out of nothing, forwards or backwards from a knot."""

    knot: int
    at_s: int
    forwards: bool
    changes: dict[int, Setting]
    shortest: float = SHORTEST_S
    longest: float = np.inf

    def spell(self, asset: int, seconds: float) -> Spell:
        other = self.at_s + round(seconds if self.forwards else -seconds)
        return Spell(min(self.at_s, other), max(self.at_s, other), self.changes[asset])


class Pulses:
    """Draws those that the wear limits allow: runs mostly at cheap times, rests at dear ones."""

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        schedule: Schedule,
        knots: list[Knot],
        rng: Generator,
    ) -> None:
        self._problem, self._survey, self._knots, self._rng = problem, survey, knots, rng
        self._timelines = list(schedule.switches.items())
        self._spare = [spare_starts(problem, *timeline) for timeline in self._timelines]
        self._spells = [spells(switches, problem.seconds) for _, switches in self._timelines]
        self._spans = [k for k, (a, b) in enumerate(pairwise(knots)) if b.at_s > a.at_s]
        middles = [(knots[k].at_s + knots[k + 1].at_s) / 2 for k in self._spans]
        self._relative_prices = _relative_prices(problem, np.array(middles))

    def sample(self, count: int) -> list[Pulse]:
        found: dict[tuple[int, ...], Pulse] = {}
        for _ in range(3 * count):
            pulse = self._draw()
            if pulse and pulse.shortest < pulse.longest:
                found[pulse.knot, pulse.forwards, *pulse.changes] = pulse
            if len(found) == count:
                break
        return list(found.values())

    def _draw(self) -> Pulse | None:
        rng, free = self._rng, self._survey.free
        forwards, at_end = rng.random() < 0.5, rng.random() < AT_ENDS
        span = forwards - 1 if at_end else int(rng.integers(len(self._spans)))
        assets = [free[rng.integers(len(free))]]
        if (partners := self._survey.partners(assets[0])) and rng.random() < PAIRED:
            assets.append(partners[rng.integers(len(partners))])
        now = self._knots[self._spans[span]].after
        changes = {asset: self._survey.another(asset, now[asset], rng) for asset in assets}
        unlikely = abs(self._relative_prices[span] - (not changes[assets[0]].running)) - 0.25
        if len(assets) == 1 and not at_end and rng.random() < unlikely:
            return None
        knot = self._spans[span] + (not forwards)
        pulse = Pulse(knot, self._knots[knot].at_s, forwards, changes)
        for asset in assets:
            pulse = self._fitted(pulse, asset)
        return pulse

    def _fitted(self, pulse: Pulse, asset: int) -> Pulse:
        """With the lengths that an asset's limits allow. A longest of 0 rules it out."""
        problem, setting = self._problem, pulse.changes[asset]
        name, switches = self._timelines[asset]
        around = next(s for s in self._spells[asset] if pulse.at_s + pulse.forwards <= s.ends)
        before, after = pulse.at_s - around.begins, around.ends - pulse.at_s
        behind, ahead = (before, after) if pulse.forwards else (after, before)
        beside_switch = 0 < pulse.at_s < problem.seconds and behind < SHORTEST_S
        if beside_switch and setting.running != around.setting.running:
            return pulse._replace(longest=0)  # moving that switch does as much
        if self._spare[asset] < 1:
            tried = overwrite(switches, pulse.spell(asset, 60), problem.seconds)
            if spare_starts(problem, name, tried) < 0:
                return pulse._replace(longest=0)
        wear = problem.site.wear(name)
        shortest = max(pulse.shortest, wear.min_run if setting.running else wear.min_rest)
        return pulse._replace(shortest=shortest, longest=min(pulse.longest, 0.7 * ahead))


def _relative_prices(problem: Problem, times: Array) -> Array:
    """From 0 at the cheapest of these times to 1 at the dearest."""
    prices = np.zeros(len(times))
    for price in problem.prices.values():
        prices += price.at(problem.state.time.timestamp() + times)
    spread = np.ptp(prices)
    return np.asarray((prices - prices.min()) / spread if spread else np.full(len(times), 0.5))

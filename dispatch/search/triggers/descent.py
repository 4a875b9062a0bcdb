"""A stochastic local search of trigger levels, in which scenarios race.

    merit = mean over the scenarios of (cost + price of the starts) + penalty × broken limits

Costs are shares of a usual day's bill. A candidate meets first the scenarios that have been the
quickest to reject others, and is dropped as soon as the rest cannot make up for its losses.

Where there are many tanks, one simulation tries new levels for several of them. Most costs and
limits belong to one tank or to its pumps, so the run shows which of the changes to keep.
"""

import time
from collections import defaultdict
from dataclasses import replace
from itertools import compress
from math import log1p
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.random import Generator

from dispatch.evaluation.switching import SwitchingPrices
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.search.triggers.scenarios import Result, Scenario
from dispatch.search.triggers.space import LARGEST_MOVE, Candidate, LevelSpace
from dispatch.series import Array
from dispatch.site.triggers import Triggers
from dispatch.trace import Meter, Trace
from dispatch.units import DAY, HOUR

# The stated day is the likeliest scenario, so it has this weight in the mean cost.
STATED_WEIGHT = 0.5
# A candidate stays in the race if the remaining scenarios need to save less than this share.
HOPE = 0.005
# A broken limit counts at least the first, plus its miss. Beyond the second, that flattens out.
LEAST_BROKEN, FAR = 0.2, 20.0
UNSOLVED = 1e3  # what a run counts that EPANET cannot finish
HALVINGS = 3
# In exploring, a tank that ends low counts by the square of its miss, up to about this miss.
NEAR = 8.0
STATED_PENALTY = 0.012  # the least penalty on the stated day


class Score(NamedTuple):
    """Of one candidate in one scenario."""

    cost: float  # of a day
    misses: dict[Violation, float]  # what each broken limit counts
    links: Array | None = None  # by link: its cost and its volume. None if the run failed.
    loses: bool = False  # it costs more than the present controls

    @property
    def broken(self) -> float:
        return UNSOLVED if self.links is None else sum(self.misses.values())


class Scorer:
    """`usual` is a run of the stated day under any fair levels. It sets the scale of the merit."""

    def __init__(self, space: LevelSpace, stated: Scenario, usual: Result) -> None:
        self.space = space
        self._usual = max(abs(stated.baseline.billed), abs(usual.billed)) or 1.0
        sources = (usual.trace.flows[Meter("source", n)] for n in stated.problem.site.sources)
        self._supply = max(sum(map(usual.trace.total, sources)) / DAY, 1e-6)
        # Levels meet real errors of demand, so a start has the price that it has in live service.
        live = msgspec.structs.replace(stated.problem.state, live=True)
        drawn = {name: each[each > 0] for name, each in usual.trace.power.items()}
        power = {name: float(np.median(each)) for name, each in drawn.items() if each.size}
        self._switching = SwitchingPrices.of(replace(stated.problem, state=live), power)

    def score(self, scenario: Scenario, triggers: dict[str, Triggers]) -> Score:
        if (result := scenario.run(triggers)) is None:
            return Score(1.0, {})
        starts = self._switching.total(scenario.problem, result.trace.schedule)
        stored = result.stored_worth
        if scenario.is_stated and stored > 0:  # the next cheap hours could have added that water
            stored *= self.space.cheapest_share
        scale = DAY / scenario.problem.seconds / self._usual
        misses = {
            each: LEAST_BROKEN + FAR * log1p(more / self._unit_miss(each) / FAR)
            for each, more in scenario.failures(result)
        }
        links = self._by_link(scenario.problem, result.trace) * [scale, 1.0]
        loses = result.cost > scenario.baseline.cost
        return Score(scale * (result.billed - stored + starts), misses, links, loses)

    def _by_link(self, problem: Problem, trace: Trace) -> Array:
        prices = {name: problem.means(price, trace.times) for name, price in problem.prices.items()}
        found = []
        for name in (link.name for link in self.space.links):
            cost = self._switching.start[name] * (len(trace.schedule.switches[name]) - 1) / 2
            if name in trace.power:
                cost += trace.total(trace.power[name] * prices[problem.site.tariff_of(name)])
            found.append((cost, trace.total(trace.flows[Meter("link", name)])))
        return np.array(found)

    def _unit_miss(self, violation: Violation) -> float:
        """To miss a limit by this much counts as 1."""
        supply, metres = self._supply, 1.0 if violation.limit.endswith("pressure") else 0.1
        sizes = {"m": metres, "s": HOUR / 2, "m3": supply * HOUR / 4, "m3/s": supply / 20}
        return sizes.get(violation.unit, 1.0)


class Descent:
    """Keeps the best candidate so far, and its score in each scenario."""

    def __init__(
        self, scorer: Scorer, start: Candidate, scenarios: list[Scenario], explores: bool = False
    ) -> None:
        self._scorer, self.best, self._explores = scorer, start, explores
        self.penalty, self.largest_move = STATED_PENALTY, LARGEST_MOVE
        self.stated_weight = STATED_WEIGHT
        self.scores = {each: self.score(each) for each in scenarios}
        self._rejections = defaultdict[Scenario, float](lambda: 1.0)
        self._seconds = defaultdict[Scenario, float](lambda: 1e-3)

    @property
    def merit(self) -> float:
        return sum(self._merit(each, x.cost, x.broken) for each, x in self.scores.items())

    @property
    def fails(self) -> bool:
        return self._broken > 0

    @property
    def _broken(self) -> float:
        return sum(score.broken for score in self.scores.values())

    def step(self, rng: Generator) -> None:
        failures = [each for score in self.scores.values() for each in score.misses]
        before, broken, merit = self.best, self._broken, self.merit
        self.offer_by_tank(
            self._scorer.space.neighbour(before, rng, self.largest_move, self._explores, failures)
        )
        if self._explores:  # a move that pays may pay again (Hooke and Jeeves, 1961)
            while self.merit < merit - 1e-9:
                merit = self.merit
                self.offer(self._scorer.space.above_floors(before.towards(self.best, 2.0)))
        elif self._broken < broken:  # a move that mends a limit may go further than it must
            for _ in range(HALVINGS):
                if not self.offer(self.best.towards(before, 0.5)):
                    break

    def offer(self, candidate: Candidate) -> bool:
        """Take it if it is better. In exploring, a tie lets a level drift until it matters."""
        self._race(candidate)
        return self.best is candidate

    def offer_by_tank(self, candidate: Candidate) -> None:
        """As a whole, and then only its levels for the tanks that gained by them."""
        before, old = self.best, self.scores
        new, changed = self._race(candidate), before.changed_tanks(candidate)
        if len(changed) > 1 and before.has_many_tanks and not self._explores:
            better = [
                tank
                for tank in changed
                if sum(self._gain(before, tank, each, old[each], new[each]) for each in new) > 0
            ]
            if 0 < len(better) < len(changed):
                self.offer(before.spliced(candidate, better))

    def score(self, scenario: Scenario) -> Score:
        """Of the best candidate, in a scenario that need not count."""
        return self._score(scenario, self._scorer.space.triggers(self.best))

    def _score(self, scenario: Scenario, triggers: dict[str, Triggers]) -> Score:
        """The cheapest levels only just refill the tanks, so exploring rounds off that edge."""
        score = self._scorer.score(scenario, triggers)
        ends = [each for each in score.misses if self._explores and each.limit == "end_level"]
        for each in ends:
            miss = score.misses[each] - LEAST_BROKEN
            score.misses[each] = miss**2 / (miss + NEAR)
        return score

    def _race(self, candidate: Candidate) -> dict[Scenario, Score]:
        """Its scores as far as it gets. If it gets through, it becomes the best."""
        if candidate.is_like(self.best):
            return {}
        triggers, scores, gain = self._scorer.space.triggers(candidate), {}, 0.0
        waiting = sorted(self.scores, key=self._urgency)
        while waiting:
            scenario, began = waiting.pop(), time.monotonic()
            old, new = self.scores[scenario], self._score(scenario, triggers)
            scores[scenario] = new
            self._seconds[scenario] += time.monotonic() - began
            gain += self._merit(scenario, old.cost - new.cost, old.broken - new.broken)
            hoped = (self._merit(each, HOPE, self.scores[each].broken) for each in waiting)
            if gain + sum(hoped) < (-1e-9 if self._explores else 1e-9):
                self._rejections[scenario] += 1
                return scores
        self.best, self.scores = candidate, scores
        return scores

    def _gain(
        self, before: Candidate, tank: str, scenario: Scenario, old: Score, new: Score
    ) -> float:
        """Of one tank and its links. How much they pump depends on others, so a m³ is compared."""
        if old.links is None or new.links is None:
            return 0.0
        own = np.array(before.tanks) == tank
        assets = {tank, *(link.name for link in compress(self._scorer.space.links, own))}
        (cost, volume), (new_cost, new_volume) = old.links[own].sum(0), new.links[own].sum(0)
        saved = cost - new_cost * (volume / new_volume if min(volume, new_volume) > 0 else 1.0)
        was, now = (sum(m for v, m in x.misses.items() if v.asset in assets) for x in (old, new))
        return self._merit(scenario, float(saved), was - now)

    def _urgency(self, scenario: Scenario) -> tuple[bool, float]:
        """Until the badly failed scenarios are run, there is too much hope to drop a candidate."""
        fails_badly = self._merit(scenario, 0.0, self.scores[scenario].broken) > HOPE
        return fails_badly, self._rejections[scenario] / self._seconds[scenario]

    def _merit(self, scenario: Scenario, cost: float, broken: float) -> float:
        others = len(self.scores) - 1
        if not scenario.is_stated:
            return (1 - self.stated_weight) / others * cost + self.penalty * broken
        weight = self.stated_weight if others else 1.0
        return weight * cost + max(self.penalty, STATED_PENALTY) * broken

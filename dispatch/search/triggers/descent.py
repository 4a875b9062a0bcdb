"""A stochastic local search of trigger levels, in which scenarios race.

    merit = mean over the scenarios of (cost + price of the starts) + penalty × broken limits

Costs are shares of a usual day's bill. A candidate meets first the scenarios that have been the
quickest to reject others, and is dropped as soon as the rest cannot make up for its losses.
"""

import time
from collections import defaultdict
from dataclasses import replace
from math import log1p
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.random import Generator

from dispatch.evaluation.switching import SwitchingPrices
from dispatch.plan import Violation
from dispatch.search.triggers.scenarios import Result, Scenario
from dispatch.search.triggers.space import LARGEST_MOVE, Candidate, LevelSpace
from dispatch.site.triggers import Triggers
from dispatch.trace import Meter
from dispatch.units import DAY, HOUR

# The stated day is the likeliest scenario, so it has this weight in the mean cost.
STATED_WEIGHT = 0.5
# A candidate stays in the race if the remaining scenarios need to save less than this share.
HOPE = 0.005
# A broken limit counts at least the first, plus its miss. Beyond the second, that flattens out.
LEAST_BROKEN, FAR = 0.2, 20.0
UNSOLVED = 1e3  # what a run counts that EPANET cannot finish
# The limits that higher levels may mend.
NEED_WATER = ("reserve", "end_level", "empty", "min_pressure", "no_pressure", "supply", "demand")
HALVINGS = 3
FIRST_PENALTY = 0.012


class Score(NamedTuple):
    """Of one candidate in one scenario."""

    cost: float  # of a day
    broken: float
    too_low: tuple[Violation, ...] = ()
    loses: bool = False  # it costs more than the present controls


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
            return Score(1.0, UNSOLVED)
        starts = self._switching.total(scenario.problem, result.trace.schedule)
        stored = result.stored_worth
        if scenario.is_stated and stored > 0:  # the next cheap hours could have added that water
            stored *= self.space.cheapest_share
        cost = (result.billed - stored + starts) / self._usual
        failures = scenario.failures(result)
        low = tuple(v for v, _ in failures if v.limit in NEED_WATER)
        misses = [more / self._unit_miss(each) for each, more in failures]
        broken = sum(LEAST_BROKEN + FAR * log1p(miss / FAR) for miss in misses)
        loses = result.cost > scenario.baseline.cost
        return Score(cost * DAY / scenario.problem.seconds, broken, low, loses)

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
        self.penalty, self.largest_move = FIRST_PENALTY, LARGEST_MOVE
        self.scores = {each: self.score(each) for each in scenarios}
        self._rejections = defaultdict[Scenario, float](lambda: 1.0)
        self._seconds = defaultdict[Scenario, float](lambda: 1e-3)

    @property
    def merit(self) -> float:
        return sum(self._merit(scenario, score) for scenario, score in self.scores.items())

    @property
    def fails(self) -> bool:
        return self._broken > 0

    @property
    def _broken(self) -> float:
        return sum(score.broken for score in self.scores.values())

    def step(self, rng: Generator) -> None:
        low = [each for score in self.scores.values() for each in score.too_low]
        before, broken = self.best, self._broken
        self.offer(
            self._scorer.space.neighbour(before, rng, self.largest_move, self._explores, low)
        )
        # A move that mends a limit may go further than it must, so halve it while that pays.
        if self._broken < broken and not self._explores:
            for _ in range(HALVINGS):
                if not self.offer(self.best.halfway_to(before)):
                    break

    def offer(self, candidate: Candidate) -> bool:
        """Take it if it is better. In exploring, a tie lets a level drift until it matters."""
        if candidate.is_like(self.best):
            return False
        triggers, scores, gain = self._scorer.space.triggers(candidate), {}, 0.0
        waiting = sorted(self.scores, key=self._urgency)
        while waiting:
            scenario, began = waiting.pop(), time.monotonic()
            scores[scenario] = score = self._scorer.score(scenario, triggers)
            self._seconds[scenario] += time.monotonic() - began
            gain += self._merit(scenario, self.scores[scenario]) - self._merit(scenario, score)
            hoped = (self._merit(each, Score(HOPE, self.scores[each].broken)) for each in waiting)
            if gain + sum(hoped) < (-1e-9 if self._explores else 1e-9):
                self._rejections[scenario] += 1
                return False
        self.best, self.scores = candidate, scores
        return True

    def score(self, scenario: Scenario) -> Score:
        """Of the best candidate, in a scenario that need not count."""
        return self._scorer.score(scenario, self._scorer.space.triggers(self.best))

    def _urgency(self, scenario: Scenario) -> tuple[bool, float]:
        """Until the failed scenarios are run, there is too much hope to drop any candidate."""
        return self.scores[scenario].broken > 0, self._rejections[scenario] / self._seconds[
            scenario
        ]

    def _merit(self, scenario: Scenario, score: Score) -> float:
        if not (others := len(self.scores) - 1):
            return score.cost + self.penalty * score.broken
        weight = STATED_WEIGHT if scenario.is_stated else (1 - STATED_WEIGHT) / others
        return weight * score.cost + self.penalty * score.broken

"""Finding trigger levels that are cheap, and that hold on a system which differs from its model.

Cost is a rugged function of the levels, with no useful derivative, so simulations lead the search:

1. On a small site, descents from many random points compete by successive halving.
2. The winners, the present levels and the usual advice meet scenarios with model error.
3. Before each round they are tried on more weeks, and a week that they fail joins the search.
   This is the exchange method of semi-infinite programming.
4. The verdict and the saving come from weeks that the search has never seen.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, product, takewhile
from math import ceil, log2
from typing import NamedTuple, TypeVar

import numpy as np

from dispatch.errors import InputError
from dispatch.problem import Problem
from dispatch.search.triggers.descent import FIRST_PENALTY, Descent, Scorer
from dispatch.search.triggers.periods import TariffPeriods, tariff_periods
from dispatch.search.triggers.scenarios import Result, Scenario, pool_pressure_limits
from dispatch.search.triggers.space import FINE_MOVE, Candidate, LevelSpace
from dispatch.simulation import with_baseline
from dispatch.site.triggers import Triggers
from dispatch.units import DAY

T = TypeVar("T")

FIRST_SCENARIOS, SHORT_DAYS = 3, 3  # the search begins with these
FIRST_SEARCH_SEED = 10**6  # the tests have the seeds from 0
MOST_TRIED_WEEKS, MOST_TESTS = 40, 20
# The penalty on broken limits is low at first, so that the search can pass through them.
LOWEST_PENALTY, HIGHEST_PENALTY, ROUNDS = 0.003, 0.5, 5
# A descent is the best of so many draws, and first takes so many steps for each level.
DRAWS_PER_DESCENT, STEPS_PER_LEVEL, MOST_DESCENTS, FINALISTS = 20, 4, 250, 4
# Shares: of the time limit for the tests, of the rest for exploring, of a round for the exchange.
TEST_SHARE, EXPLORING_SHARE, EXCHANGE_SHARE = 0.15, 0.5, 0.25


class Trial(NamedTuple):
    scenario: Scenario
    result: Result | None  # None if EPANET found no solution


@dataclass(frozen=True)
class TriggerStudy:
    triggers: dict[str, Triggers]
    periods: TariffPeriods
    unit_m: float  # the levels are whole hundredths of this
    day: Trial  # as the site's files state it
    tests: list[Trial]


def find_triggers(
    week: Problem,
    deadline: float,
    model_error: float = 1.0,
    tests: int = MOST_TESTS,
    tell: Callable[[str], None] = lambda _: None,
) -> TriggerStudy:
    """`week` has whole days of prices, and the stated day is its first. Raises InputError.

    The search ends in time for up to so many `tests`. `tell` is told of the progress.
    """
    # Levels are for every day to come, and they switch at any minute.
    site = week.site.with_planning(switch_step=None).model_copy(update={"outages": []})
    if not site.pumps:
        raise InputError("has no pump, so there are no trigger levels to find")
    problem, baseline = with_baseline(replace(week, site=site, seconds=DAY))
    periods = tariff_periods(week)
    space = LevelSpace(problem, baseline, periods)
    if not space.links:
        raise InputError("has no pump that a tank's level could start and stop")
    stated = Scenario(problem, baseline)
    search = _Search(space, stated, week.seconds // DAY, model_error, tell)
    # A test runs both controls, and a little more. A large network gets shorter tests.
    test_s, day_s = TEST_SHARE * (deadline - time.monotonic()), 2.5 * search.day_s
    days = int(np.clip(test_s / day_s / 2, 1, week.seconds // DAY))
    test_s = min(max(test_s, day_s), tests * days * day_s)
    test_s += 3 * day_s  # the search's last step may end late
    triggers = space.triggers(search.run(deadline - test_s))

    tell("Testing the levels on scenarios that the search has not seen")
    day, trials, began = Trial(stated, stated.run(triggers)), list[Trial](), time.monotonic()
    for seed in range(tests):
        if trials and time.monotonic() + 1.5 * (time.monotonic() - began) / seed > deadline:
            break
        scenario = stated.varied(seed, 0, days, model_error)
        trials.append(Trial(scenario, scenario.run(triggers)))
    pool_pressure_limits([*search.scenarios, *(trial.scenario for trial in trials)])
    trials = [Trial(each, result and each.judge(result.trace)) for each, result in trials]
    return TriggerStudy(triggers, periods, space.unit_m, day, trials)


class _Search:
    def __init__(
        self,
        space: LevelSpace,
        stated: Scenario,
        days: int,
        error: float,
        tell: Callable[[str], None],
    ) -> None:
        self._space, self._stated, self._tell = space, stated, tell
        self._days, self._error, self._rng = days, error, np.random.default_rng(0)
        self._starts, self._weeks = list(space.starting_points()), list[Scenario]()
        self.scenarios: list[Scenario] = []  # all but the stated day
        began = time.monotonic()
        usual = stated.run(space.triggers(self._starts[1])) or stated.baseline
        self.day_s = time.monotonic() - began  # to simulate a day at the true step
        self._scorer = Scorer(space, stated, usual)

    def run(self, deadline: float) -> Candidate:
        left = deadline - time.monotonic()
        affordable = int(min(left / (20 * self.day_s), FIRST_SCENARIOS))
        short = [self._scenario(SHORT_DAYS) for _ in range(affordable)]
        finalists = self._explore(deadline - (1 - EXPLORING_SHARE) * left, short)
        first, starts = FIRST_PENALTY if finalists else LOWEST_PENALTY, self._starts[:1] + finalists
        descents = [Descent(self._scorer, x, [self._stated, *short]) for x in starts]
        for descent in descents[1:]:
            descent.largest_move = FINE_MOVE
        descents[0].penalty = first
        self._offer_starts(descents[0], deadline)
        for done, penalty in enumerate(np.geomspace(first, HIGHEST_PENALTY, ROUNDS).tolist()):
            self._tell(f"Searching levels, round {done + 1} of {ROUNDS}")
            began = time.monotonic()
            seconds = (deadline - began) / (
                ROUNDS - done + 0.3
            )  # some time stays for a last resort
            for descent in descents:
                descent.penalty = penalty
            if done or finalists:
                self._exchange(descents, began + EXCHANGE_SHARE * seconds)
            self._descend(descents, began + seconds)
            descents.sort(key=lambda descent: descent.merit)
            del descents[ceil(len(descents) / 2) :]
        if descents[0].fails:
            self._offer_starts(descents[0], deadline)
        self._descend(descents, deadline)
        return descents[0].best

    def _explore(self, deadline: float, short: list[Scenario]) -> list[Candidate]:
        """Successive halving: each stage has the same time, and the better half goes on.

        Descents move on the stated day alone. They are ranked on the `short` scenarios too, since
        the very cheapest levels for one day often depend on luck.
        """
        # The long step is three or four times as quick, and there are as many stages.
        steps = (deadline - time.monotonic()) / self.day_s
        wanted = min(int(steps / (STEPS_PER_LEVEL * self._starts[0].shares.size)), MOST_DESCENTS)
        if wanted < 2 * FINALISTS:
            return []
        self._tell("Exploring levels")
        day = self._stated.with_long_step()
        drawn = (self._space.random_point(self._rng) for _ in range(DRAWS_PER_DESCENT * wanted))
        starts = [*self._starts, *drawn]
        descents = [
            Descent(self._scorer, x, [day], explores=True) for x in _until(deadline, starts)
        ]
        descents = _best_of_each_kind({each: each.merit for each in descents})[:wanted]
        for stages in range(ceil(log2(wanted / FINALISTS)), 0, -1):
            self._descend(descents, time.monotonic() + (deadline - time.monotonic()) / stages)
            merits = {
                each: each.merit + sum(each.score(s).cost for s in short) / FIRST_SCENARIOS
                for each in descents
            }
            descents = _best_of_each_kind(merits)[: max(ceil(len(descents) / 2), FINALISTS)]
            # The best levels are often as good on other tanks, which may prove safer.
            last_of_kind = {each.best.tanks: each for each in descents if stages > 1}
            for tanks, descent in last_of_kind.items():
                descent.offer(descents[0].best._replace(tanks=tanks))
        # A pump that the stated day never starts is for bad days, and then it should keep running.
        for descent, place in product(descents, np.ndindex(self._starts[0].shares.shape[:2])):
            descent.offer(descent.best.widened(*place))
        return [descent.best for descent in descents]

    def _offer_starts(self, descent: Descent, deadline: float) -> None:
        """Each as a whole, and then tank by tank, since one tank's limits may spoil the whole."""
        tanks = [None, *dict.fromkeys(descent.best.tanks)]
        for tank, start in _until(deadline, product(tanks, self._starts)):
            descent.offer(self._space.spliced(descent.best, start, tank) if tank else start)

    def _descend(self, descents: list[Descent], deadline: float) -> None:
        for descent in _until(deadline, cycle(descents)):
            descent.step(self._rng)

    def _exchange(self, descents: list[Descent], deadline: float) -> None:
        """Add the first week in which each descent fails, and the first that loses money."""
        looking, has_lost = descents, False
        for week in self._weeks_until(deadline):
            scores = [] if week in descents[0].scores else [each.score(week) for each in looking]
            loses = any(score.loses for score in scores)
            if any(score.broken for score in scores) or (loses and not has_lost):
                has_lost |= loses
                for descent in descents:
                    descent.scores[week] = descent.score(week)
                if not (looking := [each for each in looking if not each.scores[week].broken]):
                    break
        for descent in descents:  # each new week may have widened the limits on pressure
            descent.scores |= {s: descent.score(s) for s, x in descent.scores.items() if x.broken}

    def _weeks_until(self, deadline: float) -> Iterator[Scenario]:
        for number in _until(deadline - self._days * self.day_s, range(MOST_TRIED_WEEKS)):
            if number == len(self._weeks):
                self._weeks.append(self._scenario(self._days))
            yield self._weeks[number]

    def _scenario(self, days: int) -> Scenario:
        """Short scenarios begin on different days, so that some of them meet a weekend."""
        seed, days = FIRST_SEARCH_SEED + len(self.scenarios), min(days, self._days)
        first = 2 * seed % (self._days + 1 - days)
        made = self._stated.varied(seed, first, days, self._error, for_search=True)
        self.scenarios.append(made)
        pool_pressure_limits(self.scenarios)
        return made


def _until(deadline: float, items: Iterable[T]) -> Iterator[T]:
    return takewhile(lambda _: time.monotonic() < deadline, items)


def _best_of_each_kind(merits: dict[Descent, float]) -> list[Descent]:
    """The best for each choice of tanks, then the second best, and so on.

    The choice that is cheapest on the stated day may be one that fails on others.
    """
    places, seen = {}, Counter[tuple[str, ...]]()
    for descent in sorted(merits, key=merits.__getitem__):
        seen[descent.best.tanks] += 1
        places[descent] = seen[descent.best.tanks]
    return sorted(places, key=places.__getitem__)

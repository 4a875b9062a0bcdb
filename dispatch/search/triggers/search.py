"""Finding trigger levels that are cheap, and that hold on a system which differs from its model.

Cost is a rugged function of the levels, with no useful derivative, so simulations lead the search:

1. On a small site, descents from many random points compete on the stated day, by successive
   halving. Each finalist then gets the least safety stock with which it holds for many weeks.
2. A large site starts from the present levels and the usual advice.
3. The best levels descend on scenarios with model error. Before each round they are tried on more
   weeks, and one that they fail joins in. This is the exchange method of semi-infinite programming.
4. The verdict and the saving come from weeks that the search has never seen.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count, cycle, product, takewhile
from math import ceil, log2
from typing import NamedTuple, TypeVar

import numpy as np

from dispatch.errors import InputError
from dispatch.problem import Problem
from dispatch.search.triggers.descent import Descent, Score, Scorer
from dispatch.search.triggers.periods import TariffPeriods, tariff_periods
from dispatch.search.triggers.scenarios import Result, Scenario
from dispatch.search.triggers.space import FINE_MOVE, Candidate, LevelSpace
from dispatch.simulation import with_baseline
from dispatch.site.triggers import Triggers
from dispatch.units import DAY

T = TypeVar("T")

FIRST_SCENARIOS, SHORT_DAYS = 3, 3  # the search begins with these
FIRST_SEARCH_SEED = 10**6  # the tests have the seeds from 0
MOST_TRIED_WEEKS, MOST_TESTS = 40, 20
HARDER = 1.1  # a factor on the model error, which makes up for seeing only a few scenarios
# The penalty on broken limits is low at first, so that the search can pass through them.
LOWEST_PENALTY, HIGHEST_PENALTY, ROUNDS = 0.003, 0.5, 5
# With time for fewer simulated days than this for each level, it starts higher.
DAYS_PER_LEVEL = 8
DAYS_PER_SCENARIO = 35  # each first scenario needs time for so many
# A tank's floor is found to within this share of its range, and is at most the second.
FLOOR_STEP, HIGHEST_FLOOR = 0.01, 0.4
# For each heat of the finalists: how many take part, and the penalty on ending low.
HEATS = (4, 0.012), (2, 0.03), (1, 0.1), (1, 0.5)
# The weight of the stated day's cost in ranking explored levels.
EXPLORED_WEIGHT = 0.9
# A descent is the best of so many draws, and first takes so many steps for each level.
DRAWS_PER_DESCENT, STEPS_PER_LEVEL, MOST_DESCENTS, FINALISTS = 20, 4, 250, 4
# Shares: of the time limit for the tests, of the rest for exploring, of the rest of that for the
# finalists, and of a round for the exchange.
TEST_SHARE, EXPLORING_SHARE, FINALISTS_SHARE, EXCHANGE_SHARE = 0.15, 0.38, 0.82, 0.25


class Trial(NamedTuple):
    scenario: Scenario
    result: Result | None  # None if EPANET found no solution


class _Entry(NamedTuple):
    merit: float
    levels: Candidate
    floors: dict[str, float]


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
        self._seeds, self._week_error = count(FIRST_SEARCH_SEED), HARDER * error
        began = time.monotonic()
        usual = stated.run(space.triggers(self._starts[1])) or stated.baseline
        self.day_s = time.monotonic() - began  # to simulate a day at the true step
        self._scorer = Scorer(space, stated, usual)

    def run(self, deadline: float) -> Candidate:
        days = max(deadline - time.monotonic(), 0.0) / self.day_s
        affordable = min(int(days / DAYS_PER_SCENARIO), FIRST_SCENARIOS)
        short = [self._scenario(SHORT_DAYS, HARDER * self._error) for _ in range(affordable)]
        if finalists := self._explore(_after(EXPLORING_SHARE, deadline), short):
            self._week_error = self._error
            winner = self._winner(finalists, _after(FINALISTS_SHARE, deadline))
            best = Descent(self._scorer, winner, [self._stated, *short])
            # The cost of other days is so rugged that it would stop the fine moves.
            best.penalty, best.largest_move, best.stated_weight = LOWEST_PENALTY, FINE_MOVE, 1.0
            self._tighten(best, deadline)
        else:
            haste = max(DAYS_PER_LEVEL * self._starts[0].shares.size / max(days, 1.0), 1.0)
            best = Descent(self._scorer, self._starts[0], [self._stated, *short])
            best.penalty = min(LOWEST_PENALTY * haste**2, HIGHEST_PENALTY)
            self._offer_starts(best, deadline)
            self._tighten(best, deadline)
        if best.fails:
            self._offer_starts(best, deadline)
        self._descend([best], deadline)
        return best.best

    def _tighten(self, descent: Descent, deadline: float) -> None:
        """Raise the penalty round by round. A little time stays for a last resort."""
        penalties = np.geomspace(descent.penalty, HIGHEST_PENALTY, ROUNDS).tolist()
        for done, descent.penalty in enumerate(penalties):
            self._tell(f"Searching levels, round {done + 1} of {ROUNDS}")
            until = _after(1 / (ROUNDS - done + 0.5), deadline)
            if done:
                self._exchange(descent, _after(EXCHANGE_SHARE, until))
            self._descend([descent], until)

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
            self._descend(descents, _after(1 / stages, deadline))
            merits = {each: _ranking(each, list(map(each.score, short))) for each in descents}
            descents = _best_of_each_kind(merits)[: max(ceil(len(descents) / 2), FINALISTS)]
            # The best levels are often as good on other tanks, which may prove safer.
            last_of_kind = {each.best.tanks: each for each in descents if stages > 1}
            for tanks, descent in last_of_kind.items():
                descent.offer(descents[0].best._replace(tanks=tanks))
        return [descent.best for descent in descents]

    def _winner(self, finalists: list[Candidate], deadline: float) -> Candidate:
        """Each finalist descends above floors of its own. Those of the winner stay in force.

        A descent uses up the water that the floors left, so each heat raises them again.
        """
        self._tell("Trying the best levels on weeks with model error")
        space, weeks = self._space, list(self._weeks_until(_after(0.2, deadline)))
        entries = [_Entry(0.0, each, space.floors) for each in finalists]
        turns = sum(min(size, len(entries)) for size, _ in HEATS)
        for size, penalty in HEATS:
            heat = []
            for _, start, space.floors in _until(deadline, entries[:size]):
                until, turns = _after(1 / turns, deadline), turns - 1
                scores = [self._raise_floors(start, w) for w in _until(_after(0.7, until), weeks)]
                raised = space.above_floors(start)
                descent = Descent(self._scorer, raised, [self._stated], explores=True)
                descent.penalty, descent.largest_move = penalty, FINE_MOVE
                self._descend([descent], until)
                heat.append(_Entry(_ranking(descent, scores), descent.best, space.floors))
            entries = sorted(heat, key=lambda entry: entry.merit) or entries
        _, best, space.floors = entries[0]
        return best

    def _raise_floors(self, candidate: Candidate, week: Scenario) -> Score:
        """By bisection, until no tank runs low in this week. They stay if no floor is enough."""
        space, before = self._space, self._space.floors

        def tried(tanks: set[str], rise: float) -> tuple[Score, set[str]]:
            space.floors = {
                n: min(x + rise * (n in tanks), HIGHEST_FLOOR) for n, x in before.items()
            }
            score = self._scorer.score(week, space.triggers(space.above_floors(candidate)))
            low = {each.asset for each in score.misses if each.limit in ("reserve", "empty")}
            return score, low & before.keys()

        score, tanks = tried(set(), 0.0)
        floors, too_little, enough = before, 0.0, 2 * HIGHEST_FLOOR
        while tanks and enough - too_little > FLOOR_STEP and too_little < HIGHEST_FLOOR:
            # Small rises come first, since the outcome is not quite monotone.
            rise = min(2 * too_little + FLOOR_STEP, (too_little + enough) / 2)
            raised, low = tried(tanks, rise)
            if low & tanks:
                too_little = rise
            else:
                score, floors, enough = raised, space.floors, rise
        space.floors = floors
        return score

    def _offer_starts(self, descent: Descent, deadline: float) -> None:
        """Each as a whole, and then tank by tank, since one tank's limits may spoil the whole."""
        for start in _until(deadline, self._starts):
            descent.offer_by_tank(start)
        soon = _after(1 / 3, deadline)
        for start, tank in _until(soon, product(self._starts, dict.fromkeys(descent.best.tanks))):
            descent.offer(descent.best.spliced(start, [tank]))

    def _descend(self, descents: list[Descent], deadline: float) -> None:
        for descent in _until(deadline, cycle(descents)):
            descent.step(self._rng)

    def _exchange(self, descent: Descent, deadline: float) -> None:
        """Add the first week that fails, and the first before it that loses money."""
        has_lost = False
        for week in (each for each in self._weeks_until(deadline) if each not in descent.scores):
            score = descent.score(week)
            if score.broken and any(self._space.floors.values()):
                self._raise_floors(descent.best, week)
                descent.scores[week] = score
                descent.offer(self._space.above_floors(descent.best))
                return
            if score.broken or (score.loses and not has_lost):
                descent.scores[week], has_lost = score, True
            if score.broken:
                return

    def _weeks_until(self, deadline: float) -> Iterator[Scenario]:
        for number in _until(deadline - self._days * self.day_s, range(MOST_TRIED_WEEKS)):
            if number == len(self._weeks):
                self._weeks.append(self._scenario(self._days, self._week_error))
            yield self._weeks[number]

    def _scenario(self, days: int, error: float) -> Scenario:
        """Short scenarios begin on different days, so that some of them meet a weekend."""
        seed, days = next(self._seeds), min(days, self._days)
        first = 2 * seed % (self._days + 1 - days)
        return self._stated.varied(seed, first, days, error, for_search=True)


def _after(share: float, deadline: float) -> float:
    """When this share of the time that is left will have passed."""
    return share * deadline + (1 - share) * time.monotonic()


def _until(deadline: float, items: Iterable[T]) -> Iterator[T]:
    return takewhile(lambda _: time.monotonic() < deadline, items)


def _ranking(descent: Descent, scores: list[Score]) -> float:
    """Its merit, with its scores in some scenarios that it has not moved on."""
    cost = sum(score.cost for score in scores) / max(len(scores), 1)
    broken = LOWEST_PENALTY * sum(score.broken for score in scores)
    return EXPLORED_WEIGHT * descent.merit + (1 - EXPLORED_WEIGHT) * cost + broken


def _best_of_each_kind(merits: dict[Descent, float]) -> list[Descent]:
    """The best for each choice of tanks, then the second best, and so on.

    The choice that is cheapest on the stated day may be one that fails on others.
    """
    places, seen = {}, Counter[tuple[str, ...]]()
    for descent in sorted(merits, key=merits.__getitem__):
        seen[descent.best.tanks] += 1
        places[descent] = seen[descent.best.tanks]
    return sorted(places, key=places.__getitem__)

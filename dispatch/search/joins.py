"""Saving starts: two runs of a pump, or two of its rests, become one of the same total length.

Tuning cannot do that, since it keeps each run and rest. Every join is first priced without EPANET,
from the pump's mean flow and power, so that one replay can try several good ones together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dispatch.schedule import Interval, Schedule, Switch, intervals, overwrite
from dispatch.search.scoring import Scorer, Trial
from dispatch.search.survey import Survey
from dispatch.series import Array
from dispatch.trace import Meter
from dispatch.units import HOUR

SAMPLE_S = 600
# Where the joined run may lie, from the start of the first to the end of the second.
PLACES = np.linspace(0, 1, 5)
# Tuning mends a level that leaves its band, for about this share of the penalty on it.
MENDED_SHARE = 0.05
# Pumps affect each other, so a join is expected to lose this share of the cost that it moves.
MOVED_SHARE = 0.03


class _Join(NamedTuple):
    asset: int
    three: list[Interval]
    joined: Interval
    cost: float  # the change in the bill, less the start that it saves
    rises: Array  # by time and tank

    @property
    def key(self) -> tuple[int, int]:
        return self.asset, self.three[1].begins // HOUR

    def applied(self, switches: list[Switch], horizon: int) -> list[Switch]:
        first, between, second = self.three
        cleared = Interval(first.begins, second.ends, between.setting)
        return overwrite(overwrite(switches, cleared, horizon), self.joined, horizon)


class Joins:
    def __init__(self, scorer: Scorer, survey: Survey, rng: Generator) -> None:
        self._scorer, self._survey, self._rng = scorer, survey, rng
        self._times = np.append(
            np.arange(0.0, scorer.problem.seconds, SAMPLE_S), scorer.problem.seconds
        )
        self._tried: set[tuple[int, int]] = set()

    def propose(self, trial: Trial, at_least_one: bool) -> Schedule | None:
        """With the untried joins that seem to pay. If none does, perhaps with the best one."""
        problem, levels = self._scorer.problem, trial.run.levels_at(self._times)
        timelines = list(trial.schedule.switches.values())
        left = [join for asset in self._survey.free for join in self._joins(trial, asset)]
        left, made = [join for join in left if join.key not in self._tried], 0
        while left:
            outside = self._outside(levels + np.array([join.rises for join in left]))
            costs = np.array([join.cost for join in left]) + outside - self._outside(levels)
            best = left[int(costs.argmin())]
            if (made or not at_least_one) and costs.min() >= 0:
                break
            timelines[best.asset] = best.applied(timelines[best.asset], problem.seconds)
            levels, made = levels + best.rises, made + 1
            # If several fail together, each may still be tried again.
            if made == 1 or self._rng.random() < 0.5:
                self._tried.add(best.key)
            left = [join for join in left if not self._survey.near(join.asset, best.asset)]
        return Schedule(dict(zip(problem.site.switched, timelines, strict=True))) if made else None

    def _joins(self, trial: Trial, asset: int) -> Iterator[_Join]:
        problem, times, survey = self._scorer.problem, self._times, self._survey
        name, trace = problem.site.switched[asset], trial.trace
        each = intervals(trial.schedule.switches[name], problem.seconds)
        on_s = max(sum(run.seconds for run in each if run.setting.running), 1)
        per_s = np.zeros(len(times) - 1)
        if name in problem.site.pumps:
            price = problem.prices[problem.site.tariff_of(name)]
            per_s = trace.total(trace.power[name]) / on_s * problem.means(price, times)
        # The survey has every pump on, so it tells where the water goes, but not how much.
        flow, inflows = (
            trace.total(np.abs(trace.flows[Meter("link", name)])) / on_s,
            survey.inflows[asset],
        )
        rates = flow * inflows / np.abs(inflows).max(initial=1e-9) / self._scorer.bands.areas
        for first, between, second in zip(each, each[1:], each[2:], strict=False):
            # The run that a plan begins with stays where it is, and so does its last.
            places = [0.0] if not first.begins else [1.0] * (second.ends == problem.seconds)
            for place in places or PLACES:
                begins = first.begins + round(place * between.seconds)
                joined = Interval(begins, begins + first.seconds + second.seconds, first.setting)
                ahead = _so_far(joined, times) - _so_far(first, times) - _so_far(second, times)
                ahead *= first.setting.running - between.setting.running
                more = np.diff(ahead)
                cost = max(float(per_s @ more), 0.0) + MOVED_SHARE * float(
                    np.abs(per_s * more).sum()
                )
                cost -= survey.prices.start[name]
                yield _Join(asset, [first, between, second], joined, cost, np.outer(ahead, rates))

    def _outside(self, levels: Array) -> Array:
        bands = self._scorer.bands
        beyond = np.maximum(bands.lows - levels, levels - bands.highs)[..., 1:, :].max(axis=-2)
        return np.asarray(MENDED_SHARE * beyond.clip(0.0) @ self._scorer.per_m)


def _so_far(interval: Interval, times: Array) -> Array:
    return np.clip(times - interval.begins, 0, interval.seconds)

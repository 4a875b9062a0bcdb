"""Edits of a schedule: those that bring it within its limits, and random ones."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from dispatch.evaluation.wear import planned_transitions, starts_allowed, wear_violations
from dispatch.interlocks import Interlocks
from dispatch.problem import Problem
from dispatch.schedule import (
    OFF,
    ON,
    Interval,
    Schedule,
    Setting,
    Switch,
    intervals,
    overwrite,
    setting_of,
    tidy,
)
from dispatch.search.survey import Survey
from dispatch.units import HOUR

SLIVER_S = 30
MOST_REPAIRS = 200


def spare_starts(problem: Problem, asset: str, switches: list[Switch]) -> float:
    """How many more starts the fullest day has room for. Negative if it has too many."""
    if problem.site.wear(asset).max_starts is None:
        return float("inf")
    days, left = starts_allowed(problem, asset)
    starts = [change.at_s for change in planned_transitions(problem, asset, switches) if change.on]
    return float(
        min(
            most - sum(a <= t < b for t in starts)
            for (a, b), most in zip(pairwise(days), left, strict=True)
        )
    )


def within_limits(problem: Problem, timelines: Iterable[list[Switch]]) -> Schedule:
    """A schedule from the switches of each of `site.switched`, with their limits enforced."""
    site, interlocks = problem.site, Interlocks(problem)
    told = dict(zip(site.switched, timelines, strict=True))
    for asset, (leader, inverted) in interlocks.followers.items():
        name, led_by = site.switched[asset], site.switched[leader]
        if name in site.pumps and not (inverted or problem.outages(name)):
            told[led_by] = enforce_limits(problem, name, told[led_by])
    told = {name: enforce_limits(problem, name, switches) for name, switches in told.items()}
    return interlocks.enforce(Schedule(told))


def enforce_limits(problem: Problem, asset: str, switches: list[Switch]) -> list[Switch]:
    """The nearest switches that keep to outages, forced runs and wear limits, by simple edits."""
    horizon = problem.seconds
    if asset in problem.envelope.settings:
        switches = _with_settings(switches, problem.envelope.choices(asset))
    lasting = [
        s for s in intervals(tidy(switches), horizon) if min(s.ends, horizon) - s.begins >= SLIVER_S
    ]
    if lasting:
        switches = tidy(Switch(s.begins if i else 0, *s.setting) for i, s in enumerate(lasting))
    switches = _with_outages_and_forced_runs(problem, asset, switches)
    if not any(problem.site.wear(asset)[1:]) and spare_starts(problem, asset, switches) >= 0:
        return switches
    for _ in range(MOST_REPAIRS):
        fault = next(wear_violations(problem, asset, switches), None)
        if fault is None:
            break
        repaired = _with_outages_and_forced_runs(
            problem, asset, _repair(problem, asset, switches, *fault)
        )
        if repaired == switches:
            break
        switches = repaired
    return switches


def _with_settings(switches: list[Switch], allowed: list[Setting]) -> list[Switch]:
    """A setting that is not allowed becomes the one that is least open, but open if it can be."""
    usual = next((each for each in allowed if each.running), OFF)
    return [s if setting_of(s) in allowed else Switch(s.at_s, *usual) for s in switches]


def _with_outages_and_forced_runs(
    problem: Problem, asset: str, switches: list[Switch]
) -> list[Switch]:
    forced_s, _ = problem.forced(asset)
    for rest in intervals(switches, problem.seconds) if forced_s else ():
        if not rest.setting.running:
            run = Interval(rest.begins, min(rest.ends, forced_s), ON)
            switches = overwrite(switches, run, problem.seconds)
    for begins, ends, _ in problem.outages(asset):
        switches = overwrite(switches, Interval(round(begins), round(ends), OFF), problem.seconds)
    return switches


def _repair(
    problem: Problem, asset: str, switches: list[Switch], limit: str, at_s: float, amount: float
) -> list[Switch]:
    horizon, at = problem.seconds, round(at_s)
    each = intervals(switches, horizon)
    if limit != "max_starts":
        on = next((s.setting for s in reversed(each) if s.begins <= at and s.setting.running), ON)
        longer = Interval(at, at + int(amount) + 1, on if limit == "min_run" else OFF)
        return overwrite(switches, longer, horizon)
    days, _ = starts_allowed(problem, asset)
    begins, ends = next((a, b) for a, b in pairwise(days) if at < b)
    starts = {change.at_s for change in planned_transitions(problem, asset, switches) if change.on}
    counted = [i for i, s in enumerate(each) if s.begins in starts and begins <= s.begins < ends]
    return _join(switches, each, counted, horizon)


def _join(
    switches: list[Switch], each: list[Interval], counted: list[int], horizon: int
) -> list[Switch]:
    """Save a start by sliding a run up to the one before it, wherever that moves least water."""
    joinable = [i for i in counted if i >= 2]
    if not joinable:
        return overwrite(switches, each[counted[0]]._replace(setting=OFF), horizon)
    i = min(joinable, key=lambda i: each[i - 1].seconds * min(each[i - 2].seconds, each[i].seconds))
    first, rest, second = each[i - 2 : i + 1]
    if first.seconds < second.seconds and first.begins:
        gone, slid = first, Interval(second.begins - first.seconds, second.begins, first.setting)
    else:
        gone, slid = second, Interval(rest.begins, rest.begins + second.seconds, second.setting)
    return overwrite(overwrite(switches, gone._replace(setting=OFF), horizon), slid, horizon)


class Perturbation:
    """Random changes to a schedule's runs, which the tuning of its times cannot make."""

    def __init__(self, problem: Problem, survey: Survey, rng: Generator) -> None:
        self.problem, self.survey, self.rng = problem, survey, rng

    def apply(self, schedule: Schedule) -> Schedule:
        timelines = list(schedule.switches.values())
        kinds: list[Callable[[list[list[Switch]], int], None]] = [
            self._drop,
            self._drop,  # twice as likely as each of the others
            self._move,
            self._insert,
            self._swap,
            self._jitter,
        ]
        for _ in range(self.rng.geometric(1 / (1.3 + len(self.survey.free) / 8))):
            kinds[self.rng.integers(len(kinds))](timelines, int(self.rng.choice(self.survey.free)))
        return within_limits(self.problem, timelines)

    def _drop(self, timelines: list[list[Switch]], asset: int) -> None:
        """Remove a run or a rest, which frees a start."""
        self._invert(timelines, asset, self._short_interval(timelines[asset]))

    def _insert(self, timelines: list[list[Switch]], asset: int) -> None:
        """Add a run, or split one."""
        seconds = round(self.rng.uniform(0.3, 2) * HOUR)
        self._invert(timelines, asset, self._somewhere(timelines[asset], seconds))

    def _move(self, timelines: list[list[Switch]], asset: int) -> None:
        """Take a run or a rest to another time."""
        interval = self._short_interval(timelines[asset])
        self._invert(timelines, asset, interval)
        for _ in range(10):
            there = self._somewhere(timelines[asset], interval.seconds)
            if there.setting != interval.setting:
                timelines[asset] = overwrite(
                    timelines[asset], there._replace(setting=interval.setting), self.problem.seconds
                )
                return

    def _swap(self, timelines: list[list[Switch]], asset: int) -> None:
        """Let two pumps that act on each other change roles, from one of their switches on."""
        choices = self.survey.choices
        others = [a for a in self.survey.partners(asset) if choices[a] == choices[asset]]
        if not others:
            return self._move(timelines, asset)
        other, horizon = int(self.rng.choice(others)), self.problem.seconds
        times = sorted({horizon, *(s.at_s for s in timelines[asset] + timelines[other])})
        begins, ends = sorted(self.rng.choice(times, 2, replace=False).tolist())
        for giver, taker in (
            (intervals(timelines[asset], horizon), other),
            (intervals(timelines[other], horizon), asset),
        ):
            for interval in giver:
                part = interval._replace(
                    begins=max(interval.begins, begins), ends=min(interval.ends, ends)
                )
                timelines[taker] = overwrite(timelines[taker], part, horizon)
        return None

    def _jitter(self, timelines: list[list[Switch]], asset: int) -> None:
        first, *others = timelines[asset]
        times = sorted(round(s.at_s + self.rng.normal(0, HOUR)) for s in others)
        moved = [
            Switch(max(t, 0), s.running, s.setting) for t, s in zip(times, others, strict=True)
        ]
        timelines[asset] = tidy([first, *moved])

    def _short_interval(self, switches: list[Switch]) -> Interval:
        each = intervals(switches, self.problem.seconds)
        odds = 1 / (np.array([max(interval.seconds, 0) for interval in each]) + HOUR)
        return each[self.rng.choice(len(each), p=odds / odds.sum())]

    def _somewhere(self, switches: list[Switch], seconds: int) -> Interval:
        """A stretch that begins or ends with a period, and what the asset does in its middle."""
        horizon = self.problem.seconds
        begins = int(self.rng.choice(self.problem.edges)) - seconds * int(self.rng.integers(2))
        begins = max(min(begins, horizon - seconds), 0)
        middle = min(begins + seconds // 2, horizon - 1)
        now = next(interval for interval in intervals(switches, horizon) if middle < interval.ends)
        return Interval(begins, begins + seconds, now.setting)

    def _invert(self, timelines: list[list[Switch]], asset: int, interval: Interval) -> None:
        inverted = interval._replace(setting=self.survey.another(asset, interval.setting, self.rng))
        timelines[asset] = overwrite(timelines[asset], inverted, self.problem.seconds)

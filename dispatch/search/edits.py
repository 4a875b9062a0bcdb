"""Edits of a schedule: those that bring it within its limits, and random ones."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise, product

import numpy as np
from numpy.random import Generator

from dispatch.evaluation.wear import (
    past_transitions,
    planned_transitions,
    starts_allowed,
    wear_violations,
)
from dispatch.interlocks import Interlocks
from dispatch.problem import Problem
from dispatch.schedule import (
    OFF,
    ON,
    Interval,
    Schedule,
    Setting,
    Switch,
    in_force,
    intervals,
    overwrite,
    setting_of,
    tidy,
)
from dispatch.search.survey import Survey
from dispatch.site.schema import DEFAULT_RUN_AND_OFF_S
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


def minimum_times(
    problem: Problem, asset: str, switches: list[Switch]
) -> Iterator[tuple[float, float, float]]:
    """When each run or rest begins and ends, and how long it must last.

    In a day that repeats, the last one goes on into the next day. No stated limit covers it, but
    it too keeps up to the default time.
    """
    wear, planned = problem.site.wear(asset), planned_transitions(problem, asset, switches)
    for first, second in pairwise(past_transitions(problem, asset)[-1:] + planned):
        if least := wear.min_run if first.on else wear.min_rest:
            yield first.at_s, second.at_s, least
    if planned and problem.state.running(asset) is None:
        least = min(wear.min_run if planned[-1].on else wear.min_rest, DEFAULT_RUN_AND_OFF_S)
        yield planned[-1].at_s, planned[0].at_s + problem.seconds, least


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


def staggered(
    problem: Problem, survey: Survey, timelines: list[list[Switch]]
) -> list[list[Switch]]:
    """In live service a booster starts after a pump that feeds it, and not together with it."""
    timelines, names = list(timelines), problem.site.switched
    is_free = problem.state.live and problem.switch_times is None
    for pair in survey.in_series if is_free else ():
        fed, boosted = (
            [t.at_s for t in planned_transitions(problem, names[a], tidy(timelines[a])) if t.on]
            for a in pair
        )
        for feeds, boosts in product(fed, boosted):
            if abs(boosts - feeds) < SLIVER_S:
                wait = Interval(round(boosts), round(feeds) + SLIVER_S, OFF)
                timelines[pair[1]] = overwrite(timelines[pair[1]], wait, problem.seconds)
    return timelines


def enforce_limits(problem: Problem, asset: str, switches: list[Switch]) -> list[Switch]:
    """The nearest switches that keep to outages, forced runs and wear limits, by simple edits."""
    horizon = problem.seconds
    switches = _on_steps(problem, asset, switches)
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
    switches = _without_short_intervals(problem, asset, switches)
    for _ in range(MOST_REPAIRS):
        fault = next(wear_violations(problem, asset, switches), None)
        if fault is None:
            break
        repaired = _on_steps(problem, asset, _repair(problem, asset, switches, *fault))
        repaired = _with_outages_and_forced_runs(problem, asset, repaired)
        if repaired == switches:
            break
        switches = _without_short_intervals(problem, asset, repaired)
    return switches


def _on_steps(problem: Problem, asset: str, switches: list[Switch]) -> list[Switch]:
    """Each switch at the step of the clock that best keeps the running time so far."""
    if problem.switch_times is None:
        return switches
    kept, ahead = switches[:1], 0
    for before, switch in pairwise(switches):
        gain = before.running - switch.running  # for each second that the switch comes later
        wanted = switch.at_s - gain * ahead
        steps = (problem.on_step(wanted, later) for later in (False, True))
        at_s = max(min(steps, key=lambda step: abs(step - wanted)), kept[-1].at_s)
        ahead += gain * (at_s - switch.at_s)
        kept.append(Switch(at_s, switch.running, switch.setting))
    kept = tidy(switch for switch in kept if switch.at_s < problem.seconds)
    is_on, waits = bool(problem.state.running(asset)), problem.waits_until(asset)
    if waits and is_on != bool(kept[0].running):
        on = next((setting_of(each) for each in switches if each.running), ON)
        kept = overwrite(kept, Interval(0, waits, on if is_on else OFF), problem.seconds)
    return kept


def _without_short_intervals(problem: Problem, asset: str, switches: list[Switch]) -> list[Switch]:
    """Drop each run or rest that has under half of its minimum time. `_repair` lengthens others.

    The last of a day that repeats cannot end later. It begins earlier, or is dropped too.
    """
    horizon = problem.seconds
    for _ in range(len(switches)):
        spare = 0.0  # of the interval before
        for begins, ends, least in minimum_times(problem, asset, switches):
            short = least - (ends - begins)
            if begins >= 0 and short > (0 if ends >= horizon else least / 2):
                break
            spare = -short
        else:
            break
        earlier = problem.on_step(begins - short, later=False)
        if short <= least / 2 and begins - earlier <= spare:
            begins, setting = earlier, setting_of(switches[-1])
        else:
            setting = setting_of(in_force(switches, ends % horizon))
        for shift in (0, horizon):
            interval = Interval(round(begins) - shift, round(ends) - shift, setting)
            switches = overwrite(switches, interval, horizon)
    return _with_outages_and_forced_runs(problem, asset, switches)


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
            run = Interval(rest.begins, min(rest.ends, problem.on_step(forced_s, later=True)), ON)
            switches = overwrite(switches, run, problem.seconds)
    for begins, ends, _ in problem.outages(asset):
        first = problem.on_step(begins, later=False)
        out = Interval(
            round(begins) if first < 0 else first, problem.on_step(ends, later=True), OFF
        )
        switches = overwrite(switches, out, problem.seconds)
    return switches


def _repair(
    problem: Problem, asset: str, switches: list[Switch], limit: str, at_s: float, amount: float
) -> list[Switch]:
    horizon, at = problem.seconds, round(at_s)
    each = intervals(switches, horizon)
    if limit != "max_starts":
        on = next((s.setting for s in reversed(each) if s.begins <= at and s.setting.running), ON)
        ends = problem.on_step(at + math.ceil(amount), later=True)
        return overwrite(switches, Interval(at, ends, on if limit == "min_run" else OFF), horizon)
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
        for _ in range(self.rng.geometric(1 / (1.3 + len(self.survey.free) / 24))):
            kinds[self.rng.integers(len(kinds))](timelines, int(self.rng.choice(self.survey.free)))
        return within_limits(self.problem, timelines)

    def shaken(self, schedule: Schedule, seconds: float) -> Schedule:
        """Every switch moves a little, so that it may be rounded to another step of the clock."""
        timelines = list(schedule.switches.values())
        for asset in self.survey.free:
            self._jitter(timelines, asset, seconds)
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
        others = [a for a in others if not self.survey.alike(a, asset)]  # rotation would undo it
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

    def _jitter(self, timelines: list[list[Switch]], asset: int, seconds: float = HOUR) -> None:
        first, *others = timelines[asset]
        times = sorted(round(s.at_s + self.rng.normal(0, seconds)) for s in others)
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

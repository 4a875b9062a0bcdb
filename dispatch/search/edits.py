"""Editing one asset's switches."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from dispatch.evaluation.wear import planned_flips, starts_allowed, wear_faults
from dispatch.problem import Problem
from dispatch.schedule import (
    OFF,
    ON,
    Schedule,
    Setting,
    Switch,
    in_force,
    setting_of,
    tidy,
    with_ends,
)

SLIVER_S = 30
MOST_REPAIRS = 200


class Spell(NamedTuple):
    """A run or a rest."""

    begins: int
    ends: int
    setting: Setting

    @property
    def seconds(self) -> int:
        return self.ends - self.begins

    def overlaps(self, other: "Spell") -> bool:
        return self.begins < other.ends and other.begins < self.ends


def spells(switches: list[Switch], horizon: int) -> list[Spell]:
    return [Spell(s.at_s, end, setting_of(s)) for s, end in with_ends(switches, horizon)]


def overwrite(switches: list[Switch], spell: Spell, horizon: int) -> list[Switch]:
    """The switches with one stretch of time overwritten."""
    begins, ends = max(spell.begins, 0), min(spell.ends, horizon)
    if begins >= ends:
        return switches
    resumed = in_force(switches, ends)
    rest = [Switch(ends, resumed.running, resumed.setting), *(s for s in switches if s.at_s > ends)]
    before = [switch for switch in switches if switch.at_s < begins]
    return tidy([*before, Switch(begins, *spell.setting), *(rest if ends < horizon else ())])


def spare_starts(problem: Problem, asset: str, switches: list[Switch]) -> float:
    """How many more starts the fullest day has room for. Negative if it has too many."""
    if problem.site.wear(asset).max_starts is None:
        return float("inf")
    days, left = starts_allowed(problem, asset)
    starts = [flip.at_s for flip in planned_flips(problem, asset, switches) if flip.on]
    return float(
        min(
            most - sum(a <= t < b for t in starts)
            for (a, b), most in zip(pairwise(days), left, strict=True)
        )
    )


def within_limits(problem: Problem, timelines: Iterable[list[Switch]]) -> Schedule:
    """A schedule from the switches of each of `site.switched`, with their limits enforced."""
    named = zip(problem.site.switched, timelines, strict=True)
    return Schedule({name: enforce_limits(problem, name, switches) for name, switches in named})


def enforce_limits(problem: Problem, asset: str, switches: list[Switch]) -> list[Switch]:
    """The nearest switches that keep to outages, forced runs and wear limits, by simple edits."""
    horizon = problem.seconds
    lasting = [
        s for s in spells(tidy(switches), horizon) if min(s.ends, horizon) - s.begins >= SLIVER_S
    ]
    if lasting:
        switches = tidy(Switch(s.begins if i else 0, *s.setting) for i, s in enumerate(lasting))
    switches = _with_outages_and_forced_runs(problem, asset, switches)
    if not any(problem.site.wear(asset)[1:]) and spare_starts(problem, asset, switches) >= 0:
        return switches
    for _ in range(MOST_REPAIRS):
        fault = next(wear_faults(problem, asset, switches), None)
        if fault is None:
            break
        mended = _with_outages_and_forced_runs(
            problem, asset, _repair(problem, asset, switches, *fault)
        )
        if mended == switches:
            break
        switches = mended
    return switches


def _with_outages_and_forced_runs(
    problem: Problem, asset: str, switches: list[Switch]
) -> list[Switch]:
    forced_s, _ = problem.forced(asset)
    for rest in spells(switches, problem.seconds) if forced_s else ():
        if not rest.setting.running:
            run = Spell(rest.begins, min(rest.ends, forced_s), ON)
            switches = overwrite(switches, run, problem.seconds)
    for begins, ends, _ in problem.outages(asset):
        switches = overwrite(switches, Spell(round(begins), round(ends), OFF), problem.seconds)
    return switches


def _repair(
    problem: Problem, asset: str, switches: list[Switch], limit: str, at_s: float, amount: float
) -> list[Switch]:
    horizon, at = problem.seconds, round(at_s)
    each = spells(switches, horizon)
    if limit != "max_starts":
        on = next((s.setting for s in reversed(each) if s.begins <= at and s.setting.running), ON)
        longer = Spell(at, at + int(amount) + 1, on if limit == "min_run" else OFF)
        return overwrite(switches, longer, horizon)
    days, _ = starts_allowed(problem, asset)
    begins, ends = next((a, b) for a, b in pairwise(days) if at < b)
    starts = {flip.at_s for flip in planned_flips(problem, asset, switches) if flip.on}
    counted = [i for i, s in enumerate(each) if s.begins in starts and begins <= s.begins < ends]
    return _join(switches, each, counted, horizon)


def _join(
    switches: list[Switch], each: list[Spell], counted: list[int], horizon: int
) -> list[Switch]:
    """Save a start by sliding a run up to the one before it, wherever that moves least water."""
    joinable = [i for i in counted if i >= 2]
    if not joinable:
        return overwrite(switches, each[counted[0]]._replace(setting=OFF), horizon)
    i = min(joinable, key=lambda i: each[i - 1].seconds * min(each[i - 2].seconds, each[i].seconds))
    first, rest, second = each[i - 2 : i + 1]
    if first.seconds < second.seconds and first.begins:
        gone, slid = first, Spell(second.begins - first.seconds, second.begins, first.setting)
    else:
        gone, slid = second, Spell(rest.begins, rest.begins + second.seconds, second.setting)
    return overwrite(overwrite(switches, gone._replace(setting=OFF), horizon), slid, horizon)

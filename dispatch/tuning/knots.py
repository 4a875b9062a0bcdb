"""The moments at which a schedule is linearised, and the changes on offer there."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dispatch.audit.flows import flow_bounds
from dispatch.hydraulics.replay import settings_at
from dispatch.hydraulics.steady import Settings
from dispatch.hydraulics.survey import Survey, switched
from dispatch.model.network import Setting
from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.tuning.judge import Judge, Trial
from dispatch.tuning.timeline import Spell, paint, spare_starts, spells

# Shorter than this, a new run or rest is not worth a switch.
SHORTEST_S = 180
AT_BRIM_M = 2e-4


class Knot(NamedTuple):
    """A switch, or with no asset a fixed moment. Switches at one time come in some order."""

    at_s: int
    before: Settings
    after: Settings
    asset: int | None = None
    place: int = 0  # among the asset's switches


class Pulse(NamedTuple):
    """A run or rest that may grow out of nothing, forwards or backwards from a knot."""

    knot: int
    forwards: bool
    changes: dict[int, Setting]
    shortest: float
    longest: float

    def spell(self, at_s: int, seconds: float, asset: int) -> Spell:
        other = at_s + round(seconds if self.forwards else -seconds)
        return Spell(min(at_s, other), max(at_s, other), self.changes[asset])


def lay_knots(judge: Judge, trial: Trial, rng: Generator) -> list[Knot]:
    problem, schedule = judge.problem, trial.schedule
    windows = [bound.edges for bound in flow_bounds(problem, trial.trace.volumes)]
    fixed = np.unique(
        np.concatenate([problem.edges, _leaving_brims(judge, trial), *windows]).round()
    )
    moments: list[tuple[int, float, int | None, int]] = [(int(t), -1.0, None, 0) for t in fixed]
    timelines = list(schedule.switches.values())
    for asset, switches in enumerate(timelines):
        moments += [(s.at_s, rng.random(), asset, i) for i, s in enumerate(switches) if i]
    knots, now = [], settings_at(schedule, np.zeros(1))[0]
    for at_s, _, which, place in sorted(moments, key=lambda moment: moment[:2]):
        before = now
        if which is not None:
            switch = timelines[which][place]
            now = switched(now, {which: Setting(switch.running, switch.setting)})
        knots.append(Knot(at_s, before, now, which, place))
    return knots


def _leaving_brims(judge: Judge, trial: Trial) -> Array:
    """When each stay of a tank at its brim ends, however its inlet chatters meanwhile."""
    times, full = trial.run.times, trial.run.readings.levels >= judge.tops - AT_BRIM_M
    ends = [np.empty(0)]
    for column in full.T[~judge.brims & full.any(axis=0)]:
        steps = np.flatnonzero(column[:-1])
        ends.append(times[steps[np.diff(times[steps], append=np.inf) > 900] + 1])
    return np.concatenate(ends)


def offer_pulses(
    problem: Problem, survey: Survey, trial: Trial, knots: list[Knot], count: int, rng: Generator
) -> list[Pulse]:
    """A sample of those that the wear limits allow, with runs mostly where energy is cheap."""
    names, horizon = problem.site.switched, problem.seconds
    timelines = list(trial.schedule.switches.values())
    spare = [spare_starts(problem, *each) for each in trial.schedule.switches.items()]
    each_spells = [spells(switches, horizon) for switches in timelines]
    sides = [
        (k, forwards)
        for k, (a, b) in enumerate(pairwise(knots))
        if b.at_s > a.at_s
        for forwards in (True, False)
    ]
    dearness = _dearness(
        problem, np.array([(knots[k].at_s + knots[k + 1].at_s) / 2 for k, _ in sides])
    )
    free = [asset for asset, choices in enumerate(survey.choices) if choices]

    def change(asset: int, now: Setting) -> Setting:
        others = [choice for choice in survey.choices[asset] if choice != now]
        return others[rng.integers(len(others))]

    def room(asset: int, at_s: int, forwards: bool, setting: Setting) -> tuple[float, float]:
        spell = next(s for s in each_spells[asset] if at_s + forwards <= s.ends)
        behind, ahead = (at_s - spell.begins, spell.ends - at_s)[:: 1 if forwards else -1]
        if 0 < at_s < horizon and behind < SHORTEST_S and setting.running != spell.setting.running:
            return 1.0, 0.0  # moving the switch itself does as much
        if spare[asset] < 1:
            tried = paint(
                timelines[asset],
                Pulse(0, forwards, {asset: setting}, 0, 0).spell(at_s, 60, asset),
                horizon,
            )
            if spare_starts(problem, names[asset], tried) < 0:
                return 1.0, 0.0
        wear = problem.site.wear(names[asset])
        return max(SHORTEST_S, wear.min_run if setting.running else wear.min_rest), 0.7 * ahead

    pulses: dict[tuple[int, int, bool], Pulse] = {}
    for _ in range(3 * count):
        # The horizon's two ends are tried often, since a pulse there may cost no start.
        side = int(rng.integers(len(sides))) if rng.random() < 0.8 else -int(rng.integers(2))
        (k, forwards), asset = sides[side], free[rng.integers(len(free))]
        now = knots[k].after
        changes = {asset: change(asset, now[asset])}
        partners = [
            other for other in np.flatnonzero(survey.coupled[asset]) if survey.choices[other]
        ]
        if partners and rng.random() < 0.4:
            partner = int(rng.choice(partners))
            changes[partner] = change(partner, now[partner])
        elif side > 0 and rng.random() > 1.25 - abs(dearness[side] - (not changes[asset].running)):
            continue
        k += not forwards
        rooms = [room(a, knots[k].at_s, forwards, setting) for a, setting in changes.items()]
        pulse = Pulse(k, forwards, changes, max(r[0] for r in rooms), min(r[1] for r in rooms))
        if pulse.shortest < pulse.longest:
            pulses[asset, k, forwards] = pulse
        if len(pulses) == count:
            break
    return list(pulses.values())


def _dearness(problem: Problem, times: Array) -> Array:
    """From 0 at the cheapest of these times to 1 at the dearest."""
    start = problem.state.time.timestamp()
    prices = np.sum(
        [np.zeros(len(times)), *(p.at(start + times) for p in problem.prices.values())], 0
    )
    return np.asarray(
        (prices - prices.min()) / np.ptp(prices) if np.ptp(prices) else prices * 0 + 0.5
    )

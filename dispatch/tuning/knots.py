"""The moments at which a schedule is linearised."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dispatch.audit.flows import flow_bounds
from dispatch.hydraulics.steady import Settings
from dispatch.hydraulics.survey import with_changes
from dispatch.schedule import setting_of, settings_at
from dispatch.series import Array
from dispatch.tuning.bands import AT_BRIM_M
from dispatch.tuning.scorer import Scorer, Trial

CHATTER_S = 900  # a tank that is back at its brim within this time has not left it


class Knot(NamedTuple):
    """A switch, or with no asset a fixed moment. Switches at one time come in some order."""

    at_s: int
    before: Settings
    after: Settings
    asset: int | None = None
    place: int = 0  # among the asset's switches


def lay_knots(scorer: Scorer, trial: Trial, rng: Generator) -> list[Knot]:
    problem, schedule = scorer.problem, trial.schedule
    windows = [bound.edges for bound in flow_bounds(problem, trial.trace.volumes)]
    fixed = np.unique(
        np.concatenate(
            [problem.edges, problem.checkpoints, _leaving_brims(scorer, trial), *windows]
        ).round()
    )
    moments: list[tuple[int, float, int | None, int]] = [(int(t), -1.0, None, 0) for t in fixed]
    timelines = list(schedule.switches.values())
    for asset, switches in enumerate(timelines):
        moments += [(s.at_s, rng.random(), asset, i) for i, s in enumerate(switches) if i]
    knots, now = [], settings_at(schedule, np.zeros(1))[0]
    for at_s, _, which, place in sorted(moments, key=lambda moment: moment[:2]):
        before = now
        if which is not None:
            now = with_changes(now, {which: setting_of(timelines[which][place])})
        knots.append(Knot(at_s, before, now, which, place))
    return knots


def _leaving_brims(scorer: Scorer, trial: Trial) -> Array:
    """When each stay of a tank at its brim ends, however its inlet chatters meanwhile."""
    times, full = trial.run.times, trial.run.readings.levels >= scorer.bands.tops - AT_BRIM_M
    ends = [np.empty(0)]
    for column in full.T[~scorer.bands.must_not_fill & full.any(axis=0)]:
        steps = np.flatnonzero(column[:-1])
        ends.append(times[steps[np.diff(times[steps], append=np.inf) > CHATTER_S] + 1])
    return np.concatenate(ends)

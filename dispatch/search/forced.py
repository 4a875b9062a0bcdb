"""The tanks that a forced pump fills, whatever the search may do."""

from dataclasses import replace

import numpy as np

from dispatch.audit.violations import LEVEL_M
from dispatch.hydraulics.replay import replay
from dispatch.hydraulics.survey import Survey
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.trace import Trace
from dispatch.tuning.timeline import enforce_limits


def allow_forced_filling(problem: Problem, survey: Survey, own: Trace) -> Survey:
    """Such a tank may fill. Stretched above its brim, it would hold water that is not there."""
    if not problem.state.forced:
        return survey
    told = {
        name: enforce_limits(problem, name, own.schedule.switches[name])
        for name in problem.state.forced
    }
    trace = replay(problem, Schedule(told))
    held = trace.times <= max(problem.forced(name)[0] for name in told)
    full = [
        trace.levels[name][held].max() >= tank.max_level - LEVEL_M
        for name, tank in problem.site.tanks.items()
    ]
    return replace(survey, must_not_fill=survey.must_not_fill & ~np.array(full, dtype=bool))

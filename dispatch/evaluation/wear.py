"""A pump's starts, runs and rests, with what it has really done before the plan."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.clock import midnights, whole_days
from dispatch.problem import Problem
from dispatch.schedule import Switch
from dispatch.series import Array


class Transition(NamedTuple):
    """A start or a stop, at a negative time if it came before the plan."""

    at_s: float
    on: bool


def past_transitions(problem: Problem, pump: str, unit: int = 1) -> list[Transition]:
    """What the `unit`th pump of a station has done. The first is always the first to run."""
    start = problem.state.time
    return [
        Transition((now.time - start).total_seconds(), now.running >= unit)
        for before, now in pairwise(problem.state.history.get(pump, []))
        if (before.running >= unit) != (now.running >= unit)
    ]


def planned_transitions(
    problem: Problem, pump: str, switches: list[Switch], unit: int = 1
) -> list[Transition]:
    """With no history the plan is cyclic, so the pump begins in the state in which it ends."""
    running = problem.state.running(pump)
    states = [switches[-1].running if running is None else running, *(s.running for s in switches)]
    return [
        Transition(switch.at_s, now >= unit)
        for switch, (before, now) in zip(switches, pairwise(states), strict=True)
        if (before >= unit) != (now >= unit)
    ]


def starts_allowed(problem: Problem, pump: str, unit: int = 1) -> tuple[Array, Array]:
    """The days in which starts are counted, and how many each has left."""
    most = problem.site.wear(pump).max_starts
    days = whole_days(problem.seconds) if problem.state.running(pump) is None else problem.days
    left = np.full(len(days) - 1, np.inf if most is None else float(most))
    if starts := [change.at_s for change in past_transitions(problem, pump, unit) if change.on]:
        now = problem.state.time
        midnight = midnights(problem.site, now, 0)[0].timestamp() - now.timestamp()
        left[0] = max(left[0] - sum(at_s >= midnight for at_s in starts), 0)
    return days, left


def wear_violations(
    problem: Problem, pump: str, switches: list[Switch], unit: int = 1
) -> Iterator[tuple[str, float, float]]:
    """(limit, when, by how much) for too many starts, and for runs and rests cut short."""
    planned = planned_transitions(problem, pump, switches, unit)
    days, left = starts_allowed(problem, pump, unit)
    for (begins, ends), most in zip(pairwise(days), left, strict=True):
        starts = [change.at_s for change in planned if change.on and begins <= change.at_s < ends]
        if len(starts) > most:
            yield "max_starts", starts[int(most)], len(starts) - most
    wear = problem.site.wear(pump)
    # An outage stops a pump however briefly it has run.
    outages = [round(begins) for begins, _, _ in problem.outages(pump)]
    for first, second in pairwise(past_transitions(problem, pump, unit)[-1:] + planned):
        short = (wear.min_run if first.on else wear.min_rest) - (second.at_s - first.at_s)
        if short > 0 and not (first.on and second.at_s in outages):
            yield "min_run" if first.on else "min_rest", second.at_s, short

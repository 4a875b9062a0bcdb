"""Duty rotation: identical pumps share their running hours.

The number that run at each moment stays as it is. At a start, the idle pump with the fewest hours
starts, and at a stop the running pump with the most hours stops. So no start is added.
"""

from itertools import pairwise

import numpy as np

from dispatch.evaluation.wear import past_transitions, wear_violations
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Setting, Switch, running_at, setting_of, tidy
from dispatch.units import DAY

# The hours before a plan that count. The twin keeps each pump's history for this long.
RECALLED_S = 2 * DAY


def rotated(problem: Problem, schedule: Schedule, identical: list[list[str]]) -> Schedule:
    """The schedule with the runs of each set of pumps shared out, where their wear limits allow."""
    switches = dict(schedule.switches)
    for same in identical:
        pumps = [name for name in same if not (problem.outages(name) or problem.forced(name)[0])]
        settings = {setting_of(s) for name in pumps for s in switches[name] if s.running}
        if len(pumps) > 1 and len(settings) == 1:
            before = {name: switches[name] for name in pumps}
            after = _shared(problem, before, settings.pop())
            if _faults(problem, after) <= _faults(problem, before):
                switches |= after
    return Schedule(switches, schedule.flows)


def _shared(
    problem: Problem, told: dict[str, list[Switch]], on: Setting
) -> dict[str, list[Switch]]:
    times = np.unique([s.at_s for switches in told.values() for s in switches])
    counts = np.sum([running_at(switches, times) > 0 for switches in told.values()], axis=0)
    spans = list(zip(times.tolist(), np.diff(times, append=problem.seconds), counts, strict=True))
    wear = {name: problem.site.wear(name) for name in told}
    ran = {name: _seconds_run(problem, name) for name in told}
    since = {n: max((t.at_s for t in past_transitions(problem, n)), default=-np.inf) for n in told}
    running, always = {name for name in told if problem.state.running(name)}, set()
    if any(problem.state.running(name) is None for name in told):
        # The day repeats. So it is taken from when the fewest run, and those never stop.
        first = int(counts.argmin())
        spans, always = spans[first:] + spans[:first], set(list(told)[: counts[first]])
        running = set(always)
    now, shared = 0.0, []
    for at_s, seconds, count in spans:
        while len(running) != count:
            is_start = len(running) < count
            able = [name for name in told if (name in running) != is_start and name not in always]
            least = {n: wear[n].min_rest if is_start else wear[n].min_run for n in able}
            ready = [name for name in able if now - since[name] >= least[name]] or able
            pump = (min if is_start else max)(ready, key=ran.__getitem__)
            running, since[pump] = running ^ {pump}, now
        shared.append((at_s, running))
        now, ran = now + seconds, ran | {name: ran[name] + seconds for name in running}
    shared.sort(key=lambda each: each[0])
    return {
        name: tidy(Switch(at_s, *on) if name in each else Switch(at_s, 0) for at_s, each in shared)
        for name in told
    }


def _seconds_run(problem: Problem, pump: str) -> float:
    history, start = problem.state.history.get(pump, []), problem.state.time
    times = [max((change.time - start).total_seconds(), -RECALLED_S) for change in history]
    spans = zip(pairwise([*times, 0.0]), history, strict=True)
    return sum(ends - begins for (begins, ends), change in spans if change.running)


def _faults(problem: Problem, told: dict[str, list[Switch]]) -> int:
    return sum(1 for name, each in told.items() for _ in wear_violations(problem, name, each))

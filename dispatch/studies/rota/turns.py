"""A first guess at which shifts each valve opens in, from the volumes that it should pass.

Each opens as often as its least rate lets it, at even intervals, and in step with its neighbours,
so that together they draw steadily and never ahead of their supply.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from dispatch.model.families.shifts import ValveShifts
from dispatch.model.formulation import Formulation

Pattern = NDArray[np.bool_]


def most_shifts(turns: ValveShifts, volume: float, shifts: int) -> int:
    return min(int(volume / turns.least + 1e-6), shifts) if turns.least else shifts


def staggered(
    m: Formulation, valves: dict[str, ValveShifts], volumes: dict[str, float]
) -> dict[str, Pattern]:
    site, leaving = m.site, defaultdict(list)
    for name in sorted(valves):
        leaving[site.valves[name].start].append(name)
    patterns: dict[str, Pattern] = {}
    while leaving:
        feeds = {n: [name for name, link in site.links.items() if link.end == n] for n in leaving}
        unknown = {n: sum(f in valves and f not in patterns for f in feeds[n]) for n in leaving}
        node = min(unknown, key=unknown.__getitem__)
        fed = [patterns.get(feed, np.True_) for feed in feeds[node]] or [np.True_]
        wet = np.logical_or.reduce(np.broadcast_arrays(np.zeros(len(m.periods), bool), *fed))
        wet = wet if wet.any() else ~wet
        counts = {
            name: max(most_shifts(valves[name], volumes[name], int(wet.sum())), 1)
            if volumes[name] > valves[name].least / 2
            else 0
            for name in leaving.pop(node)
        }
        for name, pattern in _in_step(counts, volumes, int(wet.sum())).items():
            patterns[name] = wet.copy()
            patterns[name][wet] = pattern
            patterns[name] &= ~m.out_of_service(name)
    return patterns


def _in_step(counts: dict[str, int], volumes: dict[str, float], shifts: int) -> dict[str, Pattern]:
    """In each shift, open the valves that are most overdue, as far as the water so far goes."""
    patterns = {name: np.zeros(shifts, dtype=bool) for name in counts}
    left, spare = dict(counts), 0.0
    for t in range(shifts):
        spare += sum(volumes[name] for name in counts if counts[name]) / shifts
        waiting = [name for name in counts if left[name]]
        due = {n: (left[n] < shifts - t, (counts[n] - left[n] + 0.5) / counts[n]) for n in waiting}
        for name in sorted(waiting, key=lambda n: (due[n], -volumes[n])):
            turn = volumes[name] / counts[name]
            is_due = counts[name] - left[name] < counts[name] * (t + 1) / shifts
            if left[name] >= shifts - t or (is_due and turn <= spare * (1 + 1e-9)):
                patterns[name][t], spare = True, spare - turn
                left[name] -= 1
    return patterns

"""One step of tuning: the LP's best moves within reach, as a new schedule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.random import Generator

from dispatch.hydraulics.survey import Survey
from dispatch.schedule import Schedule, Switch
from dispatch.series import Array
from dispatch.tuning.program import StepProgram
from dispatch.tuning.reach import Moves, Trust, friction, order_rows, reach
from dispatch.tuning.rows import Rows, join, limits
from dispatch.tuning.sensitivity import Sensitivity
from dispatch.tuning.timeline import mend, paint, spare_starts

MOST_SOLVES = 4
# A repair aims a little inside the limits, or the solver's noise would undo half of them.
REPAIR_AIM_M = 0.002


class Step(NamedTuple):
    schedule: Callable[[float], Schedule]  # after a share of the step
    moves: Moves
    gain: float  # in merit, as the LP expects it
    pulses: int
    note: str


def best_step(
    sense: Sensitivity,
    survey: Survey,
    trust: Trust,
    rng: Generator,
    time_left: Callable[[], float],
) -> Step | None:
    if not len(sense.cost):
        return None
    brim, others = limits(sense, REPAIR_AIM_M if trust.repairing else 0.0)
    later, earlier, low, high = reach(sense, trust, rng)
    rubbed = [costs + friction(sense, trust, costs, high) for costs in (later, earlier)]
    rows = join([brim, others, order_rows(sense, survey.coupled, trust.radii(sense))])
    program = StepProgram(rubbed[0], rubbed[1], low, high, rows, kept=len(brim.room))
    count, taken = len(sense.switches), None
    for _ in range(MOST_SOLVES):
        x = program.solve(time_left())
        if x is None:
            return None
        settled = _settle_refusals(sense, program, brim, x)
        if taken is None:
            taken = _choose_pulses(sense, program, x, low, high)
            settled &= not x[count : count + len(sense.pulses)].any()
        if settled:
            break
    assert x is not None and taken is not None
    taken = [index for index in taken if x[count + index] > 0]
    found, opened = x, taken
    moves = {(sense.knots[k].asset, sense.knots[k].at_s): x[i] for i, k in enumerate(sense.switches)}
    gain = program.relief - later @ np.maximum(x, 0.0) - earlier @ np.maximum(-x, 0.0)
    return Step(lambda share: _apply(sense, share * found, opened), moves, float(gain), len(taken), f"{'R' if trust.repairing else 'O'} r={trust.radius:.0f} sw={count} moved={(abs(x[:count])>1).sum()} ref={len(sense.refusals)} doubt={sense.doubtful.sum()}")


def _settle_refusals(sense: Sensitivity, program: StepProgram, brim: Rows, x: Array) -> bool:
    """Only a full tank refuses water. True if the solution already respects that."""
    first, settled = len(x) - len(sense.refusals), True
    below = brim.room - brim.matrix @ x > 1e-3
    for row, refusal in enumerate(sense.refusals):
        if below[row] and x[first + row] + refusal.volume > 1e-3 * sense.judge.areas[refusal.tank]:
            settled = False
            program.pin(row) if refusal.volume else program.bound(first + row, 0.0, 0.0)
    return settled


def _choose_pulses(
    sense: Sensitivity, program: StepProgram, x: Array, low: Array, high: Array
) -> list[int]:
    """Keep the longest of the pulses that the LP opens, while starts and room last."""
    problem, count = sense.judge.problem, len(sense.switches)
    names, timelines = (
        problem.site.switched,
        dict(enumerate(sense.trial.schedule.switches.values())),
    )
    taken, busy = [], []
    for index in np.argsort(-x[count : count + len(sense.pulses)]).tolist():
        pulse, column = sense.pulses[index], count + index
        fits = bool(x[column] > pulse.shortest / 2 and high[column] >= pulse.shortest)
        if fits:
            at_s = sense.knots[pulse.knot].at_s
            high[column] = min(max(1.5 * x[column], pulse.shortest), high[column])
            new = {asset: pulse.spell(at_s, high[column], asset) for asset in pulse.changes}
            tried = {a: paint(timelines[a], spell, problem.seconds) for a, spell in new.items()}
            fits = all(
                spare_starts(problem, names[a], each) >= 0 for a, each in tried.items()
            ) and not any(
                a in new and new[a].begins < other.ends and other.begins < new[a].ends
                for a, other in busy
            )
        if fits:
            taken.append(index)
            timelines |= tried
            busy += new.items()
        program.bound(column, pulse.shortest * fits, high[column] * fits)
    for column, k in enumerate(sense.switches):
        knot = sense.knots[k]
        for spell in (spell for asset, spell in busy if asset == knot.asset):
            if knot.at_s <= spell.begins:
                high[column] = min(high[column], spell.begins - knot.at_s)
            else:
                low[column] = min(max(low[column], spell.ends - knot.at_s), 0.0)
            program.bound(column, low[column], high[column])
    return taken


def _apply(sense: Sensitivity, x: Array, taken: list[int]) -> Schedule:
    problem, count = sense.judge.problem, len(sense.switches)
    timelines: list[list[Switch]] = [list(each) for each in sense.trial.schedule.switches.values()]
    for k, move in zip(sense.switches, x, strict=False):
        at_s, _, _, asset, place = sense.knots[k]
        assert asset is not None
        timelines[asset][place] = replace(timelines[asset][place], at_s=round(at_s + move))
    for index in taken:
        pulse = sense.pulses[index]
        for asset in pulse.changes:
            spell = pulse.spell(sense.knots[pulse.knot].at_s, x[count + index], asset)
            timelines[asset] = paint(timelines[asset], spell, problem.seconds)
    named = zip(problem.site.switched, timelines, strict=True)
    return Schedule({name: mend(problem, name, switches) for name, switches in named})

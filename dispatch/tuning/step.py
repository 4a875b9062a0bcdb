"""One step of tuning: the LP's best moves within reach, as a new schedule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.random import Generator

from dispatch.hydraulics.survey import Survey
from dispatch.schedule import Schedule
from dispatch.series import Array
from dispatch.tuning.columns import StepColumns, step_columns
from dispatch.tuning.order import order_rows
from dispatch.tuning.program import StepProgram
from dispatch.tuning.rows import Rows, limit_rows
from dispatch.tuning.sensitivity import Sensitivity
from dispatch.tuning.timeline import Spell, overwrite, spare_starts, within_limits
from dispatch.tuning.trust_region import Moves, TrustRegion

MOST_SOLVES = 4
# A repair aims a little inside the limits, or the solver's noise would undo half of them.
REPAIR_AIM_M = 0.002


@dataclass(frozen=True)
class Step:
    linear: Sensitivity
    x: Array
    gain: float  # in merit, as the LP expects it
    relief: float  # the part of that which is penalty

    @property
    def moves(self) -> Moves:
        knots = (self.linear.knots[k] for k in self.linear.switches)
        return {(knot.asset, knot.at_s): move for knot, move in zip(knots, self.x, strict=False)}

    @property
    def has_pulses(self) -> bool:
        return bool(self.x[self.linear.pulse_columns].any())

    def schedule(self, share: float) -> Schedule:
        """After a share of the step."""
        linear, x, problem = self.linear, share * self.x, self.linear.scorer.problem
        timelines = [list(switches) for switches in linear.trial.schedule.switches.values()]
        for k, move in zip(linear.switches, x, strict=False):
            at_s, _, _, asset, place = linear.knots[k]
            assert asset is not None
            timelines[asset][place] = replace(timelines[asset][place], at_s=round(at_s + move))
        for pulse, seconds in zip(linear.pulses, x[linear.pulse_columns], strict=True):
            for asset in pulse.changes:
                spell = pulse.spell(asset, seconds)
                timelines[asset] = overwrite(timelines[asset], spell, problem.seconds)
        return within_limits(problem, timelines)


def best_step(
    linear: Sensitivity,
    survey: Survey,
    trust: TrustRegion,
    rng: Generator,
    time_left: Callable[[], float],
) -> Step | None:
    """What is not linear about pulses and refusals is settled by solving again."""
    if not len(linear.cost):
        return None
    brim, others = limit_rows(linear, REPAIR_AIM_M if trust.repairing else 0.0)
    others.append(order_rows(linear, survey, trust.radii(linear)))
    columns = step_columns(linear, trust, rng)
    more, less = (costs + trust.move_penalty(linear, costs, columns.high) for costs in columns[:2])
    program = StepProgram(columns._replace(more=more, less=less), brim, others)
    for solves in range(MOST_SOLVES):
        x = program.solve(time_left())
        if x is None:
            return None
        settled = _settle_refusals(linear, program, brim, x)
        if not solves:
            busy = _choose_pulses(linear, survey, program, x, columns)
            _keep_clear(linear, survey, program, busy, columns)
            settled &= not x[linear.pulse_columns].any()
        if settled:
            break
    assert x is not None
    cost = columns.more @ np.maximum(x, 0.0) + columns.less @ np.maximum(-x, 0.0)
    relief = min(program.relief, linear.trial.penalty)
    return Step(linear, x, relief - float(cost), relief)


def _settle_refusals(linear: Sensitivity, program: StepProgram, brim: Rows, x: Array) -> bool:
    """Only a full tank refuses water. True if the solution already respects that."""
    first, areas, settled = linear.refusal_columns.start, linear.scorer.bands.areas, True
    below = brim.room - brim.matrix @ x > 1e-3
    for row, refusal in enumerate(linear.refusals):
        if below[row] and x[first + row] + refusal.volume > 1e-3 * areas[refusal.tank]:
            settled = False
            if refusal.volume:
                program.pin(row)
            else:
                program.bound(first + row, 0.0, 0.0)
    return settled


def _choose_pulses(
    linear: Sensitivity, survey: Survey, program: StepProgram, x: Array, columns: StepColumns
) -> list[tuple[int, Spell]]:
    """Keep the longest of the pulses that the LP opens, while starts and room last."""
    problem, names = linear.scorer.problem, linear.scorer.problem.site.switched
    timelines = dict(enumerate(linear.trial.schedule.switches.values()))
    busy: list[tuple[int, Spell]] = []
    pulses = enumerate(linear.pulses, linear.pulse_columns.start)
    for column, pulse in sorted(pulses, key=lambda each: -x[each[0]]):
        longest = min(max(1.5 * x[column], pulse.shortest), columns.high[column])
        program.bound(column, 0.0, 0.0)
        if x[column] < pulse.shortest / 2 or longest < pulse.shortest:
            continue
        new = {asset: pulse.spell(asset, longest) for asset in pulse.changes}
        # Each was solved as if it were alone.
        if any(survey.near(a, b) and new[a].overlaps(other) for a in new for b, other in busy):
            continue
        tried = {a: overwrite(timelines[a], spell, problem.seconds) for a, spell in new.items()}
        if all(spare_starts(problem, names[a], switches) >= 0 for a, switches in tried.items()):
            program.bound(column, pulse.shortest, longest)
            timelines |= tried
            busy += new.items()
    return busy


def _keep_clear(
    linear: Sensitivity,
    survey: Survey,
    program: StepProgram,
    busy: list[tuple[int, Spell]],
    columns: StepColumns,
) -> None:
    """No switch moves into a pulse that it acts on."""
    for column, k in enumerate(linear.switches):
        at_s, _, _, asset, _ = linear.knots[k]
        assert asset is not None
        if near := [spell for other, spell in busy if survey.near(asset, other)]:
            low = max([columns.low[column], *(s.ends - at_s for s in near if s.ends <= at_s)])
            high = min([columns.high[column], *(s.begins - at_s for s in near if s.begins >= at_s)])
            program.bound(column, low, high)

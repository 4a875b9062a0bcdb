"""Successive steps from one schedule to the best that lies near it."""

import os
import time
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from dispatch.hydraulics.slopes import SlopeCache
from dispatch.hydraulics.steady import Steady
from dispatch.hydraulics.survey import Survey
from dispatch.inputs.units import HOUR
from dispatch.series import Array
from dispatch.tuning.judge import Judge, Trial
from dispatch.tuning.knots import Knot, lay_knots, offer_pulses
from dispatch.tuning.sensitivity import Sensitivity
from dispatch.tuning.step import Step, best_step

LONGEST_S = 5400.0
SHORTEST_S = 4.0
# Gains below this share of the cost are not worth another step.
SMALL_GAIN = 2e-4
MOST_STEPS = 60
DEBUG = os.environ.get("DBG")


class Tuner:
    def __init__(self, judge: Judge, steady: Steady, survey: Survey, rng: Generator, deadline: float) -> None:
        self.judge, self.survey, self.rng, self.deadline = judge, survey, rng, deadline
        self._slopes = SlopeCache(steady)
        self.step_s = 0.0  # how long a step has lately taken

    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def has_time(self) -> bool:
        return self.time_left() > 1.2 * self.step_s

    def tune(self, trial: Trial, radius: float, to_beat: float = np.inf) -> Iterator[Trial]:
        """Each trial on the way down. It gives up early on a start that will not beat `to_beat`.

        A step that curvature leaves a little outside a limit is taken all the same, since the next
        one mends that almost for nothing.
        """
        radii = _Radii(radius)
        best, idle, fruitless = trial.merit, 0, 0
        for count in range(MOST_STEPS):
            began = time.monotonic()
            if not self.has_time():
                return
            knots = lay_knots(self.judge, self.survey, trial, self.rng)
            offered = 0 if fruitless > 1 or idle > 1 else 12 + 3 * len(self.survey.choices)
            offered *= -(-self.judge.problem.seconds // 86400)
            pulses = offer_pulses(self.judge.problem, self.survey, trial, knots, offered, self.rng)
            sense = Sensitivity(self.judge, self._slopes, trial, knots, pulses)
            switches = [knots[k] for k in sense.switches]
            step = best_step(sense, self.survey, radii.of(switches), radii.usual, self.rng, self.time_left)
            if step is None:
                return
            fruitless = 0 if step.pulses else fruitless + 1
            small = SMALL_GAIN * abs(trial.cost)
            if step.schedule == trial.schedule or (step.gain < small and not trial.faults):
                if not pulses or fruitless > 1:
                    return
                continue
            if count >= 2 and trial.merit - (3 if count < 5 else 1.5) * step.gain > to_beat:
                return
            moved = self.judge.trial(step.schedule)
            self.step_s = time.monotonic() - began
            if DEBUG and moved:
                print(f"  {count} r={radii.usual:.0f} sw={len(switches)} p={step.pulses}/{len(pulses)} ref={len(sense.refusals)} expect {trial.merit - step.gain:.2f} got {moved.cost:.2f}+{moved.penalty:.2f} f={moved.faults} {self.step_s:.3f}s")
            if moved is None or moved.merit > trial.merit + 3 * abs(step.gain) + 0.02 * abs(trial.cost):
                radii.shrink(0.35)
                idle += 1
            else:
                radii.follow(switches, step)
                idle = 0 if moved.merit < best - small else idle + 1
                if trial.merit - moved.merit > 0.8 * step.gain > 0:
                    radii.shrink(1.3)
                trial, best = moved, min(best, moved.merit)
                yield trial
                if idle:
                    radii.shrink(0.5)
            if radii.usual < SHORTEST_S or idle > (6 if trial.faults else 2):
                return


class _Radii:
    """How far each switch may go: further while it keeps its direction, less when it turns back."""

    def __init__(self, usual: float) -> None:
        self.usual = usual
        self._known: dict[tuple[int | None, int], tuple[float, float]] = {}

    def of(self, switches: list[Knot]) -> Array:
        factors = [self._known.get((knot.asset, knot.at_s), (1.0, 0.0))[0] for knot in switches]
        return np.clip(self.usual * np.array(factors), SHORTEST_S, LONGEST_S)

    def shrink(self, factor: float) -> None:
        self.usual = min(self.usual * factor, HOUR)

    def follow(self, switches: list[Knot], step: Step) -> None:
        known = {}
        for knot, move, radius in zip(switches, step.moves, self.of(switches), strict=True):
            factor, last = self._known.get((knot.asset, knot.at_s), (1.0, 0.0))
            if move * last < 0:
                factor *= 0.5
            elif move * last > 0 and abs(move) > 0.9 * radius:
                factor = min(1.6 * factor, 8.0)
            known[knot.asset, round(knot.at_s + move)] = factor, move if abs(move) >= 1 else last
        self._known = known

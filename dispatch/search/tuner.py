"""Tuning the switch times of a schedule, by sequential linear programming.

Each step linearises the replay (`sensitivity.py`), solves an LP (`linear_program.py`), and replays
the result (`scoring.py`). It is accepted if the merit falls, and the trust region adapts.
"""

import time
from collections.abc import Generator, Iterator

import numpy as np

from dispatch.evaluation.limits import LEVEL_M
from dispatch.evaluation.switching import STEADY_S
from dispatch.search.linear_program import Step, TrustRegion, best_step
from dispatch.search.scoring import Scorer, Trial
from dispatch.search.sensitivity import Pulses, Sensitivity, place_knots
from dispatch.search.survey import Survey
from dispatch.simulation.epanet.steady import SlopeCache, Steady
from dispatch.units import DAY, HOUR

# Gains below this share of the cost are not worth another step.
SMALL_GAIN = 2e-4
MANY_STEPS, ROUGH_GAIN = 300, 1.2e-3
# With time for only a few steps, a live plan does better to try another start than to polish one.
FEW_STEPS, HURRIED_GAIN = 15, 8e-3
MOST_STEPS = 60
MOST_REPAIRS, MOST_KEPT = 6, 5
# A repair that would mend less than this share of what is wrong is left to the search.
LEAST_RELIEF = 0.25
# A trial is far outside its margins if their penalty is above this share of its cost.
FAR_OUT = 0.15


# Yields each trial on the way, and returns the one that it ends on.
_Trials = Generator[Trial, None, Trial]


class Tuner:
    def __init__(
        self,
        scorer: Scorer,
        steady: Steady,
        survey: Survey,
        rng: np.random.Generator,
        deadline: float,
        step_s: float,
    ) -> None:
        self.scorer, self.survey, self.rng, self.deadline = scorer, survey, rng, deadline
        self._slopes = SlopeCache(steady, survey.reaches)
        # How many to offer at each step, for each day that the horizon touches.
        self._pulses = (12 + 2 * len(survey.choices)) * -(-scorer.problem.seconds // DAY)
        self.step_s = step_s  # how long a step has lately taken

    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def has_time(self, steps: int = 1) -> bool:
        return self.time_left() > 1.2 * steps * self.step_s

    @property
    def is_hurried(self) -> bool:
        return self.scorer.problem.state.live and not self.has_time(FEW_STEPS)

    def _small_gain(self) -> float:
        """With time for few steps, each start is tuned roughly, and the best is polished last."""
        if self.is_hurried:
            return HURRIED_GAIN
        return SMALL_GAIN if self.has_time(MANY_STEPS) or self.is_polishing else ROUGH_GAIN

    @property
    def is_polishing(self) -> bool:
        return not self.has_time(FEW_STEPS)

    def tune(self, trial: Trial, radius: float, to_beat: float = np.inf) -> Iterator[Trial]:
        """Yield each better trial. Stop early if the cost is unlikely to fall below `to_beat`."""
        best = yield from self._descend(trial, TrustRegion(radius), to_beat)
        if best.cost < to_beat:
            yield from self._repair(best, MOST_REPAIRS)

    def _descend(self, best: Trial, trust: TrustRegion, to_beat: float) -> _Trials:
        """A step may end a little outside a limit, since the next one repairs that cheaply."""
        failures = without_pulses = 0
        # A live plan mends a limit with a new start only when moving its switches does not help.
        # Otherwise each re-plan would add some, wherever the trust region holds a switch back.
        is_live, is_stalled = self.scorer.problem.state.live, False
        # The last steps before the deadline are kept for getting back within the limits.
        kept = int(np.clip(self.time_left() / max(self.step_s, 1e-3) / 3, 2, MOST_KEPT))
        for count in range(MOST_STEPS):
            is_spare = count or (best.broken and not is_live)
            needed = (2 if self.is_hurried else kept) if is_spare else 1
            if not self.has_time(needed) or failures > 3 or trust.has_collapsed:
                break
            began = time.monotonic()
            small = self._small_gain() * abs(best.cost)
            is_early = is_live and self._is_far_out(best)
            pulses = is_stalled or not (is_early or without_pulses > 1 or failures > 1)
            if (step := self._step(best, trust, pulses)) is None:
                break
            without_pulses = 0 if step.has_pulses else without_pulses + 1
            if step.gain <= small + 0.05 * best.penalty * bool(best.broken):
                if (pulses and self.is_hurried) or (
                    without_pulses > 1 and (pulses or not is_early)
                ):
                    break
                is_stalled = is_early
                continue
            if count >= 2 and best.merit - (3 if count < 5 else 1.5) * step.gain > to_beat:
                break
            moved = self._take(step, best, began)
            if (
                moved
                and moved.merit > best.merit - 0.2 * step.gain
                and moved.cost < best.merit - small
            ):
                yield moved
                moved = yield from self._repair(moved, 1, moved.penalty > small)
            gained = best.merit - moved.merit if moved else 0.0
            trust.update(step.moves if gained > 0 else {}, gained / step.gain)
            failures = 0 if gained > small else failures + 1
            is_stalled = is_early and gained < LEAST_RELIEF * best.penalty
            if moved and gained > 0:
                yield (best := moved)
        return best

    def _repair(self, trial: Trial, steps: int, wanted: bool = False) -> _Trials:
        """The least moves that bring a trial within its limits."""
        trust, stuck = TrustRegion(HOUR / 2, repairing=True), False
        for _ in range(steps):
            began = time.monotonic()
            if not (trial.broken or wanted) or not self.has_time():
                break
            step = self._step(trial, trust, pulses=stuck)
            if step is None or step.relief < LEAST_RELIEF * trial.penalty:
                if stuck:
                    break
                stuck = True
                continue
            moved = self._take(step, trial, began)
            stuck = not moved or moved.penalty > trial.penalty / 2
            if moved and (moved.penalty < 2 * trial.penalty or not moved.broken):
                yield (trial := moved)
            else:
                trust.update({}, 0.0)
        return trial

    @staticmethod
    def _is_far_out(trial: Trial) -> bool:
        return bool(trial.broken) or trial.penalty > FAR_OUT * abs(trial.cost)

    def _step(self, trial: Trial, trust: TrustRegion, pulses: bool) -> Step | None:
        problem, survey, rng = self.scorer.problem, self.survey, self.rng
        knots = place_knots(self.scorer, trial, rng)
        offered = []
        if pulses:
            # A start in the next hours is made before a later plan can remove it again.
            is_steady = problem.state.live and problem.previous.switches
            after_s = STEADY_S if is_steady and not self._is_far_out(trial) else 0
            is_out = (
                self.scorer.bands.outside(trial.run.times, trial.run.results.levels, LEVEL_M) > 0
            )
            needed = [
                asset for asset, tank in survey.fills.items() if is_out[tank] and trial.broken
            ]
            offered = Pulses(problem, survey, trial.schedule, knots, rng).sample(
                self._pulses, after_s, needed
            )
        linear = Sensitivity(self.scorer, self._slopes, trial, knots, offered)
        return best_step(linear, survey, trust, rng, self.time_left)

    def _take(self, step: Step, trial: Trial, began: float) -> Trial | None:
        """Replay a step. If it goes badly wrong, as when EPANET does not converge, try half."""
        for share in (1.0, 0.5):
            moved = self.scorer.trial(step.schedule(share))
            if share == 1:
                self.step_s = max(time.monotonic() - began, 0.7 * self.step_s)
            if moved and moved.merit < trial.merit + 0.5 * abs(trial.cost) + trial.penalty:
                return moved
            if not self.has_time():
                break
        return None

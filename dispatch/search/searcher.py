"""One core's iterated local search: start somewhere, tune, keep what holds, and start again."""

import time
from functools import partial

import numpy as np

from dispatch.audit.violations import violations
from dispatch.hydraulics.mode_tables import tabulate
from dispatch.hydraulics.steady import Steady
from dispatch.hydraulics.survey import survey
from dispatch.inputs.units import HOUR
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.forced import allow_forced_filling
from dispatch.search.incumbent import Incumbent
from dispatch.search.perturbation import Perturbation
from dispatch.search.workers import Mailbox
from dispatch.trace import Trace
from dispatch.tuning.scorer import Scorer, Trial
from dispatch.tuning.timeline import within_limits
from dispatch.tuning.tuner import Tuner

# An attempt is fruitless unless it saves this share of the cost.
PROGRESS = 3e-4
FRUITLESS_PER_ASSET = 30
# As in annealing, a schedule dearer by about this share may be taken, to leave a local optimum.
TEMPERATURE = 2e-3
# The share of attempts that start from the MILP, after the first few.
MILP_SHARE = 0.1
REPLAN_S_PER_ASSET = 0.15


class Searcher:
    def __init__(
        self, problem: Problem, own: Trace, deadline: float, mailbox: Mailbox, seed: int
    ) -> None:
        self.problem, self.mailbox, self.seed = problem, mailbox, seed
        self.rng = np.random.default_rng(seed)
        self.steady = Steady(problem)
        self.survey = allow_forced_filling(problem, survey(self.steady, own), own)
        self.scorer = Scorer(problem, self.survey)
        self.perturbation = Perturbation(problem, self.survey, self.rng)
        self.best, self._own = Incumbent(self.scorer, own), own.schedule
        began = time.monotonic()
        self.current = self._trial(own.schedule)
        replay_s = time.monotonic() - began
        self.best.offer(self.current)
        # Own controls know of no outage or wear limit: as they are, they count only if they hold.
        was_changed = self.current is None or self.current.schedule != own.schedule
        if was_changed and not violations(problem, own):
            self.best.offer(self.scorer.trial(own.schedule))
        # The lead must still replay a helper's last candidate.
        deadline -= replay_s * (3.5 if seed else 2.0) + 0.02
        self.tuner = Tuner(self.scorer, self.steady, self.survey, self.rng, deadline, 3 * replay_s)
        self._milp_s, self._replan_deadline = 0.2, np.inf

    def search(self, running: Schedule | None) -> Trace:
        """Until time is up or nothing improves. A re-plan ends soon after it holds."""
        assets, attempts, fruitless = len(self.survey.choices), 0, 0
        if running:
            self._replan_deadline = time.monotonic() + REPLAN_S_PER_ASSET * (assets + 1)
        self._begin(running)
        while self.tuner.has_time(2) and fruitless < FRUITLESS_PER_ASSET * assets:
            if self.best.holds and time.monotonic() > self._replan_deadline:
                break
            broken, before = self.best.score
            self._adopt_mail()
            self._vary(attempts, quickly=bool(running) and not broken)
            gained = self.best.score < (broken, before - PROGRESS * abs(self.best.score[1]))
            attempts, fruitless = attempts + 1, 0 if gained else fruitless + 1
        if not self.seed:
            self._adopt_mail()
        return self.best.trace

    def _begin(self, running: Schedule | None) -> None:
        """From the running plan, else from the file's own controls; a helper, from the MILP."""
        if self.tuner.time_left() < 0 and self.best.holds:
            return
        told = Schedule(self._own.switches | (running.switches if running else {}))
        feasible = self._within_limits(told)
        if self.current is None or feasible != self.current.schedule:
            self.current = self.scorer.trial(feasible)
        first = self.current
        if self.seed:
            first = self._trial(self._solve_milp(0) or self._own)
        self._attempt(first, HOUR / 4 if running else HOUR, to_the_end=True)

    def _vary(self, attempt: int, quickly: bool) -> None:
        """The MILP sees the whole day at once; perturbations find what its tables cannot show."""
        around = self.current.schedule if self.current else self._own
        if self.current and attempt % 3 == 0 and self._shave_peaks(self.current, attempt):
            return
        wanted = not quickly and (attempt < 2 or self.rng.random() < MILP_SHARE)
        proposed = self._solve_milp(attempt) if wanted else None
        self._attempt(self._trial(proposed or self.perturbation.apply(around)), HOUR / 2)

    def _shave_peaks(self, current: Trial, attempt: int) -> bool:
        """Try under a cap on power, if a tariff charges for it: no small move lowers a peak."""
        if not (caps := self.scorer.power_caps(current, self.rng.uniform(0.75, 0.95))):
            return False
        self.scorer.caps = caps
        start = self._trial(self._solve_milp(attempt) or current.schedule)
        self._attempt(start, HOUR / 2, to_the_end=True)
        self.scorer.caps = {}
        return True

    def _solve_milp(self, attempt: int) -> Schedule | None:
        """The MILP's answer on modes tabulated around the current schedule, if there is time."""
        tuner, reference = self.tuner, self.current
        if reference is None or tuner.time_left() < self._milp_s + 12 * tuner.step_s:
            return None
        from dispatch.model.solve import solve  # Pyomo is slow to import

        began, seed = time.monotonic(), int(self.rng.integers(1, 1 << 30)) if attempt else 0
        barred = partial(self.scorer.caps_broken, self.scorer.caps)
        network = tabulate(self.steady, self.survey, reference.run, self.problem.edges, barred)
        seconds = min(tuner.time_left() / 5, 10 * tuner.step_s + 0.2)
        try:
            found = solve(self.problem, network, time_limit=seconds, branch=False, seed=seed)
        except (TimeoutError, ArithmeticError):
            self._milp_s = np.inf
            return None
        self._milp_s = time.monotonic() - began
        return Schedule(reference.schedule.switches | found.schedule.switches)

    def _within_limits(self, schedule: Schedule) -> Schedule:
        timelines = (schedule.switches[name] for name in self.problem.site.switched)
        return within_limits(self.problem, timelines)

    def _trial(self, schedule: Schedule) -> Trial | None:
        return self.scorer.trial(self._within_limits(schedule))

    def _attempt(self, start: Trial | None, radius: float, to_the_end: bool = False) -> None:
        if start is None:
            return
        current, found, threshold = self.current, start, np.inf
        if current and not current.faults:
            threshold = current.merit + TEMPERATURE * self.rng.exponential() * abs(current.cost)
        for trial in self.tuner.tune(start, radius, np.inf if to_the_end else threshold):
            if trial.score < found.score:
                found = trial
            if found is not start and not found.faults and time.monotonic() > self._replan_deadline:
                break
        if current is None or found.score <= current.score or found.score < (False, threshold):
            self.current = found
        if found.score < self.best.score and self.best.offer(found):
            self.mailbox.post((self.best.score, found.schedule))

    def _adopt_mail(self) -> None:
        score, schedule = self.mailbox.best() or (self.best.score, self._own)
        if score < self.best.score and self.best.offer(found := self.scorer.trial(schedule)):
            self.current = found

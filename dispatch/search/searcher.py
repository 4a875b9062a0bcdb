"""One core's search: start somewhere, tune, keep what holds, and start again."""

import time
from functools import partial

import numpy as np

from dispatch.audit.violations import violations
from dispatch.hydraulics.steady import Steady
from dispatch.hydraulics.survey import survey
from dispatch.hydraulics.tables import tabulate
from dispatch.inputs.units import HOUR
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.forced import with_brims_met
from dispatch.search.incumbent import Incumbent
from dispatch.search.kicks import Kicks
from dispatch.search.team import Mailbox
from dispatch.trace import Trace
from dispatch.tuning.judge import Judge, Trial
from dispatch.tuning.timeline import mend
from dispatch.tuning.tuner import Tuner

# An attempt is fruitless unless it saves this share of the cost.
PROGRESS = 3e-4
FRUITLESS_AN_ASSET = 30
# The search may wander to schedules dearer by about this share, to get out of a valley.
WANDER = 2e-3
# The share of attempts that start from the MILP, after the first few.
MODEL_SHARE = 0.1
REPLAN_S_AN_ASSET = 0.15


class Searcher:
    def __init__(
        self, problem: Problem, own: Trace, deadline: float, mailbox: Mailbox, seed: int
    ) -> None:
        self.problem, self.mailbox, self.seed = problem, mailbox, seed
        self.rng = np.random.default_rng(seed)
        self.steady = Steady(problem)
        self.survey = with_brims_met(problem, survey(self.steady, own), own)
        self.judge = Judge(problem, self.survey)
        self.kicks = Kicks(problem, self.survey, self.rng)
        self.best, self._own = Incumbent(self.judge, own), own.schedule
        began = time.monotonic()
        self.current = self._trial(own.schedule)
        replay_s = time.monotonic() - began
        self.best.offer(self.current)
        # Own controls know of no outage or wear limit: unmended, they count only if they hold.
        is_mended = self.current is None or self.current.schedule != own.schedule
        if is_mended and not violations(problem, own):
            self.best.offer(self.judge.trial(own.schedule))
        # The lead must still replay a helper's last find.
        deadline -= replay_s * (3.5 if seed else 2.0) + 0.02
        self.tuner = Tuner(self.judge, self.steady, self.survey, self.rng, deadline, 3 * replay_s)
        self._model_s, self._soon = 0.2, np.inf

    def search(self, running: Schedule | None) -> Trace:
        """Until time is up or nothing improves. A re-plan ends soon after it holds."""
        assets, attempts, fruitless = len(self.survey.choices), 0, 0
        if running:
            self._soon = time.monotonic() + REPLAN_S_AN_ASSET * (assets + 1)
        self._begin(running)
        while self.tuner.has_time(2) and fruitless < FRUITLESS_AN_ASSET * assets:
            if self.best.holds and time.monotonic() > self._soon:
                break
            broken, score = self.best.rank
            self._take_mail()
            self._vary(attempts, quickly=bool(running) and not broken)
            gained = self.best.rank < (broken, score - PROGRESS * abs(self.best.rank[1]))
            attempts, fruitless = attempts + 1, 0 if gained else fruitless + 1
        if not self.seed:
            self._take_mail()
        return self.best.trace

    def _begin(self, running: Schedule | None) -> None:
        """From the running plan, else from the file's own controls; a helper, from the MILP."""
        if self.tuner.time_left() < 0 and self.best.holds:
            return
        told = Schedule(self._own.switches | (running.switches if running else {}))
        mended = self._mended(told)
        if self.current is None or mended != self.current.schedule:
            self.current = self.judge.trial(mended)
        first = self.current
        if self.seed:
            first = self._trial(self._model(0) or self._own)
        self._attempt(first, HOUR / 4 if running else HOUR, to_the_end=True)

    def _vary(self, attempt: int, quickly: bool) -> None:
        """The MILP sees the whole day at once; kicks find what its tables cannot show."""
        current, judge = self.current, self.judge
        around = current.schedule if current else self._own
        if (
            current
            and attempt % 3 == 0
            and (caps := judge.peaks(current, self.rng.uniform(0.75, 0.95)))
        ):
            judge.caps = caps
            self._attempt(self._trial(self._model(attempt) or around), HOUR / 2, to_the_end=True)
            judge.caps = {}
            return
        wanted = not quickly and (attempt < 2 or self.rng.random() < MODEL_SHARE)
        proposed = self._model(attempt) if wanted else None
        self._attempt(self._trial(proposed or self.kicks.kick(around)), HOUR / 2)

    def _model(self, attempt: int) -> Schedule | None:
        """The MILP's answer on modes tabulated around the current schedule, if there is time."""
        tuner, reference = self.tuner, self.current
        if reference is None or tuner.time_left() < self._model_s + 12 * tuner.step_s:
            return None
        from dispatch.model.solve import solve  # Pyomo is slow to import

        began, seed = time.monotonic(), int(self.rng.integers(1, 1 << 30)) if attempt else 0
        barred = partial(self.judge.over, self.judge.caps)
        network = tabulate(self.steady, self.survey, reference.run, self.problem.edges, barred)
        seconds = min(tuner.time_left() / 5, 10 * tuner.step_s + 0.2)
        try:
            found = solve(self.problem, network, time_limit=seconds, branch=False, seed=seed)
        except (TimeoutError, ArithmeticError):
            self._model_s = np.inf
            return None
        self._model_s = time.monotonic() - began
        return Schedule(reference.schedule.switches | found.schedule.switches)

    def _mended(self, schedule: Schedule) -> Schedule:
        problem, told = self.problem, schedule.switches
        return Schedule({name: mend(problem, name, told[name]) for name in problem.site.switched})

    def _trial(self, schedule: Schedule) -> Trial | None:
        return self.judge.trial(self._mended(schedule))

    def _attempt(self, start: Trial | None, radius: float, to_the_end: bool = False) -> None:
        if start is None:
            return
        current, found, bar = self.current, start, np.inf
        if current and not current.faults:
            bar = current.merit + WANDER * self.rng.exponential() * abs(current.cost)
        for trial in self.tuner.tune(start, radius, np.inf if to_the_end else bar):
            if trial.rank < found.rank:
                found = trial
            if found is not start and not found.faults and time.monotonic() > self._soon:
                break
        if current is None or found.rank <= current.rank or found.rank < (False, bar):
            self.current = found
        if found.rank < self.best.rank and self.best.offer(found):
            self.mailbox.post((self.best.rank, found.schedule))

    def _take_mail(self) -> None:
        rank, schedule = self.mailbox.best() or (self.best.rank, self._own)
        if rank < self.best.rank and self.best.offer(found := self.judge.trial(schedule)):
            self.current = found

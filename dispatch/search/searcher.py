"""One core's search: start somewhere, tune, keep what holds, and start again."""

import os
import time
from typing import NamedTuple

import numpy as np

from dispatch.audit.violations import violations
from dispatch.draft import Draft
from dispatch.hydraulics.replay import Replayer
from dispatch.hydraulics.steady import Steady
from dispatch.hydraulics.survey import survey
from dispatch.hydraulics.tables import tabulate
from dispatch.hydraulics.toolkit import ToolkitError
from dispatch.inputs.units import HOUR
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.kicks import Kicks
from dispatch.search.team import Mailbox
from dispatch.site.epanet_import import remarks
from dispatch.trace import Trace
from dispatch.tuning.judge import Judge, Trial
from dispatch.tuning.timeline import mend
from dispatch.tuning.tuner import Tuner

# A start counts as fruitless unless it saves this share of the cost.
PROGRESS = 3e-4
# The search may wander to schedules dearer by about this share, to get out of a valley.
WANDER = 2e-3
REPLAN_S_A_PUMP = 0.15
LOG = os.environ.get("LOG")
SEED = int(os.environ.get("SEED", 0))


class Best(NamedTuple):
    """Judged by a replay of the file as it is, where trials run on stretched tanks."""

    rank: tuple[bool, float]
    trace: Trace


class Searcher:
    def __init__(
        self, problem: Problem, own: Trace, deadline: float, mailbox: Mailbox, seed: int
    ) -> None:
        self.problem, self.own, self.mailbox, self.seed = problem, own, mailbox, seed
        self.began, self.rng = time.monotonic(), np.random.default_rng(seed + 10 * SEED)
        self.steady = Steady(problem)
        self.survey = survey(self.steady, own)
        self.judge = Judge(problem, self.survey)
        self.tuner = Tuner(self.judge, self.steady, self.survey, self.rng, deadline)
        self.kicks = Kicks(problem, self.survey, self.rng)
        self.replayer = Replayer(problem, problem.site.switched)
        self.best = Best((True, np.inf), own)
        self.current: Trial | None = None
        self._model_s = 0.0

    def search(self, start: Schedule | None) -> Draft:
        began = time.monotonic()
        self._verify(self.own.schedule)
        # Time to verify the last find; a helper's must also reach the lead.
        self.tuner.deadline -= (time.monotonic() - began) * (4 if self.seed else 2) + 0.02
        self.current = self._trial(self.own.schedule)
        if start:
            self._attempt(
                self._trial(Schedule(self.own.schedule.switches | start.switches)),
                HOUR / 4,
                "start",
            )
        elif not self.seed % 2:
            self._attempt(self.current, HOUR, "own")
        attempts = fruitless = 0
        while self.tuner.has_time() and not self._is_enough(fruitless, replanning=bool(start)):
            before = self.best.rank
            self._take_mail()
            # The MILP sees the whole day at once; kicks see what its tables cannot.
            if (
                self.current
                and (attempts < 2 or self.rng.random() < 0.15)
                and self._model_fits(start)
            ):
                self._attempt(self._trial(self._model(self.current, attempts)), HOUR / 2, "milp")
            else:
                around = self.current.schedule if self.current else self.own.schedule
                self._attempt(self._trial(self.kicks.kick(around)), HOUR / 2, "kick")
            attempts += 1
            gained = self.best.rank < (before[0], before[1] - PROGRESS * abs(self.best.rank[1]))
            fruitless = 0 if gained else fruitless + 1
        if not self.seed:
            self._take_mail(last=True)
        if LOG:
            print("attempts", self.seed, attempts)
        return Draft(self.problem, self.best.trace, self.own)

    def notes(self) -> list[str]:
        return remarks(self.steady.project)

    def _is_enough(self, fruitless: int, replanning: bool) -> bool:
        assets = len(self.survey.choices)
        if replanning and not self.best.rank[0]:
            return time.monotonic() - self.began > REPLAN_S_A_PUMP * (assets + 1)
        return fruitless > 20 * assets

    def _model_fits(self, start: Schedule | None) -> bool:
        holds = start and not self.best.rank[0]
        return not holds and self.tuner.time_left() > self._model_s + 12 * self.tuner.step_s + 0.5

    def _model(self, reference: Trial, attempt: int) -> Schedule:
        """The MILP's answer, on modes tabulated around a reference."""
        # Pyomo is slow to import, and a re-plan rarely needs it.
        from dispatch.model.solve import solve

        began = time.monotonic()
        network = tabulate(self.steady, self.survey, reference.run, self.problem.edges)
        seed = int(self.rng.integers(1, 1 << 30)) if attempt or self.seed else 0
        found = solve(
            self.problem, network, time_limit=self.tuner.time_left() / 4, branch=False, seed=seed
        )
        self._model_s = time.monotonic() - began
        if LOG:
            print(f"     milp {found.cost:.2f} bound {found.bound:.2f} in {self._model_s:.2f}s")
        return Schedule(reference.schedule.switches | found.schedule.switches)

    def _trial(self, schedule: Schedule) -> Trial | None:
        problem = self.problem
        return self.judge.trial(
            Schedule(
                {
                    name: mend(problem, name, schedule.switches[name])
                    for name in problem.site.switched
                }
            )
        )

    def _attempt(self, start: Trial | None, radius: float, kind: str) -> None:
        if start is None:
            return
        began = time.monotonic()
        current, found, steps = self.current, start, 0
        bar = (
            current.cost + WANDER * self.rng.exponential() * abs(current.cost)
            if current and not current.faults and kind in ("kick", "milp")
            else np.inf
        )
        for trial in self.tuner.tune(start, radius, bar):
            found = min(found, trial, key=lambda each: each.rank)
            steps += 1
        if LOG:
            print(
                f"{self.seed} {time.monotonic() - self.began:5.1f} {kind} {start.cost:.2f}+{start.penalty:.2f} -> {found.cost:.2f}+{found.penalty:.2f} f={found.faults} n={steps} {time.monotonic() - began:.2f}s best={self.best.rank[1]:.6g}{' ***' if found.rank < self.best.rank else ''}"
            )
        if current is None or found.rank <= current.rank or (not found.faults and found.cost < bar):
            self.current = found
        if found.rank < self.best.rank and self._verify(found.schedule, found):
            self.mailbox.post((self.best.rank, found.schedule))

    def _take_mail(self, last: bool = False) -> None:
        find = self.mailbox.best()
        if find and find[0] < self.best.rank:
            self._verify(find[1], rank=find[0])
            if not last:
                self.current = self.judge.trial(find[1]) or self.current

    def _verify(
        self, schedule: Schedule, trial: Trial | None = None, rank: tuple[bool, float] | None = None
    ) -> bool:
        """Replay a schedule, and keep it if it is the best so far."""
        try:
            trace = self.replayer.trace(self.replayer.run(schedule))
        except ToolkitError:
            return False
        if rank is None:
            if broken := violations(self.problem, trace):
                if LOG:
                    print("   broken", [v.message for v in broken][:5])
                rank = (
                    True,
                    trial.merit + 0.01 * trial.faults * abs(trial.cost)
                    if trial
                    else np.finfo(float).max,
                )
            else:
                rank = False, self.judge.cost(trace)
        if rank >= self.best.rank:
            return False
        self.best = Best(rank, trace)
        return True

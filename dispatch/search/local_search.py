"""Iterated local search on the schedule of an .inp site.

Each round takes a starting schedule, from the MILP or from a random change to the current one. It
tunes the switch times against EPANET (`tuner.py`), and keeps the result if it is better. Only a
replay, judged by `evaluation/limits.py`, decides which schedule is the best.
"""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dispatch.evaluation.bill import bill
from dispatch.evaluation.limits import LEVEL_M, rank_of, violations
from dispatch.inp.toolkit import ToolkitError
from dispatch.interlocks import interlocked_with
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import OFF, ON, Schedule, Switch
from dispatch.search.edits import Perturbation, enforce_limits, staggered, within_limits
from dispatch.search.joins import Joins
from dispatch.search.linear_program import PENALTY_FACTOR
from dispatch.search.mode_tables import tabulate
from dispatch.search.rotation import rotated
from dispatch.search.scoring import Grade, Score, Scorer, Trial
from dispatch.search.survey import Survey, survey
from dispatch.search.tuner import Tuner
from dispatch.search.workers import Mailbox
from dispatch.simulation.epanet.replay import Replayer, replay
from dispatch.simulation.epanet.steady import Steady
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR

# The share of its time after which a search that cannot supply its customers relaxes a limit.
PATIENCE = 0.5
# Under a switch step, the share of the later attempts that start from another rounding.
ROUNDING_SHARE = 0.4
# A single plan that does not hold yet may take so much longer. Then any simulation is cut short.
GRACE_S = 1.0
# An attempt makes progress if it saves this share of the cost.
PROGRESS = 3e-4
FAILED_ATTEMPTS_PER_ASSET = 30
# As in simulated annealing, a schedule that costs about this share more may be accepted.
TEMPERATURE = 2e-3
# The share of attempts that start from the MILP, after the first few.
MILP_SHARE = 0.1
REPLAN_S_PER_ASSET = 0.15
# The share of the other attempts that try a join, although none seems to pay.
JOIN_SHARE = 0.15
# A running plan that the tuner could not repair gets so many more tries, before it is changed.
MORE_REPAIRS = 2
# The penalty that joins may add to a warm start, as a share of its cost.
JOIN_HARM = 0.1
# On/off control starts and stops a pump at these shares of a tank's band, and further ones lower.
ON_OFF_SHARES, LAG_SHARE = (0.45, 0.9), 0.7


class Incumbent:
    """The best schedule so far, judged by a replay of the file as it is."""

    def __init__(self, problem: Problem, scorer: Scorer, baseline: Trace) -> None:
        self.problem, self._scorer, self.trace = problem, scorer, baseline
        self.score: Score = (Grade.UNSAFE, float("inf"))
        self._broken: list[Violation] | None = None
        self._most_paid = float("inf")

    @property
    def holds(self) -> bool:
        return self.score[0] == Grade.HOLDS

    def broken(self, kinds: Collection[str]) -> list[Violation]:
        found = violations(self.problem, self.trace) if self._broken is None else self._broken
        return [each for each in found if each.limit in kinds]

    def offer(self, trial: Trial | None) -> bool:
        """Keep a trial if it is better."""
        trace = self._scorer.settled(trial) if trial else None
        if trial is None or trace is None:
            return False
        broken = violations(self.problem, trace)
        grade = Grade.of(map(rank_of, broken))
        # Such a plan is verified, but a small error would break a limit. So the search goes on.
        if self._scorer.bands.overruns(trial.run.results.levels).any():
            grade = max(grade, Grade.RELAXED)
        score = grade, trial.value(grade) if grade else self._scorer.cost(trace)
        paid, was_broken = bill(self.problem, trace).total, self._broken != []
        if (bool(broken), score) >= (was_broken, self.score) or paid > self._most_paid:
            return False
        # Unless starts have a stated cost, no bill is higher than that of the first to hold.
        site = self.problem.site
        is_priced = self.problem.keeps_margin or any(map(site.start_cost, site.pumps))
        if not (broken or self.holds or is_priced):
            self._most_paid = paid
        self.score, self.trace, self._broken = score, trace, broken
        return True


class LocalSearch:
    """The search in one process. `problem` may lack limits of `judged`, which then give way.

    To make one raises TimeoutError if there is no time for its first simulations.
    """

    def __init__(
        self,
        judged: Problem,
        problem: Problem,
        baseline: Trace,
        deadline: float,
        mailbox: Mailbox,
        seed: int,
    ) -> None:
        self.problem, self.mailbox, self.seed = problem, mailbox, seed
        self.rng = np.random.default_rng(seed)
        give_up_at = np.inf if problem.state.live else max(deadline, time.monotonic()) + GRACE_S
        self.steady = Steady(problem, give_up_at)
        self.survey = _with_forced_filling(problem, survey(self.steady, baseline), baseline)
        self.scorer = Scorer(problem, self.survey, give_up_at)
        self.perturbation = Perturbation(problem, self.survey, self.rng)
        self.joins = Joins(self.scorer, self.survey, self.rng)
        self.best, self._local = Incumbent(judged, self.scorer, baseline), baseline.schedule
        began = time.monotonic()
        self.current = self._trial(self._local)
        self.replay_s = replay_s = time.monotonic() - began
        self.best.offer(self.current)
        # Local control knows no outage or wear limit. Unchanged, it counts only if it holds.
        was_changed = self.current is None or self.current.schedule != self._local
        if was_changed and not problem.state.live and not violations(judged, baseline):
            self.best.offer(self.scorer.trial(self._local))
        # The first process must still replay a helper's last candidate.
        deadline -= replay_s * (3.5 if seed else 2.0) + 0.02
        self.tuner = Tuner(self.scorer, self.steady, self.survey, self.rng, deadline, 3 * replay_s)
        self._first = self._local  # the schedule that the search began from
        self._milp_s, self._replan_deadline, self._give_up_at = 0.2, np.inf, np.inf
        self._safety_first_at = -np.inf

    def run(
        self, running: Schedule | None, give_up_for: Collection[str] = (), is_replan: bool = True
    ) -> Incumbent:
        """Until time is up or nothing improves. A re-plan ends soon after it holds.

        It leaves time for another stage if it cannot keep a limit that is named in `give_up_for`.
        """
        if self.survey.free:
            with suppress(TimeoutError):
                self._iterate(running, give_up_for, is_replan)
        return self.best

    def _iterate(
        self, running: Schedule | None, give_up_for: Collection[str], is_replan: bool
    ) -> None:
        assets, attempts, failures = len(self.survey.choices), 0, 0
        if is_replan := is_replan and bool(running):
            self._replan_deadline = time.monotonic() + REPLAN_S_PER_ASSET * (assets + 1)
        patient_until = time.monotonic() + PATIENCE * self.tuner.time_left()
        if give_up_for:
            self._give_up_at = patient_until
        if not self.problem.state.live:
            self._safety_first_at = patient_until
        self._begin(running)
        is_polished = False
        while self.tuner.has_time(2) and failures < FAILED_ATTEMPTS_PER_ASSET * assets:
            self._adopt_mail()
            # Local control may hold, while a far cheaper schedule still needs a repair.
            holds = self.best.holds and not (self.current and self.current.broken)
            is_done = holds and time.monotonic() > self._replan_deadline
            if is_done or (time.monotonic() > self._give_up_at and self.best.broken(give_up_for)):
                break
            grade, before = self.best.score
            if self.tuner.is_polishing and not (is_polished or is_replan) and self.best.holds:
                self.current, is_polished = self.scorer.trial(self.best.trace.schedule), True
                self._attempt(self.current, HOUR / 8, to_the_end=True)
            elif is_replan and not holds and attempts < MORE_REPAIRS:
                self._attempt(self.current, HOUR / 2, to_the_end=True)
            else:
                self._vary(attempts, quickly=is_replan and self.best.holds)
            gained = self.best.score < (grade, before - PROGRESS * abs(self.best.score[1]))
            attempts, failures = attempts + 1, 0 if gained else failures + 1
        if not self.seed:
            self._adopt_mail()

    def offer(self, schedule: Schedule) -> None:
        """Keep a schedule with no edit, if it is the best so far."""
        with suppress(TimeoutError):
            self.best.offer(self.scorer.trial(schedule))

    def prefers(self, schedule: Schedule) -> bool:
        """Whether a schedule is a better start than local control."""
        trial = self._trial(schedule)
        return trial is not None and (self.current is None or trial.merit < self.current.merit)

    def finish_repair(self, seconds: float) -> None:
        """Local control may hold, while a far cheaper warm start lacks only a few more steps."""
        self.tuner.deadline += seconds
        for _ in range(MORE_REPAIRS):
            if self.best.holds and self.current and self.current.broken:
                self._attempt(self.current, HOUR / 2, to_the_end=True)

    def _begin(self, running: Schedule | None) -> None:
        """From the running plan, or else from local control. A helper starts from the MILP."""
        if self.tuner.time_left() < 0 and self.best.holds:
            return
        self._first = told = Schedule(self._local.switches | (running.switches if running else {}))
        feasible = self._within_limits(told)
        if self.current is None or feasible != self.current.schedule:
            self.current = self.scorer.trial(feasible)
        if running and self._misses_only_aims(self.current):
            self.best.offer(self.current)
        if not running and (self.current is None or self.current.broken):
            self._keep(self._trial(self._by_level(feasible)))
        if running:  # it may miss a pressure by little, and still be the best start by far
            self._attempt(self._joined(self.current), HOUR / 2, to_the_end=True)
        is_unsafe = self.current is None or self.current.grade == Grade.UNSAFE
        if is_unsafe and not (running and (self.best.holds or self.tuner.is_hurried)):
            self._keep(self._trial(self._everything_on(told)))
        if not running or (is_unsafe and not self.tuner.is_hurried):
            first = self._trial(self._solve_milp(0) or self._local) if self.seed else self.current
            self._attempt(first, HOUR, to_the_end=True)

    def _joined(self, trial: Trial | None) -> Trial | None:
        """A warm start must be tuned anyway, so joins come almost free if they add little harm."""
        if not (trial and (schedule := self.joins.propose(trial, at_least_one=False))):
            return trial
        self._keep(trial)
        joined, most = self._trial(schedule), trial.penalty + JOIN_HARM * abs(trial.cost)
        return joined if joined and joined.penalty < most else trial

    def _by_level(self, schedule: Schedule) -> Schedule:
        """On/off control inside each tank's band, for tanks too small for the MILP's periods."""
        site, bands, tanks = self.problem.site, self.scorer.bands, list(self.problem.site.tanks)
        replayer = Replayer(self.problem, site.switched, self.steady.give_up_at)
        others, lag = dict(schedule.switches), []
        with replayer.project, suppress(ToolkitError):
            for asset, tank in self.survey.fills.items():
                lag.append(tank)
                shares = np.array(ON_OFF_SHARES) * LAG_SHARE ** (lag.count(tank) - 1)
                low, high = bands.lows[tank] + shares * (bands.highs[tank] - bands.lows[tank])
                name, on = site.switched[asset], self.survey.choices[asset][-1]
                tied = [n for n, opposite in interlocked_with(site, name).items() if not opposite]
                for pump, setting in {name: on, **dict.fromkeys(tied, ON)}.items():
                    replayer.control_by_level(pump, setting, tanks[tank], low)
                    replayer.control_by_level(pump, OFF, tanks[tank], high)
                    others.pop(pump, None)
            return replayer.run(Schedule(others)).schedule
        return schedule

    def _everything_on(self, schedule: Schedule) -> Schedule:
        """It is expensive, but it often supplies everyone when nothing else that is known does."""
        names, choices = self.problem.site.switched, self.survey.choices
        fullest = {names[asset]: [Switch(0, *choices[asset][-1])] for asset in self.survey.free}
        return Schedule(schedule.switches | fullest)

    def _vary(self, attempt: int, quickly: bool) -> None:
        """The MILP sees the whole day at once. Perturbations find what its tables cannot show."""
        around = self.current.schedule if self.current else self._local
        if self.current and attempt % 3 == 0 and self._shave_peaks(self.current, attempt):
            return
        wanted = not quickly and (attempt < 2 or self.rng.random() < MILP_SHARE)
        if step := self.problem.site.planning.switch_step:  # its relaxation has asked the MILP
            wanted = not quickly and self.rng.random() < ROUNDING_SHARE
            proposed = self.perturbation.shaken(self._first, step / 3) if wanted else None
        else:
            proposed = self._solve_milp(attempt) if wanted else None
        if self.current and not proposed:
            proposed = self.joins.propose(self.current, self.rng.random() < JOIN_SHARE)
        self._attempt(self._trial(proposed or self.perturbation.apply(around)), HOUR / 2)

    def _shave_peaks(self, current: Trial, attempt: int) -> bool:
        """Try under a cap on power, if a tariff charges for it. No small move lowers a peak."""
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
        from dispatch.solver.milp import solve  # Pyomo is slow to import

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
        names = self.problem.site.switched
        same = [[names[pump] for pump in each] for each in self.survey.identical]
        schedule = rotated(self.problem, schedule, same)
        timelines = [schedule.switches[name] for name in names]
        return within_limits(self.problem, staggered(self.problem, self.survey, timelines))

    def _trial(self, schedule: Schedule) -> Trial | None:
        return self.scorer.trial(self._within_limits(schedule))

    def _attempt(self, start: Trial | None, radius: float, to_the_end: bool = False) -> None:
        if start is None:
            return
        current, found, safest, threshold = self.current, start, start, np.inf
        if current and not current.broken:
            threshold = current.merit + TEMPERATURE * self.rng.exponential() * abs(current.cost)
        for trial in self.tuner.tune(start, radius, np.inf if to_the_end else threshold):
            found = min(found, trial, key=self._rank)
            safest = min(safest, trial, key=lambda each: each.score)
            if found is not start and not found.broken and time.monotonic() > self._replan_deadline:
                break
        self._keep(found, threshold)
        if safest is not found:
            self._keep(safest)

    def _rank(self, trial: Trial) -> Score:
        """At first, the search goes on from whatever is nearest to holding, even if it is unsafe.

        A safe schedule that is far outside its limits, such as all pumps on, is a dead end.
        """
        if trial.broken and time.monotonic() < self._safety_first_at:
            return Grade.RELAXED, trial.value(Grade.RELAXED) + PENALTY_FACTOR * trial.penalty
        return trial.score

    def _keep(self, found: Trial | None, threshold: float = np.inf) -> None:
        """Go on from a trial if it is better, or if it holds and costs less than `threshold`."""
        if found is None:
            return
        current, rank = self.current, self._rank(found)
        if not current or rank <= self._rank(current) or rank < (Grade.HOLDS, threshold):
            self.current = found
        is_promising = found.score < self.best.score or self._misses_only_aims(found)
        if is_promising and self.best.offer(found):
            self.mailbox.post((self.best.score, found.schedule))

    def _misses_only_aims(self, trial: Trial | None) -> bool:
        """Whether a cheap trial may hold although the search counts it as relaxed.

        Over several days, the search aims above the end levels, or has no time to keep each tank
        from being full for a moment.
        """
        is_stricter = self.problem.targets != self.best.problem.targets
        if trial is None or trial.grade != Grade.RELAXED or self.problem.state.live:
            return False
        return (is_stricter or self.problem.seconds > DAY) and trial.merit < self.best.score[1]

    def _adopt_mail(self) -> None:
        score, schedule = self.mailbox.best() or (self.best.score, self._local)
        if score < self.best.score and self.best.offer(found := self.scorer.trial(schedule)):
            self.current = found


def _with_forced_filling(problem: Problem, survey: Survey, baseline: Trace) -> Survey:
    """A tank that a forced pump fills may be full, whatever the search would prefer."""
    if not problem.state.forced:
        return survey
    told = {
        name: enforce_limits(problem, name, baseline.schedule.switches[name])
        for name in problem.state.forced
    }
    trace = replay(problem, Schedule(told))
    held = trace.times <= max(problem.forced(name)[0] for name in told)
    full = [
        trace.levels[name][held].max() >= tank.max_level - LEVEL_M
        for name, tank in problem.site.tanks.items()
    ]
    return replace(survey, must_not_fill=survey.must_not_fill & ~np.array(full, dtype=bool))

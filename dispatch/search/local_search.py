"""Local search."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from dispatch.draft import Draft
from dispatch.evaluation.bill import bill
from dispatch.limits import LEVEL_M, violations
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.search.edits import Spell, enforce_limits, overwrite, spells, within_limits
from dispatch.search.mode_tables import tabulate
from dispatch.search.scoring import Score, Scorer, Trial
from dispatch.search.survey import Survey, survey
from dispatch.search.tuner import Tuner
from dispatch.search.workers import Mailbox, helper_processes
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.replay import replay
from dispatch.simulation.epanet.steady import Steady
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR

# From this many assets times days, one descent takes all the time: a helper would add only memory.
ALONE_FROM = 200
NOTHING_TO_SCHEDULE = "The network has no pump and no switched link: there is nothing to schedule."
UNSERVED = "Pressure is not checked at {}: the file's own controls leave none there."
SHUT_OFF = "Levels are not checked in {}: every link there stays closed."


def search_network(
    problem: Problem, deadline: float, start: Schedule | None, workers: int
) -> Draft:
    """`deadline` is on the monotonic clock, and `start` is what is left of the running plan."""
    size = len(problem.site.switched) * problem.seconds / DAY
    # A re-plan is over before another process could start.
    helpers = workers - 1 if 0 < size < ALONE_FROM and not start else 0
    with helper_processes(
        helpers, _search_as_helper, problem, time.time() + deadline - time.monotonic()
    ) as mailbox:
        problem, own = run_baseline(problem)
        notes = _excused(problem)
        if not problem.site.switched:
            return Draft(problem, own, own, notes=[NOTHING_TO_SCHEDULE, *notes])
        best = Searcher(problem, own, deadline, mailbox, seed=0).search(start)
        return Draft(problem, best, own, notes=notes)


def _search_as_helper(mailbox: Mailbox, seed: int, problem: Problem, until: float) -> None:
    deadline = time.monotonic() + until - time.time()
    Searcher(*run_baseline(problem), deadline, mailbox, seed).search(None)


def _excused(problem: Problem) -> list[str]:
    reasons = {UNSERVED: problem.unserved, SHUT_OFF: problem.shut_off}
    return [reason.format(_listed(names)) for reason, names in reasons.items() if names]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


class Incumbent:
    def __init__(self, scorer: Scorer, own: Trace) -> None:
        self._scorer, self.trace = scorer, own
        self.score: Score = (True, float("inf"))
        self._most_paid = float("inf")

    @property
    def holds(self) -> bool:
        return not self.score[0]

    def offer(self, trial: Trial | None) -> bool:
        """Keep a trial if it is better. The audit, not the search, says whether it holds."""
        trace = self._scorer.unstretched(trial) if trial else None
        if trial is None or trace is None:
            return False
        problem = self._scorer.problem
        broken = violations(problem, trace)
        score = (True, trial.score[1]) if broken else (False, self._scorer.cost(trace))
        paid = bill(problem, trace).total
        if score >= self.score or paid > self._most_paid:
            return False
        # The score prefers few starts, but not at a higher bill than the first schedule to hold.
        if not (broken or self.holds or problem.keeps_margin):
            self._most_paid = paid
        self.score, self.trace = score, trace
        return True


def allow_forced_filling(problem: Problem, survey: Survey, own: Trace) -> Survey:
    """Such a tank may fill. Stretched above its brim, it would hold water that is not there."""
    if not problem.state.forced:
        return survey
    told = {
        name: enforce_limits(problem, name, own.schedule.switches[name])
        for name in problem.state.forced
    }
    trace = replay(problem, Schedule(told))
    held = trace.times <= max(problem.forced(name)[0] for name in told)
    full = [
        trace.levels[name][held].max() >= tank.max_level - LEVEL_M
        for name, tank in problem.site.tanks.items()
    ]
    return replace(survey, must_not_fill=survey.must_not_fill & ~np.array(full, dtype=bool))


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


class Perturbation:
    def __init__(self, problem: Problem, survey: Survey, rng: Generator) -> None:
        self.problem, self.survey, self.rng = problem, survey, rng

    def apply(self, schedule: Schedule) -> Schedule:
        timelines = list(schedule.switches.values())
        kinds: list[Callable[[list[list[Switch]], int], None]] = [
            self._drop,
            self._drop,  # twice as likely as each of the others
            self._move,
            self._insert,
            self._swap,
            self._jitter,
        ]
        for _ in range(self.rng.geometric(1 / (1.3 + len(self.survey.free) / 8))):
            kinds[self.rng.integers(len(kinds))](timelines, int(self.rng.choice(self.survey.free)))
        return within_limits(self.problem, timelines)

    def _drop(self, timelines: list[list[Switch]], asset: int) -> None:
        """Remove a run or a rest, which frees a start."""
        self._flip(timelines, asset, self._short_spell(timelines[asset]))

    def _insert(self, timelines: list[list[Switch]], asset: int) -> None:
        """Add a run, or split one."""
        seconds = round(self.rng.uniform(0.3, 2) * HOUR)
        self._flip(timelines, asset, self._somewhere(timelines[asset], seconds))

    def _move(self, timelines: list[list[Switch]], asset: int) -> None:
        """Take a run or a rest to another time."""
        spell = self._short_spell(timelines[asset])
        self._flip(timelines, asset, spell)
        for _ in range(10):
            there = self._somewhere(timelines[asset], spell.seconds)
            if there.setting != spell.setting:
                timelines[asset] = overwrite(
                    timelines[asset], there._replace(setting=spell.setting), self.problem.seconds
                )
                return

    def _swap(self, timelines: list[list[Switch]], asset: int) -> None:
        """Let two pumps that act on each other change roles, from one of their switches on."""
        choices = self.survey.choices
        others = [a for a in self.survey.partners(asset) if choices[a] == choices[asset]]
        if not others:
            return self._move(timelines, asset)
        other, horizon = int(self.rng.choice(others)), self.problem.seconds
        times = sorted({horizon, *(s.at_s for s in timelines[asset] + timelines[other])})
        begins, ends = sorted(self.rng.choice(times, 2, replace=False).tolist())
        for giver, taker in (
            (spells(timelines[asset], horizon), other),
            (spells(timelines[other], horizon), asset),
        ):
            for spell in giver:
                part = spell._replace(begins=max(spell.begins, begins), ends=min(spell.ends, ends))
                timelines[taker] = overwrite(timelines[taker], part, horizon)
        return None

    def _jitter(self, timelines: list[list[Switch]], asset: int) -> None:
        first, *others = timelines[asset]
        times = sorted(round(s.at_s + self.rng.normal(0, HOUR)) for s in others)
        moved = [
            Switch(max(t, 0), s.running, s.setting) for t, s in zip(times, others, strict=True)
        ]
        timelines[asset] = tidy([first, *moved])

    def _short_spell(self, switches: list[Switch]) -> Spell:
        each = spells(switches, self.problem.seconds)
        odds = 1 / (np.array([max(spell.seconds, 0) for spell in each]) + HOUR)
        return each[self.rng.choice(len(each), p=odds / odds.sum())]

    def _somewhere(self, switches: list[Switch], seconds: int) -> Spell:
        """A stretch that begins or ends with a period, and what the asset does in its middle."""
        horizon = self.problem.seconds
        begins = int(self.rng.choice(self.problem.edges)) - seconds * int(self.rng.integers(2))
        begins = max(min(begins, horizon - seconds), 0)
        middle = min(begins + seconds // 2, horizon - 1)
        now = next(spell for spell in spells(switches, horizon) if middle < spell.ends)
        return Spell(begins, begins + seconds, now.setting)

    def _flip(self, timelines: list[list[Switch]], asset: int, spell: Spell) -> None:
        flipped = spell._replace(setting=self.survey.another(asset, spell.setting, self.rng))
        timelines[asset] = overwrite(timelines[asset], flipped, self.problem.seconds)

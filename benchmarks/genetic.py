"""The method that most users would otherwise take: pymoo's genetic algorithm driving EPANET.

A gene says whether one pump or switched link is on for one hour. It is given every help that is
cheap to give: local control as a founder, founders that keep the limit on starts, no
replay for a child that breaks that limit, and Clearwell's own graded measure of the other limits.
"""

import time

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import ElementwiseProblem
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.optimize import minimize
from pymoo.termination import get_termination

from benchmarks.cases import Case
from dispatch.evaluation.bill import bill
from dispatch.evaluation.limits import violations
from dispatch.planner import pose
from dispatch.schedule import Schedule, Switch, running_at, tidy
from dispatch.search.edits import within_limits
from dispatch.search.scoring import Scorer
from dispatch.search.survey import survey
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.replay import replay
from dispatch.simulation.epanet.steady import Steady

POPULATION = 50
HOURS = np.arange(24) * 3600
HOPELESS = 1e30


class OutOfTimeError(Exception):
    pass


class Scheduling(ElementwiseProblem):
    def __init__(self, case: Case, budgets: list[float]) -> None:
        self.began, self.case, self.budgets = time.process_time(), case, list(budgets)
        self.problem, self.own = run_baseline(pose(*case.question()))
        self.scorer = Scorer(self.problem, survey(Steady(self.problem), self.own))
        self.assets = self.problem.site.switched
        self.best, self.results = None, []
        super().__init__(n_var=24 * len(self.assets), n_ieq_constr=1, xl=0, xu=1, vtype=bool)

    def founders(self, rng: np.random.Generator) -> np.ndarray:
        own = [running_at(each, HOURS + 1800) for each in self.own.schedule.switches.values()]

        def few_starts() -> np.ndarray:
            flips = rng.choice(24, 2 * rng.integers(self.case.max_starts + 1), replace=False)
            return (np.cumsum(np.isin(np.arange(24), flips)) + rng.integers(2)) % 2

        others = [[few_starts() for _ in self.assets] for _ in range(POPULATION - 1)]
        return np.array([own, *others], dtype=bool).reshape(POPULATION, -1)

    def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
        if time.process_time() - self.began > self.budgets[len(self.results)]:
            self.results.append(self._verified_cost())
            if len(self.results) == len(self.budgets):
                raise OutOfTimeError
        on = x.reshape(-1, 24).astype(bool)
        starts = (on & ~np.roll(on, 1, axis=1)).sum(axis=1)[: len(self.problem.site.pumps)]
        excess = np.maximum(starts - self.case.max_starts, 0).sum()
        trial = None if excess else self.scorer.trial(self._schedule(on))
        if trial is None:
            out["F"], out["G"] = HOPELESS, HOPELESS * (1 + excess)
            return
        out["F"], out["G"] = trial.cost, trial.penalty if trial.broken else 0.0
        if not trial.broken and (self.best is None or trial.cost < self.best.cost):
            self.best = trial

    def _schedule(self, on: np.ndarray) -> Schedule:
        rows = (tidy(map(Switch, HOURS.tolist(), row)) for row in on.astype(int).tolist())
        return within_limits(self.problem, rows)

    def _verified_cost(self) -> float | None:
        if self.best is None:
            return None
        trace = replay(self.problem, self.best.schedule)
        return None if violations(self.problem, trace) else bill(self.problem, trace).total


def evolve(case: Case, budgets: list[float]) -> list[float | None]:
    """The cost of the best schedule that holds, if any, after so many seconds of processor time."""
    scheduling = Scheduling(case, budgets)
    algorithm = GA(
        pop_size=POPULATION,
        sampling=scheduling.founders(np.random.default_rng(0)),
        crossover=TwoPointCrossover(),
        mutation=BitflipMutation(),
        eliminate_duplicates=True,
    )
    try:
        minimize(scheduling, algorithm, get_termination("n_gen", 10**9), seed=0)
    except OutOfTimeError:
        return scheduling.results
    raise RuntimeError("the genetic algorithm stopped before its time was up")

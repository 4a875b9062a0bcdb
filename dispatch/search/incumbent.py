"""The best schedule so far, judged by a replay of the file as it is."""

from dispatch.audit.bill import bill
from dispatch.audit.violations import violations
from dispatch.trace import Trace
from dispatch.tuning.scorer import Score, Scorer, Trial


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

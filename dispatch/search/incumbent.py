"""The best schedule so far, judged by a replay of the file as it is."""

from dispatch.audit.bill import bill
from dispatch.audit.violations import violations
from dispatch.trace import Trace
from dispatch.tuning.judge import Judge, Rank, Trial


class Incumbent:
    def __init__(self, judge: Judge, own: Trace) -> None:
        self._judge, self.trace = judge, own
        self.rank: Rank = (True, float("inf"))
        self._most = float("inf")

    @property
    def holds(self) -> bool:
        return not self.rank[0]

    def offer(self, trial: Trial | None) -> bool:
        """Keep a trial if it is better. The audit, not the search, says whether it holds."""
        trace = self._judge.unstretched(trial) if trial else None
        if trial is None or trace is None:
            return False
        problem = self._judge.problem
        broken = violations(problem, trace)
        rank = (True, trial.rank[1]) if broken else (False, self._judge.cost(trace))
        paid = bill(problem, trace).total
        if rank >= self.rank or paid > self._most:
            return False
        # The score prefers few starts, but not at a higher bill than the first schedule to hold.
        if not (broken or self.holds or problem.keeps_spare):
            self._most = paid
        self.rank, self.trace = rank, trace
        return True

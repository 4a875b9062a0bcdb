"""The best schedule so far, judged by a replay of the file as it is."""

from dispatch.audit.violations import violations
from dispatch.trace import Trace
from dispatch.tuning.judge import Judge, Rank, Trial


class Incumbent:
    def __init__(self, judge: Judge, own: Trace) -> None:
        self._judge, self.trace = judge, own
        self.rank: Rank = (True, float("inf"))

    @property
    def holds(self) -> bool:
        return not self.rank[0]

    def offer(self, trial: Trial | None) -> bool:
        """Keep a trial if it is better. The audit, not the search, says whether it holds."""
        trace = self._judge.unstretched(trial) if trial else None
        if trial is None or trace is None:
            return False
        broken = violations(self._judge.problem, trace)
        rank = (True, trial.rank[1]) if broken else (False, self._judge.cost(trace))
        if rank >= self.rank:
            return False
        self.rank, self.trace = rank, trace
        return True

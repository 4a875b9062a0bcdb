"""Branch and bound on what the houses share, with the assignment MILP inside each region.

One MILP over everything needs big-M rows for load × manifold and head × booster, and its bound is
weak. Within a narrow region both products are all but constants, and the bound is all but exact.
"""

import heapq
import math
import time
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

import numpy as np

from dispatch.studies.pressures.program import Answer, Assignment
from dispatch.studies.pressures.regions import Region, halves, whole
from dispatch.studies.pressures.scoring import Counts, Scoring

PRECISION = 1e-8  # of a score
_DIVE_EVERY = 100  # regions; a dive finds good designs long before the best bound gets to them


class Found(NamedTuple):
    manifolds: Counts
    score: float  # infinite if the tank runs dry
    bound: float


class _Open(NamedTuple):
    bound: float
    order: int
    region: Region


def search(scoring: Scoring, starts: Iterable[Counts], deadline: float) -> Found:
    """The best design by a monotonic time. It is proven if its bound reaches its score."""
    return _Search(scoring, starts, deadline).run()


class _Search:
    def __init__(self, scoring: Scoring, starts: Iterable[Counts], deadline: float) -> None:
        self.scoring, self.deadline = scoring, deadline
        self.program = Assignment(scoring.people, scoring.manifolds)
        self.best = min([_even(scoring), *starts], key=scoring.score)
        self.score = scoring.score(self.best)
        self.order = count(0, -1)  # among equal bounds, the newest region goes first
        self.unsettled = math.inf  # the least bound of a MILP
        self.heap = self._bounded(whole(scoring), 0.0)

    def run(self) -> Found:
        turns = count()
        while self.heap and self._is_worth(self.heap[0]):
            self._explore(heapq.heappop(self.heap), dive=next(turns) % _DIVE_EVERY == 0)
        bound = min([self.score, self.unsettled, *(each.bound for each in self.heap[:1])])
        return Found(self.best, self.score, bound)

    def _is_worth(self, node: _Open) -> bool:
        return node.bound < self.score - PRECISION and time.monotonic() < self.deadline

    def _explore(self, node: _Open, dive: bool) -> None:
        while not node.region.is_point:
            parts = sorted(self._bounded(halves(node.region, self.scoring), node.bound))
            deeper = parts.pop(0) if dive and parts and self._is_worth(parts[0]) else None
            for part in parts:
                heapq.heappush(self.heap, part)
            if deeper is None:
                return
            node = deeper
        scores, left = self.scoring.least(*node.region), self.deadline - time.monotonic()
        answer = self._offer(self.program.solve(node.region, scores, left))
        self.unsettled = min(self.unsettled, max(answer.bound, node.bound))

    def _bounded(self, regions: list[Region], floor: float) -> list[_Open]:
        """Those that may hold a better design than the best so far."""
        kept = []
        for region in regions:
            scores = self.scoring.least(*region)
            if scores.min(axis=1).sum() < self.score - PRECISION:
                bound = max(self._offer(self.program.relax(region, scores)).bound, floor)
                if bound < self.score - PRECISION:
                    kept.append(_Open(bound, next(self.order), region))
        return kept

    def _offer(self, answer: Answer) -> Answer:
        manifolds = answer.manifolds
        if manifolds is not None and (score := self.scoring.score(manifolds)) < self.score:
            self.best, self.score = manifolds, score
        return answer


def _even(scoring: Scoring) -> Counts:
    """Each house, from the largest down, on the manifold that has the fewest people so far."""
    loads, manifolds = np.zeros(scoring.manifolds), np.zeros_like(scoring.people)
    for house in np.argsort(-scoring.people, kind="stable"):
        manifolds[house] = loads.argmin()
        loads[manifolds[house]] += scoring.people[house]
    return manifolds

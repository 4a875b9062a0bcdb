"""The best design for each of some goals."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dispatch.errors import InputError
from dispatch.studies.pressures.equations import Design
from dispatch.studies.pressures.goals import Goal
from dispatch.studies.pressures.program import Assignment
from dispatch.studies.pressures.regions import Region
from dispatch.studies.pressures.scoring import Counts, Scoring
from dispatch.studies.pressures.search import PRECISION, search
from dispatch.studies.pressures.village import Village


@dataclass(frozen=True)
class Outcome:
    goal: Goal
    design: Design
    gap: float  # the share of its objective by which a better design might exist; 0 if proven

    @property
    def unmet(self) -> dict[str, float]:
        """By the plain equations, the houses that are outside the limits, and their pressures."""
        return self.design.outside(self.goal.max_pressure)


def study(village: Village, goals: Mapping[str, Goal], seconds: float) -> dict[str, Outcome]:
    """Each goal may use an even share of the time that is left, and starts from earlier designs."""
    deadline = time.monotonic() + seconds
    scorings = {name: Scoring(village, goal) for name, goal in goals.items()}
    designs: list[Counts] = []
    bounds = {}
    for name, scoring in scorings.items():
        share = (deadline - time.monotonic()) / (len(goals) - len(designs))
        found = search(scoring, designs, time.monotonic() + share)
        designs.append(found.manifolds)
        bounds[name] = found.bound
    outcomes = {}
    for name, scoring in scorings.items():
        # A search that ran out of time may have been bettered by a later one.
        best = min(designs, key=scoring.score)
        if math.isinf(score := scoring.score(best)):
            raise InputError("the tank runs dry in each way found to share out the houses")
        gap = 1 - bounds[name] / score if score - bounds[name] > 10 * PRECISION else 0.0
        design = Design(village, scoring.fittings(_renumbered(best, village)))
        outcomes[name] = Outcome(goals[name], design, gap)
    return outcomes


def _renumbered(manifolds: Counts, village: Village) -> Counts:
    """Manifolds are alike, so they take the numbers with which the fewest houses must move."""
    today = [house.manifold - 1 for house in village.houses if house.manifold]
    if not today:
        return manifolds
    count = village.site.supply.manifolds
    staying = 1e-3 * np.eye(count)  # where as many stay either way, the numbers stay too
    np.add.at(staying, (manifolds, np.array(today)), 1)
    # Numbers go to manifolds as houses of one person would, one to each. That LP's point is whole.
    one_each = np.ones(count, np.int64)
    region = Region(one_each, one_each, heads=(0.0, 0.0))
    numbers = Assignment(one_each, count).relax(region, -staying).manifolds
    return manifolds if numbers is None else numbers[manifolds]

"""Switches that act on each other keep their order, and runs and rests their least length."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.audit.wear import past_flips, planned_flips
from dispatch.hydraulics.survey import Survey
from dispatch.series import Array
from dispatch.tuning.knots import Knot
from dispatch.tuning.rows import Rows
from dispatch.tuning.sensitivity import Sensitivity

ORDER_PRICE = 1e3  # times the cost of a second's pumping: so high that the rows are all but hard


class _Gap(NamedTuple):
    """The seconds that two switches may come closer. With no `first`, that one is in the past."""

    first: int | None
    second: int
    room: float


def order_rows(linear: Sensitivity, survey: Survey, radii: Array) -> Rows:
    knots = [linear.knots[k] for k in linear.switches]
    gaps = [
        gap
        for gap in (*_neighbours(knots, survey), *_spells(linear, knots))
        if gap.room < radii[gap.second] + (0 if gap.first is None else radii[gap.first])
    ]
    matrix = np.zeros((len(gaps), len(linear.cost)), dtype=np.float32)
    for row, gap in enumerate(gaps):
        matrix[row, gap.second] = -1.0
        if gap.first is not None:
            matrix[row, gap.first] = 1.0
    room = np.array([gap.room for gap in gaps], dtype=float)
    return Rows(matrix, room, np.full(len(gaps), ORDER_PRICE * linear.scorer.cost_per_s))


def _neighbours(knots: list[Knot], survey: Survey) -> Iterator[_Gap]:
    last: dict[int, int] = {}
    for column, knot in enumerate(knots):
        assert knot.asset is not None
        for other in last.keys() & {knot.asset, *survey.partners(knot.asset)}:
            yield _Gap(last[other], column, knot.at_s - knots[last[other]].at_s)
        last[knot.asset] = column


def _spells(linear: Sensitivity, knots: list[Knot]) -> Iterator[_Gap]:
    problem = linear.scorer.problem
    columns = {(knot.asset, float(knot.at_s)): column for column, knot in enumerate(knots)}
    for asset, (name, switches) in enumerate(linear.trial.schedule.switches.items()):
        wear = problem.site.wear(name)
        if not (wear.min_run or wear.min_rest):
            continue
        flips = past_flips(problem, name)[-1:] + planned_flips(problem, name, switches)
        for first, second in pairwise(flips):
            room = second.at_s - first.at_s - (wear.min_run if first.on else wear.min_rest)
            if (column := columns.get((asset, second.at_s))) is not None:
                yield _Gap(columns.get((asset, first.at_s)), column, max(room - 1, 0))

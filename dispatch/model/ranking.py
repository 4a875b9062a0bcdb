"""Ranked objectives: each is brought to its best, and held there while the next is optimised."""

import time

import numpy as np

from dispatch.model.formulation import Rank
from dispatch.model.program import Program
from dispatch.series import Array

ELASTIC = list(Rank)[: Rank.COST]
# Slack is counted in shares of a tank, a limit or a day's demand. Less than this is none.
NO_SLACK = 1e-7
# The solver's tolerances are absolute, and a share of a large tank is a small number.
MAGNIFY = 1e4


def relax_in_order(program: Program, point: Array | None = None) -> Array | None:
    """The LP's best point, with the binaries as they stand. `point` is one known to fit.

    Without one it first hopes that no limit need give way, which saves a solve for each rank.
    """
    if point is None:
        for rank in ELASTIC:
            program.hold(rank, 0.0)
        point = program.relax(program.objectives[Rank.COST])
        release(program)
        if point is not None:
            return point
    for rank in ELASTIC:
        if point is None or program.scores(point)[rank] > NO_SLACK:
            point = _or(program.relax(MAGNIFY * program.objectives[rank]), point)
        if point is None:
            break
        hold_at(program, rank, point)
    else:
        point = _or(program.relax(program.objectives[Rank.COST]), point)
    release(program)
    return point


def branch_in_order(
    program: Program, best: Array | None, bounds: Array, deadline: float, gap: float, seed: int
) -> tuple[Array | None, float]:
    """Branch on each rank that is not yet at its lower bound. Returns that on cost too."""
    on_cost = -np.inf
    for rank in Rank:
        last = rank == Rank.COST
        if last or best is None or not near(program.scores(best)[rank], bounds[rank], gap):
            seconds = (deadline - time.monotonic()) / (1 if last else 2)
            found, on_cost = program.branch(rank, best, seconds, gap, seed)
            best = _or(found, best)
        if best is None:
            break
        if not last:
            hold_at(program, rank, best)
    release(program)
    return best, on_cost


def near(score: float, bound: float, gap: float) -> bool:
    return score - bound <= gap * abs(score) + NO_SLACK


def better(scores: Array, than: Array) -> bool:
    """Whether the first rank on which two points differ favours the first."""
    for mine, theirs in zip(scores, than, strict=True):
        if abs(mine - theirs) > NO_SLACK + 1e-6 * abs(theirs):
            return bool(mine < theirs)
    return False


def release(program: Program) -> None:
    for rank in ELASTIC:
        program.hold(rank, np.inf)


def hold_at(program: Program, rank: Rank, point: Array) -> None:
    score = program.scores(point)[rank]
    program.hold(rank, 0.0 if score < NO_SLACK / 100 else score * (1 + 1e-7) + NO_SLACK / 100)


def must_exist(point: Array | None) -> Array:
    if point is None:
        raise ArithmeticError("HiGHS found no point in a model whose limits are all elastic")
    return point


def _or(point: Array | None, otherwise: Array | None) -> Array | None:
    return otherwise if point is None else point

"""Rounding one pump: the on/off pattern within its wear limits that best follows the LP.

This is sum-up rounding with minimum run and off times. It is solved by dynamic programming over
the periods, as a beam search that keeps only the best few paths.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from dispatch.evaluation.limits import Rank
from dispatch.evaluation.wear import starts_allowed
from dispatch.model.formulation import Formulation, Unit
from dispatch.model.pumps import held_until, may_switch
from dispatch.series import Array
from dispatch.site.schema import Wear
from dispatch.solver.lexicographic import RankedProgram

BEAM_WIDTH = 4  # the paths kept for each state and number of starts
WEAR_PENALTY = 1e4  # for breaking a wear limit
BEHIND_PENALTY = 1e2  # for ending short of the LP under a switch step, where no switch can move


@dataclass(frozen=True)
class UnitLimits:
    """The limits and prices of one pump. Times are in units of the mean period."""

    edges: list[float]
    wear: Wear
    now: bool | None  # whether it runs; with no history, the schedule is cyclic
    held_until: float  # when it may leave its present state
    starts_left: dict[int, float]  # by the period in which each day begins
    can_run: list[bool]
    can_stop: list[bool]
    may_switch: list[bool] | None  # as each period begins; None if it may switch at any second
    prices: list[float]  # the extra cost of running, less its mean, as a share of its mean size
    start_cost: float  # on the same scale


class Penalties(NamedTuple):
    """The weights of running more than the LP, of running less than the LP, and of a start."""

    ahead: float
    behind: float
    start: float

    def deviation(self, ahead: float) -> float:
        return ahead * ahead * (self.ahead if ahead > 0 else self.behind)


class _Path(NamedTuple):
    score: float
    ahead: float  # the running time so far, less that of the LP
    held_until: float
    starts_left: float
    first_switch: float | None
    on: tuple[bool, ...]


def limits_of(m: Formulation, program: RankedProgram, unit: Unit) -> UnitLimits:
    period, wear = m.edges[-1] / len(m.periods), m.wear(unit.name)
    days, left = starts_allowed(m.problem, unit.name, unit.number)
    firsts = np.searchsorted(m.edges, days[:-1], side="right") - 1
    now = m.problem.state.running(unit.name)
    running, stopped = (_cheapest(m, program, unit, on) for on in (True, False))
    both = np.isfinite(running) & np.isfinite(stopped)
    prices, start_cost = np.zeros(len(both)), 0.0
    if both.any():
        extra = (running[both] - stopped[both]) / np.array(m.seconds)[both]
        prices[both] = (extra - extra.mean()) / (np.abs(extra).mean() or 1.0)
        start_cost = m.network.prices.start[unit.name] / period / (np.abs(extra).mean() or np.inf)
    return UnitLimits(
        edges=[edge / period for edge in m.edges],
        wear=wear._replace(min_run=wear.min_run / period, min_rest=wear.min_rest / period),
        now=None if now is None else now >= unit.number,
        held_until=held_until(m, unit) / period,
        starts_left=dict(zip(firsts.tolist(), left.tolist(), strict=True)),
        can_run=np.isfinite(running).tolist(),
        can_stop=np.isfinite(stopped).tolist(),
        may_switch=None if m.problem.switch_times is None else may_switch(m, unit),
        prices=prices.tolist(),
        start_cost=float(start_cost),
    )


def _cheapest(m: Formulation, program: RankedProgram, unit: Unit, on: bool) -> Array:
    """The cost of each period in the cheapest mode with a pump on, or off. Infinite if none."""
    costs = program.objectives[Rank.COST]
    settings = m.settings[unit.asset].items()
    chosen = [shares for setting, shares in settings if (setting.running >= unit.place) == on]
    shares = ([share for each in chosen for share in each[t]] for t in m.periods)
    return np.array([costs[program.columns(each)].min(initial=np.inf) for each in shares])


def best_pattern(
    limits: UnitLimits, shares: list[float], may_be_on: list[bool], penalties: Penalties
) -> list[bool]:
    """Whether the pump is on at each edge. `shares` are its running times in the LP.

    minimise Σ price · running time + Σ penalty · (running time so far − that of the LP)² + starts
    """
    firsts = [False, True] if limits.now is None else [limits.now]
    ends = [end for on in firsts for end in _search(limits, shares, may_be_on, penalties, on)]
    return list(min(ends, key=lambda path: path.score + _end_cost(limits, path, penalties)).on)


def packed(limits: UnitLimits, shares: list[float], early: bool) -> list[float]:
    """Move the running time in each stretch of one price to the beginning or the end of it."""
    lengths, moved = [b - a for a, b in pairwise(limits.edges)], [0.0] * len(shares)
    for _, stretch in groupby(range(len(shares)), lambda t: round(limits.prices[t], 6)):
        periods = sorted(stretch, reverse=not early)
        left = sum(shares[t] * lengths[t] for t in periods)
        for t in periods:
            moved[t] = min(max(left / lengths[t], 0.0), 1.0)
            left -= lengths[t]
    return moved


def _search(
    limits: UnitLimits,
    shares: list[float],
    may_be_on: list[bool],
    penalties: Penalties,
    first: bool,
) -> list[_Path]:
    paths = [_Path(0.0, 0.0, limits.held_until, 0.0, None, (first,))]
    for t, share in enumerate(shares):
        if t in limits.starts_left:
            paths = [path._replace(starts_left=limits.starts_left[t]) for path in paths]
        by_state: dict[tuple[bool, float], dict[int, _Path]] = defaultdict(dict)
        steps = (step for path in paths for step in _steps(limits, path, t, share, penalties))
        for step in sorted(steps, key=lambda path: path.score):
            kept = by_state[step.on[-1], step.starts_left]
            if len(kept) < BEAM_WIDTH and (may_be_on[t + 1] or not step.on[-1]):
                kept.setdefault(round(3 * step.ahead), step)
        paths = [path for kept in by_state.values() for path in kept.values()]
        paths = [path for path in paths if path.score < WEAR_PENALTY] or paths[:BEAM_WIDTH]
    return paths


def _steps(
    limits: UnitLimits, path: _Path, t: int, share: float, penalties: Penalties
) -> Iterator[_Path]:
    """The two ways through a period: stay, or switch at the moment that best follows the LP."""
    score, ahead, held_until, left, first_switch, pattern = path
    begins, ends, on = limits.edges[t], limits.edges[t + 1], pattern[-1]
    length, price = ends - begins, limits.prices[t]
    wanted = share * length

    if limits.can_run[t] if on else limits.can_stop[t]:
        more = on * length - wanted
        cost = price * more + penalties.deviation(ahead + more) * length
        yield _Path(score + cost, ahead + more, held_until, left, first_switch, (*pattern, on))

    run = min(max(wanted - ahead, 0.0), length)
    wait = min(max(held_until - begins, 0.0), length)
    run = max(run, wait) if on else min(run, length - wait)
    if limits.may_switch is not None:
        run = 0.0 if on else length
        score += WEAR_PENALTY * (not limits.may_switch[t])
    run = 0.0 if not limits.can_run[t] else run if limits.can_stop[t] else length
    at, more = begins + run if on else ends - run, run - wanted
    cost = price * more + penalties.deviation(ahead + more) * length
    cost += (limits.start_cost + penalties.start) * (not on)
    cost += WEAR_PENALTY * ((at < held_until - 1e-9) + (not on and left < 1))
    hold = at + (limits.wear.min_rest if on else limits.wear.min_run)
    first = at if first_switch is None else first_switch
    yield _Path(score + cost, ahead + more, hold, left - (not on), first, (*pattern, not on))


def _end_cost(limits: UnitLimits, path: _Path, penalties: Penalties) -> float:
    """The penalty for the last difference from the LP, and for a cycle that does not close."""
    cost = path.ahead**2 + 3 * penalties.deviation(path.ahead)
    if limits.may_switch is not None and path.ahead < -1e-6:
        cost += BEHIND_PENALTY
    if limits.now is None:
        cost += 100 * WEAR_PENALTY * (path.on[0] != path.on[-1])
        if path.first_switch is not None:
            cost += 3 * max(path.held_until - limits.edges[-1] - path.first_switch, 0.0)
    return cost

"""The on-and-off pattern, within a pump's wear limits, that best follows the LP's running time.

It is found by dynamic programming over the periods, which keeps only the best few paths.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

from dispatch.site.schema import Wear

BEAM_WIDTH = 4  # paths for each state and count of starts
BREACH = 1e4  # the penalty for breaking a wear limit


@dataclass(frozen=True)
class UnitLimits:
    """What one pump has to keep to. Times are in mean periods."""

    edges: list[float]
    wear: Wear
    now: bool | None  # whether it runs; with no history, the day repeats
    held_until: float  # when the run or rest under way may end
    starts_left: dict[int, float]  # by the period in which each day begins
    can_run: list[bool]
    can_rest: list[bool]
    prices: list[float]  # of running, about their mean and as shares of it


class Penalties(NamedTuple):
    """What a pattern pays beside prices: for straying from the LP either way, and for a start."""

    ahead: float
    behind: float
    start: float

    def deviation(self, ahead: float) -> float:
        return ahead * ahead * (self.ahead if ahead > 0 else self.behind)


class _Path(NamedTuple):
    score: float
    ahead: float  # running time so far, less the LP's
    held_until: float
    starts_left: float
    first_switch: float | None
    on: tuple[bool, ...]


def best_pattern(
    limits: UnitLimits, shares: list[float], may_be_on: list[bool], penalties: Penalties
) -> list[bool]:
    """Whether the pump is on at each edge."""
    firsts = [False, True] if limits.now is None else [limits.now]
    ends = [end for on in firsts for end in _search(limits, shares, may_be_on, penalties, on)]
    return list(min(ends, key=lambda path: path.score + _end_cost(limits, path, penalties)).on)


def packed(limits: UnitLimits, shares: list[float], early: bool) -> list[float]:
    """The same running time in each stretch of one price, all at its beginning or its end."""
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
        alike: dict[tuple[bool, float], dict[int, _Path]] = defaultdict(dict)
        steps = (step for path in paths for step in _steps(limits, path, t, share, penalties))
        for step in sorted(steps, key=lambda path: path.score):
            kept = alike[step.on[-1], step.starts_left]
            if len(kept) < BEAM_WIDTH and (may_be_on[t + 1] or not step.on[-1]):
                kept.setdefault(round(3 * step.ahead), step)
        paths = [path for kept in alike.values() for path in kept.values()]
        paths = [path for path in paths if path.score < BREACH] or paths[:BEAM_WIDTH]
    return paths


def _steps(
    limits: UnitLimits, path: _Path, t: int, share: float, penalties: Penalties
) -> Iterator[_Path]:
    """Stay as it is through a period, or switch at the moment that makes up for the past."""
    score, ahead, held_until, left, first_switch, pattern = path
    begins, ends, on = limits.edges[t], limits.edges[t + 1], pattern[-1]
    length, price = ends - begins, limits.prices[t]
    wanted = share * length

    if limits.can_run[t] if on else limits.can_rest[t]:
        more = on * length - wanted
        cost = price * more + penalties.deviation(ahead + more) * length
        yield _Path(score + cost, ahead + more, held_until, left, first_switch, (*pattern, on))

    run = min(max(wanted - ahead, 0.0), length)
    wait = min(max(held_until - begins, 0.0), length)
    run = max(run, wait) if on else min(run, length - wait)
    run = 0.0 if not limits.can_run[t] else run if limits.can_rest[t] else length
    at, more = begins + run if on else ends - run, run - wanted
    cost = price * more + penalties.deviation(ahead + more) * length + penalties.start * (not on)
    cost += BREACH * ((at < held_until - 1e-9) + (not on and left < 1))
    hold = at + (limits.wear.min_rest if on else limits.wear.min_run)
    first = at if first_switch is None else first_switch
    yield _Path(score + cost, ahead + more, hold, left - (not on), first, (*pattern, not on))


def _end_cost(limits: UnitLimits, path: _Path, penalties: Penalties) -> float:
    """What is left to pay at the end: time not made up, and a day that fails to repeat."""
    cost = path.ahead**2 + 3 * penalties.deviation(path.ahead)
    if limits.now is None:
        cost += 100 * BREACH * (path.on[0] != path.on[-1])
        if path.first_switch is not None:
            cost += 3 * max(path.held_until - limits.edges[-1] - path.first_switch, 0.0)
    return cost

"""The limits on a tuning step, as rows over a sensitivity's columns."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.audit.flows import flow_bounds
from dispatch.series import Array
from dispatch.trace import Meter
from dispatch.tuning.judge import SAFETY
from dispatch.tuning.sensitivity import Sensitivity

# Pressures further than this from their floor are out of a step's reach, or beyond its help.
PRESSURE_REACH_M = 1.5


class Rows(NamedTuple):
    """`matrix @ x <= room`, or else pay `price` for each unit over."""

    matrix: Array
    room: Array
    price: Array


def limits(sense: Sensitivity, aim: float) -> tuple[Rows, Rows]:
    """The rows that hold each refusing tank at its brim, and all the others."""
    judge, knots = sense.judge, len(sense.knots)
    levels = sense.trial.run.levels_at(sense.times)
    lowest, highest = _extremes(sense, levels), -_extremes(sense, -levels, -1.0)
    fixed = np.array([knot.asset is None for knot in sense.knots])[:, None]
    band = 0.1 * (judge.tops - judge.floors)
    low = _dips(lowest) | (fixed & (lowest < judge.lows + band))
    high = _dips(-highest) | (fixed & (highest > judge.highs - band))
    refusing = np.zeros_like(high)
    for refusal in sense.refusals:
        refusing[refusal.knot, refusal.tank] = True
    high &= ~refusing
    low[0] = high[0] = False
    wanted = low | high | refusing
    wanted[-1] = True

    pressed = _pressed(sense)
    tanks, rises, pressure, totals = len(judge.areas), [], [], {}
    for k, state in sense.carry():
        rises.append(state[:tanks][wanted[k]] / judge.areas[wanted[k], None])
        pressure += [(-slope @ state[:tanks], *rest) for slope, *rest in pressed[k]]
        if sense.meters and sense.knots[k].asset is None:
            totals[sense.knots[k].at_s] = state[tanks:].copy()
    rise, place = np.vstack(rises), np.cumsum(wanted).reshape(knots, tanks) - 1

    def rows(where: NDArray[np.bool_], sign: float, room: Array, price: Array) -> Rows:
        return Rows(sign * rise[place[where]], room[where], (price * np.ones_like(room))[where])

    ending = np.zeros_like(high)
    ending[-1] = np.isfinite(judge.targets)
    # Water sent to a tank that may fill is merely lost; only a choking one must be kept from it.
    overfill = np.where(judge.brims, SAFETY * judge.per_m, judge.per_m3 * judge.areas / 3)
    turned = np.zeros_like(levels)
    for refusal in sense.refusals:
        turned[refusal.knot, refusal.tank] = refusal.volume
    # Refusals are listed tank by tank, so their rows are too.
    order = np.argsort(np.nonzero(refusing)[1], kind="stable")
    brim = rows(refusing, 1.0, np.where(turned > 0, 0.0, judge.tops - levels), SAFETY * judge.per_m)
    others = [
        rows(low, -1.0, lowest - judge.lows, SAFETY * judge.per_m),
        rows(high, 1.0, judge.highs - highest, overfill),
        rows(ending, -1.0, levels - judge.targets - aim, judge.per_m),
        *([Rows(*map(np.array, zip(*pressure, strict=True)))] if pressure else []),
        *_flow_rows(sense, totals),
    ]
    return Rows(*(part[order] for part in brim)), join(others)


def join(each: list[Rows]) -> Rows:
    return Rows(*(np.concatenate(parts) for parts in zip(*each, strict=True)))


def _extremes(sense: Sensitivity, levels: Array, sign: float = 1.0) -> Array:
    """Each knot's level, or the lower one that the tank passes on its way there."""
    run = sense.trial.run
    steps = np.minimum(np.searchsorted(run.times, sense.times), len(run.times) - 1)
    between = np.minimum.reduceat(sign * run.readings.levels, steps)[:-1]
    inside = between < np.minimum(levels[:-1], levels[1:])
    return np.vstack([levels[:1], np.where(inside, between, levels[1:])])


def _dips(levels: Array) -> NDArray[np.bool_]:
    """Where a series is no higher than on either side."""
    padded = np.pad(levels, ((1, 1), (0, 0)), constant_values=np.inf)
    return np.asarray((levels <= padded[:-2]) & (levels <= padded[2:]))


def _pressed(sense: Sensitivity) -> dict[int, list[tuple[Array, float, float]]]:
    """By knot: the slope, room and price of each nearby pressure that is close to its floor."""
    margins, times = sense.trial.margins, sense.trial.run.times
    found = defaultdict(list)
    if margins.min() < PRESSURE_REACH_M:
        steps = np.searchsorted(times, sense.times)
        for k, slopes in sense.slopes.items():
            span = margins[steps[k - 1] : steps[k] + (k == len(steps) - 1)]
            price = sense.judge.per_bad_s * 3 * max(sense.times[k] - sense.times[k - 1], 900)
            half = len(span) // 2
            for knot, part in ((k - 1, span[: half + 1]), (k, span[half:])):
                if len(part) and abs(part.min()) < PRESSURE_REACH_M:
                    found[knot].append((slopes[-1], part.min(), price))
    return found


def _flow_rows(sense: Sensitivity, totals: dict[int, Array]) -> list[Rows]:
    def volumes(meter: Meter, edges: Array) -> Array:
        so_far = np.array([totals[round(edge)][sense.meters.index(meter)] for edge in edges])
        return np.vstack([sense.trial.trace.volumes(meter, edges), np.diff(so_far, axis=0).T])

    found = []
    for bound in flow_bounds(sense.judge.problem, volumes):
        value, matrix, price = bound.value[0], bound.value[1:].T, sense.judge.per_unit(bound)
        if bound.high is not None:
            found.append(Rows(matrix, bound.high - value, price))
        if bound.low is not None:
            found.append(Rows(-matrix, value - bound.low, price))
    return found

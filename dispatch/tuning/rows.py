"""The limits on a tuning step, as rows over a sensitivity's columns."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.audit.bill import purchases
from dispatch.audit.flows import flow_bounds
from dispatch.audit.violations import PRESSURE_M
from dispatch.series import Array
from dispatch.trace import Meter
from dispatch.tuning.scorer import SAFETY_WEIGHT
from dispatch.tuning.sensitivity import Sensitivity

# Pressures further than this from their floor are out of a step's reach, or beyond its help.
PRESSURE_REACH_M = 1.5
# Meeting a limit may cost more than its price, such as a level that rises only with its neighbours.
PENALTY_FACTOR = 10


class Rows(NamedTuple):
    """`matrix @ x <= room`, or else pay `price` for each unit over."""

    matrix: NDArray[np.floating]
    room: Array
    price: Array


def limit_rows(linear: Sensitivity, aim: float) -> tuple[Rows, list[Rows]]:
    """The rows that hold each refusing tank at its brim, and all the others."""
    scorer, bands = linear.scorer, linear.scorer.bands
    levels = linear.trial.run.levels_at(linear.times)
    lowest, highest = _extremes(linear, levels), -_extremes(linear, -levels, -1.0)
    # Masks by knot and tank: a level gets a row where it turns, or runs along a limit.
    fixed = np.array([knot.asset is None for knot in linear.knots])[:, None]
    near = 0.1 * (bands.tops - bands.floors)
    refusing, turned = np.zeros(levels.shape, dtype=bool), np.zeros_like(levels)
    for knot, tank, volume in linear.refusals:
        refusing[knot, tank], turned[knot, tank] = True, volume
    low = _dips(lowest) | (fixed & (lowest < bands.lows + near))
    high = (_dips(-highest) | (fixed & (highest > bands.highs - near))) & ~refusing & ~linear.sealed
    low[0] = high[0] = False
    due = fixed & np.isin(linear.times, bands.checkpoints)[:, None] & np.isfinite(bands.targets)
    wanted = low | high | refusing | due
    rises, others = _propagated(linear, wanted)
    place = np.cumsum(wanted).reshape(wanted.shape) - 1

    def rows(where: NDArray[np.bool_], sign: float, room: Array, price: Array) -> Rows:
        """Tank by tank, as refusals are listed."""
        prices = np.broadcast_to(price, room.shape)
        return Rows(sign * rises[place.T[where.T]], room.T[where.T], prices.T[where.T])

    safety = SAFETY_WEIGHT * scorer.per_m
    # Water sent to a tank that may fill is merely lost; only a choking one must be kept from it.
    overfill = np.where(bands.must_not_fill, safety, scorer.per_m3 * bands.areas / 3)
    others += [
        rows(low, -1.0, lowest - bands.lows, safety),
        rows(high, 1.0, bands.highs - highest, overfill),
        rows(due, -1.0, levels - bands.targets - aim, scorer.per_m),
    ]
    return rows(refusing, 1.0, np.where(turned > 0, 0.0, bands.tops - levels), safety), others


def _propagated(linear: Sensitivity, wanted: NDArray[np.bool_]) -> tuple[Array, list[Rows]]:
    """One walk through the day: the wanted levels' derivatives, and the pressure and flow rows."""
    areas, tight = linear.scorer.bands.areas, _tight_pressures(linear)
    rises, pressures, totals = [], [], {}
    for k, state in linear.propagate():
        volumes, meters = state[: len(areas)], state[len(areas) :]
        rises.append((volumes[wanted[k]] / areas[wanted[k], None]).astype(np.float32))
        pressures += [(-slope @ volumes, room, price) for slope, room, price in tight[k]]
        if linear.meters and linear.knots[k].asset is None:
            totals[linear.knots[k].at_s] = meters.copy()
    rows = [Rows(*map(np.array, zip(*pressures, strict=True)))] if pressures else []
    return np.vstack(rises), rows + _flow_rows(linear, totals)


def _extremes(linear: Sensitivity, levels: Array, sign: float = 1.0) -> Array:
    """Each knot's level, or the lower one that the tank passes on its way there."""
    run = linear.trial.run
    steps = np.minimum(np.searchsorted(run.times, linear.times), len(run.times) - 1)
    between = np.minimum.reduceat(sign * run.readings.levels, steps)[:-1]
    inside = between < np.minimum(levels[:-1], levels[1:])
    return np.vstack([levels[:1], np.where(inside, between, levels[1:])])


def _dips(levels: Array) -> NDArray[np.bool_]:
    """Where a series is no higher than on either side."""
    padded = np.pad(levels, ((1, 1), (0, 0)), constant_values=np.inf)
    return np.asarray((levels <= padded[:-2]) & (levels <= padded[2:]))


def _tight_pressures(linear: Sensitivity) -> dict[int, list[tuple[Array, float, float]]]:
    """By knot: the slope, room and price of each nearby pressure that is close to its floor."""
    margins, times = linear.trial.margins, linear.trial.run.times
    found = defaultdict(list)
    if margins.min() < PRESSURE_REACH_M:
        steps = np.searchsorted(times, linear.times)
        for k, slopes in linear.slopes.items():
            span = margins[steps[k - 1] : steps[k] + (k == len(steps) - 1)]
            price = linear.scorer.per_bad_s * 3 * max(linear.times[k] - linear.times[k - 1], 900)
            half = len(span) // 2
            for knot, part in ((k - 1, span[: half + 1]), (k, span[half:])):
                if len(part) and abs(part.min()) < PRESSURE_REACH_M:
                    found[knot].append((slopes[-1], part.min() + PRESSURE_M / 4, price))
    return found


def _flow_rows(linear: Sensitivity, totals: dict[int, Array]) -> list[Rows]:
    def volumes(meter: Meter, edges: Array) -> Array:
        so_far = np.array([totals[round(edge)][linear.meters.index(meter)] for edge in edges])
        return np.vstack([linear.trial.trace.volumes(meter, edges), np.diff(so_far, axis=0).T])

    found = []
    for bound in flow_bounds(linear.scorer.problem, volumes):
        value, matrix, price = bound.value[0], bound.value[1:].T, linear.scorer.per_unit(bound)
        if bound.high is not None:
            found.append(Rows(matrix, bound.high - value, price))
        if bound.low is not None:
            found.append(Rows(-matrix, value - bound.low, price))
    # Cost is linearised at the present tier's price. These rows add the rise beyond either end.
    for meter, tiers, edges, before in purchases(linear.scorer.problem):
        bought = volumes(meter, edges)
        for tier, following in pairwise(tiers):
            if tier.up_to is not None and following.price > tier.price:
                room = tier.up_to - before - bought[0]
                side = np.where(room > 0.5, 1.0, -1.0)
                rise = np.full(len(room), (following.price - tier.price) / PENALTY_FACTOR)
                found.append(Rows(side[:, None] * bought[1:].T, np.abs(room), rise))
    return found

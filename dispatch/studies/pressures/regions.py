"""Ranges of the few quantities that houses share: each manifold's load, and the booster's head."""

import math
from typing import NamedTuple

import numpy as np

from dispatch.studies.pressures.scoring import SLACK, Counts, Scoring

# The head touches only the boosted houses, so a metre of it matters less than a metre of fall.
_HEAD_WEIGHT = 0.5


class Region(NamedTuple):
    """Loads are in people. Manifolds are alike, so they are taken from the lightest up."""

    low: Counts
    high: Counts
    heads: tuple[float, float]

    @property
    def is_point(self) -> bool:
        return bool((self.low == self.high).all()) and self.heads[1] - self.heads[0] < SLACK / 2


def whole(scoring: Scoring) -> list[Region]:
    none = np.zeros(scoring.manifolds, np.int64)
    heads = (0.0, scoring.most_head + SLACK)
    return _narrowed(Region(none, none + scoring.most_served, heads), scoring)


def halves(region: Region, scoring: Scoring) -> list[Region]:
    """Cut across the widest range."""
    low, high, (least, most) = region
    widest = int((high - low).argmax())
    if scoring.fall * (high - low)[widest] > _HEAD_WEIGHT * (most - least):
        below, above = high.copy(), low.copy()
        below[widest] = (low[widest] + high[widest]) // 2
        above[widest] = below[widest] + 1
        parts = region._replace(high=below), region._replace(low=above)
    else:
        middle = (least + most) / 2
        upper = math.nextafter(middle, math.inf), most
        parts = region._replace(heads=(least, middle)), region._replace(heads=upper)
    return [each for part in parts for each in _narrowed(part, scoring)]


def _narrowed(region: Region, scoring: Scoring) -> list[Region]:
    """The part of a region in which a design can lie, if there is any."""
    low, high, (least, most) = region
    everyone, rank = int(scoring.people.sum()), np.arange(len(low))
    while True:
        # No manifold has more than an even share of what the lighter ones leave, and vice versa.
        room = (everyone - low.cumsum() + low) // (len(low) - rank)
        need = -((high.sum() - high.cumsum() - everyone) // (rank + 1))
        room = np.minimum.reduce([high, room, everyone - low.sum() + low])
        need = np.maximum.reduce([low, need, everyone - high.sum() + high])
        room, need = np.minimum.accumulate(room[::-1])[::-1], np.maximum.accumulate(need)
        if (need > room).any():
            return []
        if (need == low).all() and (room == high).all():
            break
        low, high = need, room
    # The head is what some house lacks on some manifold, or nothing.
    starts = np.maximum(scoring.fall * low - scoring.spare, least)
    ends = np.clip(scoring.fall * high - scoring.spare, 0, most)
    if not (possible := starts <= ends).any():
        return []
    return [Region(low, high, (float(starts[possible].min()), float(ends[possible].max())))]

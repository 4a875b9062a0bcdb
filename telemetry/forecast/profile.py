"""The usual demand of each hour, as the days before it would have foretold it.

Arrays have a row for each day and a column for each hour. No day is part of its own profile, so
what the profile missed in the past is a fair sample of what it will miss.
"""

import numpy as np

from dispatch.series import Array
from telemetry.forecast.calendar import SATURDAY, SUNDAY, Indexes, Slots

SHAPE_DAYS = 25.0  # in which a day's weight in the shape falls by a factor of e
LEVEL_DAYS = 4.0  # and in the level
TREND_DAYS = 6.0  # the width of the trend that is taken out before shapes are compared
# What a day tells of another, where the same weekday tells 1.
OTHER_WORKDAY, OTHER_WEEKEND_DAY, UNLIKE_DAY = 0.35, 0.08, 0.001
APART = 1.0  # typical misses between two weekdays, beyond which they tell less of each other
ODD = 2.5  # typical misses, beyond which an hour or a day loses weight
AS_SUNDAY = 0.55  # a workday was a holiday if Sunday's shape leaves this share of its miss
_TINY = 1e-12

_KINSHIP = np.full((7, 7), UNLIKE_DAY)
_KINSHIP[:SATURDAY, :SATURDAY] = OTHER_WORKDAY
_KINSHIP[SATURDAY:, SATURDAY:] = OTHER_WEEKEND_DAY
np.fill_diagonal(_KINSHIP, 1.0)


def profile(flows: Array, slots: Slots) -> tuple[Array, Array]:
    """The profile, and how many days' worth of history stand behind each value."""
    known = (~np.isnan(flows)).astype(np.float64)
    flows = np.nan_to_num(flows)
    ages = slots.days[:, None] - slots.days
    around = np.exp(-0.5 * (ages / TREND_DAYS) ** 2) + _TINY
    others = np.exp(-np.abs(ages) / SHAPE_DAYS) * (ages != 0)
    least_miss = 0.003 * np.abs(flows).sum() / known.sum() + _TINY
    weekdays, kinship, trust, shape = slots.weekdays, _KINSHIP, known, np.zeros_like(flows)
    for step in range(3):
        swings = flows - _level(around, flows - shape, trust)
        if step == 1:
            weekdays = _as_they_behaved(weekdays, others, kinship, swings, trust, least_miss)
        shape = _mean(others * kinship[weekdays][:, weekdays], swings, trust)
        trust, typical = _trust(np.abs(swings - shape), known, weekdays, least_miss)
        kinship = _kinship(weekdays, swings, trust, typical)
    # A long silence must not make the last days before it count for nothing.
    ages = np.minimum(slots.days, slots.days[known.any(axis=1)][-1] + 1)[:, None] - slots.days
    earlier = (ages > 0) * np.exp(-np.abs(ages) / SHAPE_DAYS) * kinship[weekdays][:, weekdays]
    level = _level((ages > 0) * np.exp(-np.abs(ages) / LEVEL_DAYS), flows - shape, trust)
    return level + _mean(earlier, swings, trust), earlier @ known


def _mean(weights: Array, values: Array, trust: Array) -> Array:
    """A weighted mean over days for each row of weights."""
    return weights @ (values * trust) / np.maximum(weights @ trust, _TINY**2)


def _level(weights: Array, values: Array, trust: Array) -> Array:
    hours = trust.sum(axis=1, keepdims=True)
    means = (values * trust).sum(axis=1, keepdims=True) / np.maximum(hours, _TINY)
    return _mean(weights, means, hours)


def _trust(misses: Array, known: Array, weekdays: Indexes, least: float) -> tuple[Array, float]:
    """Huber's weight for each hour times that for its day; and the typical miss."""
    hours = known.sum(axis=1)
    by_day = (misses * known).sum(axis=1) / np.maximum(hours, 1)
    typical = max(float(np.median(by_day[hours > 0])), least)
    # What happens on most Sundays is not odd, however rare Sundays are.
    usual = np.full(7, typical)
    for weekday in range(7):
        if len(own := sorted(by_day[(weekdays == weekday) & (hours > 0)].tolist())) > 1:
            usual[weekday] = max(own[(len(own) - 1) // 2], typical)
    odd = ODD * usual[weekdays, None]
    return known / np.maximum(by_day[:, None] / odd, 1) / np.maximum(misses / odd, 1), typical


def _kinship(weekdays: Indexes, swings: Array, trust: Array, typical: float) -> Array:
    """What each weekday tells of each other in this zone: less, if they have plainly differed."""
    members = (np.arange(7)[:, None] == weekdays).astype(np.float64)
    means, seen = _mean(members, swings, trust), members @ trust > 0
    both = seen[:, None] & seen
    apart = (np.abs(means[:, None] - means) * both).sum(axis=2) / np.maximum(both.sum(axis=2), 1)
    return np.asarray(_KINSHIP / np.clip(apart / (APART * typical), 1, 100) ** 2)


def _as_they_behaved(
    weekdays: Indexes, others: Array, kinship: Array, swings: Array, trust: Array, least: float
) -> Indexes:
    """The weekdays, with each holiday that no calendar named taken for a Sunday."""
    known = trust > 0
    own, sunday = (
        (np.abs(swings - _mean(others * kin[..., weekdays], swings, trust)) * known).sum(axis=1)
        for kin in (kinship[weekdays], kinship[SUNDAY])
    )
    hours = known.sum(axis=1)
    was_off = (hours >= 9) & (weekdays < SATURDAY) & (sunday + least * hours < AS_SUNDAY * own)
    return np.where(was_off, SUNDAY, weekdays)

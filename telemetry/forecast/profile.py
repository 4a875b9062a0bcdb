"""The usual demand of each hour, as the days before it would have foretold it.

Arrays have a row for each day and a column for each hour. No day has a say in its own profile, so
what the profile missed in the past is a fair sample of what it will miss.
"""

import numpy as np

from dispatch.series import Array
from telemetry.forecast.calendar import SATURDAY, SUNDAY, Indexes, Slots

SHAPE_DAYS = 25.0  # in which a day's weight in the shape falls by a factor of e
LEVEL_DAYS = 4.0  # and in the level
# What a day tells of another, where the same weekday tells 1.
OTHER_WORKDAY, OTHER_WEEKEND_DAY, UNLIKE_DAY = 0.35, 0.08, 0.001
ODD_HOUR = 2.5  # typical misses, beyond which an hour loses weight
ODD_DAY = 2.5  # and a day
AS_SUNDAY = 0.55  # a workday was a holiday if Sunday's shape leaves this share of its miss
TREND_DAYS = 6.0
TINY = 1e-12


def profile(flows: Array, slots: Slots) -> tuple[Array, Array]:
    """The profile, and how many days' worth of history stand behind each value."""
    known = ~np.isnan(flows)
    flows = np.where(known, flows, 0.0)
    ages = (slots.days[:, None] - slots.days).astype(np.float64)
    weekdays, trust, shape = slots.weekdays, known.astype(np.float64), np.zeros_like(flows)
    around = np.exp(-0.5 * (ages / TREND_DAYS) ** 2) + TINY
    others = np.exp(-np.abs(ages) / SHAPE_DAYS) * (ages != 0)
    for step in range(3):
        swings = flows - _level(around, flows - shape, trust)
        if step == 1:
            weekdays = _as_they_behaved(weekdays, others, swings, trust)
        shape, _ = _mean(others * _likeness(weekdays, weekdays), swings, trust)
        trust = _trust(np.abs(swings - shape), known)
    # A long silence must not make the last days before it count for nothing.
    ages = np.minimum(slots.days, slots.days[known.any(axis=1)][-1] + 1)[:, None] - slots.days
    earlier = (ages > 0) * np.exp(-np.abs(ages) / SHAPE_DAYS)
    ahead, support = _mean(earlier * _likeness(weekdays, weekdays), swings, trust)
    level = _level((ages > 0) * np.exp(-np.abs(ages) / LEVEL_DAYS), flows - shape, trust)
    return level + ahead, support


def _likeness(these: Indexes, those: Indexes) -> Array:
    table = np.full((7, 7), UNLIKE_DAY)
    table[:SATURDAY, :SATURDAY] = OTHER_WORKDAY
    table[SATURDAY:, SATURDAY:] = OTHER_WEEKEND_DAY
    np.fill_diagonal(table, 1.0)
    return table[these[:, None], those]


def _mean(weights: Array, values: Array, trust: Array) -> tuple[Array, Array]:
    """Weighted means over days, and the sums of their weights."""
    support = weights @ trust
    return weights @ (values * trust) / np.maximum(support, TINY**2), support


def _level(weights: Array, values: Array, trust: Array) -> Array:
    hours = trust.sum(axis=1, keepdims=True)
    means = (values * trust).sum(axis=1, keepdims=True) / np.maximum(hours, TINY)
    return _mean(weights, means, hours)[0]


def _trust(misses: Array, known: Array) -> Array:
    """Huber's weights for each hour, times a weight for its whole day."""
    hours = known.sum(axis=1)
    by_day = (misses * known).sum(axis=1) / np.maximum(hours, 1)
    typical = float(np.median(by_day[hours > 0])) + TINY
    day = 1 / np.maximum(by_day / (ODD_DAY * typical), 1)
    return np.asarray(known * day[:, None] / np.maximum(misses / (ODD_HOUR * typical), 1))


def _as_they_behaved(weekdays: Indexes, others: Array, swings: Array, trust: Array) -> Indexes:
    """The weekdays, with each holiday that no calendar named taken for a Sunday."""
    own, sunday = (
        (
            np.abs(swings - _mean(others * _likeness(kinds, weekdays), swings, trust)[0])
            * (trust > 0)
        )
        for kinds in (weekdays, np.full_like(weekdays, SUNDAY))
    )
    is_seen = (trust > 0).sum(axis=1) >= 9
    was_off = is_seen & (weekdays < SATURDAY) & (sunday.sum(axis=1) < AS_SUNDAY * own.sum(axis=1))
    return np.where(was_off, SUNDAY, weekdays)

"""The weekly demand profile: a robust, exponentially weighted mean of similar days.

Arrays have a row for each local day and a column for each hour. No day is part of its own profile,
so the past residuals are a fair sample of the future ones.
"""

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.series import Array
from dispatch.units import DAY, HOUR

Indexes = NDArray[np.intp]

SATURDAY, SUNDAY = 5, 6
_EPOCH = date(1970, 1, 1)


class Slots(NamedTuple):
    """Hours laid out with a row for each local day, and a column for each hour of the clock."""

    rows: Indexes
    columns: Indexes
    days: Indexes  # of each row, counted from 1970
    weekdays: Indexes  # of each row; a holiday counts as a Sunday

    def grid(self, values: Array) -> Array:
        """Values of the first hours, by row and column. The rest is NaN."""
        grid = np.full((len(self.days), 24), np.nan)
        known = np.flatnonzero(~np.isnan(values))
        grid[self.rows[known], self.columns[known]] = values[known]
        return grid


@dataclass(frozen=True)
class Calendar:
    """Places each hour in the week, by the local clock and the holidays."""

    zone: tzinfo = UTC
    holidays: Container[date] = ()

    def slots(self, hours: Array) -> Slots:
        """The places of the hours that begin at these rising Unix times."""
        middles = hours + HOUR / 2
        day, second = np.divmod((middles + self._offsets(middles)).astype(np.intp), DAY)
        days, rows = np.unique(day, return_inverse=True)
        dates = (_EPOCH + timedelta(days=each) for each in days.tolist())
        weekdays = [SUNDAY if each in self.holidays else each.weekday() for each in dates]
        return Slots(rows, second // HOUR, days, np.array(weekdays))

    def _offsets(self, times: Array) -> Array:
        """Seconds ahead of UTC. Bisection finds a change of the clocks with few look-ups."""
        first, last = (
            datetime.fromtimestamp(time, self.zone).utcoffset() or timedelta()
            for time in (times[0], times[-1])
        )
        if first == last and times[-1] - times[0] < 21 * DAY:
            return np.full(len(times), first.total_seconds())
        half = len(times) // 2
        return np.concatenate([self._offsets(times[:half]), self._offsets(times[half:])])


SHAPE_DAYS = 25.0  # in which a day's weight in the shape falls by a factor of e
LEVEL_DAYS = 4.0  # and in the level
TREND_DAYS = 6.0  # the width of the trend that is taken out before shapes are compared
# The weight of one day in the profile of another. The same weekday has weight 1.
OTHER_WORKDAY, OTHER_WEEKEND_DAY, UNLIKE_DAY = 0.35, 0.08, 0.001
APART = 1.0  # typical residuals between two weekdays, beyond which that weight falls
OUTLIER = 2.5  # typical residuals, beyond which an hour or a day loses weight
AS_SUNDAY = 0.55  # a workday was a holiday if Sunday's shape cuts its residual to this share
_TINY = 1e-12

_SIMILARITY = np.full((7, 7), UNLIKE_DAY)
_SIMILARITY[:SATURDAY, :SATURDAY] = OTHER_WORKDAY
_SIMILARITY[SATURDAY:, SATURDAY:] = OTHER_WEEKEND_DAY
np.fill_diagonal(_SIMILARITY, 1.0)


def profile(flows: Array, slots: Slots) -> tuple[Array, Array]:
    """The profile of a grid of flows, and the days of history that support each value.

    profile = level of the last days + weighted mean shape of similar earlier days. The weights come
    from three rounds of iteratively reweighted means, in which outliers lose weight.
    """
    known = (~np.isnan(flows)).astype(np.float64)
    flows = np.nan_to_num(flows)
    ages = slots.days[:, None] - slots.days
    around = np.exp(-0.5 * (ages / TREND_DAYS) ** 2) + _TINY
    others = np.exp(-np.abs(ages) / SHAPE_DAYS) * (ages != 0)
    min_residual = 0.003 * np.abs(flows).sum() / known.sum() + _TINY
    weekdays, similarity, robust, shape = slots.weekdays, _SIMILARITY, known, np.zeros_like(flows)
    for step in range(3):
        detrended = flows - _level(around, flows - shape, robust)
        if step == 1:
            weekdays = _find_holidays(weekdays, others, similarity, detrended, robust, min_residual)
        shape = _mean(others * similarity[weekdays][:, weekdays], detrended, robust)
        robust, typical = _robust_weights(np.abs(detrended - shape), known, weekdays, min_residual)
        similarity = _weekday_similarity(weekdays, detrended, robust, typical)
    # After a long gap, the last days before it must still have weight.
    ages = np.minimum(slots.days, slots.days[known.any(axis=1)][-1] + 1)[:, None] - slots.days
    earlier = (ages > 0) * np.exp(-np.abs(ages) / SHAPE_DAYS) * similarity[weekdays][:, weekdays]
    level = _level((ages > 0) * np.exp(-np.abs(ages) / LEVEL_DAYS), flows - shape, robust)
    return level + _mean(earlier, detrended, robust), earlier @ known


def _mean(weights: Array, values: Array, robust: Array) -> Array:
    """A weighted mean over days for each row of weights."""
    return weights @ (values * robust) / np.maximum(weights @ robust, _TINY**2)


def _level(weights: Array, values: Array, robust: Array) -> Array:
    hours = robust.sum(axis=1, keepdims=True)
    means = (values * robust).sum(axis=1, keepdims=True) / np.maximum(hours, _TINY)
    return _mean(weights, means, hours)


def _robust_weights(
    residuals: Array, known: Array, weekdays: Indexes, min_residual: float
) -> tuple[Array, float]:
    """Huber's weight for each hour times that for its day; and the typical residual."""
    hours = known.sum(axis=1)
    by_day = (residuals * known).sum(axis=1) / np.maximum(hours, 1)
    typical = max(float(np.median(by_day[hours > 0])), min_residual)
    # What happens on most Sundays is not an outlier, although Sundays are rare.
    usual = np.full(7, typical)
    for weekday in range(7):
        if len(own := sorted(by_day[(weekdays == weekday) & (hours > 0)].tolist())) > 1:
            usual[weekday] = max(own[(len(own) - 1) // 2], typical)
    limit = OUTLIER * usual[weekdays, None]
    weights = known / np.maximum(by_day[:, None] / limit, 1) / np.maximum(residuals / limit, 1)
    return weights, typical


def _weekday_similarity(
    weekdays: Indexes, detrended: Array, robust: Array, typical: float
) -> Array:
    """The weight of each weekday for each other in this zone. It falls if their shapes differ."""
    members = (np.arange(7)[:, None] == weekdays).astype(np.float64)
    means, seen = _mean(members, detrended, robust), members @ robust > 0
    both = seen[:, None] & seen
    apart = (np.abs(means[:, None] - means) * both).sum(axis=2) / np.maximum(both.sum(axis=2), 1)
    return np.asarray(_SIMILARITY / np.clip(apart / (APART * typical), 1, 100) ** 2)


def _find_holidays(
    weekdays: Indexes,
    others: Array,
    similarity: Array,
    detrended: Array,
    robust: Array,
    min_residual: float,
) -> Indexes:
    """The weekdays, with each workday that behaved like a Sunday marked as one."""
    known = robust > 0
    rows = similarity[weekdays], similarity[SUNDAY]
    shapes = (_mean(others * row[..., weekdays], detrended, robust) for row in rows)
    own, sunday = ((np.abs(detrended - shape) * known).sum(axis=1) for shape in shapes)
    hours = known.sum(axis=1)
    is_like_sunday = sunday + min_residual * hours < AS_SUNDAY * own
    return np.where((hours >= 9) & (weekdays < SATURDAY) & is_like_sunday, SUNDAY, weekdays)


_PRIOR_LEVEL_HOURS = 12  # of history, against which the pattern's stated level is weighed
# The share of the pattern's residuals that is assumed to repeat, and the weight of that prior.
_PRIOR_REPEAT, _PRIOR_REPEAT_HOURS = 0.15, 12


def blend(
    past: Array, learnt: Array, support: Array, stated: Array, *, is_stated: bool
) -> tuple[Array, Array]:
    """Shrink the learnt profile towards the site's `stated` pattern, for past and future hours.

    Returns the flows, and the pattern's share in each: d / (d + support), where d is the number of
    days of history that the pattern is worth.
    """
    known = ~np.isnan(past)
    if not is_stated or not known.any():
        kept = (support == 0).astype(np.float64)
        return np.where(kept, stated, learnt), kept
    before = stated[: len(past)]
    worth = _PRIOR_LEVEL_HOURS * np.abs(stated).mean()
    total = np.abs(before[known]).sum() + worth
    gap = (past - before)[known].sum()
    scaled = stated + (np.abs(stated) * gap / total if total else gap / known.sum())
    days = _pattern_weight_days(past - scaled[: len(past)])
    kept = days / (days + support)
    return kept * scaled + (1 - kept) * learnt, kept


def _pattern_weight_days(residuals: Array) -> float:
    """The days of history that the pattern is worth: few, if its residuals repeat day after day."""
    repeating, prior = _PRIOR_REPEAT, _PRIOR_REPEAT * _PRIOR_REPEAT_HOURS
    for lag in (24, 168):
        now, then = residuals[lag:], residuals[:-lag]
        both = ~np.isnan(now + then)
        now, then = now[both], then[both]
        alike = 2 * float(now @ then) / (float(now @ now + then @ then) or 1.0)
        seen = (alike * len(now) + prior) / (len(now) + _PRIOR_REPEAT_HOURS)
        repeating = seen if lag == 24 or (len(now) >= 168 and seen > repeating) else repeating
    repeating = float(np.clip(repeating, 0.02, 0.999))
    return (1 - repeating) / repeating

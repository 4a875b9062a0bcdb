"""Where each hour falls in people's week, which follows the local clock and the holidays."""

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
        """Seconds ahead of UTC. Halving finds a change of the clocks with few look-ups."""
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


_LEVEL_WORTH_HOURS = 12  # of history, against which the pattern's stated level is weighed
# The share of the pattern's misses that is taken to repeat, until history shows it.
_DOUBT, _DOUBT_WORTH_HOURS = 0.15, 12


def blend(
    past: Array, learnt: Array, support: Array, stated: Array, *, is_stated: bool
) -> tuple[Array, Array]:
    """The flow to expect of each hour, past and to come, and the pattern's share in it."""
    known = ~np.isnan(past)
    if not is_stated or not known.any():
        kept = (support == 0).astype(np.float64)
        return np.where(kept, stated, learnt), kept
    before = stated[: len(past)]
    worth = _LEVEL_WORTH_HOURS * np.abs(stated).mean()
    total = np.abs(before[known]).sum() + worth
    gap = (past - before)[known].sum()
    scaled = stated + (np.abs(stated) * gap / total if total else gap / known.sum())
    days = _worth_days(past - scaled[: len(past)])
    kept = days / (days + support)
    return kept * scaled + (1 - kept) * learnt, kept


def _worth_days(misses: Array) -> float:
    """The days of history that the pattern is worth: few, if it misses alike from day to day."""
    doubt = _DOUBT
    for lag in (24, 168):
        now, then = misses[lag:], misses[:-lag]
        both = ~np.isnan(now + then)
        now, then = now[both], then[both]
        alike = 2 * float(now @ then) / (float(now @ now + then @ then) or 1.0)
        seen = (alike * len(now) + _DOUBT * _DOUBT_WORTH_HOURS) / (len(now) + _DOUBT_WORTH_HOURS)
        doubt = seen if lag == 24 or (len(now) >= 168 and seen > doubt) else doubt
    doubt = float(np.clip(doubt, 0.02, 0.999))
    return (1 - doubt) / doubt

"""The tariff periods of a day, for a PLC that knows only the time of day."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from dispatch.clock import midnights
from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.units import DAY

MOST_PERIODS = 6
_MINUTES = np.arange(0, DAY, 60)


class TariffPeriods(NamedTuple):
    starts: list[int]  # rising seconds after midnight. The last period runs into the first.
    prices: list[float]  # of a joule: the mean over the period, the days and the tariffs
    is_exact: bool  # each has one price on each tariff, which is the same every day


def tariff_periods(problem: Problem) -> TariffPeriods:
    """A period for each price of the mean day. If there are too many, the most alike are joined."""
    stated = _by_time_of_day(problem)
    mean = stated.mean(axis=0)
    changes = ~np.isclose(mean, np.roll(mean, 1, axis=0), rtol=1e-6, atol=0).all(axis=1)
    firsts = np.flatnonzero(changes).tolist() or [0]

    def periods() -> list[Array]:
        return np.split(np.roll(mean, -firsts[0], axis=0), np.subtract(firsts[1:], firsts[0]))

    is_exact = len(firsts) <= MOST_PERIODS and np.allclose(stated, mean, rtol=1e-6, atol=0)
    while len(firsts) > MOST_PERIODS:
        parts = periods()
        del firsts[int(np.argmin([_ward(parts[n - 1], parts[n]) for n in range(len(parts))]))]
    prices = [float(each.mean()) for each in periods()]
    return TariffPeriods(_MINUTES[firsts].tolist(), prices, bool(is_exact))


def _by_time_of_day(problem: Problem) -> Array:
    """Prices by day, minute of the local day, and tariff."""
    begins, days = problem.state.time.timestamp(), problem.seconds // DAY
    middles = [timedelta(seconds=seconds + 30) for seconds in _MINUTES.tolist()]
    dates = midnights(problem.site, problem.state.time, problem.seconds)[: days + 1]
    times = np.array([[(date + each).timestamp() for each in middles] for date in dates])
    # The hours before the start come from the last day.
    times = np.where(times[0] < begins, times[1:], times[:-1])
    return np.stack([price.at(times) for price in problem.prices.values()], axis=-1)


def _ward(one: Array, other: Array) -> float:
    """How much the squared error grows if two periods get one price (Ward, 1963)."""
    apart = float(np.square(one.mean(axis=0) - other.mean(axis=0)).sum())
    return apart * len(one) * len(other) / (len(one) + len(other))

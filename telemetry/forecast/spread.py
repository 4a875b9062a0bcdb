"""How large the profile's misses are, by the hour of the day and of late."""

import numpy as np

from dispatch.series import Array
from telemetry.forecast.calendar import Indexes

# Until a zone shows otherwise, a pattern is taken to miss by this share of its demand.
_ASSUMED_MISS, _ASSUMED_WORTH_HOURS = 0.095, 6
HOUR_WORTH_DAYS = 8.0  # of history, against which misses in proportion to demand are weighed
SIZE_HOURS, LATELY_HOURS = 500.0, 48.0  # in which a miss's weight falls by a factor of e
LATELY_SHARE = 0.4  # how far the bands follow the last days
SHAPE_POWER = 0.7  # how far the correction follows the hour's own size
DEVIATIONS = 1.31  # standard deviations of error in a mean miss


def sizes(misses: Array, base: Array, clock: Indexes) -> tuple[Array, Array]:
    """For each hour, past and to come: the typical miss, and the standard deviation to allow."""
    known = np.flatnonzero(~np.isnan(misses))
    seen, hours, ages = np.abs(misses[known]), clock[known], len(misses) - 1 - known
    mean = max(float(np.abs(base).mean()), 1e-12)
    assumed = _ASSUMED_MISS * (0.8 * np.abs(base) + 0.2 * mean)
    weights = np.exp(-ages / SIZE_HOURS)
    fading = _ASSUMED_WORTH_HOURS * 0.5 ** (len(seen) / 48)
    typical = max(_mean(seen, weights, _ASSUMED_MISS * mean, fading), 1e-4 * mean)
    sums, counts = (np.bincount(hours, each, 24)[clock] for each in (seen * weights, weights))
    expected = assumed / assumed.mean()
    by_hour = (sums / typical + HOUR_WORTH_DAYS * expected) / (counts + HOUR_WORTH_DAYS)
    lately = _mean(seen / by_hour[known], np.exp(-ages / LATELY_HOURS), typical, 6)
    allowed = typical ** (1 - LATELY_SHARE) * lately**LATELY_SHARE
    return typical * by_hour**SHAPE_POWER, DEVIATIONS * allowed * by_hour


def _mean(values: Array, weights: Array, prior: float, worth: float) -> float:
    return float((values @ weights + prior * worth) / (weights.sum() + worth))

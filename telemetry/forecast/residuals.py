"""How large the profile's misses are, by the hour of the day and of late."""

import numpy as np

from dispatch.series import Array
from telemetry.forecast.profile import Indexes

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


RECENT_HOURS = 168
SHORT_HOURS, LONG_HOURS, HABIT_HOURS, HABIT_WIDTH = 1.2, 50.0, 220.0, 0.3
USUAL_SHARES = np.array([0.06, 0.5, 0.25, 0.19])
USUAL_WORTH_HOURS = 300  # of history, against which a zone's own shares are weighed
TAMED_BEYOND = 2.2  # typical misses
LASTING_HOURS = 6  # after which a large miss is believed


def correct(misses: Array, leads: Indexes) -> tuple[Array, Array]:
    """The misses to expect so many hours after the last, and the covariance of their errors.

    `misses` are hourly, in units of their typical size, with NaN for gaps.
    """
    lasting = _lasting(misses)
    tamed = TAMED_BEYOND * np.arcsinh((misses - lasting) / TAMED_BEYOND)  # spikes are drawn in
    recent = tamed[-RECENT_HOURS:]
    known = np.flatnonzero(~np.isnan(recent))
    hours = np.concatenate([known, len(recent) - 1 + leads])
    lags = np.minimum(np.abs(hours[:, None] - hours), _PARTS.shape[1] - 1)
    joint, n = (_shares(tamed) @ _PARTS)[lags], len(known)
    weights = np.linalg.solve(joint[:n, :n], joint[:n, n:])
    carried = lasting[-1:].sum() * np.exp(-leads / LONG_HOURS)
    return recent[known] @ weights + carried, joint[n:, n:] - joint[n:, :n] @ weights


def _lasting(misses: Array) -> Array:
    """The part of a large miss that has held for hours on end, as a burst's does."""
    padded = np.append(np.zeros(LASTING_HOURS - 1), np.nan_to_num(misses))
    runs = np.array([padded[n : n + len(misses)] for n in range(LASTING_HOURS)])
    above, below = runs.min(axis=0) - TAMED_BEYOND, runs.max(axis=0) + TAMED_BEYOND
    return np.asarray(np.maximum(above, 0) + np.minimum(below, 0))


def _parts(lags: Array) -> Array:
    """The correlation of each part with itself, so many hours later."""
    habit = lags / HABIT_HOURS + (np.sin(np.pi * lags / 24) / HABIT_WIDTH) ** 2
    return np.array([lags == 0, *np.exp([-lags / SHORT_HOURS, -lags / LONG_HOURS, -habit])])


_PARTS = _parts(np.arange(2000.0))
_FITTED_LAGS = 52
_FIT = np.linalg.pinv(_PARTS[:, :_FITTED_LAGS].T)


def _shares(misses: Array) -> Array:
    """Each part's share of the variance, by least squares on the misses' autocorrelation."""
    known = ~np.isnan(misses)
    filled = np.where(known, misses, 0.0)
    if not filled.any():
        return USUAL_SHARES
    products = _lagged_sums(filled)
    own = np.maximum(_FIT @ (products / products[0]), 0.0)
    shares = own * known.sum() + USUAL_SHARES * USUAL_WORTH_HOURS
    return np.asarray(shares / shares.sum())


def _lagged_sums(values: Array) -> Array:
    return np.correlate(np.append(values, np.zeros(_FITTED_LAGS - 1)), values)

"""The residuals of the demand profile: their size, and their prediction by kriging.

A residual is modelled as a Gaussian process with four parts: noise, a part that lasts for hours, a
part that lasts for days, and a daily periodic part. Their shares are learnt for each zone.
"""

import numpy as np

from dispatch.series import Array
from telemetry.forecast.profile import Indexes

# Until a zone shows otherwise, a pattern is assumed to be wrong by this share of its demand.
_PRIOR_RESIDUAL, _PRIOR_HOURS = 0.095, 6
HOUR_WORTH_DAYS = 8.0  # of history, against which residuals in proportion to demand are weighed
SIZE_HOURS, RECENT_SIZE_HOURS = 500.0, 48.0  # in which a weight falls by a factor of e
RECENT_SHARE = 0.4  # how far the bands follow the last days
SHAPE_POWER = 0.7  # how far the correction follows the hour's own size
DEVIATIONS = 1.31  # standard deviations of error in a mean absolute residual

RECENT_HOURS = 168
SHORT_HOURS, LONG_HOURS, DAILY_HOURS, DAILY_WIDTH = 1.2, 50.0, 220.0, 0.3
USUAL_SHARES = np.array([0.06, 0.5, 0.25, 0.19])
USUAL_WORTH_HOURS = 300  # of history, against which a zone's own shares are weighed
DAMPED_BEYOND = 2.2  # typical residuals
LASTING_HOURS = 6  # after which a large residual is taken to last
_FITTED_LAGS = 52


def residual_scales(residuals: Array, base: Array, clock: Indexes) -> tuple[Array, Array]:
    """For each past and future hour: the typical residual, and the standard deviation to allow."""
    known = np.flatnonzero(~np.isnan(residuals))
    seen, hours, ages = np.abs(residuals[known]), clock[known], len(residuals) - 1 - known
    mean = max(float(np.abs(base).mean()), 1e-12)
    assumed = _PRIOR_RESIDUAL * (0.8 * np.abs(base) + 0.2 * mean)
    weights = np.exp(-ages / SIZE_HOURS)
    fading = _PRIOR_HOURS * 0.5 ** (len(seen) / 48)
    typical = max(_mean_with_prior(seen, weights, _PRIOR_RESIDUAL * mean, fading), 1e-4 * mean)
    sums, counts = (np.bincount(hours, each, 24)[clock] for each in (seen * weights, weights))
    expected = assumed / assumed.mean()
    by_hour = (sums / typical + HOUR_WORTH_DAYS * expected) / (counts + HOUR_WORTH_DAYS)
    recent = _mean_with_prior(seen / by_hour[known], np.exp(-ages / RECENT_SIZE_HOURS), typical, 6)
    allowed = typical ** (1 - RECENT_SHARE) * recent**RECENT_SHARE
    return typical * by_hour**SHAPE_POWER, DEVIATIONS * allowed * by_hour


def _mean_with_prior(values: Array, weights: Array, prior: float, worth: float) -> float:
    return float((values @ weights + prior * worth) / (weights.sum() + worth))


def predict_residuals(residuals: Array, leads: Indexes) -> tuple[Array, Array]:
    """The expected residuals `leads` hours after the last one, and the covariance of their errors.

    `residuals` are hourly, in units of their typical size, with NaN for gaps. With the covariance
    K of past (p) and future (f) hours: mean = Kfp Kpp⁻¹ r, covariance = Kff − Kfp Kpp⁻¹ Kpf.
    """
    lasting = _lasting(residuals)
    damped = DAMPED_BEYOND * np.arcsinh((residuals - lasting) / DAMPED_BEYOND)  # this damps spikes
    recent = damped[-RECENT_HOURS:]
    known = np.flatnonzero(~np.isnan(recent))
    hours = np.concatenate([known, len(recent) - 1 + leads])
    lags = np.minimum(np.abs(hours[:, None] - hours), _KERNELS.shape[1] - 1)
    joint, n = (_shares(damped) @ _KERNELS)[lags], len(known)
    weights = np.linalg.solve(joint[:n, :n], joint[:n, n:])
    persistent = lasting[-1:].sum() * np.exp(-leads / LONG_HOURS)
    return recent[known] @ weights + persistent, joint[n:, n:] - joint[n:, :n] @ weights


def _lasting(residuals: Array) -> Array:
    """The part of a large residual that has lasted for hours, as after a burst."""
    padded = np.append(np.zeros(LASTING_HOURS - 1), np.nan_to_num(residuals))
    runs = np.array([padded[n : n + len(residuals)] for n in range(LASTING_HOURS)])
    above, below = runs.min(axis=0) - DAMPED_BEYOND, runs.max(axis=0) + DAMPED_BEYOND
    return np.asarray(np.maximum(above, 0) + np.minimum(below, 0))


def _shares(residuals: Array) -> Array:
    """Each part's share of the variance, by least squares on the residuals' autocorrelation."""
    known = ~np.isnan(residuals)
    filled = np.where(known, residuals, 0.0)
    if not filled.any():
        return USUAL_SHARES
    products = np.correlate(np.append(filled, np.zeros(_FITTED_LAGS - 1)), filled)  # by lag
    own = np.maximum(_FIT @ (products / products[0]), 0.0)
    shares = own * known.sum() + USUAL_SHARES * USUAL_WORTH_HOURS
    return np.asarray(shares / shares.sum())


def _kernels(lags: Array) -> Array:
    """The autocorrelation of each of the four parts, at these lags in hours."""
    daily = lags / DAILY_HOURS + (np.sin(np.pi * lags / 24) / DAILY_WIDTH) ** 2
    return np.array([lags == 0, *np.exp([-lags / SHORT_HOURS, -lags / LONG_HOURS, -daily])])


_KERNELS = _kernels(np.arange(2000.0))
_FIT = np.linalg.pinv(_KERNELS[:, :_FITTED_LAGS].T)

"""Synthetic inflows, from a contemporaneous autoregressive (CAR) model of normal scores.

1. The normal quantile transform of each calendar month takes the seasons and the skew out.
2. Each reservoir's scores follow an AR(p) model, fitted by the Yule–Walker equations. That keeps
   their autocorrelation at every lag up to p, and p is two years if the record is long enough.
3. The models' innovations are correlated, so that the reservoirs are dry at the same times.
4. The transform is undone. So no month is drier than the driest of its kind on record, but dry
   months can follow each other for longer than they ever have.
"""

from typing import NamedTuple

import numpy as np

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.studies.drought.policies import Inflow, Record

LEAST_YEARS = 10
# The order of a model is at most this, and at most one for so many months of the record.
MOST_LAGS, MONTHS_PER_LAG = 24, 10
# After so many months, a model has forgotten how it was started.
_WARM_UP = 240


class _Fit(NamedTuple):
    observed: list[Array]  # the flows of each calendar month, in rising order
    scores: Inflow  # with a variance of 1
    denominator: Array  # of the model as a filter: 1, and then each coefficient with a minus


def synthetic_records(
    record: Record, first: int, months: int, count: int, seed: int
) -> list[Record]:
    """`count` records from the month `first`. A greater count begins with the same ones."""
    from scipy.signal import lfilter

    fits = [_fit(name, inflow) for name, inflow in record.items()]
    mixing, found = _innovation_factor(fits), []
    for number in range(count):
        noise = np.random.default_rng([seed, number]).standard_normal(
            (_WARM_UP + months, len(fits))
        )
        made = {}
        for (name, inflow), fit, shocks in zip(record.items(), fits, mixing @ noise.T, strict=True):
            flows = _flows(fit, first, lfilter([1.0], fit.denominator, shocks)[_WARM_UP:])
            made[name] = Inflow(first, flows, inflow.means, "a synthetic record")
        found.append(made)
    return found


def _fit(name: str, inflow: Inflow) -> _Fit:
    from scipy.linalg import solve_toeplitz
    from scipy.special import ndtri

    calendar, observed = (inflow.first + np.arange(len(inflow.flows))) % 12, []
    scores = np.full(len(calendar), np.nan)
    for month in range(12):
        places = (calendar == month) & ~np.isnan(inflow.flows)
        flows = inflow.flows[places]
        if len(flows) < LEAST_YEARS:
            cause = (
                f"has {len(flows)} years of some month for {name}, and synthetic records need "
                f"{LEAST_YEARS}; give a longer record, or --synthetic 0"
            )
            raise InputError(cause, inflow.source)
        observed.append(np.sort(flows))
        # Equal flows share their mean rank.
        ranks = (observed[-1].searchsorted(flows) + observed[-1].searchsorted(flows, "right")) / 2
        scores[places] = ndtri(ranks / len(flows))
    scores = (scores - np.nanmean(scores)) / (np.nanstd(scores) or 1.0)
    # With 0 for a missing month these are still the autocovariances of a stationary process.
    filled, known = np.nan_to_num(scores), int((~np.isnan(scores)).sum())
    lags = range(1, min(MOST_LAGS, known // MONTHS_PER_LAG) + 1)
    correlations = np.array([1.0, *(filled[lag:] @ filled[:-lag] / known for lag in lags)])
    coefficients = solve_toeplitz(correlations[:-1], correlations[1:])
    normal = Inflow(inflow.first, scores, np.zeros(12), inflow.source)
    return _Fit(observed, normal, np.append(1.0, -coefficients))


def _innovation_factor(fits: list[_Fit]) -> Array:
    """A square root of the innovations' covariance, which gives the scores' own correlations."""
    from scipy.signal import lfilter

    series = [each.scores for each in fits]
    months = np.arange(min(s.first for s in series), max(s.first + len(s.flows) for s in series))
    scores = np.array([each.at(months.astype(float)) for each in series])
    filled, known = np.nan_to_num(scores), (~np.isnan(scores)).astype(float)
    correlations = filled @ filled.T / np.maximum(known @ known.T, 1)
    np.fill_diagonal(correlations, 1.0)
    impulse = np.eye(1, _WARM_UP)[0]
    responses = np.array([lfilter([1.0], each.denominator, impulse) for each in fits])
    covariance = correlations / (responses @ responses.T)
    # Estimates from pairs may not fit together. The variances are kept if so.
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return np.asarray(root * np.sqrt(covariance.diagonal() / (root**2).sum(axis=1))[:, None])


def _flows(fit: _Fit, first: int, scores: Array) -> Array:
    from scipy.special import ndtr

    flows, calendar = np.empty(len(scores)), (first + np.arange(len(scores))) % 12
    for month, observed in enumerate(fit.observed):
        positions = (np.arange(len(observed)) + 0.5) / len(observed)
        flows[calendar == month] = np.interp(ndtr(scores[calendar == month]), positions, observed)
    return flows

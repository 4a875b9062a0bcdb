"""A regression on the error of the mass balance, for each tank, hour by hour.

The balance cannot tell how tanks share a district's water, nor when a pump switched between two
readings. Pressures, flows and other levels can. While the level sensor works, the model learns

    measured rise − rise by the balance ≈ weights · regressors,

and when the sensor fails it corrects the predicted level, if it has done better than the balance.
"""

import math
from functools import cache
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dispatch.units import DAY, HOUR
from telemetry.estimation.levels import LEVEL_SENSOR_SIGMA_M
from telemetry.site_model.compartments import Compartment, TankGeometry
from telemetry.validation import LatestReadings

MAX_PRESSURES = MAX_NEIGHBOURS = 2
# The model corrects no level until it has learnt from so many hours.
MIN_SAMPLES = 48
# The weight of the newest hour in a mean error.
ERROR_SMOOTHING = 0.03
# An hour whose residual is this many times the usual one is not learnt from.
OUTLIER_SIGMAS = 6

# With hourly samples, the weight of a sample halves in a month.
FORGETTING_FACTOR = 0.999
# Keeps the weight of a regressor that has never varied at zero.
RIDGE = 0.03


class RecursiveLeastSquares(Struct, frozen=True, array_like=True, gc=False):
    """Ridge regression with exponential forgetting, in square-root (QR) form.

    `packed` is the upper triangle of R, which is accurate enough in single precision.
    """

    size: int
    samples: int
    packed: bytes

    @classmethod
    def blank(cls, regressors: int) -> Self:
        return cls(regressors + 1, 0, bytes(4 * len(_upper(regressors + 1))))

    def predict(self, regressors: list[float]) -> float:
        # In the normal equations one huge sample would swamp the ridge term and make them singular.
        rows = np.concatenate([self._factor(), _ridge(self.size)])
        return float(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0] @ regressors)

    def update(self, regressors: list[float], outcome: float) -> "RecursiveLeastSquares":
        rows = np.concatenate([FORGETTING_FACTOR**0.5 * self._factor(), [[*regressors, outcome]]])
        upper = np.linalg.qr(rows, mode="raw")[0].T.take(_upper(self.size))
        return RecursiveLeastSquares(self.size, self.samples + 1, upper.astype("<f4").tobytes())

    def _factor(self) -> NDArray[np.float64]:
        factor = np.zeros(self.size**2)
        factor[_upper(self.size)] = np.frombuffer(self.packed, "<f4")
        return factor.reshape(self.size, self.size)


@cache
def _upper(size: int) -> NDArray[np.intp]:
    return np.flatnonzero(np.triu(np.ones((size, size))))


@cache
def _ridge(size: int) -> NDArray[np.float64]:
    return RIDGE * np.eye(size)


class ResidualModel(Struct, frozen=True, array_like=True, gc=False):
    """`level`, `sigma` and `observed` are from the start of the hour."""

    points: list[str]
    level: float
    sigma: float
    observed: list[float]
    fit: RecursiveLeastSquares | None = None
    # Mean squared errors over one hour, out of sample: with the model, and by the balance alone.
    error: float = 0.0
    balance_error: float = 0.0


def regressor_points(
    compartment: Compartment, tank: TankGeometry, now: LatestReadings
) -> list[str]:
    """The neighbouring levels and the pressures that have been read in the last day."""
    others = [each.point for each in compartment.tanks if each is not tank]
    recent = [
        [name for name in names if name in now.values and now.time - now.values[name].time < DAY]
        for names in (others, compartment.pressures)
    ]
    return recent[0][:MAX_NEIGHBOURS] + recent[1][:MAX_PRESSURES]


def observed_regressors(
    compartment: Compartment,
    tank: TankGeometry,
    points: list[str],
    flows: list[float],
    now: LatestReadings,
) -> list[float]:
    """The flows in, out and within, as depths in an hour, and the values of the points.

    Empty if one of the points has no usable value.
    """
    read = [value.value for name in points if (value := now.usable(name))]
    if len(read) < len(points):
        return []
    sums = {1: 0.0} | {sense: 0.0 for _, sense in compartment.links}
    for (_, sense), flow in zip(compartment.links, flows, strict=True):
        sums[sense] += flow * HOUR / tank.area
    return [round(regressor, 4) for regressor in (*sums.values(), *read)]


def learn_or_correct(
    model: ResidualModel | None,
    points: list[str],
    observed: list[float],
    level: float,
    sigma: float,
    predicted: tuple[float, float] | None,
) -> ResidualModel:
    """Each hour, learn from a measured level (`sigma` is 0), or correct a predicted one.

    `predicted` is the hour's rise by the balance, and its demand as a depth, if both are known.
    """
    if model is None or model.points != points:
        return ResidualModel(points, level, sigma, observed)
    new = replace(model, level=level, sigma=sigma, observed=observed)
    if not (predicted and observed and len(model.observed) == len(observed)):
        return new
    # A pump that started or stopped in the hour did so sooner from one level than from another.
    switched = abs(observed[0] - model.observed[0])
    regressors = [1.0, model.level, *predicted, switched, model.level * switched]
    regressors += [*model.observed, *observed]
    fit = model.fit
    if fit is None or fit.size != len(regressors) + 1:
        fit = RecursiveLeastSquares.blank(len(regressors))
    by_balance = model.level + predicted[0]
    if not sigma:
        return new if model.sigma else _trained(new, fit, regressors, level - by_balance)
    if fit.samples < MIN_SAMPLES or model.error >= model.balance_error:
        return new
    # The errors of successive hours are correlated.
    variance = model.sigma**2 + model.sigma * math.sqrt(model.error) + model.error
    sigma = max(math.sqrt(variance), LEVEL_SENSOR_SIGMA_M)
    return replace(new, level=by_balance + fit.predict(regressors), sigma=sigma)


def _trained(
    model: ResidualModel, fit: RecursiveLeastSquares, regressors: list[float], residual: float
) -> ResidualModel:
    """Learn from one hour. `residual` is the measured level less that by the balance alone."""
    is_settled = fit.samples >= MIN_SAMPLES
    usual = model.balance_error if is_settled else math.inf
    cap = OUTLIER_SIGMAS**2 * usual + LEVEL_SENSOR_SIGMA_M**2
    is_outlier = residual**2 >= cap
    # Once the fit has settled, every fifth hour is enough to track its error.
    if is_outlier or not is_settled or fit.samples % 5 == 0:
        weight = max(ERROR_SMOOTHING, 3 / (fit.samples + 3))
        by_model = min((fit.predict(regressors) - residual) ** 2, cap)
        by_balance = min(residual**2, cap)
        error = model.error + weight * (by_model - model.error)
        balance_error = model.balance_error + weight * (by_balance - model.balance_error)
        model = replace(model, error=error, balance_error=balance_error)
    return model if is_outlier else replace(model, fit=fit.update(regressors, residual))

"""A virtual sensor for each tank: a regression that gives the filter a level when none is read.

Pressures, flows and other levels say things about a level that no balance does, and so does the
start or stop of a pump. While the real sensor works, the regression learns, hour by hour,

    measured rise − rise by the balance ≈ weights · regressors,

and keeps track of its error out of sample.
"""

import math
from functools import cache
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dispatch.units import DAY, HOUR
from telemetry.estimation.levels import LEVEL_SENSOR_SIGMA_M, LevelEstimate, fresh_level
from telemetry.estimation.water_balance import link_flow
from telemetry.site_model.compartments import Compartment, TankGeometry
from telemetry.validation import LatestReadings

MAX_PRESSURES = MAX_NEIGHBOURS = 2
# It gives no level until it has learnt from so many hours.
MIN_SAMPLES = 48
# The weight of the newest hour in a mean error.
ERROR_SMOOTHING = 0.03
# The correlation between the errors of successive hours.
ERROR_CORRELATION = 0.3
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

    def weights(self) -> NDArray[np.float64]:
        # In the normal equations one huge sample would swamp the ridge term and make them singular.
        rows = np.concatenate([self._factor(), _ridge(self.size)])
        return np.asarray(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0])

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


class VirtualSensor(Struct, frozen=True, array_like=True, gc=False):
    """`level`, `sigma` and `observed` are from the start of the hour."""

    points: list[str]
    level: float
    sigma: float
    observed: list[float]
    fit: RecursiveLeastSquares | None = None
    # Mean squared errors over one hour, out of sample: its own, and that of the balance alone.
    error: float = 0.0
    balance_error: float = 0.0


def seen(
    compartment: Compartment,
    tank: TankGeometry,
    estimates: dict[str, LevelEstimate],
    now: LatestReadings,
) -> VirtualSensor:
    """A sensor that has learnt nothing, with the level and the regressors as they are `now`."""
    others = [each.point for each in compartment.tanks if each is not tank]
    levels, pressures = (
        [name for name in names if name in now.values and now.time - now.values[name].time < DAY]
        for names in (others, compartment.pressures)
    )
    points = levels[:MAX_NEIGHBOURS] + pressures[:MAX_PRESSURES]
    # The flows in, out and within, as depths in an hour.
    sums = {1: 0.0} | {sense: 0.0 for _, sense in compartment.links}
    for link, sense in compartment.links:
        sums[sense] += link_flow(link, now).flow * HOUR / tank.area
    read = [value.value for name in points if (value := now.usable(name))]
    observed = [round(x, 4) for x in (*sums.values(), *read)] if len(read) == len(points) else []
    estimate, own = estimates[tank.name], fresh_level(tank, estimates, now)
    if own is not None:
        return VirtualSensor(points, own, 0.0, observed)
    return VirtualSensor(points, estimate.level, estimate.sigma, observed)


def after_hour(
    before: VirtualSensor | None, now: VirtualSensor, balance: tuple[float, float] | None
) -> tuple[VirtualSensor, tuple[float, float] | None]:
    """Learn from a level that was read (`now.sigma` is 0), or else give a level and its sigma.

    `balance` is the hour's rise by the balance, and its demand as a depth, if both are known.
    """
    if before is None or before.points != now.points:
        return now, None
    new = replace(before, level=now.level, sigma=now.sigma, observed=now.observed)
    if not (balance and now.observed and len(before.observed) == len(now.observed)):
        return new, None
    # A pump that started or stopped in the hour did so sooner from one level than from another.
    switched = abs(now.observed[0] - before.observed[0])
    regressors = [1.0, before.level, *balance, switched, before.level * switched]
    regressors += [*before.observed, *now.observed]
    fit, by_balance = before.fit, before.level + balance[0]
    if fit is None or fit.size != len(regressors) + 1:
        fit = RecursiveLeastSquares.blank(len(regressors))
    if not now.sigma:
        return new if before.sigma else _trained(new, fit, regressors, now.level - by_balance), None
    if fit.samples < MIN_SAMPLES:
        return new, None
    weights = fit.weights()
    carried = before.sigma * abs(1 + weights[1] + weights[5] * switched)
    added = math.sqrt(before.error)
    sigma = math.sqrt(carried**2 + 2 * ERROR_CORRELATION * carried * added + added**2)
    return new, (by_balance + float(weights @ regressors), max(sigma, LEVEL_SENSOR_SIGMA_M))


def _trained(
    sensor: VirtualSensor, fit: RecursiveLeastSquares, regressors: list[float], residual: float
) -> VirtualSensor:
    """Learn from one hour. `residual` is the measured level less that by the balance alone."""
    usual = sensor.balance_error if fit.samples >= MIN_SAMPLES else math.inf
    cap = OUTLIER_SIGMAS**2 * usual + LEVEL_SENSOR_SIGMA_M**2
    weight = max(ERROR_SMOOTHING, 3 / (fit.samples + 3))
    own = min((float(fit.weights() @ regressors) - residual) ** 2, cap)
    error = sensor.error + weight * (own - sensor.error)
    balance_error = sensor.balance_error + weight * (min(residual**2, cap) - sensor.balance_error)
    fit = fit if residual**2 >= cap else fit.update(regressors, residual)
    return replace(sensor, fit=fit, error=error, balance_error=balance_error)

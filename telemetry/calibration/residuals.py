"""The differences between the model and the readings, weighted by generalised least squares.

A meter is compared with the model directly. A level is compared through its tank's balance:

    residual = change of the measured volume − the model's net inflow, between two readings.

Errors of successive samples are related: an hour of high demand moves several of them alike, and
one noisy level spoils two balances. So each series is whitened with the covariance of its errors.
"""

from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solve_triangular

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.series import Array
from dispatch.units import DAY, HOUR
from telemetry.calibration.hydraulics import LONGEST_GAP_S, Hydraulics, Mask

Weights: TypeAlias = sparse.csr_array

# How far demand strays from its usual value: in one hour, and in a whole day.
HOURLY_SIGMA, DAILY_SIGMA = 0.12, 0.07
LEVEL_SIGMA_M = 0.012
# A model's flow has this error even with the best parameters, as a share of it.
MODEL_SIGMA = 0.02
# Each sensor depends on other pipes, which differ from their area's roughness. Without this error,
# the fit would bend demands and offsets to make the sensors agree.
PIPE_SIGMA = 0.05
# A meter's noise and its bias: as shares of the reading, and at least in SI.
METER_SIGMAS = {
    "flow": ((0.015, 2e-4), (0.005, 0.0)),
    "power": ((0.02, 100.0), (0.005, 0.0)),
    "pressure": ((0.0, 0.25), (0.0, 0.3)),  # the bias includes the error of the node's elevation
}
# A reading is left out if its error is so far from the median of those around it.
SPIKE_SIGMAS, SPIKE_WINDOW = 6, 7
# A level that rests this near to the top for this long is at the top, which shows its offset.
AT_TOP_M, RESTING_S, TOP_SIGMA_M = 0.15, HOUR, 0.02


class Residuals:
    """`slopes` are the model's results by each area's demand, `stiffness` by the levels, and
    `friction` by the logarithm of each area's pipe capacity.
    """

    def __init__(
        self,
        model: Hydraulics,
        calibration: Calibration,
        results: Array,
        slopes: dict[str, Array],
        stiffness: Array,
        friction: Array,
    ) -> None:
        self._model, self._slopes, samples = model, slopes, model.samples
        self._tanks, self._seconds = model.site.tanks, np.diff(samples.times)
        self._missed: dict[str, tuple[DemandCorrection, Array]] = {}
        names = [*(f"{name}.level" for name in self._tanks), *model.points]
        self._read = np.array([samples.column(name) for name in names]).T
        self._days = (samples.times - samples.times[0]) // DAY
        strays = np.zeros(results.shape)
        for area, slope in slopes.items():
            flows, _ = model.demand(area, calibration.demands.get(area) or DemandCorrection())
            strays += (slope * np.maximum(flows, flows.mean() / 2)[:, None]) ** 2
        self._strays, is_known = np.sqrt(strays), model.is_known & ~np.isnan(results)
        blocks = [
            self._tank_weights(n, is_known[:, n], results[:, n], stiffness[:, n], friction[:, n])
            if n < len(self._tanks)
            else self._meter_weights(n, is_known[:, n], name, results[:, n], friction[:, n])
            for n, name in enumerate(names)
        ]
        blocks += [self._top_weights(n, results[:, n]) for n in range(len(self._tanks))]
        self.weights = sparse.block_diag(blocks, format="csr")

    def differences(self, calibration: Calibration, results: Array) -> Array:
        """Series after series, with a value for each sample. `weights` turns them into residuals.

        A tank's series is its measured volume less all that has flowed in since the first sample.
        """
        count, results = len(self._tanks), np.nan_to_num(results)
        inflows = _means(results[:, :count]) * self._seconds[:, None]
        for area, slope in self._slopes.items():
            missed = self._missed_volumes(area, calibration.demands.get(area) or DemandCorrection())
            inflows += _means(slope[:, :count]) * missed[:, None]
        found = np.hstack([self._read - results, self._read[:, :count]])
        found[:, :count] = -np.vstack([np.zeros(count), inflows.cumsum(axis=0)])
        for n, (name, tank) in enumerate(self._tanks.items()):
            level = self._read[:, n] - calibration.offsets.get(name, 0.0)
            # Divided by the area, or else the fit would gain by making the whole system smaller.
            found[:, n] = found[:, n] / calibration.areas.get(name, 1.0) + tank.volume_at(level)
            found[:, n - count] = level - tank.max_level
        return np.asarray(np.nan_to_num(found).T.ravel())

    def _missed_volumes(self, area: str, correction: DemandCorrection) -> Array:
        """Demand changes in steps between the samples, which the trapezoidal rule does not see."""
        if area not in self._missed or self._missed[area][0] != correction:
            flows, volumes = self._model.demand(area, correction)
            self._missed[area] = correction, volumes - _means(flows) * self._seconds
        return self._missed[area][1]

    def _tank_weights(
        self, n: int, is_known: Mask, inflows: Array, stiffness: Array, friction: Array
    ) -> Weights:
        tank, seconds, times = (
            list(self._tanks.values())[n],
            self._seconds,
            self._model.samples.times,
        )
        is_sound = is_known[:-1] & is_known[1:] & (seconds <= LONGEST_GAP_S)
        read, breaks = np.flatnonzero(~np.isnan(self._read[:, n])), np.cumsum([0, *~is_sound])
        is_pair = breaks[read[:-1]] == breaks[read[1:]]
        first, last = read[:-1][is_pair], read[1:][is_pair]
        inflows, strays = np.nan_to_num(inflows), _means(self._strays[:, n]) * seconds
        wrong = MODEL_SIGMA * _means(np.abs(inflows)) * seconds
        by_pipes = PIPE_SIGMA * _means(friction) * seconds[:, None]
        # A switch is equally likely at any moment between two samples. But timers keep the same
        # moment all day, and so does a status that is reported late.
        late = np.diff(inflows) * seconds / 12**0.5
        apart = late**2 + (LEVEL_SIGMA_M * _means(stiffness) * seconds) ** 2
        noise = LEVEL_SIGMA_M * tank.capacity / max(tank.max_level - tank.min_level, 0.01) + 1e-6
        blocks = []
        for day in np.unique(self._days[first]):
            a, b = (ends[self._days[first] == day, None] for ends in (first, last))
            steps, rows = np.arange(a.min(), b.max()), np.arange(a.min(), b.max() + 1)
            near = _correlation(_means(times)[steps])
            within = np.outer(strays[steps], strays[steps]) * (
                HOURLY_SIGMA**2 * near + DAILY_SIGMA**2
            )
            within += np.outer(wrong[steps], wrong[steps]) * near + np.diag(apart[steps])
            within += by_pipes[steps] @ by_pipes[steps].T + np.outer(late[steps], late[steps])
            spans, change = 1.0 * ((a <= steps) & (steps < b)), 1.0 * (rows == b) - (rows == a)
            covariance = spans @ within @ spans.T + noise**2 * change @ change.T
            blocks.append(self._whitening(covariance, change, rows))
        return self._stacked(blocks)

    def _meter_weights(
        self, n: int, is_known: Mask, point: str, modelled: Array, friction: Array
    ) -> Weights:
        asset, _, quantity = point.rpartition(".")
        site, samples, read = self._model.site, self._model.samples, self._read[:, n]
        is_used = is_known & ~np.isnan(read)
        for name in site.switched if quantity == "pressure" else {asset} & set(site.switched):
            running = samples.running(name)
            is_used[1:] &= ~(np.abs(np.diff(running)) > 0)  # the flow may not have settled yet
            # A pump that runs and moves no water has tripped, which says nothing about its curve.
            is_used &= quantity == "pressure" or (running > 0) & (read != 0)
        noise, bias = (np.hypot(share * read, least) for share, least in METER_SIGMAS[quantity])
        usual = np.hypot(noise, HOURLY_SIGMA * self._strays[:, n])
        is_used[is_used] = ~_is_spike((read - modelled)[is_used], usual[is_used])
        blocks = []
        for day in np.unique(self._days[is_used]):
            rows = np.flatnonzero(is_used & (self._days == day))
            strays, near = self._strays[rows, n], _correlation(samples.times[rows])
            covariance = np.outer(strays, strays) * (HOURLY_SIGMA**2 * near + DAILY_SIGMA**2)
            # Demand also strays from minute to minute.
            covariance += np.diag(noise[rows] ** 2 + (HOURLY_SIGMA * strays / 2) ** 2)
            covariance += np.outer(bias[rows], bias[rows])
            covariance += PIPE_SIGMA**2 * friction[rows] @ friction[rows].T
            blocks.append(self._whitening(covariance, np.eye(len(rows)), rows))
        return self._stacked(blocks)

    def _top_weights(self, n: int, inflows: Array) -> Weights:
        """One residual: the mean of the readings at which a tank rests, though it should fill."""
        tank, times = list(self._tanks.values())[n], self._model.samples.times
        level, top, rows = self._read[:, n], tank.max_level, []
        would_fill = inflows * RESTING_S > tank.volume_at(top) - tank.volume_at(top - AT_TOP_M)
        for row in np.flatnonzero(
            (np.abs(level - top) < AT_TOP_M) & (times >= times[0] + RESTING_S)
        ):
            since = slice(np.searchsorted(times, times[row] - RESTING_S, side="right") - 1, row + 1)
            if would_fill[since].all() and np.ptp(level[since]) < 3 * LEVEL_SIGMA_M:
                rows.append(row)
        weights = np.zeros((1, len(times)))
        weights[0, rows] = 1 / (TOP_SIGMA_M * max(len(rows), 1))
        return self._stacked([sparse.csr_array(weights)] if rows else [])

    def _whitening(self, covariance: Array, selection: Array, rows: NDArray[np.intp]) -> Weights:
        dense = solve_triangular(np.linalg.cholesky(covariance), selection, lower=True)
        at, column = np.nonzero(dense)
        shape = len(dense), len(self._days)
        return sparse.csr_array((dense[at, column], (at, rows[column])), shape=shape)

    def _stacked(self, blocks: list[Weights]) -> Weights:
        return sparse.vstack(blocks) if blocks else sparse.csr_array((0, len(self._days)))


def _is_spike(misses: Array, sigmas: Array) -> Mask:
    """The Hampel filter. Whitening would spread a spike over a day, beyond the loss's reach."""
    if len(misses) < SPIKE_WINDOW:
        return np.zeros(len(misses), bool)
    windows = sliding_window_view(np.pad(misses, SPIKE_WINDOW // 2, "reflect"), SPIKE_WINDOW)
    apart = np.abs(misses - np.median(windows, axis=1))
    return np.asarray(apart > SPIKE_SIGMAS * np.maximum(sigmas, 1.5 * np.median(apart)))


def _means(values: Array) -> Array:
    """Of each two successive rows."""
    return (values[:-1] + values[1:]) / 2


def _correlation(times: Array) -> Array:
    return np.exp(-np.abs(times[:, None] - times) / HOUR)

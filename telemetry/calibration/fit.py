"""Fitting a model to samples: the maximum a posteriori estimate, by nonlinear least squares.

    minimise  Σ ρ(residual)  +  Σ ρ(deviation of the parameters from the prior)

ρ is the pseudo-Huber loss, so that neither a few bad readings nor a wrong prior can rule the fit.
The result is a normal distribution, which can be the prior for later samples. Used like that, this
is an iterated extended Kalman filter on the parameters.
"""

import time
from collections.abc import Callable
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.series import Array
from dispatch.site.schema import Site
from telemetry.calibration.hydraulics import Hydraulics, Mask, hydraulics_of
from telemetry.calibration.parameters import (
    DEMAND_KINDS,
    PUMP_KINDS,
    Estimate,
    Parameter,
    calibration_of,
    parameters_of,
)
from telemetry.calibration.residuals import Residuals
from telemetry.calibration.samples import Samples

# Beyond so many standard deviations, a residual counts by its size and no longer by its square.
OUTLIER_SIGMAS = 2.5
# The step of a derivative, in standard deviations of the prior. It must exceed the solver's noise.
STEP = 0.2
# The model is linearised again once some parameter has moved this far.
RELINEARISE = 0.5
MAX_EVALUATIONS = 12
USUAL_LINEARISATIONS = 4
# The Jacobian is dense, and the optimiser keeps several copies of it.
MAX_JACOBIAN_CELLS = 2e7
_TIMED_ROWS = 24

# It is told the number of each step, and the root mean square of the residuals. 1 is a good fit.
Progress = Callable[[int, float], None]


def fit(
    site: Site,
    samples: Samples,
    prior: Estimate | None = None,
    *,
    only_identified: bool = False,
    progress: Progress | None = None,
    deadline: float = inf,
) -> Estimate:
    """The estimate after these samples. `site` must be as its file states it.

    With `only_identified`, the parameters that the data do not determine keep the file's values.
    The model is linearised again only if that will end before the monotonic time `deadline`.
    """
    model = hydraulics_of(site, samples)
    parameters = parameters_of(site, model.pipe_areas, list(model.demands))
    if prior is None or prior.parameters != parameters:
        prior = Estimate.prior(parameters)
    if len(samples.times) < 2 or not model.is_known.any():
        return prior
    problem = _LeastSquares(model, prior, progress, deadline)
    if not problem.count:
        return prior
    mean = problem.solve(prior.mean, np.arange(len(parameters)))
    found = Estimate(parameters, mean, problem.covariance(mean))
    if not only_identified:
        return found
    free, start = np.array(found.identified, dtype=int), np.zeros(len(parameters))
    # The best values of the free parameters in the linearised model, given that the rest are 0.
    information = np.linalg.inv(found.covariance)
    start[free] = np.linalg.solve(information[np.ix_(free, free)], information[free] @ mean)
    return Estimate(
        parameters, problem.solve(start, free) if len(free) else start, found.covariance
    )


def affordable_rows(site: Site, samples: Samples, seconds: float) -> int:
    """How many samples like these can be fitted in that time, and in a modest memory."""
    model, count = hydraulics_of(site, samples), len(samples.times)
    parameters = parameters_of(site, model.pipe_areas, list(model.demands))
    timed, began = np.arange(count) % (count // _TIMED_ROWS + 1) == 0, time.monotonic()
    model.solve(Calibration(), timed)
    solve_s = (time.monotonic() - began) / (timed.sum() if site.network else count)
    solves = sum(_rows_to_solve(model, each).mean() for each in parameters)
    row_s = solve_s * (USUAL_LINEARISATIONS * solves + 2 * MAX_EVALUATIONS)
    cells = len(parameters) * max(model.is_known.sum() / count, 1.0)
    return int(min(seconds / max(row_s, 1e-9), MAX_JACOBIAN_CELLS / cells))


def _rows_to_solve(model: Hydraulics, parameter: Parameter) -> Mask:
    """The samples at which the derivative by a parameter takes a solve of its own."""
    kind, asset, _ = parameter
    rows = np.asarray(model.is_known.any(axis=1))
    if kind in PUMP_KINDS:
        is_seen = kind != "efficiency" or f"{asset}.power" in model.points
        return rows & (model.samples.running(asset) > 0) & is_seen
    return rows & (kind in ("roughness", "demand", "offset"))


class _LeastSquares:
    def __init__(
        self, model: Hydraulics, prior: Estimate, progress: Progress | None, deadline: float
    ) -> None:
        self._model, self._prior, self._progress = model, prior, progress
        self._parameters, self._steps = prior.parameters, 0
        self._bounds = np.array([each.prior.bound / each.prior.sigma for each in prior.parameters])
        self._prior_weights = np.linalg.inv(np.linalg.cholesky(prior.covariance))
        self._solved: tuple[bytes, Array] = b"", np.empty(0)
        began = time.monotonic()
        self._linearise(prior.mean)
        self._last_start = deadline - (time.monotonic() - began)  # of another linearisation
        stiffness = np.linalg.norm(self._slopes_by("offset"), axis=2)
        start = self._calibration(prior.mean), self._results(prior.mean)
        self._residuals = Residuals(
            model, *start, self._by_demand, stiffness, self._slopes_by("roughness")
        )
        self.count = self._residuals.weights.shape[0]
        self._derivatives: Array | None = None

    def solve(self, start: Array, free: NDArray[np.intp]) -> Array:
        """The best parameters, if only the `free` ones may leave their values in `start`."""

        def whole(part: Array) -> Array:
            deviations = start.copy()
            deviations[free] = part
            return deviations

        bounds = self._bounds[free]
        found = least_squares(
            lambda part: _softened(self._weighted(whole(part)))[0],
            np.clip(start[free], -0.999 * bounds, 0.999 * bounds),
            lambda part: self._jacobian(whole(part))[:, free],
            bounds=(-bounds, bounds),
            ftol=2e-3,
            xtol=1e-3,
            max_nfev=MAX_EVALUATIONS,
        )
        return whole(found.x)

    def covariance(self, mean: Array) -> Array:
        """Residuals that are larger than expected make the data count for less."""
        jacobian, residuals = self._jacobian(mean), _softened(self._weighted(mean))[0]
        jacobian[: self.count] /= max(float(np.mean(residuals[: self.count] ** 2)), 1.0) ** 0.5
        # However the prior was softened, no parameter is less certain than with no data at all.
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        return np.asarray(vectors / np.maximum(values, 1.0) @ vectors.T)

    def _weighted(self, deviations: Array) -> Array:
        results = self._results(deviations)
        # A sample that EPANET solved before and cannot solve now must not seem to fit.
        results = np.where(np.isnan(results), self._base, results)
        differences = self._residuals.differences(self._calibration(deviations), results)
        from_prior = self._prior_weights @ (deviations - self._prior.mean)
        return np.concatenate([self._residuals.weights @ differences, from_prior])

    def _jacobian(self, deviations: Array) -> Array:
        has_moved = np.abs(deviations - self._linearised_at).max() > RELINEARISE
        if has_moved and time.monotonic() < self._last_start:
            self._linearise(deviations)
            self._derivatives = None
        if self._derivatives is None:
            self._derivatives = self._differentiate(self._linearised_at)
        residuals, slopes = _softened(self._weighted(deviations))
        if self._progress:
            self._steps += 1
            self._progress(self._steps, float(np.sqrt(np.mean(residuals[: self.count] ** 2))))
        return np.asarray(slopes[:, None] * self._derivatives)

    def _linearise(self, deviations: Array) -> None:
        """How the model's results change with one step in each parameter that needs a solve."""
        model, results, calibration = (
            self._model,
            self._results(deviations),
            self._calibration(deviations),
        )
        old = getattr(self, "_base", results)
        self._linearised_at, self._base = (
            deviations.copy(),
            np.where(np.isnan(results), old, results),
        )
        self._slopes: dict[int, Array] = {}
        self._by_demand: dict[str, Array] = {}
        for n, each in self._of_kind(*PUMP_KINDS, "roughness", "demand", "offset"):
            rows = _rows_to_solve(model, each)
            if each.kind in PUMP_KINDS and not rows.any():
                continue
            stepped = self._calibration(_stepped(deviations, n))
            change = np.nan_to_num(model.solve(stepped, rows) - results)
            if each.kind == "demand":  # this gives the effect of its delay and its shape too
                more = self._demand(each.asset, stepped) - self._demand(each.asset, calibration)
                self._by_demand[each.asset] = change / np.where(more > 0, more, np.inf)[:, None]
            else:
                self._slopes[n] = change

    def _differentiate(self, deviations: Array) -> Array:
        calibration, weights = self._calibration(deviations), self._residuals.weights
        before = self._residuals.differences(calibration, self._base)
        demands = {area: self._demand(area, calibration) for area in self._by_demand}
        found = np.empty((self.count, len(deviations)))
        for n, each in enumerate(self._parameters):
            stepped = self._calibration(_stepped(deviations, n))
            results = self._base + self._slopes.get(n, 0.0)
            if each.kind in DEMAND_KINDS:
                more = self._demand(each.asset, stepped) - demands[each.asset]
                results = results + self._by_demand[each.asset] * more[:, None]
            found[:, n] = weights @ (self._residuals.differences(stepped, results) - before) / STEP
        return np.vstack([found, self._prior_weights])

    def _slopes_by(self, kind: str) -> Array:
        """The results' derivatives, along a third axis, by each parameter of a kind."""
        slopes = [self._slopes[n] / STEP / each.prior.sigma for n, each in self._of_kind(kind)]
        return np.stack(slopes or [np.zeros(self._model.is_known.shape)], axis=2)

    def _results(self, deviations: Array) -> Array:
        if self._solved[0] != deviations.tobytes():
            self._solved = deviations.tobytes(), self._model.solve(self._calibration(deviations))
        return self._solved[1]

    def _calibration(self, deviations: Array) -> Calibration:
        return calibration_of(self._model.site, self._parameters, deviations)

    def _demand(self, area: str, calibration: Calibration) -> Array:
        return self._model.demand(area, calibration.demands.get(area) or DemandCorrection())[0]

    def _of_kind(self, *kinds: str) -> list[tuple[int, Parameter]]:
        return [(n, each) for n, each in enumerate(self._parameters) if each.kind in kinds]


def _stepped(deviations: Array, n: int) -> Array:
    return np.where(np.arange(len(deviations)) == n, deviations + STEP, deviations)


def _softened(residuals: Array) -> tuple[Array, Array]:
    """Values whose squares are the pseudo-Huber loss of each residual, and their derivatives."""
    root = np.sqrt(1 + (residuals / OUTLIER_SIGMAS) ** 2)
    factor = np.sqrt(2 / (1 + root))
    return factor * residuals, 1 / (factor * root)

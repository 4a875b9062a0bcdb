"""Holdout validation: the model before and after, against readings that were not fitted.

Levels are simulated, as in the live service's trials. Flows, powers and pressures are solved at
each sample, from the measured levels.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import hypot, inf, nan
from statistics import fmean, geometric_mean

import numpy as np

from dispatch.calibration import Calibration
from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.site.calibrated import calibrated
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR
from telemetry.calibration.hydraulics import LONGEST_GAP_S, hydraulics_of
from telemetry.calibration.prediction import predicted_levels
from telemetry.calibration.samples import Samples

RUN_S = 6 * HOUR
# Errors below these, in SI, are within any sensor's noise. No model is better for lowering them.
RESOLUTIONS = {"level": 0.01, "flow": 1e-4, "power": 100.0, "pressure": 0.1}
# Chance alone changes an error by about this share.
TOLERANCE = 0.05
CLEARLY_WORSE = 1.25  # of one point's error


@dataclass(frozen=True)
class Comparison:
    """One point at each sample, in SI. The models have NaN where they are not compared."""

    measured: Array
    before: Array
    after: Array

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The root mean square errors before and after, on the same samples."""
        misses = np.array([self.before, self.after]) - self.measured
        before, after = np.sqrt(np.mean(misses[:, ~np.isnan(misses).any(axis=0)] ** 2, axis=1))
        return float(before), float(after)


@dataclass(frozen=True)
class Holdout:
    times: Array
    points: dict[str, Comparison]
    starts: list[int]  # the sample at which each simulation begins
    is_solvable: bool  # whether the calibrated model runs wherever the stated one does

    @cached_property
    def errors(self) -> dict[str, tuple[float, float]]:
        """For each quantity, its points' mean error before and after."""
        found = {}
        for quantity in RESOLUTIONS:
            if pairs := [c.errors for n, c in self.points.items() if n.endswith(f".{quantity}")]:
                found[quantity] = fmean(b for b, _ in pairs), fmean(a for _, a in pairs)
        return found

    @property
    def worse_points(self) -> list[str]:
        ratios = {n: _ratio(n.rpartition(".")[2], *each.errors) for n, each in self.points.items()}
        return [name for name, ratio in ratios.items() if ratio > CLEARLY_WORSE]

    @property
    def is_improved(self) -> bool:
        """The quantities must be better together, and the levels no worse: plans rest on them."""
        ratios = {quantity: _ratio(quantity, *errors) for quantity, errors in self.errors.items()}
        is_safe = self.is_solvable and ratios.get("level", inf) < 1 + TOLERANCE
        return is_safe and geometric_mean(ratios.values()) < 1 - TOLERANCE


def _ratio(quantity: str, before: float, after: float) -> float:
    return hypot(after, RESOLUTIONS[quantity]) / hypot(before, RESOLUTIONS[quantity])


def hold_out(
    site: Site, calibration: Calibration, samples: Samples, deadline: float = inf
) -> Holdout:
    """Test a calibration on samples. After a monotonic `deadline`, one day of them is enough."""
    levels = {name: np.full((2, len(samples.times)), nan) for name in site.tanks}
    starts, until, is_solvable = [], samples.times[-1], True
    for first, last in _runs(site, samples):
        run = samples.between(samples.times[first], samples.times[last])
        before, after = (_simulated(each, run) for each in (site, calibrated(site, calibration)))
        is_solvable &= before.keys() <= after.keys()
        for name in before.keys() & after.keys():
            levels[name][:, first + 1 : last + 1] = before[name][1:], after[name][1:]
        starts.append(first)
        if time.monotonic() > deadline and len(starts) * RUN_S >= DAY:
            until = samples.times[last]
            break
    samples = samples.between(0, until)
    series = {f"{name}.level": pair[:, : len(samples.times)] for name, pair in levels.items()}
    points = {
        name: Comparison(samples.column(name), *pair)
        for name, pair in (series | _metered(site, calibration, samples)).items()
        if not np.isnan(pair.sum(axis=0) + samples.column(name)).all()
    }
    return Holdout(samples.times, points, starts, is_solvable)


def _runs(site: Site, samples: Samples) -> Iterator[tuple[int, int]]:
    """The first and last sample of each simulation. A gap, or a lost status, ends one early."""
    times = samples.times
    statuses = np.isnan([samples.running(name) for name in site.switched]).reshape(-1, len(times))
    is_lost = statuses[statuses.mean(axis=1) < 0.5].any(axis=0)
    levels = np.isnan([samples.column(f"{name}.level") for name in site.tanks])
    may_begin = ~is_lost & ~levels[levels.mean(axis=1) < 0.5].any(axis=0)
    first = 0
    while first < len(times) - 1:
        last = first
        while may_begin[first] and last + 1 < len(times) and times[last] < times[first] + RUN_S:
            if is_lost[last + 1] or times[last + 1] - times[last] > LONGEST_GAP_S:
                break
            last += 1
        if last > first:
            yield first, last
        first = max(last, first + 1)


def _simulated(site: Site, run: Samples) -> dict[str, Array]:
    try:
        return predicted_levels(site, run)
    except InputError:
        return {}


def _metered(site: Site, calibration: Calibration, samples: Samples) -> dict[str, Array]:
    """Each meter's two rows of values. A stopped pump is left out, since any model has it right."""
    model = hydraulics_of(site, samples)
    solved = np.where(model.is_known, [model.solve(Calibration()), model.solve(calibration)], nan)
    found = {}
    for column, point in enumerate(model.points, len(site.tanks)):
        asset, _, quantity = point.rpartition(".")
        found[point] = solved[:, :, column]
        if asset in site.switched and quantity != "pressure":
            found[point][:, ~(samples.running(asset) > 0) | (samples.column(point) == 0)] = nan
    return found

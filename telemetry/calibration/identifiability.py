"""What a fit found for each parameter, or why the data could not determine it."""

from typing import Literal, NamedTuple

import numpy as np

from dispatch.site.links import Pump
from dispatch.site.schema import Site
from telemetry.calibration.parameters import IDENTIFIED_SHARE, PUMP_KINDS, Estimate, Parameter
from telemetry.calibration.samples import Samples

Outcome = Literal[
    "fitted", "at_bound", "unread", "idle", "no_speed", "no_power_meter", "confounded", "weak"
]
# A parameter within this share of its bound was held back by it.
NEAR_BOUND = 0.97


class Finding(NamedTuple):
    """`value` and its standard deviation `sigma` are a factor, seconds or metres."""

    parameter: Parameter
    outcome: Outcome
    value: float
    sigma: float
    like: Parameter | None = None  # the fitted parameter that has nearly the same effect

    @property
    def is_fitted(self) -> bool:
        return self.outcome in ("fitted", "at_bound")


def findings(site: Site, estimate: Estimate, samples: Samples) -> list[Finding]:
    """For an estimate that was fitted to these samples, or to some, with `only_identified`."""
    information, fitted = np.linalg.inv(estimate.covariance), estimate.identified
    strength, found = information.diagonal(), []
    for n, each in enumerate(estimate.parameters):
        weights = np.zeros(len(strength))
        weights[n] = 1
        if each.kind == "efficiency" and n in fitted and not site.network:
            # There this parameter sets the power alone, and the efficiency follows the flow too.
            flow = Parameter("flow", each.asset)
            weights[estimate.parameters.index(flow)] = flow.prior.sigma / each.prior.sigma
        mean = float(weights @ estimate.mean)
        spread = float(weights @ estimate.covariance @ weights) ** 0.5
        sigma = (each.natural(mean + spread) - each.natural(mean - spread)) / 2
        outcome, like = _missing_readings(site, each, samples) or "weak", None
        if n in fitted:
            is_held = abs(estimate.mean[n]) * each.prior.sigma > NEAR_BOUND * each.prior.bound
            outcome = "at_bound" if is_held else "fitted"
        elif outcome == "weak" and strength[n] >= IDENTIFIED_SHARE**-2:  # alone, it would be found
            nearest = fitted[np.argmax(information[n, fitted] ** 2 / strength[fitted])]
            outcome, like = "confounded", estimate.parameters[nearest]
        found.append(Finding(each, outcome, each.natural(mean), sigma, like))
    return found


def _missing_readings(site: Site, parameter: Parameter, samples: Samples) -> Outcome | None:
    kind, asset, _ = parameter
    if kind in ("area", "offset") and np.isnan(samples.column(f"{asset}.level")).all():
        return "unread"
    if kind in PUMP_KINDS and not (samples.running(asset) > 0).any():
        return "unread" if np.isnan(samples.running(asset)).all() else "idle"
    if kind in PUMP_KINDS and _has_several_speeds(site.pumps[asset]):
        return "no_speed"
    if kind == "efficiency" and np.isnan(samples.column(f"{asset}.power")).all():
        return "no_power_meter"
    return None


def _has_several_speeds(pump: Pump) -> bool:
    return len(pump.speeds) > 1 or len({mode.running for mode in pump.modes}) < len(pump.modes)

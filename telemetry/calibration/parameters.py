"""The parameters of a calibration, what is believed of them beforehand, and their estimate."""

from dataclasses import dataclass
from functools import cached_property
from math import exp, log
from typing import Literal, NamedTuple

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.units import HOUR

Kind = Literal[
    "flow",
    "head",
    "efficiency",
    "roughness",
    "demand",
    "delay",
    "smoothing",
    "shape",
    "area",
    "offset",
]

PUMP_KINDS: tuple[Kind, ...] = ("flow", "head", "efficiency")
DEMAND_KINDS: tuple[Kind, ...] = ("demand", "delay", "smoothing", "shape")
HARMONICS = 4  # of a demand's daily shape; the shortest has a period of six hours
# The data identify a parameter if they at least halve its standard deviation.
IDENTIFIED_SHARE = 0.5


class Prior(NamedTuple):
    """The standard deviation of a model's error, and the most that a fit may change.

    Both are of the logarithm for a factor, in seconds for a delay, and in metres for an offset.
    """

    sigma: float
    bound: float


# These are engineering judgement. The fit treats them as heavy-tailed, so data can overrule them.
PRIORS: dict[Kind, Prior] = {
    "flow": Prior(0.15, log(2)),
    "head": Prior(0.06, log(1.6)),  # wear takes more of a pump's flow than of its shut-off head
    "efficiency": Prior(0.1, log(1.7)),
    "roughness": Prior(0.2, log(2)),
    "demand": Prior(0.15, log(3)),
    "delay": Prior(0.6 * HOUR, 1.5 * HOUR),
    "smoothing": Prior(0.4, 1.0),
    "shape": Prior(0.1, 1.0),
    "area": Prior(0.06, log(1.6)),
    "offset": Prior(0.05, 1.0),
}


class Parameter(NamedTuple):
    kind: Kind
    asset: str
    term: int = 0  # of a shape's Fourier series

    @property
    def prior(self) -> Prior:
        sigma, bound = PRIORS[self.kind]
        return Prior(sigma / (self.term // 2 + 1) ** 0.5, bound)

    def natural(self, deviation: float) -> float:
        """A factor, seconds or metres, from a deviation in standard deviations of the prior."""
        value = deviation * self.prior.sigma
        return value if self.kind in ("delay", "smoothing", "shape", "offset") else exp(value)


def parameters_of(site: Site, pipe_areas: list[str], demand_areas: list[str]) -> list[Parameter]:
    of_pumps = [kind for kind in PUMP_KINDS if site.network or kind != "head"]
    of_tanks: list[Kind] = ["area", "offset"]
    found = [Parameter(kind, name) for name in site.pumps for kind in of_pumps]
    found += [Parameter("roughness", area) for area in pipe_areas]
    for area in demand_areas:
        found += [Parameter(kind, area) for kind in DEMAND_KINDS[:-1]]
        found += [Parameter("shape", area, term) for term in range(2 * HARMONICS)]
    return found + [Parameter(kind, name) for name in site.tanks for kind in of_tanks]


def calibration_of(site: Site, parameters: list[Parameter], deviations: Array) -> Calibration:
    values: dict[Kind, dict[str, float]] = {kind: {} for kind in PRIORS}
    shapes: dict[str, list[float]] = {}
    for each, deviation in zip(parameters, deviations.tolist(), strict=True):
        if deviation and each.kind == "shape":
            shapes.setdefault(each.asset, [0.0] * 2 * HARMONICS)[each.term] = each.natural(
                deviation
            )
        elif deviation:
            values[each.kind][each.asset] = each.natural(deviation)
    pumps = {}
    for name in values["flow"] | values["head"] | values["efficiency"]:
        flow, efficiency = values["flow"].get(name, 1.0), values["efficiency"].get(name, 1.0)
        # A mass-balance model states the power, which stays unless a meter shows another.
        efficiency *= 1.0 if site.network else flow
        pumps[name] = PumpCorrection(flow, values["head"].get(name, 1.0), efficiency)
    scales, delays, smoothing = values["demand"], values["delay"], values["smoothing"]
    demands = {
        n: DemandCorrection(
            scales.get(n, 1.0), delays.get(n, 0.0), tuple(shapes.get(n, ())), smoothing.get(n, 0.0)
        )
        for n in (*scales, *delays, *smoothing, *shapes)
    }
    return Calibration(pumps, values["roughness"], demands, values["area"], values["offset"])


@dataclass(frozen=True)
class Estimate:
    """A normal distribution of the parameters, in standard deviations of their priors."""

    parameters: list[Parameter]
    mean: Array
    covariance: Array

    @classmethod
    def prior(cls, parameters: list[Parameter]) -> "Estimate":
        return cls(parameters, np.zeros(len(parameters)), np.eye(len(parameters)))

    @cached_property
    def identified(self) -> list[int]:
        """The parameters that the data determine, if the others keep the file's values.

        This is subset selection by pivoted Cholesky factorisation of the Fisher information. Of two
        parameters with the same effect, it takes the stronger and leaves the other.
        """
        information, chosen = np.linalg.inv(self.covariance), list[int]()
        while len(information) and information.diagonal().max() >= IDENTIFIED_SHARE**-2:
            chosen.append(best := int(information.diagonal().argmax()))
            information = information - np.outer(
                information[best], information[best] / information[best, best]
            )
        return sorted(chosen)

    def forgotten(self, shares: Array) -> "Estimate":
        """With a share of each parameter's knowledge lost, since the system may have changed."""
        kept = np.sqrt(1 - shares)
        covariance = self.covariance * np.outer(kept, kept) + np.diag(shares)
        return Estimate(self.parameters, self.mean, covariance)

"""What is stored of the model's learning: the estimate of its parameters, and its score."""

from typing import Literal
from zlib import crc32

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.calibration import Calibration
from dispatch.inp.text import read_inp
from dispatch.language import english
from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.calibration.parameters import Estimate, Parameter

TRIAL_S = 6 * HOUR
# Errors in a trial, as shares of a tank's range. Demand alone often causes a tenth in a small tank.
POOR_SHARE, UNSAFE_SHARE = 0.15, 0.5
# One trial may be spoilt by a burst or a fire, so only this many in a row end the plans.
UNSAFE_TRIALS = 2
# A score rises at once, and falls by this share of the way in each trial.
RECOVERY = 0.5
# A deviation starts a new plan, so only a part of a six-hour error can build up unseen.
MARGIN_PER_ERROR = 0.5
MAX_MARGIN_SHARE = 0.2

Verdict = Literal["untested", "good", "poor", "unsafe"]


class Learning(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Times are Unix seconds on the site's clock."""

    model: int = 0  # the checksum of the model that all of this refers to
    fitted_until: float = 0.0
    parameters: list[Parameter] = []
    mean: list[float] = []
    in_use: list[float] = []  # the mean from which the plans' calibration was made
    # The Cholesky factor of the covariance, in half precision. Rounding cannot make it invalid.
    factor: bytes = b""
    identified: list[int] = []  # the places in `parameters` that the data have determined
    trial_since: float = 0.0
    on_trial: Calibration = Calibration()
    tested_at: float = 0.0
    errors: dict[str, float] = {}  # each tank's largest error in its last trial, in metres
    scores: dict[str, float] = {}  # the same, but slow to fall
    failed_trials: dict[str, int] = {}  # in a row, for the tanks that failed the last one

    @property
    def estimate(self) -> Estimate | None:
        if not self.parameters:
            return None
        factor = np.zeros((len(self.mean), len(self.mean)))
        factor[np.tril_indices(len(factor))] = np.frombuffer(self.factor, "<f2")
        return Estimate(self.parameters, np.array(self.mean), factor @ factor.T)

    def with_estimate(self, estimate: Estimate) -> "Learning":
        lower = np.linalg.cholesky(estimate.covariance)[np.tril_indices(len(estimate.mean))]
        return replace(
            self,
            parameters=estimate.parameters,
            mean=estimate.mean.round(4).tolist(),
            in_use=self.in_use if estimate.parameters == self.parameters else [],
            factor=lower.astype("<f2").tobytes(),
            identified=estimate.identified,
        )

    def scored(self, site: Site, errors: dict[str, float], now: float) -> "Learning":
        """After a trial. A tank that it could not test keeps its score."""
        scores, failed = dict(self.scores), dict(self.failed_trials)
        for name, error in errors.items():
            old = scores.get(name, 0.0)
            scores[name] = round(max(error, old + RECOVERY * (error - old)), 3)
            failed[name] = failed.get(name, 0) + 1 if fails_trial(site, name, error) else 0
        return replace(
            self,
            tested_at=now if errors else self.tested_at,
            errors=self.errors | errors,
            scores=scores,
            failed_trials={name: count for name, count in failed.items() if count},
        )

    def verdict(self, site: Site) -> Verdict:
        if self.unsafe():
            return "unsafe"
        return "poor" if self.margins(site) else "good" if self.scores else "untested"

    def margins(self, site: Site) -> dict[str, float]:
        """The metres that plans add to both margins of each tank whose predictions are poor."""
        return {
            name: min(MARGIN_PER_ERROR * score, MAX_MARGIN_SHARE * _range(site, name))
            for name, score in self.scores.items()
            if score > POOR_SHARE * _range(site, name)
        }

    def unsafe(self) -> list[str]:
        """A sentence for each tank whose predictions are too poor to plan with."""
        return [
            english(
                "the model missed the level of tank {tank} by {level} in six hours",
                tank=name,
                level=f"{self.errors[name]:.2f} m",
            )
            for name, count in self.failed_trials.items()
            if count >= UNSAFE_TRIALS
        ]


def fails_trial(site: Site, tank: str, error_m: float) -> bool:
    return error_m > UNSAFE_SHARE * _range(site, tank)


@per_site
def model_checksum(site: Site) -> int:
    """What was learnt of one model does not apply to another, such as a calibrated copy of it."""
    sizes = {"min_level", "max_level", "area", "diameter", "volume", "volume_curve"}
    stated = [
        read_inp(site.network).content if site.network else "",
        {name: tank.model_dump(include=sizes) for name, tank in site.tanks.items()},
        {name: pump.duties() for name, pump in site.pumps.items()},
        {n: (z.demand, z.pattern and site.patterns[z.pattern]) for n, z in site.zones.items()},
        [(t.measures, t.scale, t.offset) for t in site.tags.values() if t.quantity == "level"],
        site.switched,
        site.rations,  # it has other parameters, and no trial that could end a verdict
    ]
    return crc32(ascii(stated).encode()) or 1


def _range(site: Site, name: str) -> float:
    return site.tanks[name].max_level - site.tanks[name].min_level

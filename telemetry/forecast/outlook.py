"""A forecast of one flow, and how far to trust it."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dispatch.series import Array, Steps

# Real errors have heavier tails than normal ones: a normal score z becomes sinh(TAIL z) / TAIL.
TAIL = 0.5
_VARIANCE = (np.exp(2 * TAIL**2) - 1) / (2 * TAIL**2)


@dataclass(frozen=True)
class Outlook:
    """Flows are in the unit of the history, which for a site is m3/s."""

    edges: Array  # of the hours, in Unix seconds
    flows: Array  # the mean of each hour
    covariance: Array  # of the errors of those means
    demand: Steps  # the flows, with any steps that the pattern has inside an hour
    usual: Steps  # the site's own pattern

    @property
    def spread(self) -> Array:
        """The standard deviation of each hour's error."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def band(self, coverage: float = 0.9) -> tuple[Array, Array]:
        """The flows between which that share of hours should fall."""
        reach = _deviations((1 + coverage) / 2) * self.spread
        low = self.flows - reach
        return np.where(self.flows < 0, low, np.maximum(low, 0)), self.flows + reach

    def volume_error(self, start: float, seconds: float) -> float:
        """The standard deviation of the volume drawn over a stretch of the horizon."""
        within = np.diff(np.clip(self.edges, start, start + seconds))
        return float(np.sqrt(max(float(within @ self.covariance @ within), 0.0)))

    def volume_margin(self, start: float, seconds: float, confidence: float = 0.95) -> float:
        """The volume beyond the forecast that the stretch, with that confidence, will not draw."""
        return _deviations(confidence) * self.volume_error(start, seconds)


def _deviations(probability: float) -> float:
    return float(np.sinh(TAIL * NormalDist().inv_cdf(probability)) / TAIL / np.sqrt(_VARIANCE))

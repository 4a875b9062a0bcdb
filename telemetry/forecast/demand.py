"""The demand forecaster: a weekly profile, blended with the site's pattern, plus its residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from statistics import NormalDist

import numpy as np

from dispatch.series import Array, Steps
from dispatch.site.holidays import holiday_dates
from dispatch.site.schema import Site
from dispatch.units import HOUR
from telemetry.forecast.history import MEMORY_HOURS, DemandHistory
from telemetry.forecast.profile import Calendar, blend, profile
from telemetry.forecast.residuals import predict_residuals, residual_scales

# Real errors have heavier tails than normal ones: a normal score z becomes sinh(TAIL z) / TAIL.
TAIL = 0.5
_VARIANCE = (np.exp(2 * TAIL**2) - 1) / (2 * TAIL**2)


@dataclass(frozen=True)
class DemandForecast:
    """A forecast with its errors. Flows are in the unit of the history: m³/s for a site."""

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
        """The prediction interval: the flows between which that share of hours should fall."""
        reach = _deviations((1 + coverage) / 2) * self.spread
        low = self.flows - reach
        return np.where(self.flows < 0, low, np.maximum(low, 0)), self.flows + reach

    def volume_error(self, start: float, seconds: float) -> float:
        """The standard deviation of the total demand in a span of the horizon."""
        within = np.diff(np.clip(self.edges, start, start + seconds))
        return float(np.sqrt(max(float(within @ self.covariance @ within), 0.0)))

    def volume_margin(self, start: float, seconds: float, confidence: float = 0.95) -> float:
        """The volume above the forecast that is not exceeded in a span, with that confidence."""
        return _deviations(confidence) * self.volume_error(start, seconds)


def _deviations(probability: float) -> float:
    return float(np.sinh(TAIL * NormalDist().inv_cdf(probability)) / TAIL / np.sqrt(_VARIANCE))


def forecast_zone(
    site: Site,
    history: DemandHistory | None,
    usual: Callable[[datetime, float], Steps],
    start: datetime,
    seconds: float,
) -> DemandForecast:
    """A zone's demand over a horizon. `usual` gives the site's pattern for any span of time."""
    begins = start.timestamp()
    history = history or DemandHistory(begins // HOUR * HOUR, b"")
    first = history.end + math.floor((begins - history.end) / HOUR) * HOUR
    hours = max(math.ceil((begins + seconds - first) / HOUR), 1)
    past, end = history.flows, min(history.end, first)
    past = past[: max(len(past) - round((history.end - end) / HOUR), 0)]
    since = end - len(past) * HOUR
    pattern = usual(datetime.fromtimestamp(since, UTC), first + hours * HOUR - since)
    calendar = Calendar(site.zone_info, holiday_dates(site.holidays))
    return forecast(past, end, first + HOUR * np.arange(hours + 1.0), calendar, pattern)


def forecast(
    past: Array, end: float, edges: Array, calendar: Calendar, pattern: Steps | None = None
) -> DemandForecast:
    """Forecast the hours between `edges`, from the hourly means up to `end`, with NaN for gaps.

    flow = blend(weekly profile, pattern) + predicted residual. There must be a pattern, or at least
    one known hour.
    """
    past, end = _clipped_history(past, end)
    n, past_edges = len(past), end + HOUR * np.arange(-len(past), 1.0)
    slots = calendar.slots(np.concatenate([past_edges[:-1], edges[:-1]]))
    usual = pattern or Steps.constant(float(np.nanmean(past)))
    stated = np.concatenate([usual.means(past_edges), usual.means(edges)])
    learnt, support = np.zeros((2, len(stated)))
    if n:
        learnt, support = (a[slots.rows, slots.columns] for a in profile(slots.grid(past), slots))
    base, kept = blend(past, learnt, support, stated, is_stated=pattern is not None)
    residuals = past - base[:n]
    if pattern is None:  # nothing predicted the first day
        residuals[support[:n] == 0] = np.nan
    size, error = residual_scales(residuals, base, slots.columns)
    leads = np.round((edges[1:] - end) / HOUR).astype(np.intp)
    shift, covariance = predict_residuals(residuals / size[:n], leads)
    flows = base[n:] + shift * size[n:]
    if not n or np.nanmedian(past) >= 0:  # else it is not a demand, but a net flow out of the zone
        flows = np.maximum(flows, np.minimum(stated[n:], 0))
    demand = _within_hours(edges, flows, usual, kept[n:])
    return DemandForecast(edges, flows, covariance * np.outer(error[n:], error[n:]), demand, usual)


def _clipped_history(past: Array, end: float) -> tuple[Array, float]:
    """The last weeks up to the last known hour, with extreme values clipped."""
    known = np.flatnonzero(np.isfinite(past))
    if not len(known):
        return past[:0], end
    known = known[known > known[-1] - MEMORY_HOURS]
    low, high = np.quantile(past[known], [0.03, 0.97], method="nearest")
    reach = 2 * max(high - low, abs(high)) or np.inf
    kept = np.clip(past[known[0] : known[-1] + 1], low - reach, high + reach)
    return kept, end - (len(past) - 1 - known[-1]) * HOUR


def _within_hours(edges: Array, flows: Array, usual: Steps, kept: Array) -> Steps:
    """Hourly flows, shaped inside each hour by the pattern, in proportion to its share `kept`."""
    inside = usual.times[(usual.times > edges[0]) & (usual.times < edges[-1])]
    times = np.union1d(edges[:-1], inside)
    hour = np.searchsorted(edges, times, side="right") - 1
    means = usual.means(edges)[hour]
    shape = np.divide(usual.at(times), means, out=np.ones_like(means), where=means != 0)
    return Steps(times, flows[hour] * (1 + kept[hour] * (shape - 1)))

"""Demand that stays above what is normal, as when a main bursts."""

import math

from msgspec import Struct

from telemetry.balance.compartments import Compartment
from telemetry.balance.levels import SENSOR_M

# The excess must come to this long a draw at the highest normal flow, and outweigh level noise.
ENOUGH_S = 300
NOISE_SIGMAS = 5


class Excess(Struct, frozen=True, array_like=True, gc=False):
    """A cumulative sum of the volume drawn beyond the normal. It ends when it is back at zero."""

    since: float
    volume: float
    flow: float  # m³/s above the mean, lately
    is_surge: bool
    zones: tuple[str, ...]
    announced: float = 0.0  # the flow, when the surge began or last doubled


def with_draw(
    compartment: Compartment,
    zones: tuple[str, ...],
    excess: Excess | None,
    span: tuple[float, float],
    drawn: float,
    mean: float,
    high: float,
) -> Excess | None:
    """Count the volume drawn in a span of time, against its mean and its highest normal volume."""
    since, until = span
    excess, seconds = excess or Excess(since, 0.0, 0.0, False, zones), until - since
    noise = SENSOR_M * math.hypot(*(vessel.area for vessel in compartment.vessels))
    enough = NOISE_SIGMAS * noise + ENOUGH_S * high / seconds
    if excess.is_surge:  # so that a flow near the threshold does not come and go
        high = (mean + high) / 2
    # The cap lets a surge end soon after the flow is back to normal.
    volume = min(excess.volume + drawn - high, 2 * enough)
    if volume <= 0:
        return None
    weight = min(seconds / min(until - excess.since, 6 * ENOUGH_S), 1.0)
    flow = excess.flow + weight * ((drawn - mean) / seconds - excess.flow)
    is_surge = excess.is_surge or volume > enough
    # A small surge that lasts must not hide a burst.
    announced = flow if is_surge and flow > 2 * excess.announced else excess.announced
    return Excess(excess.since, volume, flow, is_surge, zones, announced)

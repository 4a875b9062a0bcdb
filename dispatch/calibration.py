"""A calibration: how a real system differs from its model. Whatever it leaves out is as stated.

`telemetry.calibration` estimates one from readings, and `dispatch.site.calibrated` applies it.
"""

import math

import numpy as np
from msgspec import Struct

from dispatch.series import Array
from dispatch.units import DAY, HOUR


class PumpCorrection(Struct, frozen=True, omit_defaults=True):
    """Factors on a pump's curves: a point (Q, H, η) becomes (flow·Q, head·H, efficiency·η)."""

    flow: float = 1.0
    head: float = 1.0
    efficiency: float = 1.0


class DemandCorrection(Struct, frozen=True, omit_defaults=True):
    """demand(t) = scale · (stated(t − delay), smoothed + stated mean · shape(t)), at least zero.

    The delay and the smoothing mix each hour with its two neighbours. So they act linearly, and a
    fit has only one minimum in them.
    """

    scale: float = 1.0
    delay_s: float = 0.0
    # The Fourier series of the shape: a cosine and a sine for one cycle a day, then for two, ...
    harmonics: tuple[float, ...] = ()
    smoothing: float = 0.0  # the share of each hour's demand that moves to its neighbours

    def corrected(self, values: Array, step: float, shift: float) -> Array:
        """A pattern's multipliers, over whole days. Time 0 lies `shift` seconds into it."""
        if any(self.harmonics):
            values = np.resize(values, math.lcm(len(values), DAY // math.gcd(DAY, round(step))))
        places = np.arange(len(values))
        earlier, later = (
            np.interp(places + way * HOUR / step, places, values, period=len(values))
            for way in (-1, 1)
        )
        moved = values + self.delay_s / HOUR * (earlier - later) / 2
        moved += self.smoothing * ((earlier + later) / 2 - values)
        angles = 2 * np.pi * ((places + 0.5) * step - shift) / DAY
        for n, weight in enumerate(self.harmonics):
            moved += weight * values.mean() * (np.cos, np.sin)[n % 2]((n // 2 + 1) * angles)
        return np.asarray(self.scale * np.maximum(moved, np.minimum(values, 0.0)))


class Calibration(Struct, frozen=True, omit_defaults=True):
    """Roughness and demand are by service area in an .inp network. Elsewhere, demand is by zone."""

    pumps: dict[str, PumpCorrection] = {}
    # A factor on the flow that pipes carry at the same loss of head, as on Hazen-Williams' C.
    roughness: dict[str, float] = {}
    demands: dict[str, DemandCorrection] = {}
    areas: dict[str, float] = {}  # a factor on each tank's area
    offsets: dict[str, float] = {}  # the metres by which each tank's level sensor reads too high

    def pump(self, name: str) -> PumpCorrection:
        return self.pumps.get(name) or PumpCorrection()

"""Seeded random errors of a model and of its demand, for backtests and for trigger levels."""

import random
from collections.abc import Callable
from datetime import datetime

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.inp.toolkit import Project
from dispatch.series import Steps
from dispatch.simulation.epanet.corrections import Corrector
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR

# The error of a named quantity, drawn from a range.
Draw = Callable[[str, tuple[float, float]], float]

# The ranges of the errors at a model error of 1, as shares of the stated values. All are made up.
PUMP_FLOW, PUMP_EFFICIENCY = (-0.2, 0.0), (-0.1, 0.0)
ALL_PIPES, TANK_DIAMETER, DEMAND = (-0.2, 0.0), (-0.05, 0.05), (-0.15, 0.15)
DEMAND_DELAY_S, LEVEL_OFFSET_M = (-HOUR, HOUR), (-0.05, 0.05)
# Standard deviations of the demand error, as shares of the forecast.
HOURLY_DEMAND_SIGMA = 0.10
DAILY_DEMAND_SIGMA = 0.05


def error_draw(size: float, seed: int) -> Draw:
    """An error depends only on the seed and its name, and not on the order of the draws."""
    return lambda what, between: size * random.Random(f"{seed} {what}").uniform(*between)


def random_calibration(site: Site, size: float, seed: int) -> Calibration:
    """Worn pumps, aged pipes, other tanks, shifted demands and biased sensors."""
    draw, piped, zones = error_draw(size, seed), [], list(site.zones)
    if site.network:
        with Project(site.network) as project:
            corrector = Corrector(project, site)
            piped, zones = list(corrector.pipes), list(corrector.demands)
    return Calibration(
        pumps={
            name: PumpCorrection(
                flow=1 + draw(f"wear {name}", PUMP_FLOW),
                efficiency=1 + draw(f"loss {name}", PUMP_EFFICIENCY),
            )
            for name in site.pumps
        },
        roughness=dict.fromkeys(piped, 1 + draw("age", ALL_PIPES)),
        demands={name: _demand_error(name, draw) for name in zones},
        areas={name: (1 + draw(f"tank {name}", TANK_DIAMETER)) ** 2 for name in site.tanks},
        offsets={name: draw(f"bias {name}", LEVEL_OFFSET_M) for name in site.tanks},
    )


def _demand_error(zone: str, draw: Draw) -> DemandCorrection:
    """With this smoothing, a delay interpolates between two hours. So it is an hour at most."""
    delay_s = min(max(draw(f"late {zone}", DEMAND_DELAY_S), -HOUR), HOUR)
    scale = 1 + draw(f"demand {zone}", DEMAND)
    return DemandCorrection(scale, delay_s, smoothing=abs(delay_s) / HOUR)


def demand_factor(
    seed: int, origin: datetime, start: datetime, seconds: float, zone: int = 0
) -> Steps:
    """The true demand as a multiple of the usual one: an hourly times a daily random factor.

    Each zone has hourly factors of its own. The daily ones are shared, like the weather. A factor
    depends only on the seed and the time since `origin`, so every call agrees.
    """
    passed = (start - origin).total_seconds()
    hours = range(int(passed // HOUR), int((passed + seconds) // HOUR) + 1)
    factors = [
        _random_factor(HOURLY_DEMAND_SIGMA, seed, 0, hour, zone)
        * _random_factor(DAILY_DEMAND_SIGMA, seed, 1, hour * HOUR // DAY)
        for hour in hours
    ]
    return Steps(origin.timestamp() + HOUR * np.array(hours, dtype=float), np.array(factors))


def _random_factor(sigma: float, *key: int) -> float:
    return max(float(np.random.default_rng(key).normal(1.0, sigma)), 0.0)

"""Of plans that cost the same, prefer the one with fewer starts and steadier setpoints."""

import numpy as np

from dispatch.model.formulation import Formulation
from dispatch.simulation.mass_balance.layout import steered


def add(m: Formulation) -> None:
    m.tie_breaks += [start for unit in m.units for start in unit.starts]
    # A change by what a zone usually draws weighs as much as a start.
    usual = float(np.mean(list(m.demand.values()))) if m.demand else 0.0
    for name in steered(m.site):
        meter = m.site.meter(name)
        for t in m.periods[1:]:
            before = m.passed(meter, t - 1) * (m.seconds[t] / m.seconds[t - 1])
            rise, fall = (m.variable("setpoint_change", (name, t, way)) for way in ("up", "down"))
            m.require("steady", (name, t), m.passed(meter, t) - before == rise - fall)
            m.tie_breaks.append((rise + fall) / (usual or 1.0))


def add_noise(m: Formulation, seed: int) -> None:
    """Break the ties that remain in another way for each seed."""
    random = np.random.default_rng(seed)
    for unit in m.units:
        weights = random.uniform(-1, 1, len(unit.share)).tolist()
        m.tie_breaks += [weight * share for weight, share in zip(weights, unit.share, strict=True)]

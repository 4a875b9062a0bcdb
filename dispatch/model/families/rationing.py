"""A drought's objectives: the squares of each zone's cut, and of what each reservoir lacks."""

from dispatch.model.families.demand import serve
from dispatch.model.families.hedging import filled
from dispatch.model.formulation import Formulation
from dispatch.model.squares import Square, square


def add_cuts(m: Formulation) -> list[Square]:
    """Σ demand × weight × (1 − share served)², in m³."""
    squares = []
    for name, volumes in m.demand.items():
        weight = m.probability * m.site.zones[name].weight
        cuts = [square(m, "cut", (name, t), weight * volumes[t]) for t in m.periods]
        serve(m, name, [volume * cut.share for volume, cut in zip(volumes, cuts, strict=True)])
        squares += cuts
    return squares


def hold_tanks(m: Formulation) -> None:
    """A town's tanks hold hours of water, so a plan of months leaves them as they are."""
    for name, volume in m.volume.items():
        for t in () if name in m.site.reservoirs else m.periods:
            m.require("tank_held", (name, t), volume[t + 1] == volume[t])


def add_lacks(m: Formulation) -> list[Square]:
    """Σ duration × weight × (target − storage)² / target. Water above the target costs nothing."""
    squares = []
    for name, reservoir in m.site.reservoirs.items():
        for t in m.periods:
            if target := reservoir.target[m.month(t)]:
                weight = m.probability * reservoir.weight * m.seconds[t]
                lack = square(m, "lack", (name, t), weight * target * m.site.tanks[name].capacity)
                m.require("target", (name, t), filled(m, name, t + 1) >= target * (1 - lack.share))
                squares.append(lack)
    return squares

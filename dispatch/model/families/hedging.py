"""What a reservoir holds at the end of a month caps what is drawn from it in that month."""

from itertools import pairwise
from typing import NamedTuple

from dispatch.model.formulation import Formulation, Term, total
from dispatch.site.scarcity import Reservoir


class Threshold(NamedTuple):
    """A binary that may be 1 only where a reservoir is `filled` to a `limit`, as shares."""

    reached: Term
    filled: Term
    limit: float


def add(m: Formulation) -> list[Threshold]:
    """Returns its binaries, which a study rounds by where the storage stands."""
    thresholds: list[Threshold] = []
    for name, reservoir in m.site.reservoirs.items():
        for t in m.periods:
            share = 1.0
            if reservoir.bands or reservoir.curve:
                rule = _curve if reservoir.curve else _bands
                share = rule(m, name, t, reservoir, thresholds)
            _cap(m, "hedging", name, t, share)
    return thresholds


def add_as_found(m: Formulation) -> None:
    """The rule as an operator applies it: by what each reservoir holds at the start."""
    for name, reservoir in m.site.reservoirs.items():
        found = m.site.tanks[name].filled(m.problem.state.levels[name])
        _cap(m, "hedging_as_found", name, 0, reservoir.allowed(found, m.month(0)))


def filled(m: Formulation, name: str, edge: int) -> Term:
    tank = m.site.tanks[name]
    return (m.volume[name][edge] - float(tank.volume_at(tank.min_level))) / tank.capacity


def _cap(m: Formulation, rule: str, name: str, t: int, share: Term) -> None:
    reservoir = m.site.reservoirs[name]
    if reservoir.max_supply is not None:
        m.require(rule, (name, t), m.drawn(name, t) <= reservoir.max_supply * m.seconds[t] * share)
    elif reservoir.bands or reservoir.curve:
        wanted = sum(volumes[t] for volumes in m.demand.values())
        m.require(rule, (name, t), m.drawn(name, t) <= wanted * share)


def _bands(
    m: Formulation, name: str, t: int, reservoir: Reservoir, thresholds: list[Threshold]
) -> Term:
    """From the lowest band up, each limit that is reached allows more."""
    bands, held = reservoir.bands[::-1], filled(m, name, t + 1)
    limits = [0.0, *(band.below[m.month(t)] for band in bands)]
    shares = [*(band.supply for band in bands), 1.0]
    reached = [m.binary("band_reached", (name, t, k)) for k in range(len(bands))]
    for k, (lower, upper) in enumerate(pairwise(reached)):
        m.require("bands_in_order", (name, t, k), upper <= lower)
    m.require("band_storage", (name, t), held >= _piecewise(limits, reached))
    thresholds += [
        Threshold(each, held, limit) for each, limit in zip(reached, limits[1:], strict=True)
    ]
    return _piecewise(shares, reached)


def _curve(
    m: Formulation, name: str, t: int, reservoir: Reservoir, thresholds: list[Threshold]
) -> Term:
    """A curve that only flattens fills in order by itself. Any other needs binaries."""
    points, held = reservoir.curve, filled(m, name, t + 1)
    points = [(0.0, points[0][1]), *points] if points[0][0] else points
    limits, shares = ([point[k] for point in points] for k in (0, 1))
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
    parts = [m.variable("curve_part", (name, t, k), high=1.0) for k in range(len(slopes))]
    if any(later > earlier + 1e-9 for earlier, later in pairwise(slopes)):
        for k, (lower, upper) in enumerate(pairwise(parts)):
            reached = m.binary("corner_reached", (name, t, k))
            m.require("lower_part_full", (name, t, k), reached <= lower)
            m.require("upper_part_shut", (name, t, k), upper <= reached)
            thresholds.append(Threshold(reached, held, limits[k + 1]))
    m.require("curve_storage", (name, t), held >= _piecewise(limits, parts))
    return _piecewise(shares, parts)


def _piecewise(heights: list[float], parts: list[Term]) -> Term:
    rises = zip(pairwise(heights), parts, strict=True)
    return heights[0] + total((upper - lower) * part for (lower, upper), part in rises)

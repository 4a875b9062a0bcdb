"""The constraint families for when water is short: in a day's plan, a drought plan and a rota.

In the equations, q[t] is the volume through an asset in period t, and Δ[t] is the period's length.
"""

from itertools import combinations, pairwise
from typing import NamedTuple

from dispatch.clock import whole_days
from dispatch.evaluation.limits import Rank
from dispatch.model.formulation import Formulation, Index, Term, total
from dispatch.model.water import dry_reservoir, serve
from dispatch.site.scarcity import Reservoir
from dispatch.trace import Meter
from dispatch.units import DAY

# The weight of a zone's deepest cut. An even cut is better than no water for some hours.
UNEVEN_CUT_WEIGHT = 0.1


class Square(NamedTuple):
    """A term weight · share² of a quadratic objective. The share is a variable from 0 to 1."""

    share: Term
    weight: float


class Threshold(NamedTuple):
    """A binary that may be 1 only if a reservoir is `filled` to a `limit`. Both are shares."""

    reached: Term
    filled: Term
    limit: float


class ValveShifts(NamedTuple):
    """A valve's variables in each shift, and the least and most m³ of an open shift."""

    is_open: list[Term]
    passed: list[Term]
    least: float
    most: float


# A day's plan under drought rules


def define_fair_cuts(m: Formulation) -> None:
    """Each zone is cut evenly through the day, and all zones as equally as possible.

    minimise Σ over pairs of zones |cut[a] − cut[b]| / zones + 0.1 · Σ deepest cut
    planned cut · demand[t] ≤ shortfall[t] ≤ deepest cut · demand[t]

    A zone's cut is its weight times the share of its demand that is not served. The planned cut
    comes from the monthly drought plan.
    """
    if not m.site.drought:
        return
    cuts = {}
    for name, volumes in m.demand.items():
        if (wanted := sum(volumes)) <= 0:
            continue
        cuts[name] = m.site.weight_in(name, m.month(0)) * total(m.shortfall[name]) / wanted
        deepest = m.variable("deepest_cut", zone=name)
        m.minimise(Rank.FAIRNESS, UNEVEN_CUT_WEIGHT * deepest)
        for t, short in enumerate(m.shortfall[name]):
            short.lower = min(m.problem.cuts.get(name, 0.0), 1.0) * short.upper
            m.require("even_cut", short <= volumes[t] * deepest, zone=name, period=t)
    for one, other in combinations(cuts, 2):
        pair: Index = {"zone": one, "other_zone": other}
        apart, difference = m.variable("cut_difference", **pair), cuts[one] - cuts[other]
        m.require("cut_more", difference <= apart, **pair)
        m.require("cut_less", -difference <= apart, **pair)
        m.minimise(Rank.FAIRNESS, apart / len(cuts))


# A drought plan, whose periods are months


def define_rationing(m: Formulation) -> list[Square]:
    """Each zone is served (1 − cut[t]) · demand[t]. Returns the terms of the deficit, in m³.

    deficit = Σ weight[t] · demand[t] · cut[t]²
    """
    squares = []
    for name, volumes in m.demand.items():
        cuts = [m.variable("cut", high=1.0, zone=name, period=t) for t in m.periods]
        serve(m, name, [volume * cut for volume, cut in zip(volumes, cuts, strict=True)])
        for t, cut in enumerate(cuts):
            weight = m.probability * m.site.weight_in(name, m.month(t))
            squares.append(Square(cut, weight * volumes[t]))
    return squares


def define_open_inflows(m: Formulation) -> list[Term]:
    """Natural inflow as variables, so that one compiled model serves for any record.

    net inflow[t] = gain[t] − loss[t] + dry[t],   0 ≤ dry[t] ≤ loss[t]

    Returns a gain and a loss for each reservoir and month, to be fixed before each solve.
    """
    given = []
    for name in m.site.reservoirs:
        for t in m.periods:
            at: Index = {"reservoir": name, "period": t}
            gain, loss = m.variable("natural_gain", **at), m.variable("natural_loss", **at)
            dry = m.add_slack(dry_reservoir(m, name), m.edges[t])
            m.require("dry_at_most", dry <= loss, **at)
            m.inflow[name][t] += [gain, -loss, dry]
            given += [gain, loss]
    return given


def define_constant_tanks(m: Formulation) -> None:
    """A town's tanks hold only hours of water, so in a monthly plan V[t + 1] = V[t]."""
    for name, volume in m.volume.items():
        for t in () if name in m.site.reservoirs else m.periods:
            m.require("tank_constant", volume[t + 1] == volume[t], tank=name, period=t)


def define_storage_targets(m: Formulation) -> list[Square]:
    """Each reservoir should be at its monthly target. Returns the terms of that objective.

    Σ Δ[t] · weight · (target − storage[t + 1])² / target, for the storage that is below its target
    """
    squares = []
    for name, reservoir in m.site.reservoirs.items():
        for t in m.periods:
            if target := reservoir.target[m.month(t)]:
                below = m.variable("below_target", high=1.0, reservoir=name, period=t)
                enough = _filled(m, name, t + 1) >= target * (1 - below)
                m.require("storage_target", enough, reservoir=name, period=t)
                weight = m.probability * m.site.weight_in(name, m.month(t)) * m.seconds[t]
                squares.append(Square(below, weight * target * m.site.tanks[name].capacity))
    return squares


def define_hedging(m: Formulation) -> list[Threshold]:
    """The hedging rule: a reservoir's storage at the end of a month limits that month's supply.

    q[t] ≤ rule(storage[t + 1]) · max_supply · Δ[t]

    The rule is a set of bands or a piecewise linear curve. Without a `max_supply`, it is a share
    of the demand. Returns the rule's binaries, which the study rounds by the storage.
    """
    thresholds: list[Threshold] = []
    for name, reservoir in m.site.reservoirs.items():
        for t in m.periods:
            share = 1.0
            if reservoir.bands or reservoir.curve:
                rule = _curve_rule if reservoir.curve else _band_rule
                share = rule(m, name, t, reservoir, thresholds)
            _limit_supply(m, "hedging", name, t, share)
    return thresholds


def define_initial_hedging(m: Formulation) -> list[Term]:
    """The rule as an operator applies it, on the first month: q[0] ≤ rule(storage[0]) · supply.

    Returns rule(storage[0]) for each reservoir, as a variable to be fixed before each solve.
    """
    shares = [m.variable("first_share", high=1.0, reservoir=name) for name in m.site.reservoirs]
    for name, share in zip(m.site.reservoirs, shares, strict=True):
        _limit_supply(m, "initial_hedging", name, 0, share)
    return shares


def _filled(m: Formulation, name: str, edge: int) -> Term:
    """A reservoir's storage as a share of its capacity."""
    tank = m.site.tanks[name]
    return (m.volume[name][edge] - float(tank.volume_at(tank.min_level))) / tank.capacity


def _limit_supply(m: Formulation, rule: str, name: str, t: int, share: Term) -> None:
    reservoir = m.site.reservoirs[name]
    if reservoir.max_supply is not None:
        full = reservoir.max_supply * m.seconds[t]
    elif reservoir.bands or reservoir.curve:
        full = sum(volumes[t] for volumes in m.demand.values())
    else:
        return
    m.require(rule, m.passed(Meter("tank", name), t) <= full * share, reservoir=name, period=t)


def _band_rule(
    m: Formulation, name: str, t: int, reservoir: Reservoir, thresholds: list[Threshold]
) -> Term:
    """The share of the supply that is allowed. Each band limit that is reached allows more."""
    bands, filled = reservoir.bands[::-1], _filled(m, name, t + 1)
    at: Index = {"reservoir": name, "period": t}
    limits = [0.0, *(band.below[m.month(t)] for band in bands)]
    shares = [*(band.supply for band in bands), 1.0]
    reached = [m.binary("band_reached", **at, band=k) for k in range(len(bands))]
    for k, (lower, upper) in enumerate(pairwise(reached)):
        m.require("bands_in_order", upper <= lower, **at, band=k)
    m.require("band_storage", filled >= _piecewise(limits, reached), **at)
    thresholds += [Threshold(each, filled, limits[k]) for k, each in enumerate(reached, 1)]
    return _piecewise(shares, reached)


def _curve_rule(
    m: Formulation, name: str, t: int, reservoir: Reservoir, thresholds: list[Threshold]
) -> Term:
    """The same for a curve. Binaries fill its segments in order, unless it is concave."""
    points, filled = reservoir.curve, _filled(m, name, t + 1)
    at: Index = {"reservoir": name, "period": t}
    points = [(0.0, points[0][1]), *points] if points[0][0] else points
    limits, shares = ([point[k] for point in points] for k in (0, 1))
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
    parts = [m.variable("curve_part", high=1.0, **at, segment=k) for k in range(len(slopes))]
    if any(later > earlier + 1e-9 for earlier, later in pairwise(slopes)):
        for k, (lower, upper) in enumerate(pairwise(parts)):
            reached = m.binary("corner_reached", **at, segment=k)
            m.require("lower_part_full", reached <= lower, **at, segment=k)
            m.require("upper_part_shut", upper <= reached, **at, segment=k)
            thresholds.append(Threshold(reached, filled, limits[k + 1]))
    m.require("curve_storage", filled >= _piecewise(limits, parts), **at)
    return _piecewise(shares, parts)


def _piecewise(heights: list[float], parts: list[Term]) -> Term:
    rises = zip(pairwise(heights), parts, strict=True)
    return heights[0] + total((upper - lower) * part for (lower, upper), part in rises)


def define_non_anticipativity(first: Formulation, other: Formulation, months: int) -> None:
    """Two scenarios have the same flows and releases in the months before their inflows differ."""
    for t in first.periods[:months]:
        for name in first.site.links:
            meter = first.site.meter(name)
            same = other.passed(meter, t) == first.passed(meter, t)
            other.require("same_flow", same, link=name, period=t)
        for name, released in first.released.items():
            same = other.released[name][t] == released[t]
            other.require("same_release", same, reservoir=name, period=t)


# A rota, whose periods are shifts


def define_households(m: Formulation) -> None:
    """Households store water in their own tanks, which start empty.

    Σ used[t] over a day ≤ Σ demand[t] over that day,   0 ≤ stored[t] ≤ the zone's storage

    A zone with no storage can use only its demand in each shift.
    """
    days = [m.periods_between(*day) for day in pairwise(whole_days(m.edges[-1]))]
    for name, zone in m.site.zones.items():
        wanted, used = m.demand[name], list[Term]()
        for day, shifts in enumerate(days):
            used += [
                m.variable("used", high=None if zone.storage else wanted[t], zone=name, period=t)
                for t in shifts
            ]
            most = sum(wanted[t] for t in shifts)
            m.require("daily_use", total(used[t] for t in shifts) <= most, zone=name, day=day)
        for t, volume in enumerate(used):
            m.inflow[name][t].append(-volume)
            m.metered[Meter("zone", name)][t].append(volume)
        if zone.storage:
            m.volume[name] = [
                m.variable("household_volume", high=zone.storage if t else 0.0, zone=name, edge=t)
                for t in range(len(m.edges))
            ]


def define_valve_shifts(m: Formulation) -> dict[str, ValveShifts]:
    """A valve is open or shut for a whole shift, and has the same rate in all its open shifts.

    q[t] = rate · open[t], as four linear rows (the McCormick envelope, exact for a binary)
    """
    valves = {}
    for name, valve in m.site.valves.items():
        passed, least = m.carried[name, valve.start], valve.min_flow * m.seconds[0]
        most = max(min(passed[0].ub, _most_taken(m, valve.end), _most_available(m)), least)
        rate = m.variable("rate", least, most, valve=name)
        is_open = [m.binary("open", valve=name, period=t) for t in m.periods]
        for t, (volume, on) in enumerate(zip(passed, is_open, strict=True)):
            at: Index = {"valve": name, "period": t}
            m.require("valve_shut", volume <= most * on, **at)
            m.require("at_most_its_rate", volume <= rate - least * (1 - on), **at)
            m.require("at_least_its_rate", volume >= rate - most * (1 - on), **at)
            if least:
                m.require("valve_min_flow", volume >= least * on, **at)
        valves[name] = ValveShifts(is_open, passed, least, most)
    return valves


def _most_taken(m: Formulation, node: str) -> float:
    """The most that a node can take in one shift. It is finite only for a zone with no outlet."""
    site = m.site
    passes_on = any(link.start == node for link in site.links.values())
    if node not in site.zones or passes_on or any(pipe.two_way for pipe in site.pipes.values()):
        return float("inf")
    return site.zones[node].storage + max(m.demand[node]) * DAY / m.seconds[0]


def _most_available(m: Formulation) -> float:
    """All that the tanks hold and the sources can give."""
    site, levels = m.site, m.problem.state.levels
    flows = [source.max_flow for source in site.sources.values()]
    if site.reservoirs or None in flows:
        return float("inf")
    held = sum(float(tank.volume_at(levels[name])) for name, tank in site.tanks.items())
    return held + sum(flow or 0.0 for flow in flows) * m.edges[-1]

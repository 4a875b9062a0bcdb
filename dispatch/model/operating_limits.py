"""The constraint families that limit flows and levels.

To add a kind of limit, write one function here and mark it with `@family`. Its rank comes from its
entry in `dispatch/evaluation/limits.py`. The limits are soft constraints, unless a docstring says
otherwise.

In the equations, q[t] is the volume through an asset in period t, Δ[t] is the length of the period,
and V[t] is a tank's volume at edge t.
"""

from collections.abc import Callable
from itertools import combinations, pairwise

import numpy as np

from dispatch.clock import whole_days
from dispatch.model.costs import W_PER_KW
from dispatch.model.formulation import Formulation, SoftConstraint, Unit, total
from dispatch.model.pumps import highest_used
from dispatch.model.water import end_targets, working_volumes
from dispatch.series import Array
from dispatch.site.layout import Arc, Layout
from dispatch.trace import Meter
from dispatch.units import DAY

Family = Callable[[Formulation], None]

FAMILIES: list[Family] = []  # in the order of this file
# How often the demand is sampled in each period, to find its lowest rate.
DEMAND_SAMPLES = 12


def family(define: Family) -> Family:
    """Make a constraint family a part of every dispatch model."""
    FAMILIES.append(define)
    return define


@family
def define_source_limits(m: Formulation) -> None:
    """A source has a highest flow, and a yield for each local day.

    q[t] ≤ max_flow · Δ[t],   Σ q[t] over a day ≤ daily_yield − what was already taken that day
    """
    for name, source in m.site.sources.items():
        meter = Meter("source", name)
        if source.max_flow is not None:
            _at_most(m, "max_flow", meter, np.full(len(m.periods), source.max_flow))
        if source.daily_yield is not None:
            soft = SoftConstraint("daily_yield", name, source.daily_yield)
            _each_day(m, soft, {meter: 1.0}, m.problem.left_each_day(source.daily_yield, {name: 1}))


def _each_day(
    m: Formulation, soft: SoftConstraint, weights: dict[Meter, float], left: Array
) -> None:
    for (begins, ends), most in zip(pairwise(m.problem.days), left.tolist(), strict=True):
        value = total(w * m.passed_between(at, begins, ends) for at, w in weights.items())
        m.require_soft(soft, begins, value, high=most)


def _at_most(m: Formulation, limit: str, meter: Meter, flows: Array) -> None:
    soft = SoftConstraint(limit, meter.name, float(flows.max()) * m.edges[-1])
    for t, flow in enumerate(flows.tolist()):
        m.require_soft(soft, m.edges[t], m.passed(meter, t), high=flow * m.seconds[t])


@family
def define_plant_limits(m: Formulation) -> None:
    """A treatment plant has a capacity, a minimum flow and a ramp rate.

    min_flow · Δ[t] · working[t] ≤ q[t] ≤ capacity[t] · Δ[t]
    |q[t] / Δ[t] − q[t − 1] / Δ[t − 1]| ≤ ramp · Δ[t]

    `working` is a binary if the plant may stop, and 1 otherwise. An outage suspends the minimum
    flow and the ramp rate. Where raw water cuts the capacity, the flow may fall by as much more.
    """
    for name, plant in m.site.plants.items():
        if plant.capacity is not None:
            _at_most(
                m, "capacity", Meter("plant", name), m.problem.capacity_lows(name, m.network.edges)
            )
        if plant.min_flow:
            _define_min_flow(m, name)
        if plant.ramp:
            _define_ramp(m, name, plant.ramp)


def _define_min_flow(m: Formulation, name: str) -> None:
    plant, meter = m.site.plants[name], Meter("plant", name)
    flows = m.problem.min_flows(name, m.network.edges).tolist()
    for t in (~m.out_of_service(name)).nonzero()[0].tolist():
        treated, least, working = m.passed(meter, t), flows[t] * m.seconds[t], 1.0
        if plant.may_stop:
            working = m.choice("working", treated - least / 2, plant=name, period=t)
            most = m.most_passed(meter, m.edges[t], m.edges[t + 1])
            m.require("stopped", treated <= most * working, plant=name, period=t)
        soft = SoftConstraint("min_flow", name, least)
        m.require_soft(soft, m.edges[t], treated - least * working, low=0.0)


def _define_ramp(m: Formulation, name: str, ramp: float) -> None:
    before, out = m.problem.state.flows.get(name), m.out_of_service(name)
    falls = m.problem.capacity_falls(name, m.network.edges).tolist()
    for t, seconds in enumerate(m.seconds):
        treated, most = m.passed(Meter("plant", name), t), ramp * seconds * seconds
        if before is not None and not out[t]:
            soft = SoftConstraint("ramp", name, most)
            change = treated - seconds * before
            m.require_soft(soft, m.edges[t], change, -most - falls[t] * seconds, most)
        before = treated / seconds


@family
def define_seasonal_limits(m: Formulation) -> None:
    """A source, plant or link has limits by month: low[t] · Δ[t] ≤ q[t] ≤ high[t] · Δ[t]."""
    for meter, lows, highs in m.problem.seasonal_limits(m.network.edges):
        volumes = np.array([lows, highs]) * m.seconds
        size = float(np.abs(volumes[np.isfinite(volumes)]).max(initial=0.0))
        soft = SoftConstraint("season", meter.name, size)
        for t, sides in enumerate(volumes.T.tolist()):
            low, high = (side if np.isfinite(side) else None for side in sides)
            m.require_soft(soft, m.edges[t], m.passed(meter, t), low, high)


@family
def define_valve_limits(m: Formulation) -> None:
    """A valve of a mass-balance model is shut, or passes at least its minimum flow. This is hard.

    min_flow · Δ[t] · open[t] ≤ q[t] ≤ max_flow · Δ[t] · open[t]
    """
    for name, valve in m.site.valves.items():
        if valve.min_flow and not m.site.network:
            for t, passed in enumerate(m.carried[name, valve.start]):
                least = valve.min_flow * m.seconds[t]
                is_open = m.choice("open", passed - least / 2, valve=name, period=t)
                m.require("valve_shut", passed <= passed.ub * is_open, valve=name, period=t)
                m.require("valve_min_flow", passed >= least * is_open, valve=name, period=t)


@family
def define_shared_mains(m: Formulation) -> None:
    """A main or plant that a pump shares must carry the pump's full flow, and not only its mean.

    q[t] + Σ over pumps (highest flow used in t · Δ[t] − pumped[t]) ≤ capacity · Δ[t]

    This holds in each direction. A one-way main has a capacity of 0 backwards.
    """
    if m.site.network:
        return
    layout = Layout(m.site)
    for name, arc in layout.mains.items():
        # Each pump, main or zone whose water passes this main, and in which direction.
        users = {
            user: route.arcs[name]
            for user, route in (layout.routes | layout.supplies).items()
            if name in route.arcs
        }
        if len(users) < 2 or users.keys().isdisjoint(m.site.pumps):
            continue
        out = m.out_of_service(name)
        for way, capacity in ((1, arc.capacity), (-1, arc.capacity if arc.two_way else 0.0)):
            possible = _highest_possible_flow(m, layout, users, way)
            for t in m.periods:
                if (most := 0.0 if out[t] else capacity) < possible:
                    _limit_peak_flow(m, arc, users, way, t, most)


def _highest_possible_flow(
    m: Formulation, layout: Layout, users: dict[str, int], way: int
) -> float:
    most = 0.0
    for user, sense in users.items():
        if user in layout.mains and (sense == way or layout.mains[user].two_way):
            most += layout.mains[user].capacity
        elif sense == way and user in m.site.pumps:
            most += max(flow for flow, _ in m.site.pumps[user].duties().values())
        elif sense == way:
            most += max(v / s for v, s in zip(m.demand[user], m.seconds, strict=True))
    return most


def _limit_peak_flow(
    m: Formulation, arc: Arc, users: dict[str, int], way: int, t: int, most: float
) -> None:
    """The volume is counted as if the highest flow lasted for the whole period."""
    direction = "forwards" if way > 0 else "backwards"
    index = {"asset": arc.name, "direction": direction}
    volume, size = way * m.passed(m.site.meter(arc.name), t), 0.0
    for group in (group for group in m.network.groups if group.name in users):
        meter, sense = Meter("link", group.name), way * users[group.name]
        flows = [mode.effect.flow.get(meter) for mode in group.modes]
        volumes = [0.0 if f is None else sense * m.seconds[t] * float(f[t]) for f in flows]
        volume += highest_used(m, "flow", group, t, volumes, index)
        volume -= sense * m.passed(meter, t)
        size += max(map(abs, volumes))
    soft = SoftConstraint("shared_main", arc.name, size)
    m.require_soft(soft, m.edges[t], volume, high=most * m.seconds[t], direction=direction)


@family
def define_outages(m: Formulation) -> None:
    """Nothing passes a source, plant or main that is out of service: q[t] = 0.

    The outage of a pump removes modes instead.
    """
    site = m.site
    for name in dict.fromkeys(o.asset for o in site.outages if o.asset not in site.switched):
        soft = SoftConstraint("outage", name, 1.0)
        for t in m.out_of_service(name).nonzero()[0].tolist():
            m.require_soft(soft, m.edges[t], m.passed(site.meter(name), t), 0.0, 0.0)


@family
def define_power_limits(m: Formulation) -> None:
    """For a time, all pumps together draw no more than a limit, however briefly they run.

    Σ over groups (highest power used in t) ≤ limit

    A mode that passes the limit by itself also has its share held at 0, which tightens the LP.
    """
    edges, zeros = m.network.edges, np.zeros(len(m.periods))
    most = m.problem.most_power((edges[:-1] + edges[1:]) / 2) / W_PER_KW
    if not (limited := np.flatnonzero(np.isfinite(most)).tolist()):
        return
    highest = (sum(m.network.background.power.values(), zeros) / W_PER_KW).tolist()
    size = 1.0
    for group in m.network.groups:
        by_mode = np.array([sum(mode.effect.power.values(), zeros) for mode in group.modes])
        size += float(np.ptp(by_mode)) / W_PER_KW
        for t in limited:
            powers = (by_mode[:, t] / W_PER_KW).tolist()
            highest[t] += highest_used(m, "limited_power", group, t, powers, {})
            modes = zip(powers, m.shares[group.name], strict=True)
            if over := [x[t] for power, x in modes if power > most[t] and x[t] is not None]:
                alone = SoftConstraint("power_limit", group.name, 1.0, "")
                m.require_soft(alone, m.edges[t], total(over), high=0.0, name="mode_power")
    soft = SoftConstraint("power_limit", m.site.id, size, "kW")
    for t in limited:
        m.require_soft(soft, m.edges[t], highest[t], high=float(most[t]))


@family
def define_turnover(m: Formulation) -> None:
    """Enough water must leave a tank each day to keep it fresh.

    Σ q[t] over 24 hours ≥ turnover · capacity
    """
    for name, tank in m.site.tanks.items():
        if tank.turnover:
            soft = SoftConstraint("turnover", name, tank.capacity)
            for begins, ends in pairwise(whole_days(m.problem.seconds).tolist()):
                drawn = m.passed_between(Meter("tank", name), begins, ends)
                least = tank.turnover * tank.capacity * (ends - begins) / DAY
                m.require_soft(soft, begins, drawn, low=least)


@family
def define_flow_sums(m: Formulation) -> None:
    """The site's own `limits` on weighted sums of flows, in each period or over 24 hours.

    low ≤ Σᵢ weight[i] · q[i] ≤ high
    """
    days = whole_days(m.problem.seconds).tolist()
    for name, limit in m.site.limits.items():
        weights = {m.site.meter(flow): weight for flow, weight in limit.flows.items()}
        for kind, edges, sides, per_s in (
            ("sum", m.edges, (limit.min_flow, limit.max_flow), 1.0),
            ("daily_sum", days, (limit.min_daily, limit.max_daily), DAY),
        ):
            if sides == (None, None):
                continue
            size = max(abs(side or 0.0) for side in sides) * m.edges[-1] / per_s
            for begins, ends in pairwise(edges):
                value = total(w * m.passed_between(at, begins, ends) for at, w in weights.items())
                low, high = (s if s is None else s * (ends - begins) / per_s for s in sides)
                m.require_soft(SoftConstraint(kind, name, size), begins, value, low, high)


@family
def define_daily_allowances(m: Formulation) -> None:
    """In live service, a limit's `max_daily` also holds from one local midnight to the next.

    Σᵢ weight[i] · q[i] over a day ≤ max_daily − what has already passed that day
    """
    for name, limit in m.site.limits.items():
        if (left := m.problem.daily_allowances(limit)) is not None:
            soft = SoftConstraint("daily_allowance", name, limit.max_daily or 0.0)
            weights = {m.site.meter(flow): weight for flow, weight in limit.flows.items()}
            _each_day(m, soft, weights, left)


@family
def define_margins(m: Formulation) -> None:
    """A safety margin above each tank's reserve and below its top, for errors in the forecast.

    reserve + margin ≤ V[t] ≤ top − margin,   V[t] ≥ target at the time to refill

    Only live service sets a time to refill.
    """
    if m.site.network and not m.problem.keeps_margin:
        return
    targets = end_targets(m.problem)
    for name, tank in m.site.tanks.items():
        low, high = working_volumes(m.problem, name)
        target = float(tank.volume_at(targets.get(name, 0.0)))
        soft = SoftConstraint("margin", name, tank.capacity)
        for at_s, volume in zip(m.edges, m.volume[name], strict=True):
            if at_s or m.site.planning.free_start:
                most = max(high, target) if at_s == m.edges[-1] else high
                m.require_soft(soft, at_s, volume, low, most)
        for due in m.problem.checkpoints[:-1]:
            edge = int(np.searchsorted(m.edges, due))
            volume = m.volume[name][edge]
            m.require_soft(soft, m.edges[edge], volume, low=min(target, high), name="refill")


@family
def define_levels_at_switches(m: Formulation) -> None:
    """A tank that one station fills is lowest when the pump starts, and highest when it stops.

    V[t] − drawn[t] · (share of t before the start) ≥ reserve + margin
    V[t + 1] + drawn[t] · (share of t after the stop) ≤ top − margin

    The edges alone would miss both moments. For other tanks, the search finds them by simulation.
    """
    if m.site.network:
        return
    layout = Layout(m.site)
    filled = [route.destination for route in layout.transfers]
    for unit in m.units:
        tank = layout.routes[unit.asset].destination
        if unit.place == 1 and tank in m.site.tanks and filled.count(tank) == 1:
            zones = [zone for zone, route in layout.supplies.items() if route.origin == tank]
            _limit_levels_at_switches(m, tank, unit, _least_drawn(m, zones))


def _limit_levels_at_switches(m: Formulation, tank: str, unit: Unit, drawn: list[float]) -> None:
    """These rows use the slack variables of the tank's margin."""
    volume, slack = m.volume[tank], m.pyomo.margin_slack
    low, high = working_volumes(m.problem, tank)
    for t in m.periods:
        before_start = unit.starts[t] - unit.share[t]
        after_stop = before_start + unit.on[t] - unit.on[t + 1]
        begins, ends = round(m.edges[max(t, 1)]), round(m.edges[t + 1])
        # A tank that starts outside its margins must only not move further out.
        least, most = (low, high) if t else (min(low, volume[0].ub), max(high, volume[0].lb))
        dip = volume[t] - drawn[t] * before_start + slack[tank, begins, "under"]
        m.require("dip_before_start", dip >= least, tank=tank, period=t)
        if t < m.periods[-1]:  # the last edge may be higher, to reach the end target
            peak = volume[t + 1] + drawn[t] * after_stop - slack[tank, ends, "over"]
            m.require("peak_at_stop", peak <= most, tank=tank, period=t)


def _least_drawn(m: Formulation, zones: list[str]) -> list[float]:
    """The volume that some zones would take in each period at their lowest rate in it."""
    problem, start = m.problem, m.problem.state.time
    places = np.arange(DEMAND_SAMPLES * len(m.periods) + 1) / DEMAND_SAMPLES
    times = np.interp(places, range(len(m.edges)), m.edges)
    demands = (problem.forecast.demand(m.site, zone, start, problem.seconds) for zone in zones)
    rates = sum((problem.means(demand, times) for demand in demands), np.zeros(len(times) - 1))
    return list((rates.reshape(-1, DEMAND_SAMPLES).min(axis=1) * m.seconds).tolist())


@family
def define_interlocks(m: Formulation) -> None:
    """Two stations a and b run together, in turn, or never at once.

    together: x[a] = x[b]     opposite: x[a] + x[b] = 1     exclusive: x[a] + x[b] ≤ 1

    x is both whether a station runs at an edge, and its share of a period. A station switches at
    most once in a period, so these two fix its times. The modes of an .inp site keep its
    interlocks already.
    """
    first = {} if m.site.network else {unit.name: unit for unit in m.units if unit.place == 1}
    rules = {"together": (-1, 0, 0), "opposite": (1, 1, 1), "exclusive": (1, None, 1)}
    for interlock in (each for each in m.site.interlocks if each.rule in rules):
        sign, low, high = rules[interlock.rule]
        for a, b in combinations([first[name] for name in interlock.links if name in first], 2):
            soft = SoftConstraint("interlock", f"{a.name} and {b.name}", 1.0)
            for t in np.flatnonzero(
                ~(m.out_of_service(a.name) | m.out_of_service(b.name))
            ).tolist():
                for what, x, y in (
                    ("edge", a.on[t + 1], b.on[t + 1]),
                    ("share", a.share[t], b.share[t]),
                ):
                    m.require_soft(soft, m.edges[t], x + sign * y, low, high, part=what)

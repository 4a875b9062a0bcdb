"""The constraint families that store and move water, ending with the water balance.

Each adds its volumes to `m.inflow` and `m.metered`. In the equations, V[t] is a tank's volume at
edge t, and Δ[t] is the length of period t.
"""

from dispatch.model.formulation import Formulation, SoftConstraint, Term, total
from dispatch.model.network import outlet_meters
from dispatch.problem import CLEARANCE_M, Problem
from dispatch.site.layout import Layout
from dispatch.trace import Meter

# Customers draw water until the tank is empty, so an early shortfall weighs this much more.
EARLY_SHORTFALL_WEIGHT = 0.01
# A zone's demand is cut into slices, and each further slice that is not served weighs this much
# more. This shares a shortage among the zones.
DEMAND_SLICES, SLICE_WEIGHT = 20, 0.02


def define_storage(m: Formulation) -> None:
    """The volume of each tank at each edge, and its soft limits.

    floor ≤ V[t] ≤ ceiling,   V[t] ≥ reserve,   V[last] ≥ target

    V[0] is the volume now. With `free_start` the model chooses it.
    """
    targets = end_targets(m.problem)
    for name, tank in m.site.tanks.items():
        floor, reserve, ceiling = volume_limits(m.problem, name)
        now = float(tank.volume_at(m.problem.state.levels[name]))
        first = (min(reserve, ceiling), ceiling) if m.site.planning.free_start else (now, now)
        volume = m.volume[name] = [m.variable("volume", *first, tank=name, edge=0)]
        walls = SoftConstraint("tank_walls", name, tank.capacity)
        above_reserve = SoftConstraint("reserve", name, tank.capacity)
        for t, at_s in enumerate(m.edges[1:], start=1):
            volume.append(m.variable("volume", low=None, tank=name, edge=t))
            m.require_soft(walls, at_s, volume[t], floor, ceiling)
            if reserve > floor:
                m.require_soft(above_reserve, at_s, volume[t], low=reserve)
        if name in targets:
            target = float(tank.volume_at(targets[name]))
            end = SoftConstraint("end_level", name, tank.capacity)
            m.require_soft(end, m.edges[-1], volume[-1], low=min(target, ceiling))


def volume_limits(problem: Problem, name: str) -> tuple[float, float, float]:
    """A tank's floor, reserve and ceiling, in m³."""
    site, tank = problem.site, problem.site.tanks[name]
    # EPANET lets an empty tank supply water, so a plan must not touch the floor there.
    # In a mass-balance model, a tank that starts below its lowest level may stay there.
    lowest = min(tank.min_level, problem.state.levels[name])
    floor = tank.min_level + CLEARANCE_M if site.network else lowest
    ceiling = tank.max_level - (0.0 if site.planning.full_tanks else CLEARANCE_M)
    levels = [min(floor, ceiling), max(floor, site.reserve_level(name)), ceiling]
    low, reserve, high = tank.volume_at(levels).tolist()
    return low, reserve, high


def working_volumes(problem: Problem, name: str) -> tuple[float, float]:
    """The volumes between which a tank keeps its safety margin, in m³."""
    _, reserve, ceiling = volume_limits(problem, name)
    low, high = problem.site.tanks[name].volume_at(problem.working_levels(name)).tolist()
    return max(low, reserve), min(high, ceiling)


def end_targets(problem: Problem) -> dict[str, float]:
    """The level at which each tank should end. With a free start, only stated levels count."""
    tanks, free = problem.site.tanks, problem.site.planning.free_start
    stated = {name for name, tank in tanks.items() if tank.end_level is not None}
    return {name: level for name, level in problem.targets.items() if not free or name in stated}


def define_reservoirs(m: Formulation) -> None:
    """A reservoir gains its natural inflow, and releases or spills water downstream.

    net inflow[t] = natural inflow[t] − released[t],   released[t] ≥ min_release · Δ[t]
    """
    for name, reservoir in () if m.site.network else m.site.reservoirs.items():
        capacity = m.site.tanks[name].capacity
        natural = m.volumes_of(m.problem.forecast.inflow(m.site, name, m.problem.state.time))
        # Its size exceeds the capacity, so this limit is broken before the tank's walls are.
        release = SoftConstraint("min_release", name, 2 * capacity)
        dry = dry_reservoir(m, name)
        m.released[name] = [m.variable("released", reservoir=name, period=t) for t in m.periods]
        for t, released in enumerate(m.released[name]):
            m.inflow[name][t] += [natural[t], -released]
            if reservoir.spills_to:
                m.inflow[reservoir.spills_to][t].append(released)
            if least := reservoir.min_release[m.month(t)] * m.seconds[t]:
                m.require_soft(release, m.edges[t], released, low=least)
            if natural[t] < 0:  # an empty reservoir has no more losses
                m.inflow[name][t].append(m.add_slack(dry, m.edges[t], most=-natural[t]))


def dry_reservoir(m: Formulation, name: str) -> SoftConstraint:
    """Losses that an empty reservoir does not have. They give way just after its release."""
    return SoftConstraint("dry", name, 1.5 * m.site.tanks[name].capacity)


def define_hydraulics(m: Formulation) -> None:
    """The hydraulics of an .inp site, linearised around a reference simulation.

    flows[t] = background[t] + slope[t] · above[t] + inlet effect[t] · held back[t]
    above[t] = (V[t] + V[t + 1]) / 2 − reference[t]

    The last term is the water that the inlet valve of a full tank does not let in.
    """
    m.apply(m.network.background, [1.0] * len(m.periods))
    for name, slope in m.network.slopes.items():
        above = [m.variable("above_reference", low=None, tank=name, period=t) for t in m.periods]
        for t, reference in enumerate(slope.reference.tolist()):
            both = m.volume[name][t] + m.volume[name][t + 1]
            m.require("mean_volume", both - 2 * above[t] == 2 * reference, tank=name, period=t)
        m.apply(slope.effect, above)
    for name, inlet in m.network.inlet_valves.items():
        held_back = [
            m.variable("held_back_at_inlet", high=most, tank=name, period=t) if most > 0 else None
            for t, most in enumerate(inlet.most.tolist())
        ]
        m.apply(inlet.effect, held_back)


def define_demand(m: Formulation) -> None:
    """Each zone takes its demand, less a shortfall that the supply rank minimises.

    served[t] = demand[t] − shortfall[t],   Σₜ shortfall[t] = Σₖ slice[k]
    """
    size = sum(sum(volumes) for volumes in m.demand.values()) / max(len(m.demand), 1) or 1.0
    for name, volumes in m.demand.items():
        soft, shortfall = SoftConstraint("demand", name, size), []
        for at_s, volume in zip(m.edges, volumes, strict=False):
            shortfall.append(m.add_slack(soft, at_s, most=max(volume, 0.0)))
            if not m.site.drought:  # under drought rules, valves cut the supply evenly all day
                early = EARLY_SHORTFALL_WEIGHT * (1 - at_s / m.edges[-1])
                m.minimise(soft.rank, early / size * shortfall[-1])
        serve(m, name, shortfall)

        most = sum(max(volume, 0.0) for volume in volumes) / DEMAND_SLICES
        slices = [
            m.variable("shortfall_slice", high=most, zone=name, slice=k)
            for k in range(DEMAND_SLICES)
        ]
        m.require("shortfall_in_slices", total(slices) == total(shortfall), zone=name)
        weight = SLICE_WEIGHT * m.site.weight_in(name, m.month(0)) / size
        m.minimise(soft.rank, total(weight * (k + 1) * part for k, part in enumerate(slices)))


def serve(m: Formulation, zone: str, shortfall: list[Term]) -> None:
    """Take a zone's demand, less a shortfall in each period, out of its node."""
    m.shortfall[zone] = shortfall
    for t, (volume, short) in enumerate(zip(m.demand[zone], shortfall, strict=True)):
        m.inflow[zone][t] += [-volume, short]
        m.metered[Meter("zone", zone)][t] += [volume, -short]


def define_mains(m: Formulation) -> None:
    """The volume through each pipe and valve of a mass-balance model.

    0 ≤ carried[t] ≤ capacity · Δ[t]

    A two-way main has a volume for each direction, and a binary allows only one in each period.
    """
    if m.site.network:
        return
    unlimited = m.most_water()

    def volumes(capacity: float | None) -> list[float]:
        return [unlimited if capacity is None else capacity * seconds for seconds in m.seconds]

    for name, valve in m.site.valves.items():
        _carry(m, name, valve.start, valve.end, volumes(valve.max_flow), 1)
    for name, pipe in m.site.pipes.items():
        most = volumes(pipe.capacity)
        there = _carry(m, name, pipe.start, pipe.end, most, 1)
        if pipe.two_way:
            back = _carry(m, name, pipe.end, pipe.start, most, -1)
            for t in m.periods:
                forwards = m.choice("forwards", there[t] - back[t] + 1e-3, link=name, period=t)
                m.require("one_way_there", there[t] <= most[t] * forwards, link=name, period=t)
                m.require("one_way_back", back[t] <= most[t] * (1 - forwards), link=name, period=t)


def _carry(
    m: Formulation, link: str, start: str, end: str, most: list[float], sign: int
) -> list[Term]:
    """The volumes through a link in one direction. `sign` is −1 against the link's own."""
    volumes = m.carried[link, start] = [
        m.variable("carried", high=most[t], link=link, node=start, period=t) for t in m.periods
    ]
    meters = outlet_meters(m.site, start)
    for t, volume in enumerate(volumes):
        m.inflow[start][t].append(-volume)
        m.inflow[end][t].append(volume)
        m.metered[Meter("link", link)][t].append(sign * volume)
        for meter in meters:
            m.metered[meter][t].append(volume)
    return volumes


def define_forced_overflow(m: Formulation) -> None:
    """A full tank refuses the water of a pump that an operator has forced on.

    delivered[t] = pumped[t] − refused[t],   0 ≤ refused[t] ≤ flow · forced time in t

    Otherwise the model would store that water above the tank's top, and use it later.
    """
    for name in () if m.site.network else m.problem.state.forced:
        pump, (seconds, _) = m.site.pumps[name], m.problem.forced(name)
        if (tank := Layout(m.site).first_tank(pump.end)) is None:
            continue
        flow = max(flow for flow, _ in pump.duties().values())
        for t, forced_s in enumerate(m.overlap(0, seconds).tolist()):
            if forced_s:
                # This weighs less than the tank's walls, and less in later periods,
                # so that water is refused only when the tank is full.
                size = (1.5 + m.edges[t] / seconds) * m.site.tanks[tank].capacity
                soft = SoftConstraint("refused", name, size)
                refused = m.add_slack(soft, m.edges[t], most=flow * forced_s)
                m.inflow[pump.end][t].append(-refused)
                m.inflow[pump.start][t].append(refused)


def define_water_balance(m: Formulation) -> None:
    """Conservation of mass at each node, in each period.

    V[t + 1] − V[t] = Σ inflow[t] at a tank,   0 = Σ inflow[t] at a plant, junction or zone
    """
    for name, volume in m.volume.items():
        for t in m.periods:
            change = total([*m.inflow[name][t], volume[t], -volume[t + 1]])
            m.require("water_balance", (0.0, change, 0.0), node=name, period=t)
    if m.site.network:  # the tables from EPANET already balance its other nodes
        return
    for name in (*m.site.plants, *m.site.junctions, *m.site.zones):
        for t, terms in enumerate(m.inflow[name]):
            if terms and name not in m.volume:
                m.require("water_balance", (0.0, total(terms), 0.0), node=name, period=t)

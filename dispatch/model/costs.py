"""The terms of the cost rank: the bill, and then the penalties that are not part of it.

In the equations, q[t] is the volume through an asset in period t.
"""

from itertools import pairwise

import numpy as np

from dispatch.clock import month_edges
from dispatch.evaluation.bill import peak_so_far, purchases
from dispatch.evaluation.limits import Rank
from dispatch.evaluation.switching import STEADY_S
from dispatch.graph import adjacency, reachable
from dispatch.model.formulation import Formulation, Index, Term, total
from dispatch.model.network import FlowEffect
from dispatch.model.pumps import highest_used
from dispatch.schedule import running_at
from dispatch.series import Array, Steps
from dispatch.site.layout import steered
from dispatch.site.nodes import Tier
from dispatch.trace import Meter

# The peak is counted in kW. In watts it would be far larger than every other variable.
W_PER_KW = 1e3
# This is above 1, so that recirculation makes a loss and not only no profit.
RECIRCULATION_FACTOR = 1.01


def define_energy_cost(m: Formulation) -> None:
    """Σ price[t] · energy[t] for each pump, at the period's mean price, which may be negative."""
    for cost in energy_costs(m):
        m.minimise(Rank.COST, cost)


def energy_costs(m: Formulation) -> list[Term]:
    """The cost of all pumps' energy in each period."""
    prices = {pump: _energy_prices(m, pump) for pump in m.energy}
    return [
        total(prices[pump][t] * term for pump, joules in m.energy.items() for term in joules[t])
        for t in m.periods
    ]


def _energy_prices(m: Formulation, pump: str) -> list[float]:
    """What a pump pays for a joule in each period."""
    price = m.problem.prices[m.site.tariff_of(pump)]
    return list(m.problem.means(price, m.network.edges).tolist())


def define_demand_charges(m: Formulation) -> None:
    """A charge on raising the highest power of the billing month: charge · raised.

    Σ over groups (highest power used in t) ≤ the month's peak so far + raised

    A mode counts in full however briefly it runs, and all groups are taken to peak together.
    """
    months = month_edges(m.site, m.problem.state.time, m.problem.seconds).tolist()
    for name, tariff in m.site.tariffs.items():
        if not tariff.demand_charge:
            continue
        highest: list[Term] = _kilowatts(m, name, m.network.background).tolist()
        for group in m.network.groups:
            by_mode = np.array([_kilowatts(m, name, mode.effect) for mode in group.modes])
            for t, powers in enumerate(by_mode.T.tolist()):
                highest[t] += highest_used(m, "power", group, t, powers, {"tariff": name})
        for begins, ends in pairwise(months):
            already = 0.0 if begins else peak_so_far(m.problem, name) / W_PER_KW
            at: Index = {"tariff": name, "time": round(begins)}
            raised = m.variable("peak_raised", **at)
            m.minimise(Rank.COST, tariff.demand_charge * W_PER_KW * raised)
            for t in m.periods_between(begins, ends):
                m.require("peak", highest[t] <= already + raised, **at, period=t)


def _kilowatts(m: Formulation, tariff: str, effect: FlowEffect) -> Array:
    drawn = (power for pump, power in effect.power.items() if m.site.tariff_of(pump) == tariff)
    return sum(drawn, np.zeros(len(m.periods))) / W_PER_KW


def define_water_cost(m: Formulation) -> None:
    """Σ price[t] · q[t] for raw water, treatment and conveyance, at the period's mean price."""
    for cost in water_costs(m):
        m.minimise(Rank.COST, cost)


def water_costs(m: Formulation) -> list[Term]:
    """The cost of all water in each period, without the tiers of contracts."""
    paid = m.no_terms()
    for meter, price in m.problem.water_prices.items():
        # Conveyance is paid in both directions, but a link's meter subtracts backward flow.
        ways = [volumes for (link, _), volumes in m.carried.items() if link == meter.name]
        for t, mean in enumerate(m.problem.means(price, m.network.edges).tolist()):
            volumes = [way[t] for way in ways] if meter.kind == "link" else m.metered[meter][t]
            paid[t] += [mean * volume for volume in volumes]
    return [total(terms) for terms in paid]


def define_tiered_prices(m: Formulation) -> None:
    """Water bought in blocks for each period, day or billing month: Σₖ price[k] · bought[k].

    Σₖ bought[k] ≥ Σ q[t],   0 ≤ bought[k] ≤ what is left of block k

    If a later block is cheaper, binaries make the earlier blocks fill first.
    """
    for meter, tiers, edges, before in purchases(m.problem):
        for (begins, ends), so_far in zip(pairwise(edges.tolist()), before.tolist(), strict=True):
            if blocks := _blocks_left(tiers, so_far, m.most_passed(meter, begins, ends)):
                at = {"asset": meter.name, "time": round(begins)}
                _buy(m, m.passed_between(meter, begins, ends), blocks, at)


def _blocks_left(tiers: list[Tier], so_far: float, most: float) -> list[tuple[float, float]]:
    """The size and price of each block that buying up to `most` more can reach."""
    blocks, floor = [], so_far
    for tier in tiers:
        ceiling = so_far + most if tier.up_to is None else min(tier.up_to, so_far + most)
        if ceiling > floor:
            blocks.append((ceiling - floor, tier.price))
            floor = ceiling
    return blocks


def _buy(m: Formulation, volume: Term, blocks: list[tuple[float, float]], at: Index) -> None:
    sizes, prices = zip(*blocks, strict=True)
    bought = [m.variable("bought", high=size, **at, tier=k) for k, size in enumerate(sizes)]
    m.require("all_paid_for", total(bought) >= volume, **at)
    m.minimise(Rank.COST, total(price * part for price, part in zip(prices, bought, strict=True)))
    if list(prices) == sorted(prices):
        return
    for k in range(1, len(blocks)):
        reached = m.choice("tier_reached", volume - sum(sizes[:k]), **at, tier=k)
        m.require("earlier_tier_full", bought[k - 1] >= sizes[k - 1] * reached, **at, tier=k)
        m.require("later_tier_shut", bought[k] <= sizes[k] * reached, **at, tier=k)


def define_recirculation_penalty(m: Formulation) -> None:
    """No pumping in circles when energy has a negative price.

    penalty = the most that pumping a m³ can earn · Σ q[t] that returns to the pump's suction side

    So no circle makes a profit, whether it closes in one period or hours later. Water that is
    needed at the lower level still flows down. This needs no binaries.
    """
    if m.site.network:
        return
    for name, pump in m.site.pumps.items():
        joules_per_m3 = [power / flow for flow, power in pump.duties().values() if flow]
        gain = -min(_energy_prices(m, name)) * max(joules_per_m3, default=0.0)
        if gain > 0:
            m.penalties += [RECIRCULATION_FACTOR * gain * each for each in _returning(m, name)]


def _returning(m: Formulation, name: str) -> list[Term]:
    """The volumes that flow from anywhere that a pump feeds back to its suction side."""
    site, pump, arcs = m.site, m.site.pumps[name], _arcs(m)
    forwards = [(start, end) for start, end, _ in arcs]
    backwards = [(end, start) for start, end in forwards if end not in site.tanks]
    fed = reachable([pump.end], adjacency(forwards, directed=True)).keys()
    suction = reachable([pump.start], adjacency(backwards, directed=True)).keys()
    if pump.end in suction:  # there is a bypass around the pump itself
        return [volume for start, end, volume in arcs if start == pump.end and end in suction]
    return [volume for start, end, volume in arcs if start in fed - suction and end in suction]


def _arcs(m: Formulation) -> list[tuple[str, str, Term]]:
    """For each direction of each link: its start, its end, and its volume over the horizon."""
    site = m.site
    arcs = [
        (pump.start, pump.end, m.passed_between(Meter("link", name), 0, m.edges[-1]))
        for name, pump in site.pumps.items()
    ]
    for (name, start), volumes in m.carried.items():
        link = site.pipes.get(name) or site.valves[name]
        arcs.append((start, link.end if start == link.start else link.start, total(volumes)))
    return arcs


def define_start_costs(m: Formulation) -> None:
    """penalty = Σ start cost · s[t], so that each start must pay for itself.

    A start and its stop each pay half, so that no run is cheaper for ending the plan.
    """
    for unit in m.units:
        starts = total(unit.starts) + (unit.on[0] - unit.on[-1]) / 2
        m.penalties.append(m.network.prices.start[unit.name] * starts)


def define_change_penalty(m: Formulation) -> None:
    """In its first hours, a new plan pays for each second that it differs from the running plan.

    penalty = price · Σ Δ[t] · |u[t] − the running plan's u[t]|
    """
    for unit in m.units:
        if before := m.problem.to_keep(unit.name):
            times = np.array([switch.at_s for switch in before], float)
            shares = Steps(times, (running_at(before, times) >= unit.number).astype(float))
            planned, seconds = shares.means(m.network.edges).tolist(), m.overlap(0, STEADY_S)
            for t in m.periods_between(0, STEADY_S):
                at: Index = {"station": unit.asset, "unit": unit.place, "period": t}
                more, less = m.variable("runs_more", **at), m.variable("runs_less", **at)
                m.require("change", unit.share[t] - more + less == planned[t], **at)
                price = m.network.prices.change[unit.name] * float(seconds[t])
                m.penalties.append(price * (more + less))


def define_tie_breaks(m: Formulation, seed: int) -> None:
    """Of plans that cost the same, prefer the one with fewer starts and steadier setpoints.

    tie-breaks = Σ starts + Σ |change of a setpoint| / the mean demand of a zone

    A `seed` other than 0 adds random weights, which break the remaining ties in another way.
    """
    m.tie_breaks += [start for unit in m.units for start in unit.starts]
    usual = float(np.mean(list(m.demand.values()))) if m.demand else 0.0
    for name in steered(m.site):
        meter = m.site.meter(name)
        for t in m.periods[1:]:
            change = m.passed(meter, t) - m.passed(meter, t - 1) * (m.seconds[t] / m.seconds[t - 1])
            rise = m.variable("setpoint_rise", asset=name, period=t)
            fall = m.variable("setpoint_fall", asset=name, period=t)
            m.require("setpoint_change", change == rise - fall, asset=name, period=t)
            m.tie_breaks.append((rise + fall) / (usual or 1.0))
    random = np.random.default_rng(seed)
    for unit in m.units if seed else ():
        weights = random.uniform(-1, 1, len(unit.share)).tolist()
        m.tie_breaks += [weight * share for weight, share in zip(weights, unit.share, strict=True)]

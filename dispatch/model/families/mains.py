"""The pipes and valves of a written-out site. A two-way main runs one way in each period."""

from dispatch.model.big_m import most_water
from dispatch.model.formulation import Formulation, Term
from dispatch.model.stated import outlet_meters
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    if m.site.network:
        return
    everything = most_water(m)
    for name, valve in m.site.valves.items():
        _carry(m, name, valve.start, valve.end, _most(m, valve.max_flow, everything), 1)
    for name, pipe in m.site.pipes.items():
        most = _most(m, pipe.capacity, everything)
        there = _carry(m, name, pipe.start, pipe.end, most, 1)
        if pipe.two_way:
            back = _carry(m, name, pipe.end, pipe.start, most, -1)
            for t in m.periods:
                forwards = m.choice("forwards", (name, t), there[t] - back[t] + 1e-3)
                m.require("one_way_there", (name, t), there[t] <= most[t] * forwards)
                m.require("one_way_back", (name, t), back[t] <= most[t] * (1 - forwards))


def _most(m: Formulation, capacity: float | None, everything: float) -> list[float]:
    return [everything if capacity is None else capacity * seconds for seconds in m.seconds]


def _carry(
    m: Formulation, link: str, start: str, end: str, most: list[float], sign: int
) -> list[Term]:
    volumes = [m.variable("carried", (link, start, t), high=most[t]) for t in m.periods]
    m.carried[link, start] = volumes
    meters = outlet_meters(m.site, start)
    for t, volume in enumerate(volumes):
        m.inflow[start][t].append(-volume)
        m.inflow[end][t].append(volume)
        m.metered[Meter("link", link)][t].append(sign * volume)
        for meter in meters:
            m.metered[meter][t].append(volume)
    return volumes

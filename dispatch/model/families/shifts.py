"""In a rota, a valve is open or shut for a whole shift, and has one rate whenever it is open."""

from typing import NamedTuple

from dispatch.inputs.units import DAY
from dispatch.model.formulation import Formulation, Term


class ValveShifts(NamedTuple):
    """A valve's shifts. Volumes are those of one shift."""

    is_open: list[Term]
    passed: list[Term]
    least: float
    most: float


def add(m: Formulation) -> dict[str, ValveShifts]:
    """Rate × open is linear, given the most that the rate can be."""
    turns = {}
    for name, valve in m.site.valves.items():
        passed, least = m.carried[name, valve.start], valve.min_flow * m.seconds[0]
        most = max(min(passed[0].ub, _most_taken(m, valve.end), _most_to_be_had(m)), least)
        rate = m.variable("rate", (name,), least, most)
        is_open = [m.binary("open", (name, t)) for t in m.periods]
        for t, (volume, on) in enumerate(zip(passed, is_open, strict=True)):
            m.require("valve_shut", (name, t), volume <= most * on)
            m.require("at_most_its_rate", (name, t), volume <= rate - least * (1 - on))
            m.require("at_least_its_rate", (name, t), volume >= rate - most * (1 - on))
            if least:
                m.require("valve_min_flow", (name, t), volume >= least * on)
        turns[name] = ValveShifts(is_open, passed, least, most)
    return turns


def _most_taken(m: Formulation, node: str) -> float:
    site = m.site
    passes_on = any(link.start == node for link in site.links.values())
    if node not in site.zones or passes_on or any(pipe.two_way for pipe in site.pipes.values()):
        return float("inf")
    a_day = max(m.demand[node]) * DAY / m.seconds[0]
    return site.zones[node].storage + a_day


def _most_to_be_had(m: Formulation) -> float:
    """All that the tanks hold and the sources can give."""
    site, levels = m.site, m.problem.state.levels
    flows = [source.max_flow for source in site.sources.values()]
    if site.reservoirs or None in flows:
        return float("inf")
    held = sum(float(tank.volume_at(levels[name])) for name, tank in site.tanks.items())
    return held + sum(flow or 0.0 for flow in flows) * m.edges[-1]

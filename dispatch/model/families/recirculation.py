"""No pumping in circles when energy has a negative price.

Water that comes back to a pump's suction from anywhere that pump feeds pays a toll: the most that
lifting it again could earn. So no circle gains anything, whether it closes within a period or
hours later, and water that is needed below still comes down.
"""

from collections.abc import Callable

from dispatch.model.families.energy import prices
from dispatch.model.formulation import Formulation, Term, total
from dispatch.trace import Meter

TOLL_FACTOR = 1.01  # above 1, so that a circle loses and does not merely tie


def add(m: Formulation) -> None:
    if m.site.network:
        return
    for name, pump in m.site.pumps.items():
        lifts = [power / flow for flow, power in pump.duties().values() if flow]
        gain = -min(prices(m, name)) * max(lifts, default=0.0)
        if gain > 0:
            m.tolls += [TOLL_FACTOR * gain * volume for volume in _coming_back(m, name)]


def _coming_back(m: Formulation, name: str) -> list[Term]:
    site, pump, arcs = m.site, m.site.pumps[name], _arcs(m)
    fed = _reachable(pump.end, lambda node: [end for start, end, _ in arcs if start == node])
    suction = _reachable(
        pump.start,
        lambda node: [start for start, end, _ in arcs if end == node and end not in site.tanks],
    )
    if pump.end in suction:  # a bypass round the pump itself
        return [volume for start, end, volume in arcs if start == pump.end and end in suction]
    return [volume for start, end, volume in arcs if start in fed - suction and end in suction]


def _arcs(m: Formulation) -> list[tuple[str, str, Term]]:
    """Each way that water can go, and all that goes that way over the horizon."""
    site = m.site
    arcs = [
        (pump.start, pump.end, m.passed_between(Meter("link", name), 0, m.edges[-1]))
        for name, pump in site.pumps.items()
    ]
    for (name, start), volumes in m.carried.items():
        link = site.pipes.get(name) or site.valves[name]
        arcs.append((start, link.end if start == link.start else link.start, total(volumes)))
    return arcs


def _reachable(first: str, onwards: Callable[[str], list[str]]) -> set[str]:
    found, waiting = {first}, [first]
    while waiting:
        new = set(onwards(waiting.pop())) - found
        found |= new
        waiting += new
    return found

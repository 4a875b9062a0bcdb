"""Drought rules and rotas name what there is, and their values are in order."""

from collections.abc import Iterator
from itertools import pairwise

from dispatch.site.mistakes import Mistake, Place, unknown
from dispatch.site.scarcity import Alternative, Reservoir
from dispatch.site.schema import Site


def mistakes(site: Site) -> Iterator[Mistake]:
    if site.network:
        for key in ("drought", "rota"):
            if getattr(site, key):
                yield Mistake((key,), "is for written-out sites, not for .inp files")
        return
    for name, valve in site.valves.items():
        if not valve.throttles and not valve.max_flow:
            yield Mistake(("valves", name, "throttles"), "needs `max_flow`: what it passes, open")
    if not site.drought:
        return
    for name, reservoir in site.reservoirs.items():
        place = ("drought", "reservoirs", name)
        yield from unknown(place, name, "tank", site.tanks)
        yield from _downstream(site, name)
        yield from _hedging(place, reservoir)
    scenarios = site.drought.outlook.scenarios.values()
    if scenarios and abs((whole := sum(each.probability for each in scenarios)) - 1) > 1e-3:
        cause = f"their probabilities make {100 * whole:g}%, and should make 100%"
        yield Mistake(("drought", "outlook", "scenarios"), cause)
    for name, alternative in site.drought.alternatives.items():
        yield from _alternative(("drought", "alternatives", name), alternative, site)


def _downstream(site: Site, name: str) -> Iterator[Mistake]:
    place, below = ("drought", "reservoirs", name, "spills_to"), site.reservoirs[name].spills_to
    yield from unknown(place, below, "reservoir", site.reservoirs)
    for _ in site.reservoirs:
        if below == name:
            yield Mistake(place, f"leads back to {name}")
            return
        below = site.reservoirs[below].spills_to if below in site.reservoirs else None


def _hedging(place: Place, reservoir: Reservoir) -> Iterator[Mistake]:
    if reservoir.bands and reservoir.curve:
        yield Mistake((*place, "curve"), "cannot be given beside `bands`")
    for position, (upper, lower) in enumerate(pairwise(reservoir.bands), start=1):
        if any(b > a for a, b in zip(upper.below, lower.below, strict=True)):
            yield Mistake((*place, "bands", position), "should lie below the band before it")
        elif lower.supply > upper.supply:
            yield Mistake((*place, "bands", position), "allows more than the band above it")
    curve = reservoir.curve
    if len(curve) == 1 or any(b[0] <= a[0] or b[1] < a[1] for a, b in pairwise(curve)):
        cause = "needs two or more points, with rising storage and no fall in supply"
        yield Mistake((*place, "curve"), cause)


def _alternative(place: Place, alternative: Alternative, site: Site) -> Iterator[Mistake]:
    for position, link in enumerate(alternative.without):
        yield from unknown((*place, "without", position), link, "link", site.links)
    for name, pipe in alternative.pipes.items():
        here = (*place, "pipes", name)
        yield from unknown((*here, "from"), pipe.start, "node", site.nodes)
        yield from unknown((*here, "to"), pipe.end, "node", site.nodes)
        if name in (*site.nodes, *site.pumps, *site.valves):
            yield Mistake(here, f"the name {name!r} is already used, and not by a pipe")
        elif pipe.end in site.sources:
            yield Mistake((*here, "to"), f"{pipe.end!r} is a source, which takes no water in")

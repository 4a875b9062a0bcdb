"""A mass-balance model is complete: its links join up, and water can reach every customer."""

from collections.abc import Iterator

from dispatch.graph import adjacency, reachable
from dispatch.site.checks.values import above
from dispatch.site.layout import Layout
from dispatch.site.links import Link, Pump
from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.schema import Site

_NEEDS_NETWORK = "means nothing without a `network` file"


def mistakes(site: Site) -> Iterator[Mistake]:
    for name, plant in site.plants.items():
        if plant.at is not None:
            yield Mistake(("plants", name, "at"), f"{_NEEDS_NETWORK}; join the plant with links")
    if site.planning.min_pressure:
        yield Mistake(("planning", "min_pressure"), _NEEDS_NETWORK)
    for name, valve in site.valves.items():
        yield from above(("valves", name), valve, "min_flow", "max_flow")
    for name, pump in site.pumps.items():
        if pump.speeds:
            cause = f"{_NEEDS_NETWORK}; give each speed's flow and head under `modes`"
            yield Mistake(("pumps", name, "speeds"), cause)
        yield from (_modes if pump.modes else _duty)(("pumps", name), pump)
    for name, zone in site.zones.items():
        pattern = site.patterns.get(zone.pattern or "")
        if pattern and min(pattern.values) < 0:
            yield Mistake(("zones", name, "pattern"), "has a negative value, which no demand can")


def dangling_links(site: Site) -> Iterator[Mistake]:
    nodes = dict.fromkeys(site.nodes)
    for place, link in _links(site):
        yield from unknown((*place, "from"), link.start, "node", nodes)
        yield from unknown((*place, "to"), link.end, "node", nodes)
        if link.start == link.end:
            yield Mistake((*place, "to"), "is the node that the link comes from")
        elif link.end in site.sources:
            yield Mistake((*place, "to"), f"{link.end!r} is a source, which takes no water in")


def dead_ends(site: Site) -> Iterator[Mistake]:
    if not site.sources and not site.reservoirs:
        yield Mistake((), "a site needs `sources`, or a `network` file")
        return
    edges = [(link.start, link.end) for _, link in _links(site)]
    edges += [(pipe.end, pipe.start) for pipe in site.pipes.values() if pipe.two_way]
    supplied = reachable([*site.sources, *site.reservoirs], adjacency(edges, directed=True))
    stored = reachable(site.tanks, adjacency(((b, a) for a, b in edges), directed=True))
    for section in ("plants", "tanks", "zones"):
        for name in getattr(site, section):
            if name not in supplied:
                yield Mistake((section, name), "no source reaches it; check `from` and `to`")
    for name, pump in site.pumps.items():
        if pump.end not in stored:
            cause = "has no tank on its delivery side, so its fixed flow cannot follow the demand"
            yield Mistake(("pumps", name), f"{cause}; add one, or make it a pipe with a `cost`")


def pumps_in_series(site: Site) -> Iterator[Mistake]:
    """Plans match the volumes of two such pumps, but not the moments at which they run."""
    routes = Layout(site).routes
    feeders = [name for name in site.pumps if routes[name].destination is None]
    into = {site.pumps[name].end: name for name in reversed(feeders)}
    for name in site.pumps:
        before = (into.get(site.pumps[name].start), *feeders[:2])
        if routes[name].origin is None and (near := [n for n in before if n not in (None, name)]):
            cause = f"is in series with pump {near[0]!r}, with no tank between them"
            yield Mistake(("pumps", name), f"{cause}; add one, or write the two as one station")


def _links(site: Site) -> Iterator[tuple[KeyPath, Link]]:
    for section in ("pipes", "pumps", "valves"):
        yield from (((section, name), link) for name, link in getattr(site, section).items())


def _duty(place: KeyPath, pump: Pump) -> Iterator[Mistake]:
    if not pump.flow:
        yield Mistake((*place, "flow"), "the pump needs a `flow` above 0, or `modes`")
    if pump.head is None and pump.power is None:
        yield Mistake(place, "needs a `head` or a `power`")


def _modes(place: KeyPath, pump: Pump) -> Iterator[Mistake]:
    for key in ("flow", "power"):
        if getattr(pump, key) is not None:
            yield Mistake((*place, key), "cannot be given beside `modes`")
    seen = set()
    for position, mode in enumerate(pump.modes):
        here = (*place, "modes", position)
        if mode.running > pump.count:
            yield Mistake((*here, "running"), f"is more than the station's `count`, {pump.count}")
        if not mode.flow:
            yield Mistake((*here, "flow"), "should be greater than 0")
        if (mode.head, mode.power, pump.head) == (None, None, None):
            yield Mistake(here, "needs a `head` or a `power`")
        if (mode.running, mode.speed) in seen:
            yield Mistake(here, "has the same `running` and `speed` as an earlier mode")
        seen.add((mode.running, mode.speed))

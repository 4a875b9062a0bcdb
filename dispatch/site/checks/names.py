"""Each name is used once, and each reference names something that exists."""

from collections.abc import Collection, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from dispatch.site.mistakes import Mistake, unknown
from dispatch.site.scada import Tag, units_of
from dispatch.site.schema import ASSET_SECTIONS, Site

if TYPE_CHECKING:
    from dispatch.site.network_file import NetworkFile

MAX_DISPLAY_NAME = 80


def mistakes(site: Site, inp: "NetworkFile | None") -> Iterator[Mistake]:
    links = list(inp.links) if inp else [*site.pipes, *site.pumps, *site.valves]
    nodes = list(inp.nodes) if inp else site.nodes
    metered = dict.fromkeys([*site.sources, *site.plants, *links])
    yield from _on_the_network(site, nodes, links) if inp else _used_twice(site)
    yield from _references(site, metered)
    yield from _tags(site, metered, dict.fromkeys(nodes))
    yield from _display_names(site, dict.fromkeys([*nodes, *metered, *site.reservoirs]))


def _display_names(site: Site, assets: Collection[str]) -> Iterator[Mistake]:
    """Two assets of one name could be mistaken for each other."""
    seen = {asset: asset for asset in assets if asset not in site.names}
    for asset, name in site.names.items():
        yield from unknown(("names", asset), asset, "asset", assets)
        if not name.strip() or not name.isprintable() or len(name) > MAX_DISPLAY_NAME:
            cause = f"should be one line of 1 to {MAX_DISPLAY_NAME} letters"
            yield Mistake(("names", asset), cause)
        elif seen.setdefault(name, asset) != asset:
            yield Mistake(("names", asset), f"{name!r} is already the name of {seen[name]}")


def _used_twice(site: Site) -> Iterator[Mistake]:
    seen: dict[str, str] = {}
    for section in ASSET_SECTIONS:
        for position, name in enumerate(getattr(site, section)):
            place = (section, position if section == "junctions" else name)
            if not name.strip():
                yield Mistake(place, "needs a name")
            elif name in seen:
                yield Mistake(place, f"the name {name!r} is already used under {seen[name]}")
            seen.setdefault(name, section)


def _on_the_network(site: Site, nodes: list[str], links: list[str]) -> Iterator[Mistake]:
    """EPANET lets a node and a link share an id, so only the plants' names can clash."""
    treatable = dict.fromkeys([*site.sources, *links])
    for name, plant in site.plants.items():
        if name in treatable or name in site.tanks:
            yield Mistake(("plants", name), f"the name {name!r} is already used in the network")
        if plant.at is None:
            yield Mistake(("plants", name), "needs `at`: the reservoir or link that it treats")
        yield from unknown(("plants", name, "at"), plant.at, "reservoir or link", treatable)
    junctions = dict.fromkeys(n for n in nodes if n not in site.tanks and n not in site.sources)
    for key in ("min_pressure", "max_pressure"):
        for node in getattr(site.planning, key):
            yield from unknown(("planning", key, node), node, "junction", junctions)
    usable = dict.fromkeys([*site.switched, *site.sources])
    for position, name in enumerate(site.planning.allow):
        yield from unknown(("planning", "allow", position), name, "switched link or source", usable)


def _references(site: Site, metered: Collection[str]) -> Iterator[Mistake]:
    for name, zone in site.zones.items():
        yield from unknown(("zones", name, "pattern"), zone.pattern, "pattern", site.patterns)
    for name, tariff in site.tariffs.items():
        yield from unknown(("tariffs", name, "pattern"), tariff.pattern, "pattern", site.patterns)
    for name, pump in site.pumps.items():
        yield from unknown(("pumps", name, "tariff"), pump.tariff, "tariff", site.tariffs)
        if pump.tariff is None and len(site.tariffs) > 1:
            several = ", ".join(islice(site.tariffs, 12))
            yield Mistake(("pumps", name), f"needs a `tariff`, as the site has several: {several}")
        if pump.rule:
            yield from unknown(("pumps", name, "rule", "tank"), pump.rule.tank, "tank", site.tanks)
    kind = "source, plant or link"
    for position, outage in enumerate(site.outages):
        yield from unknown(("outages", position, "asset"), outage.asset, kind, metered)
    for name, limit in site.limits.items():
        for flow in limit.flows:
            yield from unknown(("limits", name, "flows", flow), flow, kind, metered)


def _tags(site: Site, metered: Collection[str], nodes: Collection[str]) -> Iterator[Mistake]:
    switched = [name for name in metered if name not in site.sources and name not in site.plants]
    unstored = [name for name in site.sources if name not in site.reservoirs]
    measured: dict[str, tuple[str, Collection[str]]] = {
        "level": ("tank", site.tanks),
        "status": ("pump or valve", dict.fromkeys([*site.pumps, *site.valves, *switched])),
        "flow": ("asset with a flow", dict.fromkeys([*metered, *site.zones])),
        "pressure": ("node", nodes),
        "power": ("pump", site.pumps),
        "fault": ("pump", site.pumps),
        "capacity": ("source or plant", dict.fromkeys([*unstored, *site.plants])),
        "storage": ("reservoir on an .inp file", site.stored_sources),
        "inflow": ("source or reservoir", dict.fromkeys([*site.sources, *site.reservoirs])),
        "reading": ("raw-water reading", site.raw_water),
    }
    for tag, target in site.tags.items():
        asset, quantity = target.asset, target.quantity
        if not asset:
            yield Mistake(("tags", tag), "should be <asset>.<quantity>, such as tower.level")
        elif quantity in measured:
            yield from unknown(("tags", tag), asset, *measured[quantity])
            yield from _scaling(tag, target)
        else:
            yield from unknown(("tags", tag), quantity, "quantity", measured)


def _scaling(name: str, tag: Tag) -> Iterator[Mistake]:
    yield from unknown(("tags", name, "unit"), tag.unit, "unit", units_of(tag.quantity))
    if tag.scale == 0:
        yield Mistake(("tags", name, "scale"), "should not be 0")
    if tag.min is not None and tag.max is not None and tag.min >= tag.max:
        yield Mistake(("tags", name, "max"), "should be above `min`")

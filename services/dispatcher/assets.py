"""The assets that can be taken out of service, the links that isolate each, and what it feeds."""

from typing import Literal

from dispatch.errors import InputError
from dispatch.graph import adjacency, reachable
from dispatch.inp.toolkit import EN, Project
from dispatch.site.mistakes import suggestion
from dispatch.site.schema import Site, per_site

AssetKind = Literal["pump", "plant", "tank", "source", "valve", "main"]


@per_site
def assets(site: Site) -> dict[AssetKind, list[str]]:
    """The names of each kind. Of an .inp file, a pipe that plans switch counts as a valve."""
    valves, mains = dict.fromkeys(site.valves), list(site.pipes)
    if site.network:
        with Project(site.network) as project:
            for name, link in project.links.items():
                if project.getlinktype(link) > EN.EN_PUMP:
                    valves[name] = None
                elif name not in site.pumps and name not in valves:
                    mains.append(name)
    return {
        "pump": [*site.pumps],
        "plant": [*site.plants],
        "tank": [*site.tanks],
        "source": [*site.sources],
        "valve": [*valves],
        "main": mains,
    }


def kinds_of(site: Site, name: str, kind: AssetKind | None = None) -> list[AssetKind]:
    """The kinds that have this name, since an .inp file may give one id to a node and a link."""
    known = {k: names for k, names in assets(site).items() if kind in (None, k)}
    if found := [k for k, names in known.items() if name in names]:
        return found
    hint = suggestion(name, [each for names in known.values() for each in names])
    raise InputError(f"{site.id} has no {kind or 'asset'} {name!r}{hint}")


def isolating_links(site: Site, kind: AssetKind, name: str) -> list[str]:
    """The links that pass nothing while an asset is out, with the pumps that it cuts off."""
    links = _own_links(site, kind, name)
    if kind == "pump" or not site.network:
        return links
    cut_off = _connected_pumps(site, []) - _connected_pumps(site, links)
    return [*links, *sorted(cut_off.difference(links))]


def _own_links(site: Site, kind: AssetKind, name: str) -> list[str]:
    if kind in ("pump", "valve", "main"):
        return [name]
    if kind == "plant" and site.network:
        name = site.plants[name].at or name
        if name not in site.sources:
            return [name]
    return [link for link, ends in _ends(site).items() if name in ends]


def tanks_downstream(site: Site, kind: AssetKind, name: str) -> list[str]:
    """The tanks that an asset's water can reach. Only pumps are one-way in an .inp file."""
    ends, both_ways, starts = _ends(site), _two_way(site), [name]
    if site.network or kind in ("pump", "valve", "main"):
        links = _own_links(site, kind, name)
        starts = [node for link in links for node in ends[link][link not in both_ways :]]
    reached = reachable(starts, adjacency(_edges(site, []), directed=True))
    return [tank for tank in site.tanks if tank in reached and (kind, name) != ("tank", tank)]


def _connected_pumps(site: Site, closed: list[str]) -> set[str]:
    """The pumps of an .inp file that water can reach, and whose water has somewhere to go."""
    edges, stores = _edges(site, closed), [*site.sources, *site.tanks]
    fed = reachable(stores, adjacency(edges, directed=True))
    back = adjacency([(end, start) for start, end in edges], directed=True)
    drained = reachable([*stores, *_customers(site)], back)
    return {name for name, pump in site.pumps.items() if pump.start in fed and pump.end in drained}


def _edges(site: Site, closed: list[str]) -> list[tuple[str, str]]:
    """Each way in which water can pass an open link."""
    ends, both_ways = {n: e for n, e in _ends(site).items() if n not in closed}, _two_way(site)
    return [*ends.values(), *((b, a) for link, (a, b) in ends.items() if link in both_ways)]


def _two_way(site: Site) -> set[str]:
    if site.network:
        return _ends(site).keys() - site.pumps.keys()
    return {name for name, pipe in site.pipes.items() if pipe.two_way}


@per_site
def _customers(site: Site) -> list[str]:
    assert site.network
    with Project(site.network) as project:
        return project.customers


@per_site
def _ends(site: Site) -> dict[str, tuple[str, str]]:
    if not site.network:
        return {name: (link.start, link.end) for name, link in site.links.items()}
    with Project(site.network) as project:
        return dict(project.ends)

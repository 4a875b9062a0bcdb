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
    """The links that pass nothing while an asset is out."""
    if kind in ("pump", "valve", "main"):
        return [name]
    if kind == "plant" and site.network:
        name = site.plants[name].at or name
        if name not in site.sources:
            return [name]
    return [link for link, ends in _ends(site).items() if name in ends]


def tanks_downstream(site: Site, kind: AssetKind, name: str) -> list[str]:
    """The tanks that an asset's water can reach. Only pumps are one-way in an .inp file."""
    ends = _ends(site)
    both_ways = ends.keys() - site.pumps.keys() if site.network else set[str]()
    both_ways |= {link for link, pipe in site.pipes.items() if pipe.two_way}
    edges = [*ends.values(), *((ends[link][1], ends[link][0]) for link in both_ways)]
    starts = [name]
    if site.network or kind in ("pump", "valve", "main"):
        links = isolating_links(site, kind, name)
        starts = [node for link in links for node in ends[link][link not in both_ways :]]
    reached = reachable(starts, adjacency(edges, directed=True))
    return [tank for tank in site.tanks if tank in reached and (kind, name) != ("tank", tank)]


@per_site
def _ends(site: Site) -> dict[str, tuple[str, str]]:
    if not site.network:
        return {name: (link.start, link.end) for name, link in site.links.items()}
    with Project(site.network) as project:
        return dict(project.ends)

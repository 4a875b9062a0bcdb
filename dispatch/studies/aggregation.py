"""An .inp site as a mass-balance model, for a drought plan whose periods are months.

Each supply zone becomes one node, and each reservoir a tank. Pressures do not count, so water
reaches every zone that links lead to.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from dispatch.clock import week_start
from dispatch.forecast import Forecast
from dispatch.language import N_, english
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.simulation.epanet.districts import mean_demand, mean_leaks, supply_partition
from dispatch.simulation.epanet.network import drive_by_pressure
from dispatch.simulation.epanet.replay import replay
from dispatch.site.links import Pipe
from dispatch.site.nodes import Source, Tank, Zone
from dispatch.site.scarcity import Seasons
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import Meter
from dispatch.units import DAY, HOUR

_ANY_TIME = datetime(2026, 1, 1, tzinfo=UTC)
NO_HYDRAULICS = N_(
    "The monthly plan leaves out the network's pressures and the limits of its links."
)


class Aggregate(NamedTuple):
    site: Site
    notes: list[str]


def aggregated(site: Site, storage: dict[str, float] | None = None) -> Aggregate:
    """`storage` replaces the shares that the site file states. A level in the result is a share."""
    assert site.drought
    zones = {}
    with open_calibrated(site) as project:
        partition = supply_partition(project, site)
        names = {part: zone for zone, part in partition.zones().items()}
        drive_by_pressure(project, site)
        leaks = mean_leaks(project)
        for part, name in names.items():
            junctions = [node for node in partition.parts[part] if node not in site.tanks]
            drawn = mean_demand(project, junctions) + sum(leaks.get(n, 0.0) for n in junctions)
            stated = site.supply_zones.get(name)
            keys = stated.model_dump(exclude={"valves"}) if stated else {}
            zones[name] = Zone.model_construct(demand=max(drawn, 0.0), **keys)

    # Each source has one outlet, which carries its limits.
    nodes = {part: names.get(part, f"around {part}") for part in partition.parts}
    pipes = {
        f"from {name}": _pipe(name, nodes[name], capacity=_most(site, name), cost=_fee(site, name))
        for name in site.sources
        if name in nodes
    }
    for link, (start, end) in partition.crossings.items():
        pipes[f"link {link}"] = _pipe(nodes[start], nodes[end], two_way=link not in site.pumps)
    tanks = {
        name: Tank.model_construct(
            volume=each.capacity, max_level=1.0, level=(storage or {}).get(name, each.storage)
        )
        for name, each in site.reservoirs.items()
    }
    sources, notes = _other_sources(site)
    if leakage := sum(leaks.get(node, 0.0) for part in names for node in partition.parts[part]):
        notes.insert(
            0,
            english(
                "The zones' demands include {flow} of leakage.", flow=f"{1000.0 * leakage:,.1f} L/s"
            ),
        )
    seasons, left_out = _seasons(site, pipes)
    if left_out:
        notes.append(
            english(
                "The seasons of links that bound no zone are left out too: {text}.",
                text=", ".join(left_out),
            )
        )
    model = Site.model_construct(
        **site.model_dump(include={"id", "name", "timezone", "currency"}),
        sources=sources,
        tanks=tanks,
        junctions=[node for node in nodes.values() if node not in zones],
        zones=zones,
        pipes=pipes,
        patterns=site.patterns,
        drought=site.drought.model_copy(update={"seasons": seasons}),
    )
    return Aggregate(model, [NO_HYDRAULICS, *notes])


def _pipe(start: str, end: str, **keys: Any) -> Pipe:
    return Pipe.model_construct(start=start, end=end, **keys)


def _fee(site: Site, name: str) -> float:
    """A reservoir becomes a tank, so its outlet charges for its water."""
    return site.sources[name].fee if name in site.reservoirs else 0.0


def _most(site: Site, name: str) -> float | None:
    """The highest mean flow that the site file allows a source, and the plants at it."""
    source = site.sources[name]
    flows = [source.max_flow, source.daily_yield and source.daily_yield / DAY]
    flows += [plant.capacity for plant in site.plants.values() if plant.at == name]
    return min((flow for flow in flows if flow is not None), default=None)


def _seasons(site: Site, pipes: dict[str, Pipe]) -> tuple[dict[str, Seasons], list[str]]:
    """The seasons under the model's names, and the links that are not in the model.

    The limits and costs of a reservoir or a plant move to the outlet of its source.
    """
    seasons, left_out = dict(site.seasons), []
    for name in site.reservoirs:
        own = seasons.get(name, Seasons())
        fees = own.cost or [_fee(site, name)] * 12
        seasons[f"from {name}"] = own.model_copy(update={"weight": None, "cost": fees})
    for name, own in site.seasons.items():
        if name not in site.plants and name not in site.links:
            continue
        pipe = f"from {site.plants[name].at}" if name in site.plants else f"link {name}"
        if pipe in pipes:
            seasons[pipe] = _in_series(seasons.get(pipe, Seasons()), own)
        else:
            left_out.append(name)
    return seasons, left_out


def _in_series(one: Seasons, other: Seasons) -> Seasons:
    """The limits and the cost of water that passes through both."""

    def joined(key: str, join: Callable[[list[float]], float]) -> list[float] | None:
        stated = filter(None, (getattr(one, key), getattr(other, key)))
        return [join(list(month)) for month in zip(*stated, strict=True)] or None

    return Seasons.model_construct(
        min_flow=joined("min_flow", max), max_flow=joined("max_flow", min), cost=joined("cost", sum)
    )


def _other_sources(site: Site) -> tuple[dict[str, Source], list[str]]:
    """EPANET's sources never run out, so one with no stated limit gives what it usually does."""
    sources = {name: each for name, each in site.sources.items() if name not in site.reservoirs}
    unlimited, notes = [name for name in sources if _most(site, name) is None], []
    if unlimited:
        state = State.initial(site, week_start(site, _ANY_TIME))
        usual = replay(Problem(site, state, Forecast(), DAY, step_s=HOUR), Schedule())
        for name in unlimited:
            flow = usual.total(usual.flows[Meter("source", name)]) / DAY
            sources[name] = sources[name].model_copy(update={"max_flow": flow})
            notes.append(
                english(
                    "Source {source} states no `max_flow`, so it gives {flow} at most, as under "
                    "local control.",
                    source=name,
                    flow=f"{1000.0 * flow:,.1f} L/s",
                )
            )
    return sources, notes

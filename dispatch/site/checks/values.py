"""The values of assets, tariffs, limits and drought rules are consistent with each other."""

from collections.abc import Iterator
from itertools import combinations, pairwise

from dispatch.graph import reachable
from dispatch.inp.value_checks import MAX_SPEED
from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.nodes import Contract, Tank
from dispatch.site.operation import Tariff
from dispatch.site.scarcity import Alternative, Reservoir
from dispatch.site.schema import Site
from dispatch.units import DAY

MAX_HORIZON = 31 * DAY
MAX_PERIODS = 3000
_SIZES = ("area", "diameter", "volume", "volume_curve")


def assets(site: Site) -> Iterator[Mistake]:
    for name, source in site.sources.items():
        yield from _contract(("sources", name, "contract"), source.contract)
    for name, plant in site.plants.items():
        yield from _contract(("plants", name, "contract"), plant.contract)
        yield from above(("plants", name), plant, "min_flow", "capacity")
    for name, tank in site.tanks.items():
        yield from _tank_levels(("tanks", name), tank, site.network is not None)
        if not site.network:
            yield from _tank_size(("tanks", name), tank)


def above(place: KeyPath, section: object, low: str, high: str) -> Iterator[Mistake]:
    """A mistake if the value of one key is above that of another."""
    lower, upper = getattr(section, low), getattr(section, high)
    if lower is not None and upper is not None and lower > upper:
        yield Mistake((*place, low), f"is above `{high}`")


def _contract(place: KeyPath, contract: Contract | None) -> Iterator[Mistake]:
    if contract is None:
        return
    floor = 0.0
    for position, tier in enumerate(contract.tiers):
        here, is_last = (*place, "tiers", position), position == len(contract.tiers) - 1
        if is_last and tier.up_to is not None:
            yield Mistake(here, "the last tier takes no `up_to`: it prices all that is beyond")
        elif not is_last and tier.up_to is None:
            yield Mistake(here, "needs `up_to`, as only the last tier has no end")
        elif tier.up_to is not None and tier.up_to <= floor:
            yield Mistake(here, f"is out of order: `up_to` must be above {floor:g} m3")
        floor = max(floor, tier.up_to or 0.0)
    if contract.bought and contract.per != "month":
        yield Mistake((*place, "bought"), "counts only in a contract with `per: month`")


def _tank_levels(place: KeyPath, tank: Tank, is_imported: bool) -> Iterator[Mistake]:
    low, high = tank.min_level, tank.max_level
    if low >= high and not is_imported:
        yield Mistake((*place, "min_level"), f"{low:g} m must be below `max_level`, {high:g} m")
        return
    for key, level in (("level", tank.level), ("end_level", tank.end_level)):
        if level is not None and not low - 1e-6 <= level <= high + 1e-6:
            cause = f"{level:g} m is outside the tank's levels, {low:g} m to {high:g} m"
            yield Mistake((*place, key), cause)


def _tank_size(place: KeyPath, tank: Tank) -> Iterator[Mistake]:
    sizes = [key for key in _SIZES if getattr(tank, key) is not None]
    if not sizes:
        yield Mistake(place, "needs a size: `area`, `diameter`, `volume` or `volume_curve`")
    elif len(sizes) > 1:
        yield Mistake((*place, sizes[1]), f"is a second size beside `{sizes[0]}`; give only one")
    elif (curve := tank.volume_curve) is not None:
        if len(curve) < 2 or any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(curve)):
            cause = "needs two or more points, rising in both level and volume"
            yield Mistake((*place, "volume_curve"), cause)
        elif curve[0][0] > tank.min_level or curve[-1][0] < tank.max_level:
            yield Mistake((*place, "volume_curve"), "must reach from `min_level` to `max_level`")
    elif not getattr(tank, sizes[0]):
        yield Mistake((*place, sizes[0]), "should be greater than 0")


def operation(site: Site) -> Iterator[Mistake]:
    yield from planning(site)
    for name, tariff in site.tariffs.items():
        yield from _tariff(("tariffs", name), tariff)
    for name, pump in site.pumps.items():
        if not all(0 < speed <= MAX_SPEED for speed in pump.speeds):
            yield Mistake(("pumps", name, "speeds"), "are shares of full speed, such as 0.9 or 90%")
        yield from above(("pumps", name), pump, "min_flow", "max_flow")
        for key in ("min_flow", "max_flow"):
            if getattr(pump, key) is not None and not site.network:
                yield Mistake(("pumps", name, key), "is for the pumps of an .inp file")
    yield from _outages(site)
    yield from _interlocks(site)
    yield from _network_limits(site)
    for name, limit in site.limits.items():
        if {limit.min_flow, limit.max_flow, limit.min_daily, limit.max_daily} == {None}:
            cause = "needs a bound: `min_flow`, `max_flow`, `min_daily` or `max_daily`"
            yield Mistake(("limits", name), cause)
        yield from above(("limits", name), limit, "min_flow", "max_flow")
        yield from above(("limits", name), limit, "min_daily", "max_daily")


def planning(site: Site) -> Iterator[Mistake]:
    settings = site.planning
    if settings.free_start and site.network:
        yield Mistake(("planning", "free_start"), "is for mass-balance models, not for .inp files")
    if not 60 <= settings.period <= DAY:
        yield Mistake(("planning", "period"), "should be from 1 min to 1 day")
    elif not 60 <= settings.horizon <= MAX_HORIZON:
        yield Mistake(("planning", "horizon"), f"should be from 1 min to {MAX_HORIZON // DAY} days")
    elif settings.horizon > MAX_PERIODS * settings.period:
        yield Mistake(("planning", "horizon"), f"holds more than {MAX_PERIODS} periods")
    step = settings.switch_step
    if step is not None and step / 60 not in (5, 10, 15, 20, 30, 60):
        yield Mistake(("planning", "switch_step"), "should be 5, 10, 15, 20, 30 or 60 minutes")
    elif step and settings.horizon > MAX_PERIODS * step:
        yield Mistake(("planning", "switch_step"), f"makes more than {MAX_PERIODS} periods")
    for key in ("replan_every", "time_limit"):
        if getattr(settings, key) == 0:
            yield Mistake(("planning", key), "should be greater than 0")


def _tariff(place: KeyPath, tariff: Tariff) -> Iterator[Mistake]:
    if not tariff.rates and tariff.price is None:
        yield Mistake(place, "needs `rates` or a `price`")
    for key in ("price", "pattern"):
        if tariff.rates and getattr(tariff, key) is not None:
            yield Mistake((*place, key), "cannot be given beside `rates`")
    begun: set[tuple[int, str]] = set()
    for position, rate in enumerate(tariff.rates):
        begins = {(rate.start, str(day)) for day in rate.days} or {(rate.start, "any")}
        if begins & begun:
            yield Mistake((*place, "rates", position), "begins at the same time as an earlier rate")
        begun |= begins


def _outages(site: Site) -> Iterator[Mistake]:
    for position, outage in enumerate(site.outages):
        ends = (outage.start, outage.end)
        start, end = (each.replace(tzinfo=each.tzinfo or site.zone_info) for each in ends)
        if end <= start:
            yield Mistake(("outages", position, "until"), "should be later than `from`")
        count = site.pumps[outage.asset].count if outage.asset in site.pumps else 1
        if (outage.count or 1) > count:
            cause = f"is more than the {count} that {outage.asset} has"
            yield Mistake(("outages", position, "count"), cause, outage.asset)


def _interlocks(site: Site) -> Iterator[Mistake]:
    stated: set[frozenset[str]] = set()
    for position, interlock in enumerate(site.interlocks):
        place, links = ("interlocks", position, "links"), interlock.links
        for name in links:
            yield from unknown(place, name, "pump or switched link", site.switched)
        pairs = set(map(frozenset, combinations(links, 2)))
        if len(set(links)) < len(links):
            yield Mistake(place, "names a link twice")
        elif interlock.rule == "opposite" and len(links) > 2:
            yield Mistake(place, "should be two links, since the rule is `opposite`")
        elif twice := sorted(map(sorted, pairs & stated)):
            yield Mistake(place, f"an earlier interlock already joins {' and '.join(twice[0])}")
        stated |= pairs


def _network_limits(site: Site) -> Iterator[Mistake]:
    settings = site.planning
    for key in ("max_pressure", "allow"):
        if getattr(settings, key) and not site.network:
            yield Mistake(("planning", key), "is for sites with an .inp file")
    for node, highest in settings.max_pressure.items():
        if highest <= settings.min_pressure.get(node, 0.0):
            yield Mistake(("planning", "max_pressure", node), "should be above the node's minimum")


def scarcity(site: Site) -> Iterator[Mistake]:
    for name, valve in () if site.network else site.valves.items():
        if not valve.throttles and not valve.max_flow:
            yield Mistake(("valves", name, "throttles"), "needs `max_flow`: what it passes, open")
    if not site.drought:
        return
    for name, reservoir in site.reservoirs.items():
        place = ("drought", "reservoirs", name)
        if site.network:
            yield from unknown(place, name, "reservoir in the .inp file", site.sources)
        else:
            yield from unknown(place, name, "tank", site.tanks)
        yield from _downstream(site, name)
        yield from _hedging(place, reservoir)
    scenarios = site.drought.outlook.scenarios.values()
    if scenarios and abs((whole := sum(each.probability for each in scenarios)) - 1) > 1e-3:
        cause = f"their probabilities make {100 * whole:g}%, and should make 100%"
        yield Mistake(("drought", "outlook", "scenarios"), cause)
    for name, alternative in () if site.network else site.drought.alternatives.items():
        yield from _alternative(("drought", "alternatives", name), alternative, site)


def _downstream(site: Site, name: str) -> Iterator[Mistake]:
    place, below = ("drought", "reservoirs", name, "spills_to"), site.reservoirs[name].spills_to
    yield from unknown(place, below, "reservoir", site.reservoirs)
    spills = {n: [each.spills_to] for n, each in site.reservoirs.items() if each.spills_to}
    if name in reachable(spills.get(name, []), spills):
        yield Mistake(place, f"leads back to {name}")


def _hedging(place: KeyPath, reservoir: Reservoir) -> Iterator[Mistake]:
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


def _alternative(place: KeyPath, alternative: Alternative, site: Site) -> Iterator[Mistake]:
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

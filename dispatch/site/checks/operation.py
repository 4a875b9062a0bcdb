"""Tariffs, outages, limits and the shape of a plan make sense."""

from collections.abc import Iterator
from itertools import combinations

from dispatch.inputs.units import DAY
from dispatch.site.checks.assets import above
from dispatch.site.mistakes import Mistake, Place, unknown
from dispatch.site.operation import Tariff
from dispatch.site.schema import Site

MAX_HORIZON = 31 * DAY
MAX_PERIODS = 3000


def mistakes(site: Site) -> Iterator[Mistake]:
    yield from planning(site)
    for name, tariff in site.tariffs.items():
        yield from _tariff(("tariffs", name), tariff)
    for name, pump in site.pumps.items():
        if not all(0 < speed <= 2 for speed in pump.speeds):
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
    shape = site.planning
    if shape.free_start and site.network:
        yield Mistake(("planning", "free_start"), "is for written-out sites, not for .inp files")
    if not 60 <= shape.period <= DAY:
        yield Mistake(("planning", "period"), "should be from 1 min to 1 day")
    elif not 60 <= shape.horizon <= MAX_HORIZON:
        yield Mistake(("planning", "horizon"), f"should be from 1 min to {MAX_HORIZON // DAY} days")
    elif shape.horizon > MAX_PERIODS * shape.period:
        yield Mistake(("planning", "horizon"), f"holds more than {MAX_PERIODS} periods")
    for key in ("replan_every", "time_limit"):
        if getattr(shape, key) == 0:
            yield Mistake(("planning", key), "should be greater than 0")


def _tariff(place: Place, tariff: Tariff) -> Iterator[Mistake]:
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
        start, end = (
            t.replace(tzinfo=t.tzinfo or site.zone_info) for t in (outage.start, outage.end)
        )
        if end <= start:
            yield Mistake(("outages", position, "until"), "should be later than `from`")
        most = site.pumps[outage.asset].count if outage.asset in site.pumps else 1
        if (outage.count or 1) > most:
            cause = f"is more than the {most} that {outage.asset} has"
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
    shape = site.planning
    for key in ("max_pressure", "allow"):
        if getattr(shape, key) and not site.network:
            yield Mistake(("planning", key), "is for sites with an .inp file")
    for node, highest in shape.max_pressure.items():
        if highest <= shape.min_pressure.get(node, 0.0):
            yield Mistake(("planning", "max_pressure", node), "should be above the node's minimum")

"""Tariffs, outages, limits and the shape of a plan make sense."""

from collections.abc import Iterator

from dispatch.inputs.units import DAY
from dispatch.site.checks.assets import above
from dispatch.site.mistakes import Mistake, Place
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
    yield from _outages(site)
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

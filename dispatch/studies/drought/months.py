"""A site as a plan of months sees it."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from statistics import fmean

import numpy as np

from dispatch.forecast import Forecast
from dispatch.inputs.units import DAY
from dispatch.problem import Problem
from dispatch.series import Array, Steps
from dispatch.site.operation import FlowLimit, Tariff
from dispatch.site.scarcity import Alternative, Drought
from dispatch.site.schema import Site
from dispatch.state import State

MONTH_S = round(30.4375 * DAY)
_A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)


def rules(site: Site) -> Drought:
    assert site.drought
    return site.drought


def by_the_month(site: Site) -> Site:
    """Patterns and tariffs become their means, and daily limits become flows.

    Outages, ramps and the planning of days are too brief to count.
    """
    sources = {
        name: each.model_copy(
            update={"max_flow": _tighter(min, each.max_flow, each.daily_yield), "daily_yield": None}
        )
        for name, each in site.sources.items()
    }
    limits = {
        name: FlowLimit.model_construct(
            flows=each.flows,
            min_flow=_tighter(max, each.min_flow, each.min_daily),
            max_flow=_tighter(min, each.max_flow, each.max_daily),
        )
        for name, each in site.limits.items()
    }
    zones = {
        name: each.model_copy(update={"demand": mean_demand(site, name), "pattern": None})
        for name, each in site.zones.items()
    }
    plants = {
        name: each.model_copy(update={"ramp": None} | ({"min_flow": 0.0} if each.may_stop else {}))
        for name, each in site.plants.items()
    }
    tariffs = {name: Tariff.model_construct(price=_mean_price(site, name)) for name in site.tariffs}
    parts = {"sources": sources, "limits": limits, "zones": zones, "plants": plants}
    site = site.model_copy(update=parts | {"tariffs": tariffs, "outages": []})
    return site.with_planning(free_start=False, full_tanks=True)


def mean_demand(site: Site, name: str) -> float:
    zone = site.zones[name]
    return zone.demand * (fmean(site.patterns[zone.pattern].values) if zone.pattern else 1.0)


def total_demand(site: Site) -> float:
    return sum(mean_demand(site, name) for name in site.zones)


def with_demand(site: Site, flow: float) -> Site:
    """The site with its zones' demands scaled to a sum."""
    factor = flow / total_demand(site)
    zones = {n: z.model_copy(update={"demand": factor * z.demand}) for n, z in site.zones.items()}
    return site.model_copy(update={"zones": zones})


def with_links(site: Site, alternative: Alternative) -> Site:
    gone = set(alternative.without)
    links = {
        section: {name: link for name, link in getattr(site, section).items() if name not in gone}
        for section in ("pipes", "pumps", "valves")
    }
    links["pipes"] |= alternative.pipes
    return site.model_copy(update=links)


def monthly_problem(
    site: Site, first: int, levels: dict[str, float], inflows: dict[str, Array]
) -> Problem:
    """`first` is a month's number, and `inflows` hold a flow for each month from then on."""
    count = len(next(iter(inflows.values())))
    # Months are all of one length, so only the middle of each is sure to lie in its namesake.
    middle = datetime(2001, first % 12 + 1, 16, tzinfo=UTC)
    start, edges = middle - timedelta(seconds=MONTH_S / 2), MONTH_S * np.arange(count + 1.0)
    times = start.timestamp() + edges[:-1]
    season = np.array(rules(site).demand)[(first + np.arange(count)) % 12]
    forecast = Forecast(
        demands={name: Steps(times, zone.demand * season) for name, zone in site.zones.items()},
        inflows={name: Steps(times, flows) for name, flows in inflows.items()},
    )
    state = State(start, levels)
    return Problem(site, state, forecast, count * MONTH_S, periods=tuple(edges.tolist()))


def _tighter(
    of: Callable[[list[float]], float], flow: float | None, daily: float | None
) -> float | None:
    flows = [each for each in (flow, daily and daily / DAY) if each is not None]
    return of(flows) if flows else None


def _mean_price(site: Site, tariff: str) -> float:
    week = _A_MONDAY.timestamp() + np.array([0.0, 7 * DAY])
    return float(Forecast().price(site, tariff, _A_MONDAY, 7 * DAY).means(week)[0])

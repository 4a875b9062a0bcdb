"""The bill of a run: Σ power · price · time + demand charges + Σ volume · water price."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.clock import month_edges, period_edges
from dispatch.plan import Costs
from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.site.nodes import Contract, Plant, Source, Tier
from dispatch.trace import Meter, Trace


class Purchase(NamedTuple):
    """A contract's windows within the horizon, and what each has bought before it begins."""

    meter: Meter
    tiers: list[Tier]
    edges: Array
    before: Array


def bill(problem: Problem, trace: Trace) -> Costs:
    site, seconds = problem.site, np.diff(trace.times)
    prices = {tariff: problem.means(price, trace.times) for tariff, price in problem.prices.items()}
    paid = dict.fromkeys(("source", "plant", "link"), 0.0)
    for meter, price in problem.water_prices.items():
        rates = problem.means(price, trace.times) * np.abs(trace.flows[meter])
        paid[meter.kind] += float(rates @ seconds)
    for meter, tiers, edges, before in purchases(problem):
        after = before + trace.totals(trace.flows[meter], edges)
        paid[meter.kind] += float((tiered(tiers, after) - tiered(tiers, before)).sum())
    return Costs(
        energy=sum(
            float(power * prices[site.tariff_of(pump)] @ seconds)
            for pump, power in trace.power.items()
        ),
        demand_charge=sum(_demand_charge(problem, trace, tariff) for tariff in site.tariffs),
        water=paid["source"],
        treatment=paid["plant"],
        conveyance=paid["link"],
    )


def water_prices(problem: Problem) -> dict[Meter, float]:
    """The mean price of a m³ over the horizon, at each meter that has one."""
    whole, prices = np.array([0.0, problem.seconds]), problem.water_prices
    return {meter: float(problem.means(price, whole)[0]) for meter, price in prices.items()}


def purchases(problem: Problem) -> Iterator[Purchase]:
    site = problem.site
    sellers: dict[str, Source | Plant] = {**site.sources, **site.plants}
    for name, seller in sellers.items():
        if seller.contract:
            edges, so_far = _windows(problem, name, seller.contract)
            before = np.zeros(len(edges) - 1)
            before[0] = so_far
            yield Purchase(site.meter(name), seller.contract.tiers, edges, before)


def tiered(tiers: list[Tier], volume: Array) -> Array:
    """What the first `volume` m³ of a window cost."""
    cost, floor = np.zeros_like(volume), 0.0
    for tier in tiers:
        ceiling = np.inf if tier.up_to is None else tier.up_to
        cost += tier.price * (np.clip(volume, floor, ceiling) - floor)
        floor = ceiling
    return cost


def peak_so_far(problem: Problem, tariff: str) -> float:
    return problem.state.peaks.get(tariff, problem.site.tariffs[tariff].peak_so_far)


def charged_power(problem: Problem, trace: Trace, tariff: str) -> Array | None:
    """What the pumps on a tariff draw together, if it has any and charges for their peak."""
    site = problem.site
    drawn = [power for pump, power in trace.power.items() if site.tariff_of(pump) == tariff]
    return np.sum(drawn, axis=0) if drawn and site.tariffs[tariff].demand_charge else None


def _windows(problem: Problem, name: str, contract: Contract) -> tuple[Array, float]:
    site, state = problem.site, problem.state
    if contract.per == "period":
        return period_edges(site, state.time, problem.seconds), 0.0
    if contract.per == "day":
        return problem.days, state.today.get(name, 0.0)
    so_far = state.this_month.get(name, contract.bought)
    return month_edges(site, state.time, problem.seconds), so_far


def _demand_charge(problem: Problem, trace: Trace, tariff: str) -> float:
    """The charge on raising the month's peak. A new month starts with none."""
    if (power := charged_power(problem, trace, tariff)) is None:
        return 0.0
    site, raised = problem.site, 0.0
    for begins, ends in pairwise(month_edges(site, trace.start, problem.seconds)):
        within = (trace.times[1:] > begins) & (trace.times[:-1] < ends)
        already = 0.0 if begins else peak_so_far(problem, tariff)
        raised += float(power[within].max(initial=already)) - already
    return raised * site.tariffs[tariff].demand_charge

"""The limits on flows. Each is linear in metered volumes, so it can be differentiated too."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dispatch.audit.bill import purchases, water_prices
from dispatch.clock import whole_days
from dispatch.inputs.units import DAY
from dispatch.problem import Problem
from dispatch.series import Array
from dispatch.trace import Meter

# The volume through a meter between edges. Any rows after the first are its derivatives.
Volumes = Callable[[Meter, Array], Array]


class Bound(NamedTuple):
    """In each window between `edges`, the first row of `value` lies from `low` to `high`."""

    limit: str
    asset: str
    unit: str
    edges: Array
    value: Array
    low: Array | float | None = None
    high: Array | float | None = None

    def excess(self) -> Array:
        over = -np.inf if self.high is None else self.value[0] - self.high
        under = -np.inf if self.low is None else self.low - self.value[0]
        return np.asarray(np.maximum(over, under))


def flow_bounds(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for family in _FAMILIES:
        yield from family(problem, volumes)


def metered(problem: Problem) -> list[Meter]:
    """The flows that are priced or limited."""
    asked = [*water_prices(problem), *(purchase.meter for purchase in purchases(problem))]

    def note(meter: Meter, edges: Array) -> Array:
        asked.append(meter)
        return np.zeros((1, len(edges) - 1))

    list(flow_bounds(problem, note))
    return list(dict.fromkeys(asked))


def _sources(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    edges = problem.edges
    for name, source in problem.site.sources.items():
        meter = Meter("source", name)
        if source.max_flow is not None:
            flow = volumes(meter, edges) / np.diff(edges)
            yield Bound("max_flow", name, "m3/s", edges, flow, high=source.max_flow)
        if source.daily_yield is not None:
            days = problem.days
            left = np.full(len(days) - 1, source.daily_yield)
            left[0] = max(left[0] - problem.state.today.get(name, 0.0), 0.0)
            yield Bound("daily_yield", name, "m3", days, volumes(meter, days), high=left)


def _plants(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    edges, seconds = problem.edges, np.diff(problem.edges)
    for name, plant in problem.site.plants.items():
        flow = volumes(Meter("plant", name), edges) / seconds
        out = problem.out_of_service(name)
        if plant.capacity is not None:
            yield Bound("capacity", name, "m3/s", edges, flow, high=plant.capacity)
        if plant.min_flow:
            stopped = out | (plant.may_stop & (flow[0] < 0.01 * plant.min_flow))
            yield Bound("min_flow", name, "m3/s", edges, flow, low=plant.min_flow * ~stopped)
        if plant.ramp:
            before = np.zeros((len(flow), 1))
            before[0] = problem.state.flows.get(name, 0.0)
            most = np.where(out, np.inf, plant.ramp * seconds)
            if name not in problem.state.flows:
                most[0] = np.inf
            yield Bound("ramp", name, "m3/s", edges, np.diff(flow, prepend=before), -most, most)


def _outages(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    site = problem.site
    for name in dict.fromkeys(o.asset for o in site.outages if o.asset not in site.switched):
        for begins, ends, _ in problem.outages(name):
            span = np.array([begins, ends])
            yield Bound("outage", name, "m3", span, volumes(site.meter(name), span), 0.0, 0.0)


def _turnover(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    days = whole_days(problem.seconds)
    for name, tank in problem.site.tanks.items():
        if tank.turnover:
            least = tank.turnover * tank.capacity * np.diff(days) / DAY
            yield Bound("turnover", name, "m3", days, volumes(Meter("tank", name), days), least)


def _sums(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    edges, days = problem.edges, whole_days(problem.seconds)
    for name, limit in problem.site.limits.items():
        hourly, daily = (
            np.sum([w * volumes(problem.site.meter(n), cuts) for n, w in limit.flows.items()], 0)
            for cuts in (edges, days)
        )
        if (limit.min_flow, limit.max_flow) != (None, None):
            flow = hourly / np.diff(edges)
            yield Bound("sum", name, "m3/s", edges, flow, limit.min_flow, limit.max_flow)
        if (limit.min_daily, limit.max_daily) != (None, None):
            a_day = daily * DAY / np.diff(days)
            yield Bound("daily_sum", name, "m3", days, a_day, limit.min_daily, limit.max_daily)


_FAMILIES = (
    _sources,
    _plants,
    _outages,
    _turnover,
    _sums,
)

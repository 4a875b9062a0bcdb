"""Limits."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dispatch.clock import whole_days
from dispatch.evaluation.bill import purchases, water_prices
from dispatch.evaluation.wear import wear_faults
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import with_ends
from dispatch.series import Array
from dispatch.trace import STEP_S, Meter, Trace
from dispatch.units import DAY, HOUR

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


# What a limit may be missed by and still hold: far less than a sensor or a switch can resolve.
LEVEL_M = 0.005
AT_LIMIT_M = 0.001
PRESSURE_M = 0.05
FLOW_SHARE = 0.002
SHORTFALL_SHARE = 1e-4
TIMING_S = 2
# EPANET gives a node that is cut off any pressure at all. Water can have no less than this.
VACUUM_M = -10.0

_WORDS = {
    "reserve": "tank {} falls {} below its reserve",
    "empty": "tank {} is empty for {}",
    "full": "tank {} is full for {}",
    "max_level": "tank {} stands {} above its highest level",
    "end_level": "tank {} ends {} below its target",
    "demand": "zone {} goes {} short",
    "min_pressure": "node {} falls {} below its least pressure",
    "dead_head": "pump {} runs for {} and moves no water",
    "unbalanced": "EPANET finds no balanced flows in {} for {}",
    "max_starts": "pump {} makes {} more than it may in a day",
    "min_run": "pump {} stops {} short of its least run",
    "min_rest": "pump {} starts {} short of its least rest",
    "outage": "{} is used during its outage, by {}",
    "forced": "pump {} is forced on, but stands still for {}",
    "max_flow": "source {} gives {} more than it can",
    "daily_yield": "source {} gives {} more than its daily yield",
    "capacity": "plant {} treats {} more than its capacity",
    "min_flow": "plant {} treats {} less than its minimum",
    "ramp": "plant {} changes its flow by {} more than its ramp allows",
    "turnover": "tank {} passes {} less than its daily turnover",
    "sum": "limit {} is missed by {}",
    "daily_sum": "limit {} is missed by {} in a day",
}


class _Breach(NamedTuple):
    limit: str
    asset: str
    at_s: float
    amount: float
    unit: str


def violations(problem: Problem, trace: Trace) -> list[Violation]:
    """One for each limit and asset, with the time it is first broken and the worst amount."""
    worst: dict[tuple[str, str], _Breach] = {}
    for family in (_levels, _service, _pumps, _forced_runs, _flows):
        for breach in family(problem, trace):
            known = worst.setdefault(breach[:2], breach)
            worst[breach[:2]] = breach._replace(
                at_s=min(known.at_s, breach.at_s), amount=max(known.amount, breach.amount)
            )
    return [_in_words(problem, b) for b in sorted(worst.values(), key=lambda b: b.at_s)]


def bound_tolerance(bound: Bound) -> float:
    limits = np.abs(np.hstack([side for side in (bound.low, bound.high) if side is not None]))
    size = limits[np.isfinite(limits)].max(initial=0.0)
    return float(max(FLOW_SHARE * size, 0.5 if bound.unit == "m3" else 1e-5))


def _in_words(problem: Problem, breach: _Breach) -> Violation:
    limit, asset, at_s, amount, unit = breach
    time = problem.time_at(at_s)
    duration = (amount / 60, "min") if amount < 3 * HOUR else (amount / HOUR, "h")
    shown, shown_unit = {"s": duration, "m3/s": (amount * 1e3, "L/s")}.get(unit, (amount, unit))
    size = f"{shown:,.0f}" if shown >= 100 else f"{shown:.3g}"
    shown_unit = "start" if (shown, shown_unit) == (1, "starts") else shown_unit
    what = _WORDS[limit].format(asset, f"{size} {shown_unit.replace('3', '³')}")
    when = time.astimezone(problem.site.zone_info)
    return Violation(limit, asset, time, float(amount), unit, f"{what} ({when:%a %H:%M})")


def _beyond(
    limit: str, asset: str, times: Array, excess: Array, tolerance: float, unit: str
) -> Iterator[_Breach]:
    if excess.max() > tolerance:
        yield _Breach(limit, asset, times[np.argmax(excess > tolerance)], excess.max(), unit)


def _summed(
    limit: str, asset: str, trace: Trace, rate: Array, tolerance: float, unit: str
) -> Iterator[_Breach]:
    so_far = np.cumsum(rate * np.diff(trace.times))
    yield from _beyond(limit, asset, trace.times, so_far, tolerance, unit)


def _levels(problem: Problem, trace: Trace) -> Iterator[_Breach]:
    site, times = problem.site, trace.times
    for name, tank in site.tanks.items():
        if name in problem.shut_off:
            continue
        # A simulator may have had to start a tank at a limit that it is really beyond.
        level = np.append(problem.state.levels[name], trace.levels[name][1:])
        yield from _beyond("reserve", name, times, site.reserve_level(name) - level, LEVEL_M, "m")
        yield from _beyond("max_level", name, times, level - tank.max_level, LEVEL_M, "m")
        if name in problem.targets:
            short = problem.targets[name] - level[-1:]
            yield from _beyond("end_level", name, times[-1:], short, LEVEL_M, "m")
        if site.network:  # there, an empty tank can go on giving water that it does not have
            empty = level[1:] <= tank.min_level + AT_LIMIT_M
            yield from _summed("empty", name, trace, empty.astype(float), 0, "s")
        if not site.planning.full_tanks:
            full = np.maximum(level[:-1], level[1:]) >= tank.max_level - AT_LIMIT_M
            yield from _summed("full", name, trace, full.astype(float), 0, "s")


def _service(problem: Problem, trace: Trace) -> Iterator[_Breach]:
    site = problem.site
    for name, short in trace.shortfall.items():
        tolerance = max(SHORTFALL_SHARE * site.zones[name].demand * problem.seconds, 1e-3)
        # Households that fill their own tanks make up in one shift what they lack in another.
        if (lacking := float(short @ np.diff(trace.times))) > tolerance:
            for breach in _summed("demand", name, trace, short, tolerance, "m3"):
                yield breach._replace(amount=lacking)
    for name, pressure in trace.pressures.items():
        if name in problem.min_pressure:
            short = problem.min_pressure[name] - np.maximum(pressure, VACUUM_M)
            yield from _beyond("min_pressure", name, trace.times, short, PRESSURE_M, "m")
    if trace.unbalanced is not None:
        allowed = problem.unbalanced_s + STEP_S
        yield from _summed("unbalanced", site.id, trace, trace.unbalanced, allowed, "s")


def _pumps(problem: Problem, trace: Trace) -> Iterator[_Breach]:
    for name, idle in trace.dead_head.items():
        # A pump may meet a shut inlet for one step, before it is stopped.
        yield from _summed("dead_head", name, trace, idle, STEP_S, "s")
    for name, switches in trace.schedule.switches.items():
        count = problem.site.pumps[name].count if name in problem.site.pumps else 1
        for unit in range(1, count + 1):
            for limit, at_s, amount in wear_faults(problem, name, switches, unit):
                if limit == "max_starts":
                    yield _Breach(limit, name, at_s, amount, "starts")
                elif amount > TIMING_S:
                    yield _Breach(limit, name, at_s, amount, "s")
        for begins, until, out in problem.outages(name):
            for switch, end in with_ends(switches, problem.seconds):
                overlap = min(end, until) - max(switch.at_s, begins)
                if overlap > TIMING_S and switch.running > count - (out or count):
                    yield _Breach("outage", name, max(switch.at_s, begins), overlap, "s")


def _forced_runs(problem: Problem, trace: Trace) -> Iterator[_Breach]:
    for name in problem.state.forced:
        switches, (forced_s, least) = trace.schedule.switches.get(name, []), problem.forced(name)
        for switch, end in with_ends(switches, problem.seconds):
            if switch.running < least and (idle_s := min(end, forced_s) - switch.at_s) > TIMING_S:
                yield _Breach("forced", name, switch.at_s, idle_s, "s")


def _flows(problem: Problem, trace: Trace) -> Iterator[_Breach]:
    for bound in flow_bounds(problem, trace.volumes):
        tolerance = bound_tolerance(bound)
        yield from _beyond(*bound[:2], bound.edges, bound.excess(), tolerance, bound.unit)

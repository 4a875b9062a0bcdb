"""A run in brief, as a plan shows it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.bill import bill, charged_power, peak_so_far, purchases
from dispatch.evaluation.wear import past_flips, planned_flips, starts_allowed
from dispatch.limits import bound_tolerance, flow_bounds
from dispatch.plan import Band, Grounds, Outcome, Tight
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder
from dispatch.series import Array, rounded
from dispatch.trace import Meter, Trace
from dispatch.units import DAY, KWH

SAMPLE_S = 900
MOST_SAMPLES = 700


def outcome(problem: Problem, trace: Trace) -> Outcome:
    site = problem.site
    step = SAMPLE_S * np.ceil(problem.seconds / SAMPLE_S / MOST_SAMPLES)
    # Samples keep to the clock, so that each has one price.
    first = -problem.state.time.timestamp() % SAMPLE_S
    times = np.union1d(np.round(np.arange(first, problem.seconds, step)), [0, problem.seconds])

    def means(rate: Array, scale: float = 1.0) -> list[float]:
        return rounded(scale * trace.totals(rate, times) / np.diff(times))

    def total(rate: Array) -> float:
        return float(rate @ np.diff(trace.times))

    return Outcome(
        costs=bill(problem, trace),
        energy_kwh=sum(map(total, trace.power.values())) / KWH,
        times_s=[int(time) for time in times],
        levels_m={n: rounded(np.interp(times, trace.times, v)) for n, v in trace.levels.items()},
        flows_m3s={n: means(trace.flows[site.meter(n)]) for n in (*site.sources, *site.plants)},
        power_kw={name: means(power, 1e-3) for name, power in trace.power.items()},
        prices_per_kwh={
            tariff or "energy": rounded(KWH * problem.means(price, times))
            for tariff, price in problem.prices.items()
        },
        turnover={
            name: total(trace.flows[Meter("tank", name)]) / tank.capacity * DAY / problem.seconds
            for name, tank in site.tanks.items()
            if tank.capacity > 0
        },
        demand_m3={
            zone: round(total(short + trace.flows[Meter("zone", zone)]), 3)
            for zone, short in trace.shortfall.items()
        },
        shortfall_m3={z: round(max(total(short), 0.0), 3) for z, short in trace.shortfall.items()},
    )


# How near a limit is at it: of a tank's range, of a volume or a power, in pressure and in time.
RANGE_SHARE, SHARE, PRESSURE_M, TIMING_S = 0.02, 0.01, 0.3, 60
MOST_NODES = 3


def grounds(problem: Problem, trace: Trace) -> Grounds:
    site, state = problem.site, problem.state
    bands = {
        name: Band(
            site.reserve_level(name), *problem.working_levels(name), problem.targets.get(name)
        )
        for name in site.tanks
        if name not in problem.shut_off
    }
    families = _wear, _outages, _flows, _tiers, _peaks, _pressures
    tight = [*_levels(problem, trace, bands), *(t for f in families for t in f(problem, trace))]
    return Grounds(
        bands=bands,
        running={n: on for n in site.switched if (on := state.running(n)) is not None},
        pumped={
            name: _pumped(trace, name) for name in site.pumps if name in trace.schedule.switches
        },
        tight=sorted(tight, key=lambda each: each.from_s),
    )


def _tight(limit: str, asset: str, from_s: float, until_s: float, value: float) -> Tight:
    return Tight(limit, asset, round(from_s), round(until_s), round(float(value), 6))


def _stretches(holds: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first index of each run of True, and the one after its last."""
    turns = np.flatnonzero(np.diff(holds, prepend=False, append=False)).tolist()
    return list(zip(turns[::2], turns[1::2], strict=True))


def _pumped(trace: Trace, pump: str) -> list[FlowOrder]:
    times = [each.at_s for each in trace.schedule.switches[pump]]
    if (flow := trace.flows.get(Meter("link", pump))) is None:
        return []
    edges = np.array([*times, trace.times[-1]], float)
    means = trace.totals(flow, edges) / np.maximum(np.diff(edges), 1)
    return [FlowOrder(at_s, round(q, 6)) for at_s, q in zip(times, means.tolist(), strict=True)]


def _levels(problem: Problem, trace: Trace, bands: dict[str, Band]) -> Iterator[Tight]:
    """The value is the lowest or the highest level in the stretch."""
    for name, band in bands.items():
        tank, level, times = problem.site.tanks[name], trace.levels[name], trace.times
        near = RANGE_SHARE * (tank.max_level - tank.min_level)
        for first, after in _stretches(level <= band.low + near):
            yield _tight("reserve", name, times[first], times[after - 1], level[first:after].min())
        for first, after in _stretches(level >= band.high - near):
            yield _tight("top", name, times[first], times[after - 1], level[first:after].max())
        if band.target is not None and abs(level[-1] - band.target) <= near:
            yield _tight("end_level", name, times[-1], times[-1], band.target)


def _wear(problem: Problem, trace: Trace) -> Iterator[Tight]:
    """Of a station's first pump, which starts first and stops last."""
    for name in (name for name in problem.site.pumps if name in trace.schedule.switches):
        wear = problem.site.wear(name)
        flips = planned_flips(problem, name, trace.schedule.switches[name])
        for first, second in pairwise(past_flips(problem, name)[-1:] + flips):
            limit, least = ("min_run", wear.min_run) if first.on else ("min_rest", wear.min_rest)
            if least and abs(second.at_s - first.at_s - least) <= TIMING_S:
                yield _tight(limit, name, max(first.at_s, 0), second.at_s, least)
        days, left = starts_allowed(problem, name)
        for (begins, ends), most in zip(pairwise(days), left, strict=True):
            starts = [flip.at_s for flip in flips if flip.on and begins <= flip.at_s < ends]
            if wear.max_starts is not None and len(starts) >= most:
                yield _tight("max_starts", name, max([begins, *starts]), ends, wear.max_starts)


def _outages(problem: Problem, _: Trace) -> Iterator[Tight]:
    """The value is how many of a station's pumps are out, or 0 for the whole asset."""
    for name in dict.fromkeys(outage.asset for outage in problem.site.outages):
        for begins, ends, count in problem.outages(name):
            yield _tight("outage", name, begins, ends, count or 0)


def _flows(problem: Problem, trace: Trace) -> Iterator[Tight]:
    for bound in flow_bounds(problem, trace.volumes):
        for side in (bound.low, bound.high) if bound.limit != "outage" else ():
            limits = np.broadcast_to(0.0 if side is None else side, bound.value[0].shape)
            is_met = np.abs(bound.value[0] - limits) <= 2 * bound_tolerance(bound)
            for first, after in _stretches(is_met & (limits != 0)):
                span = bound.edges[first], bound.edges[after]
                yield _tight(bound.limit, bound.asset, *span, limits[first])


def _tiers(problem: Problem, trace: Trace) -> Iterator[Tight]:
    """Where buying stops just as a dearer tier would begin."""
    for meter, tiers, edges, before in purchases(problem):
        bought = before + trace.totals(trace.flows[meter], edges)
        for tier, dearer in pairwise(tiers):
            if tier.up_to and dearer.price > tier.price:
                for first, after in _stretches(np.abs(bought - tier.up_to) <= SHARE * tier.up_to):
                    yield _tight("contract", meter.name, edges[first], edges[after], tier.up_to)


def _peaks(problem: Problem, trace: Trace) -> Iterator[Tight]:
    """When a meter with a demand charge draws the highest power that the month will have seen."""
    for name in problem.site.tariffs:
        if (power := charged_power(problem, trace, name)) is not None:
            peak = max(power.max(), peak_so_far(problem, name))
            for first, after in _stretches((power >= (1 - SHARE) * peak) & (power > 0)):
                yield _tight("peak", name, trace.times[first], trace.times[after], peak)


def _pressures(problem: Problem, trace: Trace) -> Iterator[Tight]:
    """Only the tightest nodes, since their neighbours tell the same."""
    floors = problem.min_pressure
    spare = {n: pressure - floors[n] for n, pressure in trace.pressures.items() if n in floors}
    for node in sorted(spare, key=lambda node: spare[node].min())[:MOST_NODES]:
        for first, after in _stretches(np.abs(spare[node]) <= PRESSURE_M):
            span = trace.times[first], trace.times[min(after, len(trace.times) - 1)]
            yield _tight("min_pressure", node, *span, floors[node])

"""What a plan keeps of its replay: samples of the run, and the constraints that bind in it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.bill import bill, charged_power, peak_so_far, purchases
from dispatch.evaluation.findings import why_unsound
from dispatch.evaluation.limits import CHECKS, VACUUM_M
from dispatch.evaluation.switching import count_starts
from dispatch.evaluation.wear import past_transitions, planned_transitions, starts_allowed
from dispatch.plan import BindingConstraint, LevelBand, Outcome, Rationale
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder
from dispatch.series import Array, rounded
from dispatch.trace import Meter, Trace
from dispatch.units import DAY, KWH

SAMPLE_S = 900
MOST_SAMPLES = 700


def outcome(problem: Problem, trace: Trace, nodes: Sequence[int] = ()) -> Outcome:
    """A run in samples, with the pressures at those `nodes` of the envelope."""
    site = problem.site
    step = SAMPLE_S * np.ceil(problem.seconds / SAMPLE_S / MOST_SAMPLES)
    # Samples keep to the clock, so that each has one price.
    first = -problem.state.time.timestamp() % SAMPLE_S
    times = np.union1d(np.round(np.arange(first, problem.seconds, step)), [0, problem.seconds])

    def means(rate: Array, scale: float = 1.0) -> list[float]:
        return rounded(scale * trace.totals(rate, times) / np.diff(times))

    def extreme(node: int) -> list[float]:
        """The pressure that is nearest to a limit between samples, since a mean would hide it."""
        assert trace.pressures is not None
        pressure = np.maximum(trace.pressures[:, node], VACUUM_M)
        first = np.searchsorted(trace.times, times[:-1], side="right") - 1
        last = np.searchsorted(trace.times, times[1:])
        spans = [pressure[a:b] for a, b in zip(first, last, strict=True)]
        low, high = np.array([(each.min(), each.max()) for each in spans], dtype=float).T
        is_low = low - limits.low[node] < limits.high[node] - high
        return rounded(np.where(is_low, low, high).round(2))

    total, limits = trace.total, problem.envelope.pressures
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
        pressures_m={limits.nodes[node]: extreme(node) for node in nodes},
        lost_m3=round(trace.total(trace.lost), 1) + 0.0,
        unsound=why_unsound(problem, trace),
        starts=count_starts(problem, trace.schedule),
    )


def tightest_nodes(problem: Problem, trace: Trace) -> list[int]:
    """The nodes that come nearest to a pressure limit: first one for each district and side."""
    limits = problem.envelope.pressures
    if trace.pressures is None or not limits.nodes:
        return []
    spare = [trace.pressures.min(axis=0) - limits.low, limits.high - trace.pressures.max(axis=0)]
    spans = list(pairwise([*limits.district_starts.tolist(), len(limits.nodes)]))
    worst = [(each[i], i) for each in spare for a, b in spans for i in [a + each[a:b].argmin()]]
    return list(dict.fromkeys(int(i) for room, i in sorted(worst) if room < np.inf))[:MOST_NODES]


# A constraint binds within these: shares of a tank's range and of a limit, metres and seconds.
RANGE_SHARE, SHARE, PRESSURE_M, TIMING_S = 0.02, 0.01, 0.3, 60
MOST_NODES = 4


def rationale(problem: Problem, trace: Trace) -> Rationale:
    site, state, limits = problem.site, problem.state, problem.envelope.pressures
    bands = {
        name: LevelBand(
            site.reserve_level(name), *problem.working_levels(name), problem.targets.get(name)
        )
        for name in site.tanks
        if name not in problem.envelope.isolated
    }
    families = _wear, _outages, _bounds, _tiers, _peaks, _pressures
    tight = [*_levels(problem, trace, bands), *(t for f in families for t in f(problem, trace))]
    return Rationale(
        bands=bands,
        running={n: on for n in site.switched if (on := state.running(n)) is not None},
        pumped={
            name: _pumped(trace, name) for name in site.pumps if name in trace.schedule.switches
        },
        pressure_limits_m={
            limits.nodes[i]: (_finite(limits.low[i]), _finite(limits.high[i]))
            for i in tightest_nodes(problem, trace)
        },
        binding=sorted(tight, key=lambda each: each.from_s),
        raw_water={
            n: float(each.at(state.time.timestamp())) for n, each in problem.raw_water.items()
        },
    )


def _finite(value: float) -> float | None:
    return round(float(value), 2) if np.isfinite(value) else None


def _binding(
    limit: str, asset: str, from_s: float, until_s: float, value: float
) -> BindingConstraint:
    return BindingConstraint(limit, asset, round(from_s), round(until_s), round(float(value), 6))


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


def _levels(
    problem: Problem, trace: Trace, bands: dict[str, LevelBand]
) -> Iterator[BindingConstraint]:
    """The value is the lowest or the highest level in the stretch."""
    for name, band in bands.items():
        tank, level, times = problem.site.tanks[name], trace.levels[name], trace.times
        near = RANGE_SHARE * (tank.max_level - tank.min_level)
        for first, after in _stretches(level <= band.low + near):
            yield _binding(
                "reserve", name, times[first], times[after - 1], level[first:after].min()
            )
        for first, after in _stretches(level >= band.high - near):
            yield _binding("top", name, times[first], times[after - 1], level[first:after].max())
        if band.target is not None and abs(level[-1] - band.target) <= near:
            yield _binding("end_level", name, times[-1], times[-1], band.target)


def _wear(problem: Problem, trace: Trace) -> Iterator[BindingConstraint]:
    """Of a station's first pump, which starts first and stops last."""
    site = problem.site.with_default_wear()
    for name in (name for name in site.pumps if name in trace.schedule.switches):
        wear = site.wear(name)
        changes = planned_transitions(problem, name, trace.schedule.switches[name])
        for first, second in pairwise(past_transitions(problem, name)[-1:] + changes):
            limit, least = ("min_run", wear.min_run) if first.on else ("min_rest", wear.min_rest)
            if least and abs(second.at_s - first.at_s - least) <= TIMING_S:
                yield _binding(limit, name, max(first.at_s, 0), second.at_s, least)
        days, left = starts_allowed(problem, name)
        for (begins, ends), most in zip(pairwise(days), left, strict=True):
            starts = [
                change.at_s for change in changes if change.on and begins <= change.at_s < ends
            ]
            if wear.max_starts is not None and len(starts) >= most:
                yield _binding("max_starts", name, max([begins, *starts]), ends, wear.max_starts)


def _outages(problem: Problem, _: Trace) -> Iterator[BindingConstraint]:
    """The value is how many of a station's pumps are out, or 0 for the whole asset."""
    for name in dict.fromkeys(outage.asset for outage in problem.site.outages):
        for begins, ends, count in problem.outages(name):
            yield _binding("outage", name, begins, ends, count or 0)


def _bounds(problem: Problem, trace: Trace) -> Iterator[BindingConstraint]:
    """Wherever a check of the registry gives a value at its limit, and that limit is not 0."""
    for kind in CHECKS:
        for bound in kind.bounds(problem, trace):
            for side in (bound.low, bound.high):
                limits = np.broadcast_to(0.0 if side is None else side, bound.value[0].shape)
                is_met = np.abs(bound.value[0] - limits) <= 2 * bound.tolerance
                for first, after in _stretches(is_met & (limits != 0)):
                    span = bound.edges[first], bound.edges[min(after, len(bound.edges) - 1)]
                    yield _binding(kind.name, bound.asset, *span, limits[first])


def _tiers(problem: Problem, trace: Trace) -> Iterator[BindingConstraint]:
    """Where buying stops just before a more expensive tier."""
    for meter, tiers, edges, before in purchases(problem):
        bought = before + trace.totals(trace.flows[meter], edges)
        for tier, higher in pairwise(tiers):
            if tier.up_to and higher.price > tier.price:
                for first, after in _stretches(np.abs(bought - tier.up_to) <= SHARE * tier.up_to):
                    yield _binding("contract", meter.name, edges[first], edges[after], tier.up_to)


def _peaks(problem: Problem, trace: Trace) -> Iterator[BindingConstraint]:
    """When a meter with a demand charge draws the highest power that the month will have seen."""
    for name in problem.site.tariffs:
        if (power := charged_power(problem, trace, name)) is not None:
            peak = max(power.max(), peak_so_far(problem, name))
            for first, after in _stretches((power >= (1 - SHARE) * peak) & (power > 0)):
                yield _binding("peak", name, trace.times[first], trace.times[after], peak)


def _pressures(problem: Problem, trace: Trace) -> Iterator[BindingConstraint]:
    """Only at the tightest nodes, since their neighbours tell the same."""
    limits, times = problem.envelope.pressures, trace.times
    for i in tightest_nodes(problem, trace):
        assert trace.pressures is not None
        for kind, limit in (("min_pressure", limits.low[i]), ("max_pressure", limits.high[i])):
            for first, after in _stretches(np.abs(trace.pressures[:, i] - limit) <= PRESSURE_M):
                span = times[first], times[min(after, len(times) - 1)]
                yield _binding(kind, limits.nodes[i], *span, round(limit, 2))

"""A run in brief, as a plan shows it."""

import numpy as np

from dispatch.audit.bill import bill
from dispatch.inputs.units import DAY, KWH
from dispatch.plan import Outcome
from dispatch.problem import Problem
from dispatch.series import Array, rounded
from dispatch.trace import Meter, Trace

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

"""Today's baseline: a simulation of the day under local control, with the real demands.

It is made again each hour, when no plan is due. The plans' own baselines cannot be added up
instead, since each of them starts from levels that earlier plans brought about.

It runs the calibrated pumps and pipes. Tanks keep their stated areas, since the twin found the
demands with those, and the water on both sides of the comparison must add up.
"""

import logging
import zlib
from collections.abc import Callable
from dataclasses import replace as with_changes
from datetime import datetime
from functools import partial

import numpy as np
from msgspec.json import encode
from msgspec.structs import replace

from dispatch import planner
from dispatch.calibration import Calibration
from dispatch.clock import midnights
from dispatch.errors import InputError
from dispatch.evaluation.findings import why_unsound
from dispatch.forecast import Forecast
from dispatch.language import english
from dispatch.problem import Problem
from dispatch.schedule import in_force
from dispatch.series import Array, Steps
from dispatch.simulation import with_baseline
from dispatch.site.calibrated import calibrated
from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.tables.prices import Prices
from dispatch.trace import Meter, Trace
from dispatch.units import DAY, HOUR, KWH
from services.dispatcher.commands import Price
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.ledger import BaselineDay, BaselineState, Ledger, LedgerKey, RatedDuties
from services.dispatcher.orders import moment_of
from services.dispatcher.prices import prices_over
from services.dispatcher.tasks import SIMULATION_TIMEOUT_S, Runner, WorkerError
from services.explain.savings import Count, bought_before, water_cost
from services.explain.stored_water import held_m3, price_per_m3
from services.explain.unmetered import corrections, rated_duties
from telemetry.estimates import readings_at
from telemetry.estimation.water_balance import unmetered_zones
from telemetry.history.trend import QUARTER_S, ROWS, UNPRICED, TrendBuffer, consumption, valid_trend
from telemetry.site_model.compartments import compartments
from telemetry.site_model.zones import pattern_demand, peak_demand, zone_names
from telemetry.twin import Twin

log = logging.getLogger("clearwell")
_PricesOver = Callable[[datetime, float], Steps | None]


def new_ledger(
    site: Site, twin: Twin, controller: ControllerState, prices: Prices | None, run: Runner
) -> Ledger | None:
    """None while the stored ledger is up to date. It never raises, so it cannot stop planning."""
    old, buffer = controller.ledger, valid_trend(site, twin.trend)
    if buffer is None or None in buffer.opening:  # the levels to start from are not known
        return None
    calibration = replace(controller.calibration, areas={}, offsets={})
    checksum = zlib.crc32(encode((controller.prices, calibration)))
    # An hour's demand is known once the estimator has stepped past its end.
    key = buffer.since, int(twin.estimator.stepped // HOUR), checksum
    if old and old.key == key:
        return None
    try:
        prices_of = partial(prices_over, site, controller.prices, prices)
        return _simulated(site, calibration, twin, key, prices_of, old, run)
    except (InputError, WorkerError) as error:
        return _failed(key, old, str(error))
    except Exception as error:
        log.exception("%s: the day could not be simulated under local control", site.id)
        return _failed(
            key, old, english("the simulation failed ({text})", text=type(error).__name__)
        )


def price_ledger(site: Site, sent: list[Price], given: Prices | None, count: Count) -> Ledger:
    """Only the prices, as they are known now, for a count that the dispatcher never simulated."""
    first, start = int(count.since // QUARTER_S), moment_of(count.since)
    edges = QUARTER_S * np.arange(first, count.until // QUARTER_S + 2)
    seconds, key = edges[-1] - count.since, (count.since, 0, 0)
    try:
        forecast = Forecast(prices_over(site, sent, given, start, count.until - count.since))
    except InputError:  # the price file does not reach so far
        return Ledger(key=key, is_priced=True)
    prices = {
        tariff or UNPRICED: (
            KWH * forecast.price(site, tariff, start, seconds).means(edges)
        ).tolist()
        for tariff in {site.tariff_of(pump) for pump in site.pumps}
    }
    return Ledger(key=key, is_priced=forecast.is_priced(site), first=first, prices_per_kwh=prices)


def _simulated(
    site: Site,
    calibration: Calibration,
    twin: Twin,
    key: LedgerKey,
    prices_of: _PricesOver,
    old: Ledger | None,
    run: Runner,
) -> Ledger:
    """Simulate the day with `run`. Raises InputError or WorkerError."""
    buffer = twin.trend
    assert buffer
    start = moment_of(buffer.since)
    ends = midnights(site, start, 0)[1].timestamp()
    # The price of water is taken over a whole day, since in a few hours none may be drawn.
    seconds = round(max(ends - start.timestamp(), DAY))
    opening = _opening(site, twin, buffer, old)
    history = {name: [Change(start, running)] for name, running in opening.running.items()}
    real, ratings = site, {}
    if calibration != Calibration():
        real = calibrated(site.model_copy(), calibration)  # so that the plans' copy stays cached
        ratings = run(partial(rated_duties, real), SIMULATION_TIMEOUT_S)
    demands = _demands(site, twin, ratings, start, seconds)
    forecast = Forecast(prices_of(start, seconds), demands=demands)
    problem = planner.pose(real, State(start, opening.levels, history, live=True), forecast)
    problem = with_changes(problem, seconds=seconds, targets={})
    problem, trace = run(partial(with_baseline, problem), SIMULATION_TIMEOUT_S)
    quarters = np.arange(buffer.since // QUARTER_S, ends // QUARTER_S + 1)
    times = np.maximum(QUARTER_S * quarters, start.timestamp())
    return Ledger(
        key=key,
        is_priced=forecast.is_priced(site),
        first=int(quarters[0]) - ROWS,
        prices_per_kwh=_prices(problem, times, old),
        baseline=_baseline_day(problem, trace, times, opening, twin),
        ratings=ratings,
    )


def _failed(key: LedgerKey, old: Ledger | None, fault: str) -> Ledger:
    """Keep the last baseline, if it is of the same day."""
    if old and old.key[0] == key[0] and old.baseline:
        return replace(old, key=key)
    return replace(old or Ledger(key=key), key=key, baseline=None, fault=fault)


def _opening(site: Site, twin: Twin, buffer: TrendBuffer, old: Ledger | None) -> BaselineState:
    """The baseline goes on from its own last state, or it would gain from yesterday's plans."""
    if old and old.baseline and old.baseline.opening.levels.keys() == site.tanks.keys():
        if old.key[0] == buffer.since:
            return old.baseline.opening
        if old.baseline.times[-1] == buffer.since:
            return old.baseline.closing
    levels = {
        name: min(max(level or 0.0, tank.min_level), tank.max_level)
        for (name, tank), level in zip(site.tanks.items(), buffer.opening, strict=True)
    }
    running = {
        name: next((on for time, on in reversed(changes) if time <= buffer.since), changes[0][1])
        for name in site.switched
        if (changes := twin.history.get(name))
    }
    return BaselineState(levels, running)


def _demands(
    site: Site, twin: Twin, ratings: RatedDuties, start: datetime, seconds: int
) -> dict[str, Steps]:
    """Each zone's pattern, scaled in each hour to the demand that the twin found."""
    found, hours = {}, np.arange(start.timestamp() // HOUR, (start.timestamp() + seconds) / HOUR)
    edges = HOUR * np.append(hours, hours[-1] + 1)
    missed = _missed_inflows(site, twin, ratings, edges)
    # Under rationing, measured consumption is less than demand.
    for zone in [] if site.rations else twin.demand_histories.keys() & zone_names(site):
        history = twin.demand_histories[zone]
        usual = pattern_demand(site, zone, moment_of(edges[0]), seconds + 2 * HOUR)
        flows = np.append(history.flows, np.nan)
        places = (hours - history.end // HOUR).astype(int) + len(flows) - 1
        drawn = flows[np.where((places >= 0) & (places < len(flows)), places, -1)]
        drawn += missed.get(zone, 0.0)
        means = usual.means(edges)
        shares = np.divide(drawn, means, out=np.ones(len(means)), where=(means > 0) & (drawn >= 0))
        found[zone] = usual * Steps(edges[:-1], shares)
    return found


def _missed_inflows(site: Site, twin: Twin, ratings: RatedDuties, edges: Array) -> dict[str, Array]:
    """What the calibration adds to each zone's demand, which the twin inferred from ratings."""
    pumped, found = corrections(site, twin, ratings, "flow", edges), {}
    for each in compartments(site).values() if pumped else ():
        zones = unmetered_zones(each, readings_at(site, twin, twin.time))
        inflows = [
            sense * pumped[link.name]
            for link, sense in each.links
            if link.name in pumped and not twin.values.keys() & link.meters
        ]
        peaks = {zone: peak_demand(site, zone) for zone in zones}
        for zone, peak in peaks.items() if inflows and any(peaks.values()) else ():
            found[zone] = np.sum(inflows, axis=0) * peak / sum(peaks.values())
    return found


def _prices(problem: Problem, times: Array, old: Ledger | None) -> dict[str, list[float | None]]:
    """Yesterday's prices from the last ledger, and then today's."""
    earlier, found = QUARTER_S * (times[0] // QUARTER_S + np.arange(-ROWS, 0)), {}
    for tariff, price in problem.prices.items():
        before = old.prices(tariff or UNPRICED, earlier) if old else np.full(ROWS, np.nan)
        # The next day's first price is used until that day's ledger is made.
        known = [*before, *KWH * price.means(times), KWH * price.at(times[-1])]
        found[tariff or UNPRICED] = [None if np.isnan(p) else round(float(p), 6) for p in known]
    return found


def _baseline_day(
    problem: Problem, trace: Trace, times: Array, opening: BaselineState, twin: Twin
) -> BaselineDay:
    site = problem.site
    edges = np.append(times - times[0], problem.seconds)  # the last is for the price of water

    def so_far(rate: Array) -> Array:
        return np.append(0.0, np.cumsum(trace.totals(rate, edges)))

    prices = {tariff: problem.means(price, trace.times) for tariff, price in problem.prices.items()}
    rates = (power * prices[site.tariff_of(name)] for name, power in trace.power.items())
    energy, water = so_far(sum(rates, np.zeros(1))), {}
    for name in consumption(site).flows:
        volumes = so_far(np.abs(trace.flows[site.meter(name)]))
        water[name] = water_cost(site, name, volumes, edges, bought_before(site, twin, name))
    drawn = so_far(sum((trace.flows[Meter("source", name)] for name in site.sources), np.zeros(1)))
    paid = energy[-1] + sum(cost[-1] for cost in water.values())
    levels = {name: np.interp(edges[:-1], trace.times, v) for name, v in trace.levels.items()}
    held = held_m3(site, levels) + np.zeros(len(times))
    switches = trace.schedule.switches
    return BaselineDay(
        times=times.tolist(),
        energy_cost=energy[:-1].round(3).tolist(),
        water_cost={name: cost[:-1].round(3).tolist() for name, cost in water.items()},
        stored_m3=(held - held[0] + so_far(trace.lost)[:-1]).round(1).tolist(),
        price_per_m3=price_per_m3(paid, drawn[-1]),
        drawn_m3=drawn[:-1].round(1).tolist(),
        unsound=why_unsound(problem, trace),
        opening=opening,
        closing=BaselineState(
            {name: float(level[-1]) for name, level in levels.items()},
            {name: in_force(each, edges[-2] - 1).running for name, each in switches.items()},
        ),
    )

"""A simulated water system that obeys setpoints and sends telemetry.

It has a PLC, noisy sensors, demand that differs from the forecast, and injected faults. Its
hydraulics come from EPANET or the mass-balance model, never from the MILP.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.clock import midnights
from dispatch.envelope import Envelope
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, Switch
from dispatch.schedule import in_force as switch_in_force
from dispatch.series import Steps
from dispatch.simulation import simulate, with_baseline
from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.tables.prices import Prices
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR
from services.dispatcher.setpoints import Setpoint, as_order, in_force
from telemetry.frames import Frame, Reading
from telemetry.site_model.zones import pattern_demand
from telemetry.tags import as_sent

FaultKind = Literal["pump-trip", "silence", "frozen-sensor", "burst", "solver-killed"]
TICK_S = 300  # between frames, in a backtest and in the demo
# Standard deviations of the demand error, as shares of the forecast.
HOURLY_DEMAND_SIGMA = 0.10
DAILY_DEMAND_SIGMA = 0.05
# Standard deviations of the sensor noise: in metres, and as a share of a flow or a power.
LEVEL_SIGMA_M = 0.01
METER_SIGMA = 0.005
# A change is reported just after its setpoint, because a frame for that second is already sent.
_REPORT_DELAY = timedelta(milliseconds=1)


class InjectedFault(Struct, frozen=True):
    """`asset` is the pump that trips, the zone that bursts, or the tank whose sensor freezes."""

    kind: FaultKind
    asset: str
    start: datetime
    end: datetime
    flow_m3s: float = 0.0  # the flow that a burst loses


def active_faults(
    faults: Iterable[InjectedFault], kind: FaultKind, moment: datetime
) -> list[InjectedFault]:
    return [each for each in faults if each.kind == kind and each.start <= moment < each.end]


class SimulatedPlant:
    """The true state of the system. It starts under local control."""

    def __init__(self, site: Site, state: State, seed: int = 0, orders_only: bool = False) -> None:
        self.site, self.state, self.seed, self.origin = site, state, seed, state.time
        self.protective_stops = 0
        self.faults: list[InjectedFault] = []
        self._plc, self._sensors = Plc(orders_only), Sensors(site, seed)
        self._envelope = Envelope()
        first_day, baseline = with_baseline(self.problem(DAY, replace(state, live=True)))
        self._envelope = first_day.envelope
        switches = baseline.schedule.switches
        history = {name: [Change(state.time, each[0].running)] for name, each in switches.items()}
        flows = {name: float(baseline.flows[site.meter(name)][0]) for name in site.plants}
        self.state = replace(state, history=history, flows=flows)
        self.first_state, self.first_frame = self.state, self._sensors.scan(baseline, 0)

    def problem(
        self, seconds: int, state: State | None = None, prices: Prices | None = None
    ) -> Problem:
        """The problem with the true demand, from `state` or else from the present state."""
        state = state or self.state
        forecast = Forecast(
            prices=prices.over(state.time, seconds) if prices else None,
            demand_factor=demand_factor(self.seed, self.origin, state.time, seconds),
            demands=_burst_demands(self.site, self.faults, state.time, seconds),
        )
        return Problem(self.site, state, forecast, seconds, {}, self._envelope)

    def receive(self, setpoints: Iterable[Setpoint]) -> None:
        self._plc.receive(setpoints, self.state.time)

    def set_heartbeat(self, is_alive: bool) -> None:
        """Act as a PLC's watchdog: without a heartbeat, fall back to local control."""
        self._plc.has_heartbeat = is_alive

    def seconds_to_tick(self, tick_s: int) -> float:
        """Ticks are aligned with the clock, so that a frame falls on each hour."""
        return tick_s - self.state.time.timestamp() % tick_s

    def advance(self, seconds: int) -> tuple[list[Trace], list[Frame]]:
        """Simulate `seconds`. Return the true traces, and the frames that the sensors send."""
        ends, traces = self.state.time + timedelta(seconds=seconds), []
        while self.state.time < ends:
            traces.append(self._simulate_interval(ends))
            self.state = _next_state(self.site, self.state, traces[-1])
        frames = [frame for trace in traces for frame in self._sensors.changes(trace)]
        frames.append(self._sensors.scan(traces[-1], -1))
        return traces, self._sensors.with_faults(frames, self.faults)

    def _simulate_interval(self, latest: datetime) -> Trace:
        """Simulate until an order or a fault changes, or a dead-headed pump must stop."""
        now = self.state.time
        fault_times = [t for each in self.faults for t in (each.start, each.end) if t > now]
        midnight = midnights(self.site, now, 0)[1]
        ends = self._plc.next_change(now, min(latest, midnight, *fault_times))
        orders = self._plc.orders(now)
        for trip in active_faults(self.faults, "pump-trip", now):
            orders.switches[trip.asset] = [Switch(0, 0)]
        trace = simulate(self.problem(max(round(ends.timestamp() - now.timestamp()), 1)), orders)
        dead_headed = {
            name: int(np.ceil(trace.times[np.argmax(idle > 0)]))
            for name, idle in trace.dead_head.items()
            if name in orders.switches and idle.any()
        }
        if not dead_headed:
            return trace
        pump = min(dead_headed, key=dead_headed.__getitem__)
        if dead_headed[pump]:
            trace = simulate(self.problem(dead_headed[pump]), orders)
        self._plc.stop(pump, now)
        self.protective_stops += 1
        return trace if dead_headed[pump] else self._simulate_interval(latest)


def _next_state(site: Site, state: State, trace: Trace) -> State:
    time, history = state.time + timedelta(seconds=trace.times[-1]), dict(state.history)
    for name, switches in trace.schedule.switches.items():
        for switch in switches:
            changes = history.get(name, [])
            if not changes or changes[-1].running != switch.running:
                change = Change(state.time + timedelta(seconds=switch.at_s), switch.running)
                history[name] = [*changes[-50:], change]
    flows = {name: trace.flows[site.meter(name)] for name in (*site.sources, *site.plants)}
    today = {n: state.today.get(n, 0) + trace.total(flow) for n, flow in flows.items()}
    return replace(
        state,
        time=time,
        levels={name: float(level[-1]) for name, level in trace.levels.items()},
        history=history,
        flows={name: float(flows[name][-1]) for name in site.plants},
        today={} if time >= midnights(site, state.time, 0)[1] else today,
    )


class Plc:
    """Applies setpoints, which may come twice or in any order. It needs a heartbeat to obey."""

    def __init__(self, orders_only: bool = False) -> None:
        self.has_heartbeat, self._orders_only = True, orders_only
        self._setpoints: dict[int, Setpoint] = {}
        self._stopped: dict[str, int] = {}

    def receive(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        known = self._setpoints | {
            each.seq: each for each in setpoints if each.kind == "order" or not self._orders_only
        }
        newest = {each.asset: seq for seq, each in sorted(known.items()) if each.at <= now}
        self._setpoints = {n: each for n, each in known.items() if n >= newest.get(each.asset, 0)}

    def orders(self, now: datetime) -> Schedule:
        """The orders in force from `now` until `next_change`."""
        orders = {
            asset: Switch(0, 0) if self._stopped.get(asset) == each.seq else as_order(each)
            for asset, each in in_force(self._setpoints.values(), now).items()
            if self.has_heartbeat
        }
        return Schedule(
            {asset: [order] for asset, order in orders.items() if isinstance(order, Switch)},
            {asset: [order] for asset, order in orders.items() if isinstance(order, FlowOrder)},
        )

    def next_change(self, now: datetime, latest: datetime) -> datetime:
        times = [time for each in self._setpoints.values() for time in (each.at, each.valid_until)]
        return min([latest, *(time for time in times if time > now)])

    def stop(self, pump: str, now: datetime) -> None:
        """Stop a pump until its next setpoint, as its no-flow protection would."""
        self._stopped[pump] = in_force(self._setpoints.values(), now)[pump].seq


def demand_factor(seed: int, origin: datetime, start: datetime, seconds: float) -> Steps:
    """The true demand as a multiple of the forecast: an hourly times a daily random factor.

    Each factor depends only on the seed and the time since `origin`, so every call agrees.
    """
    passed = (start - origin).total_seconds()
    hours = range(int(passed // HOUR), int((passed + seconds) // HOUR) + 1)
    factors = [
        _random_factor(HOURLY_DEMAND_SIGMA, seed, 0, hour)
        * _random_factor(DAILY_DEMAND_SIGMA, seed, 1, hour * HOUR // DAY)
        for hour in hours
    ]
    return Steps(origin.timestamp() + HOUR * np.array(hours, dtype=float), np.array(factors))


def _burst_demands(
    site: Site, faults: Iterable[InjectedFault], start: datetime, seconds: float
) -> dict[str, Steps]:
    """The demand, including the loss, of each zone that has a burst in the period."""
    demands: dict[str, Steps] = {}
    for burst in faults:
        begins, ends = burst.start.timestamp(), burst.end.timestamp()
        if burst.kind == "burst" and begins - seconds < start.timestamp() < ends:
            usual = demands.get(burst.asset) or pattern_demand(site, burst.asset, start, seconds)
            times = np.union1d(usual.times, [begins, ends])
            lost = burst.flow_m3s * ((begins <= times) & (times < ends))
            demands[burst.asset] = Steps(times, usual.at(times) + lost)
    return demands


def _random_factor(sigma: float, *key: int) -> float:
    return max(float(np.random.default_rng(key).normal(1.0, sigma)), 0.0)


class Sensors:
    """Turns true traces into frames, with Gaussian noise."""

    def __init__(self, site: Site, seed: int) -> None:
        self._site, self._random = site, np.random.default_rng([seed, 2])
        self._last: dict[str, float | Reading | None] = {}

    def changes(self, trace: Trace) -> list[Frame]:
        """Frames of statuses and flows at the start of the trace, and at each switch."""
        times = {0, *(each.at_s for orders in trace.schedule.switches.values() for each in orders)}
        return [
            self._frame(
                trace, timedelta(seconds=at_s) + _REPORT_DELAY, self._equipment(trace, at_s)
            )
            for at_s in sorted(times)
            if at_s < trace.times[-1]
        ]

    def scan(self, trace: Trace, index: int) -> Frame:
        """A frame with every instrument, at one of the trace's times."""
        at_s = float(trace.times[index])
        levels = {
            f"{name}.level": level[index] + self._random.normal(0, LEVEL_SIGMA_M)
            for name, level in trace.levels.items()
        }
        working = self._equipment(trace, min(at_s, trace.times[-1] - 1e-3))
        return self._frame(trace, timedelta(seconds=at_s), levels | working)

    def with_faults(self, frames: list[Frame], faults: Sequence[InjectedFault]) -> list[Frame]:
        """Repeat the last value of a stuck sensor, and drop frames during a silence."""
        received = []
        for frame in frames:
            readings = dict(frame.readings)
            for frozen in active_faults(faults, "frozen-sensor", frame.time):
                tag, _ = as_sent(self._site, f"{frozen.asset}.level", 0.0)
                if tag in readings:
                    readings[tag] = self._last.get(tag, readings[tag])
            self._last |= readings
            if not active_faults(faults, "silence", frame.time):
                received.append(replace(frame, readings=readings))
        return received

    def _equipment(self, trace: Trace, at_s: float) -> dict[str, float]:
        site, step = self._site, np.searchsorted(trace.times, at_s, side="right") - 1
        metered = (*site.sources, *site.plants, *site.pumps, *site.valves, *site.pipes)
        meters = {name: site.meter(name) for name in metered}
        exact = {f"{n}.flow": trace.flows[m][step] for n, m in meters.items() if m in trace.flows}
        exact |= {f"{name}.power": power[step] for name, power in trace.power.items()}
        readings = {tag: x * self._random.normal(1, METER_SIGMA) for tag, x in exact.items()}
        orders = trace.schedule.switches
        statuses = {
            f"{name}.status": switch_in_force(orders[name], at_s).running for name in orders
        }
        return readings | statuses

    def _frame(self, trace: Trace, after: timedelta, values: dict[str, float]) -> Frame:
        sent = (as_sent(self._site, name, float(value)) for name, value in values.items())
        readings: dict[str, float | Reading] = {tag: round(raw, 3) for tag, raw in sent}
        return Frame(site=self._site.id, time=trace.start + after, readings=readings)

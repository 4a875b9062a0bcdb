"""A simulated water system that obeys setpoints and sends telemetry.

It has a PLC, noisy sensors, demand that differs from the forecast, and injected faults. Its
hydraulics come from EPANET or the mass-balance model, never from the MILP. They may be those of
another system than the site describes.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace as with_changes
from datetime import UTC, datetime, timedelta
from functools import partial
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
from dispatch.simulation.uncertainty import demand_factor
from dispatch.site.schema import Site
from dispatch.state import Change, Forced, State
from dispatch.tables.prices import Prices
from dispatch.trace import Trace
from dispatch.units import DAY
from services.dispatcher.setpoints import Setpoint, as_order, in_force
from services.simulator.storm import followed, true_reading
from telemetry.frames import Frame, Reading
from telemetry.site_model.zones import network_of, pattern_demand, zone_names
from telemetry.tags import as_sent

FaultKind = Literal[
    "pump-trip",
    "silence",
    "frozen-sensor",
    "burst",
    "solver-killed",
    "sensor-stuck-high",
    "pump-stuck-on",
    "sensor-stuck-low",
    "storm",
]
# What is measured: levels and statuses; flows too; or also the pumps' power and pressures.
Meters = Literal["levels", "flows", "all"]
TICK_S = 300  # between frames, in a backtest and in the demo
# Standard deviations of the sensor noise: in metres, and as a share of a flow or a power.
LEVEL_SIGMA_M = 0.01
PRESSURE_SIGMA_M = 0.2
METER_SIGMA = 0.005
RAW_WATER_SIGMA = 0.03
# A change of a pump's flow by this share is reported at once, without waiting for a scan.
FLOW_DEADBAND = 0.1
# A change is reported just after its setpoint, because a frame for that second is already sent.
_REPORT_DELAY = timedelta(milliseconds=1)
_STUCK_AT: dict[FaultKind, str] = {
    "sensor-stuck-high": "max_level",
    "sensor-stuck-low": "min_level",
}


class InjectedFault(Struct, frozen=True):
    """`asset` is the pump, zone or tank that is affected, or the reading that a storm raises."""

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
    """The true state of the system. It starts under local control.

    `site` is what the service is told. `true_site` is what is simulated, by default the same.
    """

    def __init__(
        self,
        site: Site,
        state: State,
        seed: int = 0,
        orders_only: bool = False,
        true_site: Site | None = None,
        meters: Meters = "all",
    ) -> None:
        self.site, self.true_site, self.meters = site, true_site or site, meters
        self.state, self.seed, self.origin = state, seed, state.time
        self.protective_stops = 0
        self.faults: list[InjectedFault] = []
        self._plc, self._sensors = Plc(orders_only), Sensors(site, self.true_site, meters, seed)
        self._envelope = Envelope()
        first_day, baseline = with_baseline(self.problem(DAY, replace(state, live=True)))
        self._envelope = first_day.envelope
        switches = baseline.schedule.switches
        history = {name: [Change(state.time, each[0].running)] for name, each in switches.items()}
        flows = {name: float(baseline.flows[site.meter(name)][0]) for name in site.plants}
        self.first_frame = self._sensors.scan(
            self._simulate(TICK_S, Schedule()), 0, self._raw_water()
        )
        self.state = self.first_state = replace(state, history=history, flows=flows)

    def problem(
        self, seconds: int, state: State | None = None, prices: Prices | None = None
    ) -> Problem:
        """The problem of the true system, from `state` or else from the present state."""
        state = state or self.state
        zones = enumerate(zone_names(self.true_site))
        forecast = Forecast(
            prices=prices.over(state.time, seconds) if prices else None,
            demands={zone: self._demand(zone, n, state.time, seconds) for n, zone in zones},
            raw_water=self._raw_water(),
        )
        return Problem(self.true_site, state, forecast, seconds, {}, self._envelope)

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
        frames.append(self._sensors.scan(traces[-1], -1, self._raw_water()))
        traces = [_without_gauges(each, len(self._envelope.pressures.nodes)) for each in traces]
        return traces, self._sensors.with_faults(frames, self.faults)

    def _raw_water(self) -> dict[str, Steps]:
        storms = [each for each in self.faults if each.kind == "storm"]
        return {
            name: true_reading(
                self.site, name, [(s.start, s.end) for s in storms if s.asset == name]
            )
            for name in followed(self.site)
        }

    def _demand(self, zone: str, number: int, start: datetime, seconds: float) -> Steps:
        """A zone's true demand, with what its bursts lose."""
        usual = pattern_demand(self.true_site, zone, start, seconds)
        factor_from = partial(demand_factor, self.seed, self.origin, zone=number)
        if self.site.network:  # EPANET's demands change only where a step of its patterns begins
            since = max(datetime.fromtimestamp(usual.times[0], UTC), self.origin)
            factor = factor_from(since, (start - since).total_seconds() + seconds)
            demand = Steps(usual.times, usual.values * factor.at(usual.times))
        else:
            demand = usual * factor_from(start, seconds)
        for burst in (each for each in self.faults if (each.kind, each.asset) == ("burst", zone)):
            begins, ends = burst.start.timestamp(), burst.end.timestamp()
            times = np.union1d(demand.times, [begins, ends])
            lost = burst.flow_m3s * ((begins <= times) & (times < ends))
            demand = Steps(times, demand.at(times) + lost)
        return demand

    def _simulate_interval(self, latest: datetime) -> Trace:
        """Simulate until an order or a fault changes, or a dead-headed pump must stop."""
        now = self.state.time
        fault_times = [t for each in self.faults for t in (each.start, each.end) if t > now]
        midnight = midnights(self.site, now, 0)[1]
        ends = self._plc.next_change(now, min(latest, midnight, *fault_times))
        orders = self._plc.orders(now)
        for trip in active_faults(self.faults, "pump-trip", now):
            orders.switches[trip.asset] = [Switch(0, 0)]
        stuck = {each.asset for each in active_faults(self.faults, "pump-stuck-on", now)}
        trace = self._simulate(max(round(ends.timestamp() - now.timestamp()), 1), orders, stuck)
        dead_headed = {
            name: int(np.ceil(trace.times[np.argmax(idle > 0)]))
            for name, idle in trace.dead_head.items()
            if name in orders.switches and name not in stuck and idle.any()
        }
        if not dead_headed:
            return trace
        pump = min(dead_headed, key=dead_headed.__getitem__)
        if dead_headed[pump]:
            trace = self._simulate(dead_headed[pump], orders, stuck)
        self._plc.stop(pump, now)
        self.protective_stops += 1
        return trace if dead_headed[pump] else self._simulate_interval(latest)

    def _simulate(self, seconds: int, orders: Schedule, stuck: Collection[str] = ()) -> Trace:
        """One pump runs at each `stuck` station, whatever it is told. The gauges are read too."""
        switches, until = dict(orders.switches), self.state.time + timedelta(seconds=seconds)
        for name in stuck:
            # The local control of a mass-balance model follows `forced`, but EPANET's does not.
            if not switches[name][0].running if name in switches else self.site.network:
                switches[name] = [Switch(0, 1)]
        state = replace(self.state, forced=dict.fromkeys(stuck, Forced(until, 1)))
        limits = self._envelope.pressures
        watched = with_changes(limits, nodes=[*limits.nodes, *self._sensors.gauges])
        envelope = with_changes(self._envelope, pressures=watched)
        problem = with_changes(self.problem(seconds, state), envelope=envelope)
        return simulate(problem, replace(orders, switches=switches))


def _without_gauges(trace: Trace, limited: int) -> Trace:
    """The trace with only its first nodes, which are those that have pressure limits."""
    by_node = {key: getattr(trace, key) for key in ("pressures", "demands", "deficits")}
    kept = {key: rows[:, :limited] for key, rows in by_node.items() if rows is not None}
    return with_changes(trace, **kept)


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


class Sensors:
    """Turns true traces into frames, with Gaussian noise."""

    def __init__(self, site: Site, true_site: Site, meters: Meters, seed: int) -> None:
        self._site, self._meters, self._random = site, meters, np.random.default_rng([seed, 2])
        self._offsets = true_site.calibration.offsets
        # The junctions whose pressures are measured. They are the last nodes of each trace.
        self.gauges = _pump_junctions(site, true_site) if meters == "all" else []
        self._last: dict[str, float | Reading | None] = {}

    def changes(self, trace: Trace) -> list[Frame]:
        """Frames of statuses and flows at the start of the trace, and at each switch.

        A pump's flow can also jump with no switch, as when a tank fills. That is reported by
        exception, with the value just before it. The scans would not show when it came.
        """
        times = {0, *(each.at_s for orders in trace.schedule.switches.values() for each in orders)}
        reports: dict[timedelta, float] = {
            timedelta(seconds=at_s) + _REPORT_DELAY: at_s for at_s in times
        }
        for at_s in _flow_jumps(self._site, trace):
            if min(abs(at_s - switch) for switch in times) >= 1:
                moment = timedelta(seconds=at_s)
                reports |= {moment: at_s - 1e-3, moment + _REPORT_DELAY: at_s}
        return [
            self._frame(trace, after, self._equipment(trace, at_s))
            for after, at_s in sorted(reports.items())
            if at_s < trace.times[-1]
        ]

    def scan(self, trace: Trace, index: int, raw_water: dict[str, Steps]) -> Frame:
        """A frame with every instrument, at one of the trace's times."""
        at_s = float(trace.times[index])
        noise, offsets = self._random.normal, self._offsets
        values = {
            f"{name}.level": level[index] + noise(offsets.get(name, 0.0), LEVEL_SIGMA_M)
            for name, level in trace.levels.items()
        }
        values |= self._equipment(trace, min(at_s, trace.times[-1] - 1e-3))
        for name, reading in raw_water.items():
            now = float(reading.at(trace.start.timestamp() + at_s))
            values[f"{name}.reading"] = now * noise(1, RAW_WATER_SIGMA)
        if self.gauges and trace.pressures is not None:
            # Of the same solution as the flows, since a pump may switch just as the trace ends.
            true = trace.pressures[index if index >= 0 else index - 1, -len(self.gauges) :]
            read = noise(true, PRESSURE_SIGMA_M)
            values |= {f"{node}.pressure": x for node, x in zip(self.gauges, read, strict=True)}
        return self._frame(trace, timedelta(seconds=at_s), values)

    def with_faults(self, frames: list[Frame], faults: Sequence[InjectedFault]) -> list[Frame]:
        """Replace the readings of stuck sensors, and drop frames during a silence."""
        received = []
        for frame in frames:
            readings = dict(frame.readings)
            for frozen in active_faults(faults, "frozen-sensor", frame.time):
                tag, _ = as_sent(self._site, f"{frozen.asset}.level", 0.0)
                if tag in readings:
                    readings[tag] = self._last.get(tag, readings[tag])
            for kind, end in _STUCK_AT.items():
                for stuck in active_faults(faults, kind, frame.time):
                    level = getattr(self._site.tanks[stuck.asset], end)
                    tag, raw = as_sent(self._site, f"{stuck.asset}.level", level)
                    if tag in readings:
                        readings[tag] = round(raw, 3)
            self._last |= readings
            if not active_faults(faults, "silence", frame.time):
                received.append(replace(frame, readings=readings))
        return received

    def _equipment(self, trace: Trace, at_s: float) -> dict[str, float]:
        site, step = self._site, np.searchsorted(trace.times, at_s, side="right") - 1
        metered = (*site.sources, *site.plants, *site.pumps, *site.valves, *site.pipes)
        meters = {name: site.meter(name) for name in metered if self._meters != "levels"}
        exact = {f"{n}.flow": trace.flows[m][step] for n, m in meters.items() if m in trace.flows}
        if self._meters == "all":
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


def _flow_jumps(site: Site, trace: Trace) -> list[float]:
    """The times inside a trace at which some pump's flow leaves its deadband in one step."""
    jumps = np.zeros(len(trace.times) - 2, bool)
    for flow in (np.abs(trace.flows[site.meter(name)]) for name in site.pumps):
        jumps |= np.abs(np.diff(flow)) > FLOW_DEADBAND * np.maximum(flow[:-1], flow[1:])
    return list(trace.times[1:-1][jumps].tolist())


def _pump_junctions(site: Site, true_site: Site) -> list[str]:
    """The junctions at the pumps of an .inp site."""
    if not site.network:
        return []
    junctions = set(network_of(true_site).nodes) - site.tanks.keys() - site.sources.keys()
    ends = (node for pump in site.pumps.values() for node in (pump.start, pump.end))
    return [node for node in dict.fromkeys(ends) if node in junctions]

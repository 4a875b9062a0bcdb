"""The simulated plant, advanced a tick at a time by EPANET or by the fine water balance."""

from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np
from msgspec.structs import replace

from dispatch.clock import midnights
from dispatch.forecast import Forecast
from dispatch.inputs.units import DAY
from dispatch.problem import Problem
from dispatch.schedule import Switch
from dispatch.simulation import simulate
from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.trace import Trace
from services.dispatcher.planning.review import with_baseline
from services.dispatcher.setpoints import Setpoint
from services.plant.controls import Controls
from services.plant.demand import burst_demands, demand_factor
from services.plant.mishaps import Mishap, under_way
from services.plant.sensors import Sensors
from telemetry.frames import Frame


class Works:
    """It is found running under its own controls. A pump that moves no water stops itself."""

    def __init__(self, site: Site, state: State, seed: int = 0, orders_only: bool = False) -> None:
        self.site, self.state, self.seed, self.origin = site, state, seed, state.time
        self.protective_stops = 0
        self.mishaps: list[Mishap] = []
        self._controls, self._sensors = Controls(orders_only), Sensors(site, seed)
        self._pressures = site.planning.min_pressure
        first_day, found = with_baseline(self.problem(DAY))
        self._pressures = first_day.min_pressure
        self.state = replace(
            state,
            history={
                n: [Change(state.time, s[0].running)] for n, s in found.schedule.switches.items()
            },
            flows={name: float(found.flows[site.meter(name)][0]) for name in site.plants},
        )
        self.first_state, self.first_frame = self.state, self._sensors.scan(found, 0)

    def problem(self, seconds: int, state: State | None = None) -> Problem:
        """A stretch from a state, by default the present one, with the demand that really comes."""
        state = state or self.state
        forecast = Forecast(
            demand_factor=demand_factor(self.seed, self.origin, state.time, seconds),
            demands=burst_demands(self.site, self.mishaps, state.time, seconds),
        )
        return Problem(self.site, state, forecast, seconds, {}, self._pressures)

    def receive(self, setpoints: Iterable[Setpoint]) -> None:
        self._controls.receive(setpoints, self.state.time)

    def heed(self, is_alive: bool) -> None:
        """As a PLC's watchdog: while the dispatcher is not alive, the own controls run."""
        self._controls.is_heeding = is_alive

    def rest_of_tick(self, tick_s: int) -> float:
        """Ticks keep to the clock, so that a frame falls on each hour."""
        return tick_s - self.state.time.timestamp() % tick_s

    def advance(self, seconds: int) -> tuple[list[Trace], list[Frame]]:
        """What really happens in a tick, stretch by stretch, and what the instruments say of it."""
        ends, traces = self.state.time + timedelta(seconds=seconds), []
        while self.state.time < ends:
            traces.append(self._stretch(ends))
            self.state = _after(self.site, self.state, traces[-1])
        frames = [frame for trace in traces for frame in self._sensors.changes(trace)]
        frames.append(self._sensors.scan(traces[-1], -1))
        return traces, self._sensors.with_faults(frames, self.mishaps)

    def _stretch(self, latest: datetime) -> Trace:
        """Run on unchanged orders, until they change or a pump must be stopped."""
        now = self.state.time
        turns = [time for each in self.mishaps for time in (each.start, each.end) if time > now]
        ends = self._controls.next_change(now, min(latest, midnights(self.site, now, 0)[1], *turns))
        orders = self._controls.orders(now)
        for trip in under_way(self.mishaps, "pump-trip", now):
            orders.switches[trip.asset] = [Switch(0, 0)]
        trace = simulate(self.problem(max(round(ends.timestamp() - now.timestamp()), 1)), orders)
        dry = {
            name: int(np.ceil(trace.times[np.argmax(idle > 0)]))
            for name, idle in trace.dead_head.items()
            if name in orders.switches and idle.any()
        }
        if not dry:
            return trace
        pump = min(dry, key=dry.__getitem__)
        if dry[pump]:
            trace = simulate(self.problem(dry[pump]), orders)
        self._controls.stop(pump, now)
        self.protective_stops += 1
        return trace if dry[pump] else self._stretch(latest)


def _after(site: Site, state: State, trace: Trace) -> State:
    time, history = state.time + timedelta(seconds=trace.times[-1]), dict(state.history)
    for name, switches in trace.schedule.switches.items():
        for switch in switches:
            changes = history.get(name, [])
            if not changes or changes[-1].running != switch.running:
                change = Change(state.time + timedelta(seconds=switch.at_s), switch.running)
                history[name] = [*changes[-50:], change]
    flows = {name: trace.flows[site.meter(name)] for name in (*site.sources, *site.plants)}
    today = {n: state.today.get(n, 0) + float(q @ np.diff(trace.times)) for n, q in flows.items()}
    return replace(
        state,
        time=time,
        levels={name: float(level[-1]) for name, level in trace.levels.items()},
        history=history,
        flows={name: float(flows[name][-1]) for name in site.plants},
        today={} if time >= midnights(site, state.time, 0)[1] else today,
    )

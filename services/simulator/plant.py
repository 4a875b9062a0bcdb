"""What can go wrong with the simulated plant and its instruments."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.clock import midnights
from dispatch.forecast import Forecast
from dispatch.inputs.units import DAY, HOUR
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, Switch
from dispatch.schedule import in_force as switch_in_force
from dispatch.series import Steps
from dispatch.simulation import simulate
from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.trace import Trace
from services.dispatcher.planning.review import with_baseline
from services.dispatcher.setpoints import Setpoint, as_order, in_force
from telemetry.frames import Frame, Reading
from telemetry.tags import as_sent
from telemetry.zones import usual_demand

Kind = Literal["pump-trip", "silence", "frozen-sensor", "burst", "solver-killed"]
# Standard deviations, as shares of the forecast.
BY_THE_HOUR = 0.10
BY_THE_DAY = 0.05
# Standard deviations.
LEVEL_M = 0.01
METER_SHARE = 0.005
# What a setpoint changes is reported just after it, since a frame for that second has been sent.
REPORT_DELAY = timedelta(milliseconds=1)


class Mishap(Struct, frozen=True):
    """`asset` is the pump that trips, the zone that bursts, or the tank whose sensor freezes."""

    kind: Kind
    asset: str
    start: datetime
    end: datetime
    flow_m3s: float = 0.0  # what a burst loses


def under_way(mishaps: Iterable[Mishap], kind: Kind, moment: datetime) -> list[Mishap]:
    return [each for each in mishaps if each.kind == kind and each.start <= moment < each.end]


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


class Controls:
    """Setpoints may come twice or in any order. With no heartbeat, none is obeyed."""

    def __init__(self, orders_only: bool = False) -> None:
        self.is_heeding, self._orders_only = True, orders_only
        self._setpoints: dict[int, Setpoint] = {}
        self._stopped: dict[str, int] = {}

    def receive(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        known = self._setpoints | {
            each.seq: each for each in setpoints if each.kind == "order" or not self._orders_only
        }
        newest = {each.asset: seq for seq, each in sorted(known.items()) if each.at <= now}
        self._setpoints = {n: each for n, each in known.items() if n >= newest.get(each.asset, 0)}

    def orders(self, now: datetime) -> Schedule:
        """What holds from `now` until the next change."""
        told = {
            asset: Switch(0, 0) if self._stopped.get(asset) == each.seq else as_order(each)
            for asset, each in in_force(self._setpoints.values(), now).items()
            if self.is_heeding
        }
        return Schedule(
            {asset: [order] for asset, order in told.items() if isinstance(order, Switch)},
            {asset: [order] for asset, order in told.items() if isinstance(order, FlowOrder)},
        )

    def next_change(self, now: datetime, latest: datetime) -> datetime:
        times = [time for each in self._setpoints.values() for time in (each.at, each.valid_until)]
        return min([latest, *(time for time in times if time > now)])

    def stop(self, pump: str, now: datetime) -> None:
        """Stop a pump until its next setpoint, as its protection does when it moves no water."""
        self._stopped[pump] = in_force(self._setpoints.values(), now)[pump].seq


def demand_factor(seed: int, origin: datetime, start: datetime, seconds: float) -> Steps:
    """What multiplies every demand. A seed gives the same hours after `origin`, however asked."""
    passed = (start - origin).total_seconds()
    hours = range(int(passed // HOUR), int((passed + seconds) // HOUR) + 1)
    factors = [
        _stray(BY_THE_HOUR, seed, 0, hour) * _stray(BY_THE_DAY, seed, 1, hour * HOUR // DAY)
        for hour in hours
    ]
    return Steps(origin.timestamp() + HOUR * np.array(hours, dtype=float), np.array(factors))


def burst_demands(
    site: Site, mishaps: Iterable[Mishap], start: datetime, seconds: float
) -> dict[str, Steps]:
    """The demand of each zone that has a burst within a stretch, with what the burst loses."""
    demands: dict[str, Steps] = {}
    for burst in mishaps:
        begins, ends = burst.start.timestamp(), burst.end.timestamp()
        if burst.kind == "burst" and begins - seconds < start.timestamp() < ends:
            usual = demands.get(burst.asset) or usual_demand(site, burst.asset, start, seconds)
            times = np.union1d(usual.times, [begins, ends])
            lost = burst.flow_m3s * ((begins <= times) & (times < ends))
            demands[burst.asset] = Steps(times, usual.at(times) + lost)
    return demands


def _stray(deviation: float, *key: int) -> float:
    return max(float(np.random.default_rng(key).normal(1.0, deviation)), 0.0)


class Sensors:
    def __init__(self, site: Site, seed: int) -> None:
        self._site, self._random = site, np.random.default_rng([seed, 2])
        self._last: dict[str, float | Reading | None] = {}

    def changes(self, trace: Trace) -> list[Frame]:
        """Statuses and flows as the stretch begins, and whenever something is switched."""
        times = {0, *(each.at_s for told in trace.schedule.switches.values() for each in told)}
        return [
            self._frame(trace, timedelta(seconds=at_s) + REPORT_DELAY, self._working(trace, at_s))
            for at_s in sorted(times)
            if at_s < trace.times[-1]
        ]

    def scan(self, trace: Trace, index: int) -> Frame:
        """Every instrument, at one of the trace's times."""
        at_s = float(trace.times[index])
        levels = {
            f"{name}.level": level[index] + self._random.normal(0, LEVEL_M)
            for name, level in trace.levels.items()
        }
        working = self._working(trace, min(at_s, trace.times[-1] - 1e-3))
        return self._frame(trace, timedelta(seconds=at_s), levels | working)

    def with_faults(self, frames: list[Frame], mishaps: Sequence[Mishap]) -> list[Frame]:
        """What is left of frames by a broken line, and by sensors that repeat their last value."""
        heard = []
        for frame in frames:
            readings = dict(frame.readings)
            for frozen in under_way(mishaps, "frozen-sensor", frame.time):
                tag, _ = as_sent(self._site, f"{frozen.asset}.level", 0.0)
                if tag in readings:
                    readings[tag] = self._last.get(tag, readings[tag])
            self._last |= readings
            if not under_way(mishaps, "silence", frame.time):
                heard.append(replace(frame, readings=readings))
        return heard

    def _working(self, trace: Trace, at_s: float) -> dict[str, float]:
        site, step = self._site, np.searchsorted(trace.times, at_s, side="right") - 1
        metered = (*site.sources, *site.plants, *site.pumps, *site.valves, *site.pipes)
        meters = {name: site.meter(name) for name in metered}
        exact = {f"{n}.flow": trace.flows[m][step] for n, m in meters.items() if m in trace.flows}
        exact |= {f"{name}.power": power[step] for name, power in trace.power.items()}
        readings = {
            tag: value * self._random.normal(1, METER_SHARE) for tag, value in exact.items()
        }
        told = trace.schedule.switches
        return readings | {
            f"{name}.status": switch_in_force(told[name], at_s).running for name in told
        }

    def _frame(self, trace: Trace, after: timedelta, values: dict[str, float]) -> Frame:
        sent = (as_sent(self._site, name, float(value)) for name, value in values.items())
        readings: dict[str, float | Reading] = {tag: round(raw, 3) for tag, raw in sent}
        return Frame(site=self._site.id, time=trace.start + after, readings=readings)

"""Running a schedule in a mass-balance model: V(t + Δ) = V(t) + Δ · inflow, for Δ ≤ 5 minutes."""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, in_force, tidy
from dispatch.series import Array
from dispatch.simulation.mass_balance.flows import Flows, FlowSolver, Rivers, Wanted
from dispatch.simulation.mass_balance.local_control import FlowControl, Station
from dispatch.site.layout import Layout
from dispatch.site.schema import Site
from dispatch.trace import STEP_S, Meter, Trace

AT_LIMIT_M3 = 1e-6  # this near to a limit, a tank is at it


class _Step(NamedTuple):
    at_s: float
    volumes: Array
    wanted: Wanted
    flows: Flows
    power: list[float]
    demands: dict[str, float]


class MassBalanceSimulator:
    name = "a mass balance"

    def run(self, problem: Problem, schedule: Schedule) -> Trace:
        return run_mass_balance(problem, schedule)

    def baseline(self, problem: Problem) -> tuple[Problem, Trace]:
        return problem, run_mass_balance(problem, Schedule())


def run_mass_balance(problem: Problem, schedule: Schedule, *, walls: bool = True) -> Trace:
    """What the schedule leaves out follows local control. With no `walls`, tanks have no limits."""
    run = _Run(problem, schedule, walls)
    return run.trace(list(run.steps()))


class _Run:
    def __init__(self, problem: Problem, schedule: Schedule, walls: bool) -> None:
        site, state = problem.site, problem.state
        layout, self._problem, self._schedule = Layout(site), problem, schedule
        self._solver = FlowSolver(layout)
        self._orders = {n: o for n, o in schedule.flows.items() if o and n in layout.mains}
        self._flow_control = FlowControl(problem, layout, self._orders)
        self._stations = [
            Station(problem, layout, name, schedule.switches.get(name, [])) for name in site.pumps
        ]
        self._demands = {
            zone: problem.forecast.demand(site, zone, state.time, problem.seconds)
            for zone in site.zones
        }
        self._rivers, self._by_turns = Rivers(problem), _by_turns(site, self._orders)
        varying = (name for name, plant in site.plants.items() if plant.capacity_by)
        self._capacities = {name: problem.capacities[name] for name in varying}
        assets = dict.fromkeys(outage.asset for outage in site.outages)
        self._outages = [(name, a, b) for name in assets for a, b, _ in problem.outages(name)]
        levels = [
            tank.volume_at([state.levels[name], tank.min_level, tank.max_level])
            for name, tank in site.tanks.items()
        ]
        self._volumes, self._floor, self._top = np.array(levels).reshape(-1, 3).T.copy()
        if not walls:
            self._floor[:], self._top[:] = -np.inf, np.inf
        marked = [tank for station in self._stations for tank, _ in station.marks]
        self._marked = np.array([list(site.tanks).index(tank) for tank in marked], dtype=int)

    def steps(self) -> Iterator[_Step]:
        cuts, before = self._cuts(), -float(min(STEP_S, self._problem.seconds))
        demands = {z: self._problem.means(d, cuts).tolist() for z, d in self._demands.items()}
        for k, (at_s, until) in enumerate(pairwise(cuts.tolist())):
            zones = {zone: round(demand[k], 12) for zone, demand in demands.items()}
            while at_s < until:
                step = self._step(at_s, at_s - before, zones)
                yield step
                before, at_s = at_s, self._next_event(step, until)
                self._volumes = np.clip(
                    step.volumes + step.flows.stored * (at_s - before),
                    np.minimum(self._floor, step.volumes),
                    np.maximum(self._top, step.volumes),
                )

    def _cuts(self) -> Array:
        """Every step, and wherever an order, a rule, a demand, a price or a limit changes."""
        problem, start = self._problem, self._problem.state.time.timestamp()
        cuts = np.concatenate(
            [
                np.arange(-start % problem.step_s, problem.seconds, problem.step_s).round(),
                [time for station in self._stations for time in station.changes],
                [order.at_s for orders in self._schedule.switches.values() for order in orders],
                [order.at_s for orders in self._orders.values() for order in orders],
                [time for _, *span in self._outages for time in span],
                [problem.forced(pump)[0] for pump in problem.state.forced],
                *(s.times - start for s in (*self._demands.values(), *problem.prices.values())),
                *(s.times - start for s in self._capacities.values()),
            ]
        )
        cuts = cuts.round(3)
        return np.union1d([0, problem.seconds], cuts[(cuts > 0) & (cuts < problem.seconds)])

    def _step(self, at_s: float, since_s: float, zones: dict[str, float]) -> _Step:
        volumes = dict(zip(self._problem.site.tanks, self._volumes.tolist(), strict=True))
        duties = {station.name: station.duty(at_s, volumes) for station in self._stations}
        pumps = {name: flow for name, (flow, _) in duties.items()}
        out = {name for name, begins, ends in self._outages if begins <= at_s < ends}
        orders = {name: in_force(each, at_s).flow_m3s for name, each in self._orders.items()}
        now = self._problem.state.time.timestamp() + at_s
        most = {name: float(each.at(now)) for name, each in self._capacities.items()}
        orders |= self._flow_control.orders(zones | pumps, orders, volumes, out, most, since_s)
        sent = {z: max(sum(orders[n] for n in valves), 0.0) for z, valves in self._by_turns.items()}
        wanted = Wanted(zones | sent, pumps, orders, out, most)
        empty, full = (
            self._volumes <= self._floor + AT_LIMIT_M3,
            self._volumes >= self._top - AT_LIMIT_M3,
        )
        rivers = self._rivers.inflows(at_s, empty)
        flows = self._solver.flows(wanted, empty, full & ~self._rivers.spills, rivers)
        if self._problem.site.reservoirs:
            flows = flows._replace(stored=self._rivers.spilt(flows.stored + rivers, full))
        power = [power for _, power in duties.values()]
        return _Step(at_s, self._volumes, wanted, flows, power, zones)

    def _next_event(self, step: _Step, until: float) -> float:
        """The millisecond at which a tank is empty or full, or the second at which a rule acts."""
        rate = np.where(np.abs(step.flows.stored) > 1e-12, step.flows.stored, np.nan)
        room = np.where(rate > 0, self._top, self._floor) - step.volumes
        to_limit = np.where(np.abs(room) > AT_LIMIT_M3, room, np.nan) / rate
        marks = np.array([volume for station in self._stations for _, volume in station.marks])
        to_mark = (marks - step.volumes[self._marked]) / rate[self._marked]
        times = np.concatenate(
            [
                np.ceil(1e3 * (step.at_s + to_limit)) / 1e3,
                np.floor(step.at_s + to_mark[to_mark >= 0]) + 1,
            ]
        )
        return float(times[times > step.at_s].min(initial=until))

    def trace(self, steps: list[_Step]) -> Trace:
        site = self._problem.site
        volumes = np.array([*(step.volumes for step in steps), self._volumes]).T
        carried = np.array([step.flows.arcs for step in steps]).T
        served = dict(zip(site.zones, np.array([s.flows.zones for s in steps]).T, strict=True))
        flows = self._meters(carried, len(steps))
        flows |= {Meter("zone", zone): flow for zone, flow in served.items()}
        pumped = {name: np.array([s.wanted.pumps[name] for s in steps]) for name in site.pumps}
        wanted = {zone: np.array([step.demands[zone] for step in steps]) for zone in site.zones}
        return Trace(
            start=self._problem.state.time,
            times=np.array([*(step.at_s for step in steps), self._problem.seconds]),
            levels={
                n: t.level_at(v) for (n, t), v in zip(site.tanks.items(), volumes, strict=True)
            },
            flows=flows,
            power=dict(zip(site.pumps, np.array([step.power for step in steps]).T, strict=True)),
            schedule=self._told(steps),
            shortfall={
                zone: wanted[zone] - flow
                if zone in self._by_turns
                else _missing(wanted[zone], flow)
                for zone, flow in served.items()
            },
            # A pump that moves part of its flow stands against a shut inlet part of the time.
            dead_head={
                name: _missing(flow, flows[Meter("link", name)]) / np.where(flow > 0, flow, 1.0)
                for name, flow in pumped.items()
            },
        )

    def _meters(self, carried: Array, count: int) -> dict[Meter, Array]:
        site = self._problem.site
        outlets = {name: Meter("source", name) for name in site.sources}
        outlets |= {name: Meter("tank", name) for name in site.tanks}
        flows = {meter: np.zeros(count) for meter in outlets.values()}
        for arc, flow in zip(self._solver.arcs, carried, strict=True):
            flows[site.meter(arc.name)] = flow
            for node, leaving in ((arc.start, flow), (arc.end, -flow)):
                if node.name in outlets:
                    flows[outlets[node.name]] += np.maximum(leaving, 0.0)
        return flows

    def _told(self, steps: list[_Step]) -> Schedule:
        local = {
            name: [FlowOrder(round(step.at_s), step.wanted.orders[name]) for step in steps]
            for name in self._flow_control.steers
        }
        seconds = self._problem.seconds
        switches = {station.name: station.told for station in self._stations}
        return Schedule(
            {n: tidy(s for s in each if s.at_s < seconds) for n, each in switches.items()},
            {
                n: tidy(o for o in each if o.at_s < seconds)
                for n, each in (self._orders | local).items()
            },
        )


def _by_turns(site: Site, ordered: Collection[str]) -> dict[str, list[str]]:
    """The zones whose households' tanks take all that a rota sends them, and their valves."""
    links = site.links
    ends = {
        zone: [n for n in links if zone in (links[n].start, links[n].end)] for zone in site.zones
    }
    return {
        zone: names
        for zone, names in ends.items()
        if site.rota
        and site.zones[zone].storage
        and all(name in ordered and links[name].end == zone for name in names)
    }


def _missing(wanted: Array, got: Array) -> Array:
    return np.where(wanted - got > 1e-9, wanted - got, 0.0)

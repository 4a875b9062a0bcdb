"""Replaying a rota in EPANET with pressure-driven demand, and measuring what customers get."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import msgspec
import numpy as np

from dispatch.evaluation.limits import violations
from dispatch.inp.toolkit import EN
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule, running_at
from dispatch.series import Array
from dispatch.simulation.epanet.network import required_pressure, set_levels
from dispatch.simulation.epanet.replay import Replayer, demand_served
from dispatch.site.nodes import Zone
from dispatch.studies.rota.result import Customers, Hydraulics, RotaPlan, Span, merge_spans
from dispatch.trace import Meter, Trace

# A customer has pressure from this head on. A zone that is cut off stays near 0 m in EPANET.
HAS_PRESSURE_M = 1.0
# The tanks' levels repeat if they change by less than this share of the water that is produced.
REPEATS_SHARE = 0.02
# The timetable gives its times in steps of about this length.
TIMETABLE_STEP_S = 1800


@dataclass(frozen=True)
class Cycle:
    """One pass through a rota."""

    problem: Problem  # with the levels at which it began
    trace: Trace
    hydraulics: Hydraulics
    broken: list[Violation]  # apart from the demand, which a rota is not meant to meet
    changed_m3: float  # the rises and the falls of the tanks together
    peaks: Array  # the highest volume of each tank
    borrowed: float  # the m³ that came from the tanks, and will not come again

    @property
    def levels(self) -> dict[str, float]:
        """At its end."""
        return {name: float(levels[-1]) for name, levels in self.trace.levels.items()}

    @property
    def delivered(self) -> float:
        return sum(float(each.served.sum()) for each in self.hydraulics.customers.values())

    @property
    def repeats(self) -> bool:
        return self.changed_m3 <= REPEATS_SHARE * self.hydraulics.produced

    @property
    def sustained(self) -> float:
        """The share of its water that came from the sources, and so can come again."""
        produced, borrowed = self.hydraulics.produced, self.borrowed + self.hydraulics.invented
        return produced / (produced + borrowed) if borrowed else 1.0


class _DrainingReplayer(Replayer):
    """EPANET misses a tank that empties within a second, and draws on it for a whole step more."""

    def steps(self, schedule: Schedule, quality: bool = False) -> Iterator[tuple[int, int]]:
        project = self.project
        tanks = [project.nodes[name] for name in self.problem.site.tanks]
        for step in super().steps(schedule, quality):
            yield step
            is_last = any(map(self._is_about_to_empty, tanks))
            project.settimeparam(EN.EN_HYDSTEP, 1 if is_last else self.problem.step_s)

    def _is_about_to_empty(self, tank: int) -> bool:
        project, keys = self.project, (EN.EN_TANKVOLUME, EN.EN_MINVOLUME, EN.EN_DEMAND)
        volume, least, inflow = (project.getnodevalue(tank, key) for key in keys)
        return bool(0 < (volume - least) * project.metres**3 < -inflow * project.m3s)


class RotaReplayer:
    """Keeps the file open. The links that are not `scheduled` follow local control."""

    def __init__(self, problem: Problem, scheduled: list[str], is_damped: bool) -> None:
        self.problem, self.count, self._is_damped = problem, 0, is_damped
        self._replayer = replayer = _DrainingReplayer(problem, scheduled)
        self._columns = {zone: replayer.columns(nodes) for zone, nodes in replayer.zones.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replayer.project.__exit__()

    def repeated(self, schedule: Schedule, levels: dict[str, float], most: int) -> Cycle:
        """Pass through a rota until the tanks end where they began, but at `most` so often."""
        cycle = self.run(schedule, levels)
        for _ in range(most - 1):
            if not cycle.repeats:
                cycle = self.run(schedule, cycle.levels, cycle)
        return cycle

    def run(self, schedule: Schedule, levels: dict[str, float], last: Cycle | None = None) -> Cycle:
        """One pass, which may follow a `last` one. Raises ToolkitError if EPANET fails."""
        replayer, site = self._replayer, self.problem.site
        self.count += 1
        set_levels(replayer.project, site, levels)
        run = replayer.run(schedule, self._is_damped)
        trace, seconds = replayer.trace(run), np.diff(run.times)
        wanted, served = (seconds @ flows for flows in demand_served(run))
        pressure_s = seconds @ _has_pressure(trace)
        assert trace.pressures is not None
        highest = trace.pressures[run.unbalanced == 0].max(axis=0, initial=0.0)
        volumes = [tank.volume_at(trace.levels[name]) for name, tank in site.tanks.items()]
        falls = np.array([each[0] - each[-1] for each in volumes])
        peaks = np.array([each.max() for each in volumes])
        # A tank that rises as high as it last did only ends at another point of its pumps' cycle.
        lost = np.minimum(falls, np.maximum(last.peaks - peaks, 0.0)) if last else falls
        hydraulics = Hydraulics(
            customers={
                zone: Customers(replayer.zones[zone], wanted[at], served[at], pressure_s[at])
                for zone, at in self._columns.items()
            },
            produced=sum(trace.total(trace.flows[Meter("source", name)]) for name in site.sources),
            from_tanks=float(falls.sum()),
            invented=sum(max(-trace.total(rate), 0.0) for rate in trace.imbalance.values()),
            unbalanced_s=run.unbalanced_s,
            highest_pressure=max(float(highest[at].max()) for at in self._columns.values()),
            required_pressure=required_pressure(replayer.project),
        )
        state = msgspec.structs.replace(self.problem.state, levels=levels)
        problem = replace(self.problem, state=state)
        broken = [each for each in violations(problem, trace) if each.limit != "demand"]
        changed, borrowed = float(np.abs(falls).sum()), max(float(lost.sum()), 0.0)
        return Cycle(problem, trace, hydraulics, broken, changed, peaks, borrowed)

    def result(self, cycle: Cycle) -> RotaPlan:
        site, trace, edges = self.problem.site, cycle.trace, self.problem.edges
        used = {z: trace.totals(trace.flows[Meter("zone", z)], edges) for z in self._columns}
        middles, told = (edges[:-1] + edges[1:]) / 2, trace.schedule.switches
        return RotaPlan(
            problem=cycle.problem,
            zones=zones_of(cycle),
            passed={
                n: trace.totals(trace.flows[Meter("link", n)], edges) for n in site.rota_valves
            },
            is_open={name: running_at(told[name], middles) > 0 for name in site.rota_valves},
            supply_times={zone: self._supply_times(cycle, zone) for zone in used},
            used=used,
            wanted={z: used[z] + trace.totals(trace.shortfall[z], edges) for z in used},
            stored={
                name: tank.volume_at(np.interp(edges[1:], trace.times, trace.levels[name]))
                for name, tank in site.tanks.items()
            },
            schedule=trace.schedule,
            broken=[each.message for each in cycle.broken],
            gap=None,
            hydraulics=cycle.hydraulics,
        )

    def _supply_times(self, cycle: Cycle, zone: str) -> list[Span]:
        """When at least half as many of a zone's customers have pressure as at its best time."""
        shifts, trace = self.problem.edges, cycle.trace
        steps = max(round(shifts[1] / TIMETABLE_STEP_S), 1) * (len(shifts) - 1)
        edges = np.linspace(0, shifts[-1], steps + 1).round()
        wanted = cycle.hydraulics.customers[zone].wanted
        reached = trace.totals(_has_pressure(trace)[:, self._columns[zone]] @ wanted, edges)
        spans = zip(pairwise(edges.astype(int).tolist()), reached, strict=True)
        return merge_spans([span for span, each in spans if 2 * each >= reached.max() > 0])


def zones_of(cycle: Cycle) -> dict[str, Zone]:
    """The supply zones as a mass-balance model would state them."""
    stated, found = cycle.problem.site.supply_zones, {}
    for name, customers in cycle.hydraulics.customers.items():
        keys = stated[name].model_dump(exclude={"valves"}) if name in stated else {}
        demand = float(customers.wanted.sum()) / cycle.problem.seconds
        found[name] = Zone.model_construct(demand=demand, **keys)
    return found


def _has_pressure(trace: Trace) -> Array:
    """1 for each step and node that has pressure in a solution that converged."""
    assert trace.pressures is not None and trace.unbalanced is not None
    return np.asarray((trace.pressures[:-1] >= HAS_PRESSURE_M) * (1 - trace.unbalanced[:, None]))

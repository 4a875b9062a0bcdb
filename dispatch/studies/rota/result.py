"""A rota's problem and its result, which are the same for either kind of site."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.problem import Problem
from dispatch.schedule import Schedule, with_ends
from dispatch.series import Array
from dispatch.site.nodes import Zone
from dispatch.site.scarcity import Rota
from dispatch.units import DAY

Span = tuple[int, int]  # from when until when, in seconds from the start


class Customers(NamedTuple):
    """A value for each junction of a zone that draws water."""

    names: list[str]
    wanted: Array  # m³
    served: Array  # m³
    pressure_s: Array  # for how long it has pressure

    @property
    def shares(self) -> Array:
        return np.divide(self.served, self.wanted, np.ones_like(self.served), where=self.wanted > 0)

    def mean(self, values: Array) -> float:
        """Each junction counts by its demand."""
        return float(np.average(values, weights=self.wanted if self.wanted.any() else None))


@dataclass(frozen=True)
class Hydraulics:
    """What only a replay in EPANET shows. Volumes are in m³, over the whole rota."""

    customers: dict[str, Customers]  # by zone
    produced: float  # by the sources
    from_tanks: float  # the fall of their storage
    invented: float  # what EPANET draws from empty tanks
    unbalanced_s: float
    highest_pressure: float  # of any customer
    required_pressure: float  # at which a customer gets its whole demand


@dataclass(frozen=True)
class RotaPlan:
    """A solved rota. Each array has a value for each shift, and volumes are in m³."""

    problem: Problem
    zones: Mapping[str, Zone]
    passed: dict[str, Array]  # by link
    is_open: dict[str, NDArray[np.bool_]]  # by valve
    supply_times: dict[str, list[Span]]  # by zone
    used: dict[str, Array]  # by zone
    wanted: dict[str, Array]  # by zone
    stored: dict[str, Array]  # at the end of the shift, by tank, or by zone for its households
    schedule: Schedule
    broken: list[str]  # the limits, in words
    gap: float | None  # a search in EPANET has no bound
    # The rest is for an .inp site.
    hydraulics: Hydraulics | None = None
    baseline: "RotaPlan | None" = None  # the file's own controls, replayed in the same way
    replays: int = 0

    @property
    def delivered(self) -> float:
        return sum(float(used.sum()) for used in self.used.values())

    @property
    def demand(self) -> float:
        return sum(float(wanted.sum()) for wanted in self.wanted.values())

    def share(self, zone: str) -> float:
        wanted = self.wanted[zone].sum()
        return float(self.used[zone].sum() / wanted) if wanted else 1.0

    def openings(self, valve: str) -> list[tuple[int, int, float | None]]:
        return openings(self.schedule, valve, self.problem.seconds)


def in_shifts(problem: Problem, rota: Rota) -> Problem:
    """The problem with the rota's days as its horizon, and the shifts as its periods."""
    edges = np.linspace(0, rota.days * DAY, rota.days * rota.shifts + 1).round()
    site = problem.site.model_copy(update={"rota": rota})
    return replace(problem, site=site, seconds=rota.days * DAY, periods=tuple(edges.tolist()))


def populations(zones: Mapping[str, Zone]) -> dict[str, float]:
    """A zone that states no `people` gets them from its demand, at the mean use of the others."""
    known = [zone.demand / zone.people for zone in zones.values() if zone.people]
    each = (fmean(known) if known else 0.0) or 1.0
    return {name: zone.people or zone.demand / each for name, zone in zones.items()}


def openings(schedule: Schedule, valve: str, seconds: int) -> list[tuple[int, int, float | None]]:
    """From when until when a valve is open, and at what flow if it is set to one."""
    if valve in schedule.switches:
        switches = with_ends(schedule.switches[valve], seconds)
        return [(switch.at_s, end, None) for switch, end in switches if switch.running]
    orders = with_ends(schedule.flows[valve], seconds)
    return [(order.at_s, end, order.flow_m3s) for order, end in orders if order.flow_m3s]


def clip_spans(spans: list[Span], begins: int, ends: int) -> list[Span]:
    return [(max(a, begins), min(b, ends)) for a, b in spans if a < ends and b > begins]


def merge_spans(spans: list[Span]) -> list[Span]:
    joined: list[Span] = []
    for begins, ends in sorted(spans):
        if joined and begins <= joined[-1][1]:
            begins, ends = joined[-1][0], max(joined.pop()[1], ends)
        joined.append((begins, ends))
    return joined

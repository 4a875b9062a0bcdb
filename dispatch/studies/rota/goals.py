"""A rota's objectives in their order. Each is a variable, and is held by its bounds."""

from statistics import fmean
from typing import NamedTuple

import numpy as np

from dispatch.model.formulation import Formulation, Rank, Term, total
from dispatch.model.program import Columns, Program
from dispatch.model.ranking import MAGNIFY, hold_at, release
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.trace import Meter

# Goals are shares of their size. One is held this far below its best, for the solver's sake.
LEEWAY = 1e-10
BINDING = 1e-6


class MaxVolume(NamedTuple):
    """A volume to be raised."""

    volume: Term
    is_supply: bool = False


class MaxMin(NamedTuple):
    """Zones whose worst-served is raised first. Each has `level` + `above` − `excused` a head."""

    level: Term
    has: list[Term]
    above: list[Term]
    excused: list[Term]


Goal = Rank | MaxVolume | MaxMin


def populations(site: Site) -> dict[str, float]:
    """A zone that states no people counts as many as would have its demand."""
    known = [zone.demand / zone.people for zone in site.zones.values() if zone.people]
    each = (fmean(known) if known else 0.0) or 1.0
    return {name: zone.people or zone.demand / each for name, zone in site.zones.items()}


def ranked(m: Formulation, keep_storage: bool) -> list[Goal]:
    """With `keep_storage`, reserves and end levels come before supply, as a rota repeats."""
    site, goals, people = m.site, list[Goal](), populations(m.site)
    used = {zone: m.passed_between(Meter("zone", zone), 0, m.edges[-1]) for zone in site.zones}
    for priority in sorted({zone.priority for zone in site.zones.values()}, reverse=True):
        zones = [n for n, zone in site.zones.items() if zone.priority == priority and zone.demand]
        if zones:
            goals.append(
                MaxVolume(_as_variable(m, "volume", priority, total(used[z] for z in zones)), True)
            )
            usual = fmean(people[zone] for zone in zones)
            goals.append(_fair(m, priority, {z: used[z] * (usual / people[z]) for z in zones}))
    goals = [Rank.STORAGE, *goals] if keep_storage else [*goals, Rank.STORAGE]
    goals = [Rank.SAFETY, *goals, Rank.EQUIPMENT]
    tanks = {name: tank for name, tank in site.tanks.items() if name not in site.reservoirs}
    for priority in sorted({tank.priority for tank in tanks.values()}, reverse=True):
        held = total(m.volume[name][-1] for name in tanks if tanks[name].priority == priority)
        goals.append(MaxVolume(_as_variable(m, "stored", priority, held)))
    homes = [m.volume[zone][-1] for zone in site.zones if zone in m.volume]
    # A rota that repeats cannot tell what households still have, so it sends them no more.
    kept = [-volume for volume in homes] if keep_storage else homes
    for name, volumes in (
        ("at_home", kept),
        ("dammed", [m.volume[r][-1] for r in site.reservoirs]),
    ):
        if volumes:
            goals.append(MaxVolume(_as_variable(m, name, 0, total(volumes))))
    return goals


def _as_variable(m: Formulation, name: str, key: object, term: Term) -> Term:
    variable = m.variable("goal", (name, key), low=None)
    m.require("goal_is", (name, key), variable == term)
    return variable


def _fair(m: Formulation, priority: int, has: dict[str, Term]) -> MaxMin:
    fair = MaxMin(m.variable("level", (priority,)), [], [], [])
    for zone, term in has.items():
        fair.has.append(_as_variable(m, "has", zone, term))
        fair.above.append(m.variable("above_level", (zone,)))
        fair.excused.append(m.variable("excused", (zone,), high=0.0))
        m.require(
            "level_of", (zone,), fair.has[-1] == fair.level + fair.above[-1] - fair.excused[-1]
        )
    return fair


class Ranking:
    def __init__(self, program: Program, goals: list[Goal]) -> None:
        self._program, self.goals = program, goals
        volumes = [goal.volume for goal in goals if isinstance(goal, MaxVolume)]
        fair = [goal for goal in goals if isinstance(goal, MaxMin)]
        self._moved = program.columns(
            [*volumes, *(v for goal in fair for v in (goal.level, *goal.has, *goal.excused))]
        )
        supplies = [goal.volume for goal in goals if isinstance(goal, MaxVolume) and goal.is_supply]
        self._supplies = program.columns(supplies)
        self._has = [program.columns(goal.has) for goal in fair]

    def best(self, enough: Array | None = None) -> Array | None:
        """The LP's best point, with every goal left held there.

        Supply beyond that of the point `enough` gives way to fairness.
        """
        self.release()
        point = None
        for goal in self.goals:
            if isinstance(goal, Rank) and not self._program.objectives[goal].any():
                continue
            found = self._fairest(goal) if isinstance(goal, MaxMin) else self._raised(goal, enough)
            if found is None:
                break
            point = found
        return point

    def objective(self, goal: Goal) -> Array:
        """The objective of a goal. That of fairness is the worst-served zone's."""
        if isinstance(goal, Rank):
            return np.asarray(MAGNIFY * self._program.objectives[goal])
        weights = np.zeros(len(self._program.low))
        weights[self._column(goal)] = -1.0
        return weights

    def hold(self, goal: Goal, point: Array) -> None:
        if isinstance(goal, Rank):
            hold_at(self._program, goal, point)
        else:
            self._at_least(self._column(goal), point[self._column(goal)])

    def release(self) -> None:
        release(self._program)
        self._program.free(self._moved)

    def score(self, point: Array) -> Array:
        """Each goal in order, and each zone from the worst-served up. Less is better."""
        scores = [
            -np.sort(point[self._program.columns(goal.has)])
            if isinstance(goal, MaxMin)
            else [self.objective(goal) @ point]
            for goal in self.goals
        ]
        return np.concatenate(scores)

    def gap(self, point: Array, ideal: Array) -> float:
        """How far the volume, or what the worst-served get, may be below the best possible."""
        mine, most = (
            np.array([*each[self._supplies], *(each[has].min() for has in self._has)])
            for each in (point, ideal)
        )
        return float((1 - mine[most > BINDING] / most[most > BINDING]).max(initial=0.0))

    def _raised(self, goal: Rank | MaxVolume, enough: Array | None) -> Array | None:
        point = self._program.relax(self.objective(goal))
        if point is not None:
            gives_way = isinstance(goal, MaxVolume) and goal.is_supply
            held = np.minimum(point, enough) if gives_way and enough is not None else point
            self.hold(goal, held)
        return point

    def _fairest(self, goal: MaxMin) -> Array | None:
        """Raise a common level. The zones that stop it stay there, and the rest go on."""
        program, point = self._program, None
        has, above, excused = map(program.columns, (goal.has, goal.above, goal.excused))
        rising = np.ones(len(has), dtype=bool)
        while rising.any():
            if (found := program.relax(self.objective(goal))) is None:
                break
            point, prices = found, np.where(rising, program.reduced_costs(above), -np.inf)
            stopped = (prices > BINDING) | (prices == prices.max())
            self._at_least(has[stopped], np.minimum(point[has[stopped]], point[self._column(goal)]))
            program.bound(excused[stopped], 0.0, np.inf)
            rising &= ~stopped
        return point

    def _at_least(self, columns: Columns, values: Array) -> None:
        self._program.bound(columns, values - LEEWAY * (1 + np.abs(values)), np.inf)

    def _column(self, goal: MaxVolume | MaxMin) -> Columns:
        return self._program.columns([goal.volume if isinstance(goal, MaxVolume) else goal.level])

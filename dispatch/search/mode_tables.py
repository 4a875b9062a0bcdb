"""Tabulating a network's modes around a reference run, for the MILP."""

from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from dispatch.evaluation.limits import metered
from dispatch.model.network import FlowEffect, Group, InletValve, Mode, Network, Slope
from dispatch.schedule import OFF, Setting, settings_at
from dispatch.search.survey import Survey, with_changes
from dispatch.series import Array
from dispatch.simulation.epanet.replay import Replay
from dispatch.simulation.epanet.steady import LoadCase, Steady, level_slopes, rejection_effect

# A mode may miss a pressure by this much at the reference levels, since higher levels repair it.
LEEWAY_M = 0.5
NEGLIGIBLE = 2e-3
LEAST_FLOW = 1e-5


def tabulate(
    steady: Steady,
    survey: Survey,
    reference: Replay,
    edges: Array,
    barred: Callable[[Array], Array],
) -> Network:
    """Each group's modes as changes from what the reference does in the middle of each period.

    `barred` tells which rows of pumps' power are too high to use.
    """
    site = steady.problem.site
    tanks, middles = list(site.tanks.values()), (edges[:-1] + edges[1:]) / 2
    levels = reference.levels_at(middles).clip(
        *np.array([(t.min_level, t.max_level) for t in tanks]).reshape(-1, 2).T
    )
    usual = list(map(LoadCase, middles, levels, settings_at(reference.schedule, middles)))
    modes = [_modes(survey, group) for group in survey.groups]
    changes = [{}, *(change for group in modes for change in group)]
    results = np.array(
        [
            steady.solve([case._replace(settings=with_changes(case.settings, c)) for c in changes])
            for case in usual
        ]
    )
    base, table = results[:, 0], _Table(steady, barred)
    each_group = np.split(results[:, 1:], np.cumsum([len(group) for group in modes])[:-1], axis=1)
    slopes = np.array([level_slopes(steady, case) for case in usual])
    return Network(
        edges,
        groups=[
            table.group(*each, base) for each in zip(survey.groups, modes, each_group, strict=True)
        ],
        prices=survey.prices,
        identical_pumps={
            site.switched[same[0]]: [site.switched[pump] for pump in same]
            for group in survey.groups
            for same in group
            if len(same) > 1
        },
        background=table.effect(base),
        slopes={
            name: Slope(tank.volume_at(levels[:, i]), table.effect(slopes[:, :, i]))
            for i, (name, tank) in enumerate(site.tanks.items())
        },
        inlet_valves={
            name: InletValve(most, table.effect(rejection_effect(steady, usual, i)))
            for i, name in enumerate(site.tanks)
            if (most := _rejectable(steady, survey, reference, edges, results, i)).any()
        },
    )


def _modes(survey: Survey, group: list[list[int]]) -> list[dict[int, Setting]]:
    def counts(same: list[int]) -> list[dict[int, Setting]]:
        running = product(range(1, len(same) + 1), survey.choices[same[0]][1:])
        stopped = dict.fromkeys(same, OFF)
        return [stopped, *(stopped | dict.fromkeys(same[:n], setting) for n, setting in running)]

    return [
        {asset: setting for part in parts for asset, setting in part.items()}
        for parts in product(*map(counts, group))
    ]


def _rejectable(
    steady: Steady, survey: Survey, reference: Replay, edges: Array, results: Array, tank: int
) -> Array:
    """The most inflow that a tank may reject. Unless the reference fills it, that is none."""
    full_rows = list(steady.problem.site.tanks.values())[tank].max_level
    full = reference.times[reference.results.levels[:, tank] >= full_rows - 1e-3]
    if survey.must_not_fill[tank] or not len(full):
        return np.zeros(len(edges) - 1)
    return np.asarray(np.maximum(results[:, :, tank].max(axis=1), 0.0))


class _Table:
    """Turns columns of steady results, a row a period, into the MILP's terms."""

    def __init__(self, steady: Steady, barred: Callable[[Array], Array]) -> None:
        self.barred = barred
        self.site, self.columns = steady.problem.site, steady.columns
        needed = metered(steady.problem)
        self.meters = {m: i for i, m in enumerate(steady.sampler.meters) if m in needed}
        envelope = steady.problem.envelope
        shut = [] if envelope.emergency_allowed else envelope.emergency
        self.shut_sources = [self.meters[meter] for meter in shut if meter.kind == "source"]

    def effect(self, rows: Array) -> FlowEffect:
        inflows, flows, power = (_without_noise(rows[:, part]) for part in self.columns[:3])
        metered_flows = {meter: flows[:, i] for meter, i in self.meters.items()}
        tanks, pumps = self.site.tanks, self.site.pumps
        return FlowEffect(_nonzero(tanks, inflows), metered_flows, _nonzero(pumps, power))

    def group(
        self, group: list[list[int]], modes: list[dict[int, Setting]], results: Array, base: Array
    ) -> Group:
        names = self.site.switched
        pumps = [asset for same in group for asset in same if asset < len(self.site.pumps)]
        lack = np.minimum(results[:, :, self.columns.margins], 0.0).sum(axis=2)
        allowed = lack >= lack.max(axis=1, keepdims=True) - LEEWAY_M
        # A mode is barred if it takes one of its own pumps, or any other, off its curve.
        off_curve = results[:, :, self.columns.off_curve]
        allowed &= ~off_curve[:, :, pumps].any(axis=2)
        allowed &= ~(off_curve > base[:, None, self.columns.off_curve]).any(axis=2)
        drawn = (results - base[:, None])[:, :, self.columns.flows][:, :, self.shut_sources]
        allowed &= ~(drawn > LEAST_FLOW).any(axis=2)
        allowed &= np.array([self.barred(rows[:, self.columns.power]) == 0 for rows in results])
        allowed[:, 0] |= ~allowed.any(axis=1)
        tabulated = []
        for m, mode in enumerate(modes):
            counts = {names[same[0]]: _counted(mode, same) for same in group}
            effect = self.effect((results[:, m] - base) * allowed[:, m, None])
            tabulated.append(Mode(counts, effect, allowed[:, m]))
        return Group(names[group[0][0]], tabulated)


def _counted(mode: dict[int, Setting], same: list[int]) -> Setting:
    return Setting(sum(mode[pump].running for pump in same), mode[same[0]].speed)


def _nonzero(names: Iterable[str], rows: Array) -> dict[str, Array]:
    return {name: column for name, column in zip(names, rows.T, strict=True) if column.any()}


def _without_noise(rows: Array) -> Array:
    """Without the solver's noise, which would only make the MILP dense."""
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
    return np.where(np.abs(rows) < NEGLIGIBLE * largest, 0.0, rows)

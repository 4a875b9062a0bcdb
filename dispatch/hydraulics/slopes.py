"""How flows, power and pressure change with what the tanks hold."""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from dispatch.hydraulics.steady import BELOW_BRIM_M, LoadCase, Settings, Steady
from dispatch.inputs.units import HOUR
from dispatch.series import Array

# Large enough to smooth the steep response of two tanks that stand almost level.
NUDGE_M = 0.15
BLOCK_S = 2 * HOUR
STALE_M = 0.4
SOLVES_A_TIME = 100
MOST_KEPT = 500


def level_slopes(steady: Steady, case: LoadCase) -> Array:
    """The change of each result for one m³ more in each tank: a column a tank."""
    tanks = list(steady.problem.site.tanks.values())
    brims = np.array([tank.max_level - BELOW_BRIM_M for tank in tanks])
    levels = np.minimum(case.levels, brims)
    nudges = np.where(levels + NUDGE_M < brims, NUDGE_M, -NUDGE_M)
    volumes = [
        np.diff(t.volume_at([h, h + d]))[0] for t, h, d in zip(tanks, levels, nudges, strict=True)
    ]
    # A shut tank is nudged open, so its slope is that of filling up again.
    nudged = [
        case._replace(levels=row, shut=case.shut - {tank})
        for tank, row in enumerate(levels + np.diag(nudges))
    ]
    # The case is solved twice, or the first nudge would be credited with finishing its solve.
    results = steady.solve([case, case, *nudged])[1:]
    # Where a volume curve is flat there is no water to have a slope against.
    slopes = (results[1:] - results[0]).T / np.where(volumes, volumes, np.inf)
    slopes[steady.columns.dead_head] = 0.0
    for tank, column in enumerate(slopes.T):
        _conserve(column[: len(tanks)], tank)
    return np.asarray(slopes)


def _conserve(inflows: Array, tank: int) -> None:
    """A fuller tank takes less water, and the others gain no more than that.

    Anything else is the solver's noise, which would grow without bound when carried through a day.
    """
    lost, inflows[tank] = max(-inflows[tank], 0.0), 0.0
    np.maximum(inflows, 0.0, out=inflows)
    inflows *= min(lost / max(inflows.sum(), 1e-30), 1.0)
    inflows[tank] = -lost


def refusal_effect(steady: Steady, cases: list[LoadCase], tank: int) -> Array:
    """The change of each result for each m³/s that a full tank refuses: a row a case."""
    both = [
        case._replace(shut=shut)
        for case in cases
        for shut in (case.shut - {tank}, case.shut | {tank})
    ]
    results = steady.solve(both)
    change = results[1::2] - results[::2]
    refused = -change[:, tank, None]
    per_flow = np.where(refused > 1e-4, change / np.maximum(refused, 1e-4), 0.0)
    per_flow[:, tank] = -1.0
    per_flow[:, steady.columns.dead_head] = np.maximum(per_flow[:, steady.columns.dead_head], 0.0)
    for row in per_flow:
        _conserve(row[steady.columns.inflows], tank)
    return per_flow


class SlopeCache:
    """Slopes cost a solve a tank and change slowly, so like moments share them."""

    def __init__(self, steady: Steady, reaches: NDArray[np.bool_]) -> None:
        self.steady, self._reaches = steady, reaches
        self._blocks: dict[tuple[int, frozenset[int]], dict[Settings, tuple[Array, Array]]] = {}
        self._refusals: dict[tuple[int, int, Settings], Array] = {}

    def refusal_effect(self, case: LoadCase, tank: int) -> Array:
        """Where refused water goes depends on what is running nearby, and little on the hour."""
        nearby = tuple(compress(case.settings, self._reaches[:, tank]))
        key = tank, int(case.at_s // (3 * BLOCK_S)), nearby
        if key not in self._refusals:
            if len(self._refusals) > MOST_KEPT:
                self._refusals.clear()
            self._refusals[key] = refusal_effect(self.steady, [case], tank)[0]
        return self._refusals[key]

    def slopes(self, cases: list[LoadCase], weights: Array) -> list[Array]:
        """Solves the weightiest that are missing or stale. The rest borrow from the most alike."""
        budget = SOLVES_A_TIME / (1 + len(self.steady.problem.site.tanks))
        found: dict[int, Array] = {}
        for index in np.argsort(-weights).tolist():
            case = cases[index]
            known = self._blocks.setdefault((int(case.at_s // BLOCK_S), case.shut), {})
            entry = known.get(case.settings)
            fresh = entry and np.abs(entry[0] - case.levels).max(initial=0) < STALE_M
            if not known or (not fresh and budget > 0 and weights[index] > 0):
                if len(known) > MOST_KEPT:
                    known.clear()
                entry = known[case.settings] = (
                    case.levels,
                    level_slopes(self.steady, case),
                )
                budget -= 1
            if entry is None:
                recent = list(known)[-8:]
                entry = known[min(recent, key=lambda other: _apart(other, case.settings))]
            found[index] = entry[1]
        return [found[index] for index in range(len(cases))]


def _apart(one: Settings, other: Settings) -> int:
    return sum(map(tuple.__ne__, one, other))

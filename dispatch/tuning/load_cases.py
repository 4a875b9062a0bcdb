"""The steady solves that a linearisation takes, at its knots and between them."""

import numpy as np
from numpy.typing import NDArray

from dispatch.hydraulics.replay import Run
from dispatch.hydraulics.slopes import SlopeCache
from dispatch.hydraulics.steady import LoadCase, Settings
from dispatch.hydraulics.survey import with_changes
from dispatch.series import Array
from dispatch.tuning.full_tanks import Refusal
from dispatch.tuning.knots import Knot
from dispatch.tuning.pulses import Pulse


class LoadCases:
    """Each is at the levels of a run, with the `sealed` tanks shut."""

    def __init__(
        self, cache: SlopeCache, run: Run, knots: list[Knot], sealed: NDArray[np.bool_]
    ) -> None:
        self._cache, self._run, self._knots = cache, run, knots
        self._times = np.array([knot.at_s for knot in knots], dtype=float)
        # Knots at one time share one array, by which the solver sees that no level has moved.
        self._levels = dict(zip(self._times, run.levels_at(self._times), strict=True))
        self._shut = [frozenset(np.flatnonzero(row).tolist()) for row in sealed]

    def either_side(self, pulses: list[Pulse]) -> list[Array]:
        """The results before and after each knot, and without and within each pulse."""
        knots = self._knots
        around = [knots[p.knot].after if p.forwards else knots[p.knot].before for p in pulses]
        paired = list(zip(pulses, around, strict=True))
        wanted = [(k, knot.before) for k, knot in enumerate(knots)]
        wanted += [(k, knot.after) for k, knot in enumerate(knots)]
        wanted += [(pulse.knot, now) for pulse, now in paired]
        wanted += [(pulse.knot, with_changes(now, pulse.changes)) for pulse, now in paired]
        return np.split(self._solve(wanted), np.cumsum([len(knots), len(knots), len(pulses)]))

    def refusal_effect(self, refusal: Refusal) -> Array:
        case = self._at(refusal.knot, self._knots[refusal.knot].before, earlier_s=1)
        return self._cache.refusal_effect(case, refusal.tank)

    def slopes(self) -> dict[int, Array]:
        """The level slopes in the middle of each span that lasts, by the knot that ends it."""
        seconds, shut = np.diff(self._times), self._shut
        spans = np.flatnonzero(seconds)
        middles = (self._times[:-1] + seconds / 2)[spans]
        cases = [
            LoadCase(at_s, levels, self._knots[k].after, shut[k] & shut[k + 1])
            for k, at_s, levels in zip(spans, middles, self._run.levels_at(middles), strict=True)
        ]
        slopes = self._cache.slopes(cases, seconds[spans])
        return dict(zip((spans + 1).tolist(), slopes, strict=True))

    def _solve(self, wanted: list[tuple[int, Settings]]) -> Array:
        """Each once, and in time order, so that a solve starts from flows that are nearly right."""
        rows: dict[tuple[int, Settings], int] = {}
        cases: list[LoadCase] = []
        found = [0] * len(wanted)
        for index in sorted(range(len(wanted)), key=lambda index: wanted[index][0]):
            k, settings = wanted[index]
            found[index] = rows.setdefault((self._knots[k].at_s, settings), len(rows))
            if found[index] == len(cases):
                cases.append(self._at(k, settings))
        return self._cache.steady.solve(cases)[found]

    def _at(self, knot: int, settings: Settings, earlier_s: int = 0) -> LoadCase:
        at_s = self._times[knot]
        inside = min(max(at_s - earlier_s, 0), self._times[-1] - 1)
        return LoadCase(inside, self._levels[at_s], settings, self._shut[knot])

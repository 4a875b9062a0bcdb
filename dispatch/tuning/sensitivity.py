"""How a run would change if its switches moved: steady solves, carried forward in time.

Moving a switch by a second exchanges a second of one steady state for a second of another. The
water so gained or lost then spreads by the level slopes. That takes one steady solve a switch,
where finite differences would take a whole replay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.audit.bill import purchases, tiered, water_prices
from dispatch.audit.flows import metered
from dispatch.hydraulics.slopes import SlopeCache
from dispatch.hydraulics.steady import LoadCase, Settings
from dispatch.hydraulics.survey import with_changes
from dispatch.inputs.units import HOUR
from dispatch.series import Array
from dispatch.tuning.bands import AT_BRIM_M
from dispatch.tuning.knots import Knot
from dispatch.tuning.pulses import Pulse
from dispatch.tuning.scorer import Scorer, Trial

# A tank that peaks this near its brim may be pushed into it.
NEAR_BRIM_M = 0.02
SEALED_S = 2 * HOUR
# Levels alone move a peak of power by a few per cent. More than this is another pump.
PEAK_LEEWAY = 1.05


class Refusal(NamedTuple):
    """Water that a full tank turns away before a knot, which may become more, or less."""

    knot: int
    tank: int
    volume: float


class Sensitivity:
    """Columns are seconds of delay for each switch, seconds of each pulse, and m³ of each refusal.

    Energy used at the moved moments themselves is left to `power`, since its price depends on
    which way and how far they move.
    """

    def __init__(
        self,
        scorer: Scorer,
        cache: SlopeCache,
        trial: Trial,
        knots: list[Knot],
        pulses: list[Pulse],
    ) -> None:
        self.scorer, self.trial, self.knots, self.pulses = scorer, trial, knots, pulses
        self._steady = steady = cache.steady
        self.times = np.array([knot.at_s for knot in knots], dtype=float)
        self.switches = [k for k, knot in enumerate(knots) if knot.asset is not None]
        self.meters = metered(scorer.problem)
        self._tanks = len(scorer.bands.areas)
        first = steady.columns.flows.start
        self._meters = [first + steady.gauges.meters.index(meter) for meter in self.meters]
        self._levels = dict(zip(self.times, trial.run.levels_at(self.times), strict=True))

        self.sealed = self._sealed(self.times)
        self._shut = [frozenset(np.flatnonzero(row).tolist()) for row in self.sealed]

        self._before, after, without, within = self._solve()
        self.refusals = list(self._refusals())
        more, less = (
            np.vstack([self._before[self.switches], within]),
            np.vstack([after[self.switches], without]),
        )
        refused = [
            cache.refusal_effect(self._case(r.knot, knots[r.knot].before, -1), r.tank)
            for r in self.refusals
        ]
        self._jumps = np.vstack([more - less, *refused])
        self.column_knots = np.array(
            [*self.switches, *(p.knot for p in pulses), *(r.knot for r in self.refusals)], int
        )
        self.pulse_columns = slice(len(self.switches), len(more))
        self.refusal_columns = slice(len(more), len(self._jumps))
        self.power = self._jumps[:, steady.columns.power]
        self.cost = self._jumps @ self._worth()
        self.cost[: len(more)] += self._harm(more) - self._harm(less)
        self.unreliable = np.flatnonzero(self._doubts(more, less))
        # For each m³ refused, the harm to the pumps that a full tank leaves with no outlet.
        self.dead_head_cost = scorer.per_bad_s * self._jumps[
            len(more) :, steady.columns.dead_head
        ].sum(axis=1)

        seconds = np.diff(self.times)
        self._spans = np.flatnonzero(seconds)
        middles = (self.times[:-1] + seconds / 2)[self._spans]
        cases = map(
            LoadCase,
            middles,
            trial.run.levels_at(middles),
            (knots[k].after for k in self._spans),
            (self._shut[k] & self._shut[k + 1] for k in self._spans),
        )
        self.slopes = dict(
            zip(
                (self._spans + 1).tolist(),
                cache.slopes(list(cases), seconds[self._spans]),
                strict=True,
            )
        )

    def propagate(self) -> Iterator[tuple[int, Array]]:
        """At each knot, the derivatives of the tanks' volumes and then of the meters' totals.

        A switch's knot moves with the switch. When the walk ends, `cost` is complete.
        """
        tanks, columns = self._tanks, self._steady.columns
        jumps = np.hstack([self._jumps[:, :tanks], self._jumps[:, self._meters]]).T
        state, advances = np.zeros_like(jumps), self._advances()
        # What happens just before its knot is already there when the knot is read.
        earlier = np.ones(len(self.column_knots), dtype=bool)
        earlier[: len(self.switches)] = False
        earlier[self.pulse_columns] = [not pulse.forwards for pulse in self.pulses]
        order = np.lexsort((~earlier, self.column_knots)).tolist()[::-1]
        column_of = {k: column for column, k in enumerate(self.switches)}
        for k in range(len(self.knots)):
            if k in advances:
                change = advances[k] @ state[:tanks]
                state += change[:-1]
                self.cost += change[-1]
            while order and self.column_knots[order[-1]] == k and earlier[order[-1]]:
                column = order.pop()
                state[:, column] = jumps[:, column]
            if k in column_of:
                state[:tanks, column_of[k]] = self._before[k, columns.inflows]
            yield k, state
            while order and self.column_knots[order[-1]] == k:
                column = order.pop()
                state[:, column] = jumps[:, column]

    def _case(self, knot: int, settings: Settings, nudge: int = 0) -> LoadCase:
        at_s = self.times[knot]
        inside = min(max(at_s + nudge, 0), self.times[-1] - 1)
        return LoadCase(inside, self._levels[at_s], settings, self._shut[knot])

    def _solve(self) -> list[Array]:
        """Results before and after each knot, and without and within each pulse."""
        knots, pulses = self.knots, self.pulses
        around = [
            (p.knot, knots[p.knot].after if p.forwards else knots[p.knot].before) for p in pulses
        ]
        wanted = [(k, knot.before) for k, knot in enumerate(knots)]
        wanted += [(k, knot.after) for k, knot in enumerate(knots)] + around
        wanted += [
            (k, with_changes(now, p.changes)) for (k, now), p in zip(around, pulses, strict=True)
        ]
        # In time order, so that each solve starts from flows that are nearly right.
        rows: dict[tuple[int, Settings], int] = {}
        cases: list[LoadCase] = []
        found = [0] * len(wanted)
        for index in sorted(range(len(wanted)), key=lambda index: wanted[index][0]):
            k, settings = wanted[index]
            found[index] = rows.setdefault((knots[k].at_s, settings), len(rows))
            if found[index] == len(cases):
                cases.append(self._case(k, settings))
        results = self._steady.solve(cases)[found]
        return np.split(results, np.cumsum([len(knots), len(knots), len(pulses)]))

    def _sealed(self, times: Array) -> NDArray[np.bool_]:
        """By time and tank: it has stood full, without chatter, for a good while.

        Such a tank is solved shut. Open, it would draw the pressure down for all the others.
        """
        run, bands = self.trial.run, self.scorer.bands
        lapses = np.cumsum(run.readings.levels < bands.tops - AT_BRIM_M, axis=0)
        since, now = np.searchsorted(run.times, [times - SEALED_S, times]).clip(max=len(lapses) - 1)
        return np.asarray(
            (lapses[now] == lapses[since]) & (since > 0)[:, None] & ~bands.must_not_fill
        )

    def _refusals(self) -> Iterator[Refusal]:
        scorer, run = self.scorer, self.trial.run
        levels = np.array([self._levels[time] for time in self.times])
        full = run.readings.levels[:-1] >= scorer.bands.tops - AT_BRIM_M
        for tank in np.flatnonzero(
            ~scorer.bands.must_not_fill
            & (run.readings.levels.max(axis=0) > scorer.bands.tops - NEAR_BRIM_M)
        ):
            shut = np.append(0.0, self.trial.trace.totals(full[:, tank].astype(float), self.times))
            inflow = self._before[:, tank]
            near = (levels[:, tank] > scorer.bands.tops[tank] - NEAR_BRIM_M) & (inflow > 0)
            unsealed = ~(self.sealed[:, tank] & np.roll(self.sealed[:, tank], 1))
            for k in np.flatnonzero(
                ((shut > 0) | near) & unsealed & (np.diff(self.times, prepend=0) > 0)
            ):
                yield Refusal(int(k), int(tank), shut[k] * max(inflow[k], 0.0))

    def _worth(self) -> Array:
        """What a second of each result costs, energy apart. Tiers count at the margin."""
        problem, columns = self.scorer.problem, self._steady.columns
        prices = water_prices(problem)
        for meter, tiers, edges, before in purchases(problem):
            bought = before + self.trial.trace.volumes(meter, edges)[0]
            margin = np.mean(tiered(tiers, bought + 1.0) - tiered(tiers, bought))
            prices[meter] = prices.get(meter, 0.0) + float(margin)
        worth = np.zeros(columns.margin + 1)
        worth[self._meters] = [prices.get(meter, 0.0) for meter in self.meters]
        return worth

    def _harm(self, results: Array) -> Array:
        """What a second of these states costs in lost pressure, or in a new peak of power."""
        scorer, columns = self.scorer, self._steady.columns
        caps = scorer.caps or scorer.power_caps(self.trial, PEAK_LEEWAY)
        harm = scorer.pressure_harm(results[:, columns.margin]) + results[:, columns.dead_head].sum(
            axis=1
        )
        return np.asarray(
            scorer.per_bad_s * (harm + scorer.caps_broken(caps, results[:, columns.power]))
        )

    def _doubts(self, more: Array, less: Array) -> NDArray[np.bool_]:
        """The moves that would seem to end a harm which the run itself does not suffer."""
        run, trace, count = self.trial.run, self.trial.trace, len(self.switches)
        scorer = self.scorer
        harms = scorer.pressure_harm(self.trial.margins) + scorer.caps_broken(
            scorer.caps, run.readings.power
        )
        suffers = harms[:-1] + sum(trace.dead_head.values()) > 0
        steps = np.searchsorted(run.times, self.times).clip(1, len(run.times) - 2)
        at = self.column_knots[: len(more)]
        calm = ~(suffers[steps - 1] | suffers[steps])[at]
        # Between two switches at one time there is a state that never runs.
        lasting = np.diff(self.times[self.switches], prepend=-1, append=np.inf) > 0
        runs_more, runs_less = np.zeros(len(more), bool), np.ones(len(more), bool)
        runs_more[:count], runs_less[:count] = lasting[:-1], lasting[1:]
        return np.asarray(
            calm & ((runs_more & (self._harm(more) > 0)) | (runs_less & (self._harm(less) > 0)))
        )

    def _advances(self) -> dict[int, Array]:
        """For each span, what a m³ in each tank at its start adds to tanks, meters and cost."""
        problem, columns, tanks = self.scorer.problem, self._steady.columns, self._tanks
        slopes, edges = np.array(list(self.slopes.values())), np.unique(self.times)
        seconds, unit = np.diff(edges)[:, None, None], np.eye(tanks)
        # Implicit steps, since tanks that float together even out in minutes.
        half = np.linalg.matrix_power(np.linalg.inv(unit - slopes[:, :tanks] * seconds / 8), 4)
        whole = half @ half
        held = seconds * (unit + 4 * half + whole) / 6
        worth = np.tile(self._worth(), (len(slopes), 1))
        for tariff, price in problem.prices.items():
            worth[:, columns.power] += np.outer(
                problem.means(price, edges), self.scorer.on_tariff[tariff]
            )
        rates = np.concatenate([slopes[:, self._meters], worth[:, None] @ slopes], axis=1)
        return dict(
            zip(self.slopes, np.concatenate([whole - unit, rates @ held], axis=1), strict=True)
        )

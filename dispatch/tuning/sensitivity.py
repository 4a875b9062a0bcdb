"""How a run would change if its switches moved: steady solves, carried forward in time.

Moving a switch by a second exchanges a second of one steady state for a second of another. The
water so gained or lost then spreads by the level slopes. That takes one steady solve a switch,
where finite differences would take a whole replay.
"""

from collections.abc import Iterator

import numpy as np

from dispatch.audit.bill import purchases, tiered, water_prices
from dispatch.audit.flows import metered
from dispatch.hydraulics.slopes import SlopeCache
from dispatch.series import Array
from dispatch.tuning.full_tanks import refusals, sealed_tanks
from dispatch.tuning.harms import false_harms, harm
from dispatch.tuning.knots import Knot
from dispatch.tuning.load_cases import LoadCases
from dispatch.tuning.pulses import Pulse
from dispatch.tuning.scorer import Scorer, Trial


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
        self._columns = columns = cache.steady.columns
        self.times = np.array([knot.at_s for knot in knots], dtype=float)
        self.switches = [k for k, knot in enumerate(knots) if knot.asset is not None]
        self.meters = metered(scorer.problem)
        self._tanks = len(scorer.bands.areas)
        gauged = cache.steady.gauges.meters
        self._meters = [columns.flows.start + gauged.index(meter) for meter in self.meters]

        self.sealed = sealed_tanks(scorer.bands, trial, self.times)
        cases = LoadCases(cache, trial.run, knots, self.sealed)
        self._before, after, without, within = cases.either_side(pulses)
        self.refusals = list(refusals(scorer.bands, trial, self.times, self.sealed, self._before))
        # Each move brings more of one steady state, and less of another.
        more = np.vstack([self._before[self.switches], within])
        less = np.vstack([after[self.switches], without])
        self._jumps = np.vstack([more - less, *map(cases.refusal_effect, self.refusals)])
        self.slopes = cases.slopes()

        switches, moves = len(self.switches), len(more)
        others = [each.knot for each in pulses] + [each.knot for each in self.refusals]
        self.column_knots = np.array(self.switches + others, int)
        self.pulse_columns = slice(switches, moves)
        self.refusal_columns = slice(moves, len(self._jumps))

        self._prices = self._water_prices()
        harms = [harm(scorer, trial, columns, results) for results in (more, less)]
        self.power = self._jumps[:, columns.power]
        self.cost = self._jumps @ self._prices
        self.cost[:moves] += harms[0] - harms[1]
        moved_at = self.times[self.column_knots[:moves]]
        self.unreliable = false_harms(scorer, trial, moved_at, switches, *harms)
        # For each m³ refused, the harm to the pumps that a full tank leaves with no outlet.
        self.dead_head_cost = scorer.per_bad_s * self._jumps[moves:, columns.dead_head].sum(axis=1)

    def propagate(self) -> Iterator[tuple[int, Array]]:
        """At each knot, the derivatives of the tanks' volumes and then of the meters' totals.

        A switch's knot moves with the switch. When the walk ends, `cost` is complete.
        """
        tanks, columns = self._tanks, self._columns
        jumps = np.hstack([self._jumps[:, :tanks], self._jumps[:, self._meters]]).T
        state, transitions = np.zeros_like(jumps), self._transitions()
        # What happens just before its knot is already there when the knot is read.
        earlier = np.ones(len(self.column_knots), dtype=bool)
        earlier[: len(self.switches)] = False
        earlier[self.pulse_columns] = [not pulse.forwards for pulse in self.pulses]
        order = np.lexsort((~earlier, self.column_knots)).tolist()[::-1]
        column_of = {k: column for column, k in enumerate(self.switches)}
        for k in range(len(self.knots)):
            if k in transitions:
                change = transitions[k] @ state[:tanks]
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

    def _water_prices(self) -> Array:
        """What a second of each result costs, energy apart. Tiers count at the margin."""
        problem, columns = self.scorer.problem, self._columns
        prices = water_prices(problem)
        for meter, tiers, edges, before in purchases(problem):
            bought = before + self.trial.trace.volumes(meter, edges)[0]
            margin = np.mean(tiered(tiers, bought + 1.0) - tiered(tiers, bought))
            prices[meter] = prices.get(meter, 0.0) + float(margin)
        worth = np.zeros(columns.margin + 1)
        worth[self._meters] = [prices.get(meter, 0.0) for meter in self.meters]
        return worth

    def _transitions(self) -> dict[int, Array]:
        """For each span, what a m³ in each tank at its start adds to tanks, meters and cost."""
        problem, columns, tanks = self.scorer.problem, self._columns, self._tanks
        slopes, edges = np.array(list(self.slopes.values())), np.unique(self.times)
        seconds, unit = np.diff(edges)[:, None, None], np.eye(tanks)
        # Implicit steps, since tanks that float together even out in minutes.
        half = np.linalg.matrix_power(np.linalg.inv(unit - slopes[:, :tanks] * seconds / 8), 4)
        whole = half @ half
        held = seconds * (unit + 4 * half + whole) / 6  # Simpson's rule
        worth = np.tile(self._prices, (len(slopes), 1))
        for tariff, price in problem.prices.items():
            worth[:, columns.power] += np.outer(
                problem.means(price, edges), self.scorer.on_tariff[tariff]
            )
        rates = np.concatenate([slopes[:, self._meters], worth[:, None] @ slopes], axis=1)
        changes = np.concatenate([whole - unit, rates @ held], axis=1)
        return dict(zip(self.slopes, changes, strict=True))

"""One step of sequential linear programming (SLP) on the switch times, in a trust region.

    minimise    cᵀx + Σ price · s
    subject to  (derivatives of a level, pressure or flow) · x ≤ its room + s,    s ≥ 0
                −radius ≤ x ≤ radius

x holds the variables of `Sensitivity`. The file reads in the order: the trust region, the columns,
the rows, the LP, and the step that is made from its solution.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import highspy
import numpy as np
from msgspec.structs import replace
from numpy.random import Generator
from numpy.typing import NDArray

from dispatch.evaluation.bill import purchases
from dispatch.evaluation.limits import PRESSURE_M, UNDELIVERED_SHARE, flow_bounds
from dispatch.evaluation.switching import STEADY_S
from dispatch.evaluation.wear import planned_transitions, starts_allowed
from dispatch.schedule import Interval, Schedule, in_force, overwrite
from dispatch.search.edits import minimum_times, spare_starts, staggered, within_limits
from dispatch.search.scoring import SAFETY_WEIGHT
from dispatch.search.sensitivity import Knot, Sensitivity
from dispatch.search.survey import Survey
from dispatch.series import Array, Steps
from dispatch.solver.highs import NO_HEURISTICS, new_solver
from dispatch.trace import Meter
from dispatch.units import HOUR

SHORTEST_S = 10.0
# At the widest radius, a move must gain this share of the cost that it shifts.
MOVE_PENALTY = 0.02

Moves = dict[tuple[int | None, int], float]  # seconds, by asset and the time of its switch


class TrustRegion:
    """How far each switch may go: further while it keeps its direction, less when it turns back."""

    def __init__(self, radius: float, repairing: bool = False) -> None:
        self.radius, self.repairing = radius, repairing
        self._known: dict[tuple[int | None, int], tuple[float, float]] = {}

    @property
    def has_collapsed(self) -> bool:
        return self.radius < SHORTEST_S

    def radii(self, linear: Sensitivity, rng: Generator) -> Array:
        """Under a switch step they are rounded at random, so a small region moves few switches."""
        knots = (linear.knots[k] for k in linear.switches)
        factors = [self._known.get((knot.asset, knot.at_s), (1.0, 0.0))[0] for knot in knots]
        radii = np.clip(self.radius * np.array(factors), 2.0, 1.5 * HOUR)
        if step := linear.scorer.problem.site.planning.switch_step:
            return step * np.floor(radii.clip(step / 4) / step + rng.random(len(radii)))
        return radii

    def move_penalty(self, linear: Sensitivity, costs: Array, high: Array) -> Array:
        """An extra cost on each move, for its linearisation error. A repair seeks no saving."""
        per_s = linear.scorer.cost_per_s / len(linear.knots[0].after)
        added = MOVE_PENALTY * self.radius / HOUR * np.abs(costs) + 1e-3 * per_s
        if self.repairing:
            added += np.maximum(-costs, 0.0) + 0.4 * per_s
        added[linear.pulse_columns] += 2 * _starts(linear) / high[linear.pulse_columns].clip(1.0)
        added[linear.rejection_columns] = 0.0
        return np.asarray(added)

    def update(self, moves: Moves, gain_ratio: float) -> None:
        """Resize the region after a step that gained this share of what the LP predicted."""
        known = {}
        for (asset, at_s), move in moves.items():
            factor, last = self._known.get((asset, at_s), (1.0, 0.0))
            if move * last < 0:
                factor *= 0.5
            elif move * last > 0 and abs(move) > 0.9 * factor * self.radius:
                factor = min(1.6 * factor, 8.0)
            known[asset, round(at_s + move)] = factor, move if abs(move) >= 1 else last
        self._known = known or self._known
        growth = np.interp(gain_ratio, [0.0, 0.01, 0.4, 0.9], [0.35, 0.6, 1.0, 1.4])
        self.radius = min(self.radius * float(growth), HOUR)


# A switch stops at a price change of this share of the price range, so that it can land on it.
PRICE_EDGE = 0.1


class StepColumns(NamedTuple):
    """For each column, the cost of a unit more and of a unit less, and its bounds."""

    more: Array
    less: Array
    low: Array
    high: Array


def step_columns(
    linear: Sensitivity, trust: TrustRegion, radii: Array, rng: Generator
) -> StepColumns:
    ahead, behind = _room(linear, trust, radii)
    after, before = _costs(linear, ahead, behind)
    more, less, low, high = found = StepColumns(after, -before, -behind, ahead)

    # On the wrong side of a price edge both directions seem to gain, but only one can be taken.
    concave = (more + less)[: len(linear.switches)] < -1e-9 * linear.scorer.cost_per_s
    for column in np.flatnonzero(concave):
        (low if rng.random() < 0.5 else high)[column] = 0.0

    # A pulse's column is its length, whichever way it grows.
    first = linear.pulse_columns.start
    back = [first + n for n, pulse in enumerate(linear.pulses) if not pulse.forwards]
    more[back], high[back], low[back] = before[back], behind[back], 0.0

    rejections, areas = linear.rejection_columns, linear.scorer.bands.areas
    more[rejections] = before[rejections] + linear.dead_head_cost
    if any(idle.any() for idle in linear.trial.trace.dead_head.values()):
        less[rejections] -= linear.dead_head_cost
    low[rejections] = [-each.volume for each in linear.rejections]
    high[rejections] = [each.volume + 0.5 * areas[each.tank] for each in linear.rejections]

    low[linear.unreliable] = high[linear.unreliable] = 0.0
    return found


def _room(linear: Sensitivity, trust: TrustRegion, radii: Array) -> tuple[Array, Array]:
    """The seconds that each column may reach ahead of its knot, and behind it."""
    problem, times = linear.scorer.problem, linear.times[linear.column_knots]
    ahead, behind = np.zeros((2, len(times)))
    ahead[: len(linear.switches)] = behind[: len(linear.switches)] = radii
    for column, pulse in enumerate(linear.pulses, linear.pulse_columns.start):
        length = min(max(trust.radius, 1.5 * pulse.shortest), pulse.longest)
        (ahead if pulse.forwards else behind)[column] = length
    edges = np.array([0.0, *problem.price_changes(PRICE_EDGE), problem.seconds])
    following = edges[np.searchsorted(edges, times, "right").clip(max=len(edges) - 1)]
    preceding = edges[(np.searchsorted(edges, times) - 1).clip(min=0)]
    ahead, behind = np.minimum(ahead, following - times), np.minimum(behind, times - preceding)
    _limit_by_calendar(linear, ahead, behind)
    return ahead, behind


def _costs(linear: Sensitivity, ahead: Array, behind: Array) -> tuple[Array, Array]:
    """Each column's cost at the prices ahead of its knot, and at those behind."""
    problem = linear.scorer.problem
    now = problem.state.time.timestamp() + linear.times[linear.column_knots]
    after, before = linear.cost.copy(), linear.cost.copy()
    for tariff, price in problem.prices.items():
        power = linear.power @ linear.scorer.on_tariff[tariff]
        after += power * _mean(price, now, now + np.maximum(ahead, 1.0))
        before += power * _mean(price, now - np.maximum(behind, 1.0), now)
    for column, k in enumerate(linear.switches):
        at_s, was, now, asset, _ = linear.knots[k]
        assert asset is not None
        for costs, side in ((after, 0), (before, -1)):
            costs[column] += _change(linear, asset, at_s + side, was[asset].running)
            costs[column] -= _change(linear, asset, at_s + side, now[asset].running)
    return after, before


def _change(linear: Sensitivity, asset: int, at_s: int, running: int) -> float:
    """The price of a second in which an asset differs from the running plan, if it does."""
    problem = linear.scorer.problem
    name = problem.site.switched[asset]
    before = problem.to_keep(name) if at_s < STEADY_S else None
    differs = before is not None and in_force(before, at_s).running != running
    return linear.scorer.prices.change[name] * differs


def _starts(linear: Sensitivity) -> Array:
    """What each pulse costs in starts."""
    prices, names = linear.scorer.prices.start, linear.scorer.problem.site.switched
    return np.array([sum(prices[names[asset]] for asset in p.changes) for p in linear.pulses])


def _limit_by_calendar(linear: Sensitivity, ahead: Array, behind: Array) -> None:
    """No switch moves into an outage or a forced run, and no start to a day that has none left.

    Nor does a run grow into the time of a power limit.
    """
    problem = linear.scorer.problem
    outages, spent = [], []
    for name, switches in linear.trial.schedule.switches.items():
        forced = [(0.0, float(problem.forced(name)[0]))] * (name in problem.state.forced)
        outages.append([span[:2] for span in problem.outages(name)] + forced)
        days, left = starts_allowed(problem, name)
        starts = [
            change.at_s for change in planned_transitions(problem, name, switches) if change.on
        ]
        full = np.flatnonzero(np.histogram(starts, days)[0] >= left) if len(left) > 1 else ()
        spent.append([(days[day] - 1, days[day + 1]) for day in full])
    for column, k in enumerate(linear.switches):
        at_s, _, after, asset, _ = linear.knots[k]
        assert asset is not None
        is_start = bool(after[asset].running)
        capped = [cap[:2] for cap in problem.power_caps if (cap[1] <= at_s) == is_start]
        for begins, ends in outages[asset] + capped + (spent[asset] if is_start else []):
            if begins >= at_s:
                ahead[column] = min(ahead[column], begins - at_s)
            elif ends <= at_s:
                behind[column] = min(behind[column], at_s - ends)


def _mean(price: Steps, begins: Array, ends: Array) -> Array:
    edges = np.union1d(begins, ends)
    paid = np.append(0.0, np.cumsum(price.means(edges) * np.diff(edges)))
    return np.asarray(
        (np.interp(ends, edges, paid) - np.interp(begins, edges, paid)) / (ends - begins)
    )


# A step cannot reach a pressure limit that is further away than this, nor repair one.
PRESSURE_REACH_M = 1.5
# A margin gets a row where it has a local minimum, and wherever it is smaller than this.
PRESSURE_AT_LIMIT_M = 0.15
# Keeping a limit can cost more than its penalty, as when a level rises only with its neighbours.
PENALTY_FACTOR = 10


class Rows(NamedTuple):
    """`matrix @ x <= room`, or else pay `price` for each unit over."""

    matrix: NDArray[np.floating]
    room: Array
    price: Array


def limit_rows(linear: Sensitivity, aim: float) -> tuple[Rows, list[Rows]]:
    """The rows that keep each tank full while it rejects water, and all the other rows."""
    scorer, bands = linear.scorer, linear.scorer.bands
    levels = linear.trial.run.levels_at(linear.times)
    lowest, highest = _extremes(linear, levels), -_extremes(linear, -levels, -1.0)
    # Masks by knot and tank: a level gets a row where it turns, or runs along a limit.
    fixed = np.array([knot.asset is None for knot in linear.knots])[:, None]
    near = 0.1 * (bands.tops - bands.floors)
    rejecting, turned = np.zeros(levels.shape, dtype=bool), np.zeros_like(levels)
    for knot, tank, volume in linear.rejections:
        rejecting[knot, tank], turned[knot, tank] = True, volume
    low = _dips(lowest) | (fixed & (lowest < bands.lows + near))
    high = (
        (_dips(-highest) | (fixed & (highest > bands.highs - near))) & ~rejecting & ~linear.closed
    )
    low[0] = high[0] = False
    due = fixed & np.isin(linear.times, bands.checkpoints)[:, None] & np.isfinite(bands.targets)
    wanted = low | high | rejecting | due
    rises, others = _propagated(linear, wanted)
    place = np.cumsum(wanted).reshape(wanted.shape) - 1

    def rows(where: NDArray[np.bool_], sign: float, room: Array, price: Array) -> Rows:
        """Tank by tank, as rejected inflows are listed."""
        prices = np.broadcast_to(price, room.shape)
        return Rows(sign * rises[place.T[where.T]], room.T[where.T], prices.T[where.T])

    safety = SAFETY_WEIGHT * scorer.per_m
    # Water sent to a full tank is only wasted, unless that tank must not fill.
    overfill = np.where(bands.must_not_fill, safety, scorer.per_m3 * bands.areas / 3)
    others += [
        rows(low, -1.0, lowest - bands.lows, safety),
        rows(high, 1.0, bands.highs - highest, overfill),
        rows(due, -1.0, levels - bands.targets - aim, scorer.per_m),
    ]
    return rows(rejecting, 1.0, np.where(turned > 0, 0.0, bands.tops - levels), safety), others


def _propagated(linear: Sensitivity, wanted: NDArray[np.bool_]) -> tuple[Array, list[Rows]]:
    """One pass through the horizon: the derivatives of the wanted levels, and the other rows."""
    areas, tight = linear.scorer.bands.areas, _tight_pressures(linear)
    rises, pressures, totals = [], [], {}
    for k, state in linear.propagate():
        volumes, meters = state[: len(areas)], state[len(areas) :]
        rises.append((volumes[wanted[k]] / areas[wanted[k], None]).astype(np.float32))
        pressures += [(-slope @ volumes, room, price) for slope, room, price in tight[k]]
        if len(meters) and linear.knots[k].asset is None:
            totals[linear.knots[k].at_s] = meters.copy()
    rows = [Rows(*map(np.array, zip(*pressures, strict=True)))] if pressures else []
    return np.vstack(rises), rows + _flow_rows(linear, totals) + _supply_rows(linear, totals)


def _extremes(linear: Sensitivity, levels: Array, sign: float = 1.0) -> Array:
    """Each knot's level, or the lower one that the tank passes on its way there."""
    run = linear.trial.run
    steps = np.minimum(np.searchsorted(run.times, linear.times), len(run.times) - 1)
    between = np.minimum.reduceat(sign * run.results.levels, steps)[:-1]
    inside = between < np.minimum(levels[:-1], levels[1:])
    return np.vstack([levels[:1], np.where(inside, between, levels[1:])])


def _dips(levels: Array) -> NDArray[np.bool_]:
    """Where a series is no higher than on either side."""
    padded = np.pad(levels, ((1, 1), (0, 0)), constant_values=np.inf)
    return np.asarray((levels <= padded[:-2]) & (levels <= padded[2:]))


def _tight_pressures(linear: Sensitivity) -> dict[int, list[tuple[Array, float, float]]]:
    """By knot: the slope, room and price of each pressure margin that a step could use up."""
    margins, times = linear.trial.margins, linear.trial.run.times
    found: dict[int, list[tuple[Array, float, float]]] = defaultdict(list)
    near = np.flatnonzero(np.abs(margins).min(axis=0) < PRESSURE_REACH_M)
    if not len(near):
        return found
    # Each span has two halves, and each half belongs to the knot at its outer end.
    steps, halves, least = np.searchsorted(times, linear.times), [], []
    for k in linear.slopes:
        span = margins[steps[k - 1] : steps[k] + (k == len(steps) - 1), near]
        for knot, part in ((k - 1, span[: len(span) // 2 + 1]), (k, span[len(span) // 2 :])):
            if len(part):
                halves.append((k, knot))
                least.append(part.min(axis=0))
    room = np.array(least)
    is_tight = (np.abs(room) < PRESSURE_REACH_M) & (_dips(room) | (room < PRESSURE_AT_LIMIT_M))
    for half, column in zip(*np.nonzero(is_tight), strict=True):
        k, knot = halves[half]
        price = linear.scorer.per_bad_s * 3 * max(linear.times[k] - linear.times[k - 1], 900)
        slope = linear.slopes[k][near[column] - margins.shape[1]]
        found[knot].append((slope, room[half, column] + PRESSURE_M / 4, price))
    return found


def _supply_rows(linear: Sensitivity, totals: dict[int, Array]) -> list[Rows]:
    """A district's deficit may grow until its worst-served customer reaches the limit."""
    problem, trace = linear.scorer.problem, linear.trial.trace
    limits, seconds = problem.envelope.pressures, np.diff(trace.times)
    if trace.demands is None or trace.deficits is None or not limits.undelivered.any():
        return []
    asked = np.maximum(seconds @ np.maximum(trace.demands, 0.0), 1e-9)
    missed = seconds @ trace.deficits / asked
    is_short = np.maximum(missed, limits.undelivered) > 1e-4
    spare = np.where(is_short, limits.undelivered + UNDELIVERED_SHARE / 4 - missed, 1.0)
    volumes = np.add.reduceat(asked * is_short, limits.district_starts)
    room = np.minimum.reduceat(spare, limits.district_starts) * volumes
    matrix, price = totals[problem.seconds][len(linear.meters) :], linear.scorer.per_m3
    short = np.flatnonzero(volumes)
    return [Rows(matrix[short], room[short], np.full(len(short), SAFETY_WEIGHT * price))]


def _flow_rows(linear: Sensitivity, totals: dict[int, Array]) -> list[Rows]:
    def volumes(meter: Meter, edges: Array) -> Array:
        so_far = np.array([totals[round(edge)][linear.meters.index(meter)] for edge in edges])
        return np.vstack([linear.trial.trace.volumes(meter, edges), np.diff(so_far, axis=0).T])

    found = []
    for bound in flow_bounds(linear.scorer.problem, volumes):
        value, matrix, price = bound.value[0], bound.value[1:].T, linear.scorer.per_unit(bound)
        if bound.high is not None:
            found.append(Rows(matrix, bound.high - value, price))
        if bound.low is not None:
            found.append(Rows(-matrix, value - bound.low, price))
    # Cost is linearised at the present tier's price. These rows add the rise beyond either end.
    for meter, tiers, edges, before in purchases(linear.scorer.problem):
        bought = volumes(meter, edges)
        for tier, following in pairwise(tiers):
            if tier.up_to is not None and following.price > tier.price:
                room = tier.up_to - before - bought[0]
                side = np.where(room > 0.5, 1.0, -1.0)
                rise = np.full(len(room), (following.price - tier.price) / PENALTY_FACTOR)
                found.append(Rows(side[:, None] * bought[1:].T, np.abs(room), rise))
    return found


ORDER_PRICE = 1e3  # times the cost of a second's pumping: so high that the rows are all but hard


class _Gap(NamedTuple):
    """The seconds that two switches may come closer. One that is None cannot move."""

    first: int | None
    second: int | None
    room: float


def order_rows(linear: Sensitivity, survey: Survey, radii: Array) -> Rows:
    knots = [linear.knots[k] for k in linear.switches]
    gaps = [
        gap
        for gap in (*_neighbours(knots, survey), *_intervals(linear, knots))
        if gap.room < sum(radii[column] for column in gap[:2] if column is not None)
    ]
    matrix = np.zeros((len(gaps), len(linear.cost)), dtype=np.float32)
    for row, gap in enumerate(gaps):
        for column, sign in ((gap.first, 1.0), (gap.second, -1.0)):
            if column is not None:
                matrix[row, column] = sign
    room = np.array([gap.room for gap in gaps], dtype=float)
    return Rows(matrix, room, np.full(len(gaps), ORDER_PRICE * linear.scorer.cost_per_s))


def _neighbours(knots: list[Knot], survey: Survey) -> Iterator[_Gap]:
    last: dict[int, int] = {}
    for column, knot in enumerate(knots):
        assert knot.asset is not None
        for other in last.keys() & {knot.asset, *survey.partners(knot.asset)}:
            yield _Gap(last[other], column, knot.at_s - knots[last[other]].at_s)
        last[knot.asset] = column


def _intervals(linear: Sensitivity, knots: list[Knot]) -> Iterator[_Gap]:
    problem = linear.scorer.problem
    columns = {(knot.asset, float(knot.at_s)): column for column, knot in enumerate(knots)}
    for asset, (name, switches) in enumerate(linear.trial.schedule.switches.items()):
        for first, second, least in minimum_times(problem, name, switches):
            ends = [columns.get((asset, at_s % problem.seconds)) for at_s in (first, second)]
            earlier, later = ends[0] if first > 0 else None, ends[1]
            # Times are rounded to seconds, unless they keep to the steps of the clock.
            room = max(second - first - least - (problem.switch_times is None), 0)
            if earlier != later:
                yield _Gap(earlier, later, room)


NEGLIGIBLE = 1e-3
# Strong branching and cuts take longer than they save on so small a problem.
BRANCHING = NO_HEURISTICS | {
    "presolve": "on",
    "mip_max_nodes": 200,
    "mip_rel_gap": 0.05,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}


class StepProgram:
    """The LP, handed straight to HiGHS, because Pyomo would take longer than the solve.

    The `kept` rows come first and keep their places. Others that x cannot reach are left out.
    A column with one of `steps` is a whole number of them in `solve_in_steps`.
    """

    def __init__(self, columns: StepColumns, kept: Rows, others: list[Rows], steps: Array) -> None:
        more, less, low, high = columns
        self._size = len(low)
        # In units of each column's reach, so that the matrix is well scaled.
        self._unit = unit = np.where(steps, steps, np.maximum(np.maximum(high, -low), 1e-9))
        self._whole = np.flatnonzero(np.tile(steps, 2))
        self._highs = highs = new_solver(presolve="off")
        highs.addVars(
            2 * self._size, np.zeros(2 * self._size), np.append(high, -low) / np.tile(unit, 2)
        )
        added = [self._add(kept), *(self._add(_reachable(rows, columns)) for rows in others)]
        self._room, self._prices = (np.concatenate(parts) for parts in zip(*added, strict=True))

        count = len(self._room)
        rows = np.arange(count)
        highs.addCols(
            count,
            np.zeros(count),
            np.zeros(count),
            np.full(count, np.inf),
            count,
            rows,
            rows,
            -np.ones(count),
        )
        costs = np.concatenate([more * unit, less * unit, PENALTY_FACTOR * self._prices])
        sizes = np.abs(costs[: self._size])
        scale = max(float(np.median(sizes)), 1e-3 * sizes.max(), 1e-12)
        highs.changeColsCost(len(costs), np.arange(len(costs)), np.minimum(costs / scale, 1e9))

    def _add(self, rows: Rows) -> tuple[Array, Array]:
        """Each row is scaled to a largest entry of 1. Gives its room and price on that scale."""
        matrix = rows.matrix * self._unit.astype(np.float32)
        sizes = np.abs(matrix)
        largest = np.maximum(sizes.max(axis=1), 1e-9)
        row, column = np.nonzero(sizes > NEGLIGIBLE * largest[:, None])
        values, room = matrix[row, column] / largest[row], rows.room / largest
        # Every x is two columns: its part above 0, and its part below.
        self._highs.addRows(
            len(room),
            np.full(len(room), -np.inf),
            room,
            2 * len(values),
            2 * np.searchsorted(row, np.arange(len(room))),
            np.column_stack([column, column + self._size]).ravel(),
            np.column_stack([values, -values]).ravel(),
        )
        return room, rows.price * largest

    def solve(self, seconds: float) -> Array | None:
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 0.01))
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return self._solution()

    def solve_in_steps(self, seconds: float) -> Array | None:
        """The best that a short branch and bound finds."""
        highs, whole = self._highs, self._whole
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        for option, value in (BRANCHING | {"time_limit": max(seconds / 2, 0.01)}).items():
            highs.setOptionValue(option, value)
        highs.run()
        is_found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return self._solution().round(3) if is_found else None

    def _solution(self) -> Array:
        found, size = np.array(self._highs.getSolution().col_value), self._size
        return np.asarray((found[:size] - found[size : 2 * size]) * self._unit)

    @property
    def relief(self) -> float:
        """The penalty that the solution removes, less the penalty that it adds."""
        overruns = self._highs.getSolution().col_value[2 * self._size :]
        return float(self._prices @ (np.maximum(-self._room, 0.0) - overruns))

    def bound(self, column: int, low: float, high: float) -> None:
        unit = self._unit[column]
        self._highs.changeColBounds(column, max(low, 0.0) / unit, max(high, 0.0) / unit)
        self._highs.changeColBounds(
            self._size + column, max(-high, 0.0) / unit, max(-low, 0.0) / unit
        )

    def pin(self, row: int) -> None:
        """Keep one of the first rows at its limit."""
        self._highs.changeRowBounds(row, self._room[row], self._room[row])


def _reachable(rows: Rows, columns: StepColumns) -> Rows:
    low, high = columns.low.astype(np.float32), columns.high.astype(np.float32)
    # Not a matrix product: in single precision, BLAS may warn of invalid values that are not there.
    most = (rows.matrix * np.where(rows.matrix > 0, high, low)).sum(axis=1)
    return Rows(*(part[most > rows.room] for part in rows))


MOST_SOLVES = 4
# A repair aims a little inside the limits, or the solver's noise would undo half of them.
REPAIR_AIM_M = 0.002
# A live plan always aims above its end levels. That water is not lost, and it saves most repairs.
LIVE_AIM_M = 0.04


@dataclass(frozen=True)
class Step:
    linear: Sensitivity
    survey: Survey
    x: Array
    gain: float  # in merit, as the LP expects it
    relief: float  # the part of that which is penalty

    @property
    def moves(self) -> Moves:
        knots = (self.linear.knots[k] for k in self.linear.switches)
        return {(knot.asset, knot.at_s): move for knot, move in zip(knots, self.x, strict=False)}

    @property
    def has_pulses(self) -> bool:
        return bool(self.x[self.linear.pulse_columns].any())

    def schedule(self, share: float) -> Schedule:
        """After a share of the step."""
        linear, x, problem = self.linear, share * self.x, self.linear.scorer.problem
        timelines = [list(switches) for switches in linear.trial.schedule.switches.values()]
        for k, move in zip(linear.switches, x, strict=False):
            at_s, _, _, asset, place = linear.knots[k]
            assert asset is not None
            timelines[asset][place] = replace(timelines[asset][place], at_s=round(at_s + move))
        for pulse, seconds in zip(linear.pulses, x[linear.pulse_columns], strict=True):
            for asset in pulse.changes:
                interval = pulse.interval(asset, seconds)
                timelines[asset] = overwrite(timelines[asset], interval, problem.seconds)
        return within_limits(problem, staggered(problem, self.survey, timelines))


def best_step(
    linear: Sensitivity,
    survey: Survey,
    trust: TrustRegion,
    rng: Generator,
    time_left: Callable[[], float],
) -> Step | None:
    """Solve the LP. Pulses and rejected inflows are not linear, so it may be solved again."""
    if not len(linear.cost):
        return None
    full_rows, others = limit_rows(linear, _aim(linear, trust))
    radii = trust.radii(linear, rng)
    others.append(order_rows(linear, survey, radii))
    columns = step_columns(linear, trust, radii, rng)
    more, less = (costs + trust.move_penalty(linear, costs, columns.high) for costs in columns[:2])
    steps = np.zeros(len(more))
    steps[: linear.pulse_columns.stop] = linear.scorer.problem.site.planning.switch_step or 0.0
    program = StepProgram(columns._replace(more=more, less=less), full_rows, others, steps)
    for solves in range(MOST_SOLVES):
        x = program.solve(time_left())
        if x is None:
            return None
        settled = _settle_rejections(linear, program, full_rows, x)
        if not solves:
            busy = _choose_pulses(linear, survey, program, x, columns)
            _keep_clear(linear, survey, program, busy, columns)
            settled &= not x[linear.pulse_columns].any()
        if settled:
            break
    if steps.any():
        x = program.solve_in_steps(time_left())
    if x is None:
        return None
    cost = columns.more @ np.maximum(x, 0.0) + columns.less @ np.maximum(-x, 0.0)
    cost += _starts(linear) @ (x[linear.pulse_columns] > 0)
    relief = min(program.relief, linear.trial.penalty)
    return Step(linear, survey, x, relief - float(cost), relief)


def _aim(linear: Sensitivity, trust: TrustRegion) -> float:
    """How far above the end levels a step aims. The last miss shows the size of its error."""
    if linear.scorer.problem.state.live:
        return LIVE_AIM_M
    run = linear.trial.run
    missed = linear.scorer.bands.short(run.times, run.results.levels).max(initial=0.0)
    return float(np.clip(missed / 2, REPAIR_AIM_M, LIVE_AIM_M / 2)) * trust.repairing


def _settle_rejections(
    linear: Sensitivity, program: StepProgram, full_rows: Rows, x: Array
) -> bool:
    """Only a full tank rejects water. Enforce that, and return whether x already kept to it."""
    first, areas, settled = linear.rejection_columns.start, linear.scorer.bands.areas, True
    below = full_rows.room - full_rows.matrix @ x > 1e-3
    for row, rejected in enumerate(linear.rejections):
        if below[row] and x[first + row] + rejected.volume > 1e-3 * areas[rejected.tank]:
            settled = False
            if rejected.volume:
                program.pin(row)
            else:
                program.bound(first + row, 0.0, 0.0)
    return settled


def _choose_pulses(
    linear: Sensitivity, survey: Survey, program: StepProgram, x: Array, columns: StepColumns
) -> list[tuple[int, Interval]]:
    """Keep the longest of the pulses that the LP opens, while starts and room last."""
    problem, names = linear.scorer.problem, linear.scorer.problem.site.switched
    timelines = dict(enumerate(linear.trial.schedule.switches.values()))
    busy: list[tuple[int, Interval]] = []
    pulses = enumerate(linear.pulses, linear.pulse_columns.start)
    for column, pulse in sorted(pulses, key=lambda each: -x[each[0]]):
        longest = min(max(1.5 * x[column], pulse.shortest), columns.high[column])
        program.bound(column, 0.0, 0.0)
        if x[column] < pulse.shortest / 2 or longest < pulse.shortest:
            continue
        new = {asset: pulse.interval(asset, longest) for asset in pulse.changes}
        # Each was solved as if it were alone.
        if any(survey.near(a, b) and new[a].overlaps(other) for a in new for b, other in busy):
            continue
        tried = {
            a: overwrite(timelines[a], interval, problem.seconds) for a, interval in new.items()
        }
        if all(spare_starts(problem, names[a], switches) >= 0 for a, switches in tried.items()):
            program.bound(column, pulse.shortest, longest)
            timelines |= tried
            busy += new.items()
    return busy


def _keep_clear(
    linear: Sensitivity,
    survey: Survey,
    program: StepProgram,
    busy: list[tuple[int, Interval]],
    columns: StepColumns,
) -> None:
    """No switch moves into a pulse that it acts on."""
    for column, k in enumerate(linear.switches):
        at_s, _, _, asset, _ = linear.knots[k]
        assert asset is not None
        if near := [interval for other, interval in busy if survey.near(asset, other)]:
            low = max([columns.low[column], *(s.ends - at_s for s in near if s.ends <= at_s)])
            high = min([columns.high[column], *(s.begins - at_s for s in near if s.begins >= at_s)])
            program.bound(column, low, high)

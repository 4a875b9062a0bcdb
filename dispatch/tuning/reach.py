"""How far each switch may move in one step, and what the energy of moving it costs."""

from itertools import pairwise

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dispatch.audit.wear import past_flips, planned_flips, starts_allowed
from dispatch.inputs.units import HOUR
from dispatch.series import Array, Steps
from dispatch.tuning.rows import Rows
from dispatch.tuning.sensitivity import Sensitivity

# A step stops at a change of price that is this share of the prices' range, to land on it exactly.
PRICE_EDGE = 0.1
HARD = 1e3
SHORTEST_S = 10.0
import os
FRICTION = float(os.environ.get('FR', 0.02))


Moves = dict[tuple[int | None, int], float]  # seconds, by asset and the time of its switch


class Trust:
    """How far each switch may go: further while it keeps its direction, less when it turns back."""

    def __init__(self, radius: float, repairing: bool = False) -> None:
        self.radius, self.repairing = radius, repairing
        self._known: dict[tuple[int | None, int], tuple[float, float]] = {}

    @property
    def is_spent(self) -> bool:
        return self.radius < SHORTEST_S

    def radii(self, sense: Sensitivity) -> Array:
        knots = (sense.knots[k] for k in sense.switches)
        factors = [self._known.get((knot.asset, knot.at_s), (1.0, 0.0))[0] for knot in knots]
        return np.clip(self.radius * np.array(factors), 2.0, 1.5 * HOUR)

    def follow(self, moves: Moves, kept_promise: float) -> None:
        """Learn from a step that gained this share of what the LP expected."""
        known = {}
        for (asset, at_s), move in moves.items():
            factor, last = self._known.get((asset, at_s), (1.0, 0.0))
            if move * last < 0:
                factor *= 0.5
            elif move * last > 0 and abs(move) > 0.9 * factor * self.radius:
                factor = min(1.6 * factor, 8.0)
            known[asset, round(at_s + move)] = factor, move if abs(move) >= 1 else last
        self._known = known or self._known
        growth = np.interp(kept_promise, [0.0, 0.01, 0.4, 0.9], [0.35, 0.6, 1.0, 1.4])
        self.radius = min(self.radius * float(growth), HOUR)


def reach(sense: Sensitivity, trust: Trust, rng: Generator) -> tuple[Array, Array, Array, Array]:
    """For each column: the cost of a unit more and of a unit less, and its bounds."""
    problem, pulses, refusals = sense.judge.problem, sense.pulses, sense.refusals
    radii, pulse_s = trust.radii(sense), trust.radius
    count, movable = len(sense.switches), len(sense.switches) + len(pulses)
    times = sense.times[[*sense.switches, *(p.knot for p in pulses), *(r.knot for r in refusals)]]
    lengths = np.array([min(max(pulse_s, 1.5 * p.shortest), p.longest) for p in pulses])
    forwards = np.array([pulse.forwards for pulse in pulses], dtype=bool)
    ahead = np.concatenate([radii, lengths * forwards, np.zeros(len(refusals))])
    behind = np.concatenate([radii, lengths * ~forwards, np.ones(len(refusals))])
    edges = _price_edges(sense)
    ahead = np.minimum(
        ahead, edges[np.searchsorted(edges, times, "right").clip(max=len(edges) - 1)] - times
    )
    behind = np.minimum(behind, times - edges[(np.searchsorted(edges, times) - 1).clip(min=0)])
    _keep_to_calendar(sense, ahead, behind)

    tariffs = [problem.site.tariff_of(pump) for pump in problem.site.pumps]
    start = problem.state.time.timestamp() + times
    after, before = sense.cost.copy(), sense.cost.copy()
    for tariff, price in problem.prices.items():
        power = sense.power @ np.array([each == tariff for each in tariffs], dtype=float)
        after += power * _mean(price, start, start + np.maximum(ahead, 1.0))
        before += power * _mean(price, start - np.maximum(behind, 1.0), start)

    later, earlier, low, high = after, -before, -behind, ahead
    # On the wrong side of a price edge both directions seem to gain, but only one can be taken.
    for column in np.flatnonzero(later[:count] + earlier[:count] < -1e-9 * sense.judge.second):
        (low if rng.random() < 0.5 else high)[column] = 0.0
    backwards = count + np.flatnonzero(~forwards)
    later[backwards], high[backwards], low[backwards] = before[backwards], behind[backwards], 0.0
    later[movable:] = before[movable:] + sense.choking
    if any(idle.any() for idle in sense.trial.trace.dead_head.values()):
        earlier[movable:] -= sense.choking
    low[movable:] = [-refusal.volume for refusal in refusals]
    high[movable:] = [r.volume + 0.5 * sense.judge.areas[r.tank] for r in refusals]
    low[:movable][sense.doubtful] = high[:movable][sense.doubtful] = 0.0
    return later, earlier, low, high


def friction(sense: Sensitivity, trust: Trust, costs: Array, high: Array) -> Array:
    """What is added to a move's cost, since each one adds error to the step. Repairs gain nothing."""
    count, movable = len(sense.switches), len(sense.switches) + len(sense.pulses)
    start = sense.judge.per_start
    added = FRICTION * trust.radius / HOUR * np.abs(costs) + 1e-4 * start
    if trust.repairing:
        added += np.maximum(-costs, 0.0) + 0.05 * start
    added[count:movable] += 3 * start / np.maximum(high[count:movable], 1.0)
    added[movable:] = 0.0
    return np.asarray(added)


def order_rows(sense: Sensitivity, coupled: NDArray[np.bool_], radii: Array) -> Rows:
    """Switches that act on each other keep their order, and runs and rests their least length."""
    problem, knots = sense.judge.problem, [sense.knots[k] for k in sense.switches]
    entries: list[tuple[int | None, int, float]] = []  # column a - column b <= room
    last: dict[int, int] = {}
    for b, knot in enumerate(knots):
        assert knot.asset is not None
        for other in (knot.asset, *np.flatnonzero(coupled[knot.asset]).tolist()):
            if (a := last.get(other)) is not None:
                entries.append((a, b, knot.at_s - knots[a].at_s))
        last[knot.asset] = b
    columns = {(knot.asset, float(knot.at_s)): column for column, knot in enumerate(knots)}
    for asset, (name, switches) in enumerate(sense.trial.schedule.switches.items()):
        wear = problem.site.wear(name)
        if wear.min_run or wear.min_rest:
            flips = past_flips(problem, name)[-1:] + planned_flips(problem, name, switches)
            for first, second in pairwise(flips):
                room = second.at_s - first.at_s - (wear.min_run if first.on else wear.min_rest)
                if (asset, second.at_s) in columns:
                    a, b = columns.get((asset, first.at_s)), columns[asset, second.at_s]
                    entries.append((a, b, max(room - 1, 0)))
    entries = [
        (a, b, room) for a, b, room in entries if room < radii[b] + (0 if a is None else radii[a])
    ]
    matrix = np.zeros((len(entries), len(sense.cost)))
    for row, (a, b, _) in enumerate(entries):
        matrix[row, b] = -1.0
        if a is not None:
            matrix[row, a] = 1.0
    room = np.array([entry[2] for entry in entries], dtype=float)
    return Rows(matrix, room, np.full(len(entries), HARD * sense.judge.second))


def _price_edges(sense: Sensitivity) -> Array:
    problem = sense.judge.problem
    edges = [np.array([0.0, problem.seconds])]
    for price in problem.prices.values():
        times = np.round(price.times[1:] - problem.state.time.timestamp())
        inside = (times > 0) & (times < problem.seconds)
        change = np.abs(np.diff(price.values))
        edges.append(times[inside & (change > PRICE_EDGE * np.ptp(price.values))])
    return np.unique(np.concatenate(edges))


def _keep_to_calendar(sense: Sensitivity, ahead: Array, behind: Array) -> None:
    """No run grows into an outage, and no start moves to a day that has none left."""
    problem = sense.judge.problem
    for asset, (name, switches) in enumerate(sense.trial.schedule.switches.items()):
        outages = problem.outages(name)
        days, left = starts_allowed(problem, name)
        if not outages and len(left) == 1:
            continue
        starts = [flip.at_s for flip in planned_flips(problem, name, switches) if flip.on]
        spent = np.histogram(starts, days)[0] >= left
        for column, k in enumerate(sense.switches):
            knot = sense.knots[k]
            if knot.asset != asset:
                continue
            barred = [span[:2] for span in outages]
            if knot.after[asset].running:
                barred += [
                    (days[day] - 1, days[day + 1])
                    for day in np.flatnonzero(spent)
                    if not days[day] <= knot.at_s < days[day + 1]
                ]
            for begins, ends in barred:
                if begins >= knot.at_s:
                    ahead[column] = min(ahead[column], begins - knot.at_s)
                elif ends <= knot.at_s:
                    behind[column] = min(behind[column], knot.at_s - ends)


def _mean(price: Steps, begins: Array, ends: Array) -> Array:
    edges = np.union1d(begins, ends)
    paid = np.append(0.0, np.cumsum(price.means(edges) * np.diff(edges)))
    return np.asarray(
        (np.interp(ends, edges, paid) - np.interp(begins, edges, paid)) / (ends - begins)
    )

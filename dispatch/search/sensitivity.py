"""Forward sensitivities: how a run changes when its switch times move.

To delay a switch by a second is to exchange a second of one steady state for a second of another.
The water that is gained or lost then spreads between the tanks by the level slopes A:

    ΔV = q(before) − q(after) at the switch,    d(ΔV)/dt = A · ΔV afterwards

That takes one steady solve for each switch, where finite differences would take a whole replay.
The same is done for pulses, which are new runs or rests, and for the inflow that full tanks reject.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dispatch.evaluation.bill import purchases, tiered, water_prices
from dispatch.evaluation.limits import flow_bounds, metered
from dispatch.interlocks import Interlocks
from dispatch.problem import Problem
from dispatch.schedule import (
    Interval,
    Schedule,
    Setting,
    intervals,
    overwrite,
    setting_of,
    settings_at,
)
from dispatch.search.edits import spare_starts
from dispatch.search.scoring import FULL_M, LevelLimits, Scorer, Trial
from dispatch.search.survey import Survey, with_changes
from dispatch.series import Array
from dispatch.simulation.epanet.replay import Replay
from dispatch.simulation.epanet.steady import Columns, LoadCase, Settings, SlopeCache
from dispatch.trace import Meter
from dispatch.units import HOUR

CHATTER_S = 900  # a tank that is back at its top within this time has not left it


class Knot(NamedTuple):
    """A time at which the run is linearised: a switch, or a fixed time if it has no asset."""

    at_s: int
    before: Settings
    after: Settings
    asset: int | None = None
    place: int = 0  # among the asset's switches


def place_knots(scorer: Scorer, trial: Trial, rng: Generator) -> list[Knot]:
    problem, schedule = scorer.problem, trial.schedule
    windows = [bound.edges for bound in flow_bounds(problem, trial.trace.volumes)]
    fixed = np.unique(
        np.concatenate(
            [problem.edges, problem.checkpoints, _ends_of_full(scorer, trial), *windows]
        ).round()
    )
    moments: list[tuple[int, float, int | None, int]] = [(int(t), -1.0, None, 0) for t in fixed]
    timelines, followers = list(schedule.switches.values()), Interlocks(problem).followers
    for asset, switches in enumerate(timelines):
        if asset not in followers:
            moments += [(s.at_s, rng.random(), asset, i) for i, s in enumerate(switches) if i]
    knots, now = [], settings_at(schedule, np.zeros(1))[0]
    for at_s, _, which, place in sorted(moments, key=lambda moment: moment[:2]):
        before = now
        if which is not None:
            now = with_changes(now, {which: setting_of(timelines[which][place])})
        knots.append(Knot(at_s, before, now, which, place))
    return knots


def _ends_of_full(scorer: Scorer, trial: Trial) -> Array:
    """When each tank stops being full. Brief openings of its inlet do not count."""
    times, full = trial.run.times, trial.run.results.levels >= scorer.bands.tops - FULL_M
    ends = [np.empty(0)]
    for column in full.T[~scorer.bands.must_not_fill & full.any(axis=0)]:
        steps = np.flatnonzero(column[:-1])
        ends.append(times[steps[np.diff(times[steps], append=np.inf) > CHATTER_S] + 1])
    return np.concatenate(ends)


# Shorter than this, a new run or rest is not worth a switch.
SHORTEST_S = 180
# The shares of pulses that are tried at an end of the horizon, and together with a coupled pump.
AT_ENDS, PAIRED = 0.2, 0.4


class Pulse(NamedTuple):
    """A new run or rest, which grows from zero length forwards or backwards from a knot."""

    knot: int
    at_s: int
    forwards: bool
    changes: dict[int, Setting]
    shortest: float = SHORTEST_S
    longest: float = np.inf

    def interval(self, asset: int, seconds: float) -> Interval:
        other = self.at_s + round(seconds if self.forwards else -seconds)
        return Interval(min(self.at_s, other), max(self.at_s, other), self.changes[asset])


class Pulses:
    """Samples the pulses that wear limits allow: mostly runs at low prices, rests at high ones."""

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        schedule: Schedule,
        knots: list[Knot],
        rng: Generator,
    ) -> None:
        self._problem, self._survey, self._knots, self._rng = problem, survey, knots, rng
        self._timelines = list(schedule.switches.items())
        self._spare = [spare_starts(problem, *timeline) for timeline in self._timelines]
        self._intervals = [intervals(switches, problem.seconds) for _, switches in self._timelines]
        self._spans = [k for k, (a, b) in enumerate(pairwise(knots)) if b.at_s > a.at_s]
        middles = [(knots[k].at_s + knots[k + 1].at_s) / 2 for k in self._spans]
        self._relative_prices = _relative_prices(problem, np.array(middles))

    def sample(self, count: int, after_s: int, needed: list[int]) -> list[Pulse]:
        """From `after_s` on. Half of the draws are for the assets `needed` for a repair."""
        found: dict[tuple[int, ...], Pulse] = {}
        for n in range(3 * count):
            pulse = self._draw(needed if n % 2 else [])
            if pulse and pulse.at_s >= after_s and pulse.shortest < pulse.longest:
                found[pulse.knot, pulse.forwards, *pulse.changes] = pulse
            if len(found) == count:
                break
        return list(found.values())

    def _draw(self, needed: list[int]) -> Pulse | None:
        rng, free = self._rng, needed or self._survey.free
        forwards, at_end = rng.random() < 0.5, rng.random() < AT_ENDS
        span = forwards - 1 if at_end else int(rng.integers(len(self._spans)))
        assets = [free[rng.integers(len(free))]]
        if (partners := self._survey.partners(assets[0])) and rng.random() < PAIRED:
            assets.append(partners[rng.integers(len(partners))])
        now = self._knots[self._spans[span]].after
        changes = {asset: self._survey.another(asset, now[asset], rng) for asset in assets}
        if len(assets) > 1 and self._survey.alike(*assets):
            return None  # one of them does as much, with fewer starts
        unlikely = abs(self._relative_prices[span] - (not changes[assets[0]].running)) - 0.25
        if len(assets) == 1 and not (at_end or needed) and rng.random() < unlikely:
            return None
        knot = self._spans[span] + (not forwards)
        pulse = Pulse(knot, self._knots[knot].at_s, forwards, changes)
        for asset in assets:
            pulse = self._fitted(pulse, asset)
        return pulse

    def _fitted(self, pulse: Pulse, asset: int) -> Pulse:
        """The pulse with the lengths that an asset's limits allow. A `longest` of 0 forbids it."""
        problem, setting = self._problem, pulse.changes[asset]
        name, switches = self._timelines[asset]
        around = next(s for s in self._intervals[asset] if pulse.at_s + pulse.forwards <= s.ends)
        before, after = pulse.at_s - around.begins, around.ends - pulse.at_s
        behind, ahead = (before, after) if pulse.forwards else (after, before)
        beside_switch = 0 < pulse.at_s < problem.seconds and behind < SHORTEST_S
        if beside_switch and setting.running != around.setting.running:
            return pulse._replace(longest=0)  # moving that switch does as much
        if self._spare[asset] < 1:
            tried = overwrite(switches, pulse.interval(asset, 60), problem.seconds)
            if spare_starts(problem, name, tried) < 0:
                return pulse._replace(longest=0)
        if problem.on_step(pulse.at_s, later=True) != pulse.at_s:
            return pulse._replace(longest=0)
        wear, step = problem.site.wear(name), problem.site.planning.switch_step or 1
        own, other = wear[1:] if setting.running else wear[:0:-1]
        # It splits a run or a rest, whose two parts must last long enough too.
        if 0 < behind < other and setting.running != around.setting.running:
            return pulse._replace(longest=0)
        longest = min(pulse.longest, 0.7 * ahead, ahead - other)
        shortest = step * math.ceil(max(pulse.shortest, own) / step)
        return pulse._replace(shortest=shortest, longest=longest)


def _relative_prices(problem: Problem, times: Array) -> Array:
    """From 0 at the cheapest of these times to 1 at the most expensive."""
    prices = np.zeros(len(times))
    for price in problem.prices.values():
        prices += price.at(problem.state.time.timestamp() + times)
    spread = np.ptp(prices)
    return np.asarray((prices - prices.min()) / spread if spread else np.full(len(times), 0.5))


# A step may fill a tank whose highest level is this near to its top.
NEAR_FULL_M = 0.02
CLOSED_S = 2 * HOUR


class RejectedInflow(NamedTuple):
    """The water that a full tank's inlet rejects before a knot. A step can change its volume."""

    knot: int
    tank: int
    volume: float


def closed_tanks(bands: LevelLimits, trial: Trial, times: Array) -> NDArray[np.bool_]:
    """By time and tank: whether it has been full without a break for some hours.

    Such a tank is solved with its inlet closed. If it were open, it would lower every pressure.
    """
    run = trial.run
    lapses = np.cumsum(run.results.levels < bands.tops - FULL_M, axis=0)
    since, now = np.searchsorted(run.times, [times - CLOSED_S, times]).clip(max=len(lapses) - 1)
    stayed_full = (lapses[now] == lapses[since]) & (since > 0)[:, None]
    return np.asarray(stayed_full & ~bands.must_not_fill)


def rejections(
    bands: LevelLimits, trial: Trial, times: Array, closed: NDArray[np.bool_], inflows: Array
) -> Iterator[RejectedInflow]:
    """Tank by tank. `inflows` are what each would take just before each knot, by its column."""
    levels, at_knots = trial.run.results.levels, trial.run.levels_at(times)
    full, near_full = levels[:-1] >= bands.tops - FULL_M, bands.tops - NEAR_FULL_M
    ends_a_span = np.diff(times, prepend=0) > 0
    for tank in np.flatnonzero(~bands.must_not_fill & (levels.max(axis=0) > near_full)):
        shut_s = np.append(0.0, trial.trace.totals(full[:, tank].astype(float), times))
        inflow = inflows[:, tank]
        filling = (at_knots[:, tank] > near_full[tank]) & (inflow > 0)
        is_open = ~(closed[:, tank] & np.roll(closed[:, tank], 1))
        for k in np.flatnonzero(((shut_s > 0) | filling) & is_open & ends_a_span):
            yield RejectedInflow(int(k), int(tank), shut_s[k] * max(inflow[k], 0.0))


class LoadCases:
    """The steady solves of one linearisation, at the levels of a run, with `closed` tanks shut."""

    def __init__(
        self, cache: SlopeCache, run: Replay, knots: list[Knot], closed: NDArray[np.bool_]
    ) -> None:
        self._cache, self._run, self._knots = cache, run, knots
        self._times = np.array([knot.at_s for knot in knots], dtype=float)
        # Knots at one time share one array, by which the solver sees that no level has moved.
        self._levels = dict(zip(self._times, run.levels_at(self._times), strict=True))
        self._shut = [frozenset(np.flatnonzero(row).tolist()) for row in closed]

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

    def rejection_effect(self, rejected: RejectedInflow) -> Array:
        case = self._at(rejected.knot, self._knots[rejected.knot].before, earlier_s=1)
        return self._cache.rejection_effect(case, rejected.tank)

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
        """Solve each case once, in time order, so that its first flows are nearly right."""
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


# Levels alone change the peak power by a few per cent. A larger change is another pump.
PEAK_LEEWAY = 1.05


def state_penalty(
    scorer: Scorer, trial: Trial, columns: Columns, results: Array, times: Array
) -> Array:
    """The penalty for a second of each steady state: on pressures, pump curves and power."""
    caps = scorer.caps or scorer.power_caps(trial, PEAK_LEEWAY)
    pressure = scorer.pressure_penalty(results[:, columns.margins])
    dead_head = results[:, columns.off_curve].sum(axis=1)
    peaks = scorer.caps_broken(caps, results[:, columns.power])
    is_over = results[:, columns.power].sum(axis=1) > scorer.problem.most_power(times)
    return np.asarray(scorer.per_bad_s * (pressure + dead_head + peaks + is_over))


def spurious_moves(
    scorer: Scorer, trial: Trial, times: Array, switches: int, more: Array, less: Array
) -> NDArray[np.intp]:
    """The moves that seem to remove a penalty which the replay does not have. They are not made.

    Each is at one of `times`, and adds `more` of one penalty and `less` of another. The first
    `switches` of them move a switch, and the others are pulses.
    """
    run = trial.run
    peaks = scorer.caps_broken(scorer.caps, run.results.power)
    penalties = scorer.pressure_penalty(trial.margins) + peaks
    trace, pumps = trial.trace, scorer.problem.site.pumps
    off_curve = [*trace.dead_head.values(), *trace.no_head.values()]
    off_curve.append(scorer.problem.envelope.near_shut_off(trace))
    off_curve += [
        pump.is_out_of_range(trace.flows[Meter("link", name)]) * (trace.power[name] > 0)
        for name, pump in pumps.items()
        if pump.min_flow is not None or pump.max_flow is not None
    ]
    is_penalised = penalties[:-1] + sum(off_curve) > 0
    most = scorer.problem.most_power((run.times[:-1] + run.times[1:]) / 2)
    is_penalised |= run.results.power[:-1].sum(axis=1) > most
    steps = np.searchsorted(run.times, times).clip(1, len(run.times) - 2)
    is_clear = ~(is_penalised[steps - 1] | is_penalised[steps])
    # Between two switches at one time there is a state that never runs.
    lasting = np.diff(times[:switches], prepend=-1, append=np.inf) > 0
    runs_more, runs_less = np.zeros(len(times), bool), np.ones(len(times), bool)
    runs_more[:switches], runs_less[:switches] = lasting[:-1], lasting[1:]
    return np.flatnonzero(is_clear & ((runs_more & (more > 0)) | (runs_less & (less > 0))))


class Sensitivity:
    """The derivatives of a trial's volumes and cost by each variable of a step.

    The variables are the delay of each switch, the length of each pulse, and each rejected inflow.
    Energy at the moved times is left in `power`, since its price depends on the direction.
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
        gauged = cache.steady.sampler.meters
        self._meters = [columns.flows.start + gauged.index(meter) for meter in self.meters]
        self._meters += range(columns.deficits.start, columns.deficits.stop)

        self.closed = closed_tanks(scorer.bands, trial, self.times)
        cases = LoadCases(cache, trial.run, knots, self.closed)
        self._before, after, without, within = cases.either_side(pulses)
        self.rejections = list(
            rejections(scorer.bands, trial, self.times, self.closed, self._before)
        )
        # Each move brings more of one steady state, and less of another.
        more = np.vstack([self._before[self.switches], within])
        less = np.vstack([after[self.switches], without])
        self._jumps = np.vstack([more - less, *map(cases.rejection_effect, self.rejections)])
        self.slopes = cases.slopes()

        switches, moves = len(self.switches), len(more)
        others = [each.knot for each in pulses] + [each.knot for each in self.rejections]
        self.column_knots = np.array(self.switches + others, int)
        self.pulse_columns = slice(switches, moves)
        self.rejection_columns = slice(moves, len(self._jumps))

        self._prices = self._water_prices()
        moved_at = self.times[self.column_knots[:moves]]
        penalties = [state_penalty(scorer, trial, columns, each, moved_at) for each in (more, less)]
        self.power = self._jumps[:, columns.power]
        self.cost = self._jumps @ self._prices
        self.cost[:moves] += penalties[0] - penalties[1]
        self.unreliable = spurious_moves(scorer, trial, moved_at, switches, *penalties)
        # For each m³ that is rejected, the penalty on the pumps that then have no outlet.
        self.dead_head_cost = scorer.per_bad_s * self._jumps[moves:, columns.off_curve].sum(axis=1)

    def propagate(self) -> Iterator[tuple[int, Array]]:
        """At each knot, the derivatives of the tanks' volumes, meters' totals and deficits.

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
        """The cost of a second of each result, without energy. Tiers count at the margin."""
        problem, columns = self.scorer.problem, self._columns
        prices = water_prices(problem)
        for meter, tiers, edges, before in purchases(problem):
            bought = before + self.trial.trace.volumes(meter, edges)[0]
            margin = np.mean(tiered(tiers, bought + 1.0) - tiered(tiers, bought))
            prices[meter] = prices.get(meter, 0.0) + float(margin)
        for meter, toll in self.scorer.tolls.items():
            is_reverse = self.trial.trace.total(self.trial.trace.flows[meter]) < 0
            prices[meter] = prices.get(meter, 0.0) + (-toll if is_reverse else toll)
        worth = np.zeros(columns.margins.stop)
        worth[self._meters[: len(self.meters)]] = [prices.get(meter, 0.0) for meter in self.meters]
        return worth

    def _transitions(self) -> dict[int, Array]:
        """For each span, what a m³ in each tank at its start adds to tanks, meters and cost."""
        problem, columns, tanks = self.scorer.problem, self._columns, self._tanks
        slopes, edges = np.array(list(self.slopes.values())), np.unique(self.times)
        seconds, unit = np.diff(edges)[:, None, None], np.eye(tanks)
        # Implicit Euler steps, since connected tanks level out within minutes.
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

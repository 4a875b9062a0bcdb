"""The rota of an .inp site: which valves open in which shifts, by iterated local search in EPANET.

The goals, in lexicographic order:

1. Keep the limits on flows, such as a drought's ration, and each limit that local control keeps.
2. Deliver no less water than local control, unless that breaks a limit on flows.
3. Raise the worst-served zones. Strict max-min would give up much in one zone for numerical noise
   in another, so this is the power mean of their service with a large negative power (α-fairness).
4. Deliver the most water, with the fewest valve operations and the most open shifts.

With `equal_shares`, the second goal is left out, and no zone should get more than the worst-served.

A replay is expensive, so the search keeps what each move did when it was last tried. It adds up
those effects to predict the best move or pair of moves, and replays only that one.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.limits import LIMITS, Rank
from dispatch.inp.controls import open_setting, settings_given
from dispatch.inp.toolkit import ToolkitError
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import OFF, Schedule, Setting, Switch, running_at, setting_of, tidy
from dispatch.series import Array
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.simulation.epanet.replay import as_input_error
from dispatch.studies.rota.replay import Cycle, RotaReplayer, zones_of
from dispatch.studies.rota.result import RotaPlan, populations
from dispatch.units import DAY, HOUR

# Smaller differences are ties, which the next goal decides: of one zone's share, and of a mean.
SHARE_STEP, MEAN_STEP = 0.005, 0.001
# At this power, water counts 128 times as much in a zone that gets half as much as another.
FAIRNESS_POWER = -6
# So much less water than under local control is only the noise of EPANET's solver.
VOLUME_TOLERANCE = 1e-4
# How often a rota may repeat before its tanks settle: before a verdict, and in it.
SETTLING_CYCLES, VERDICT_CYCLES = 7, 2
# If local control does not converge for more than this share of the time, all runs are damped.
UNBALANCED_SHARE = 0.03
# The search ends after so many restarts in a row that found nothing better.
RESTARTS = 12
# The predictions are for pairs of only so many moves, which are those with the largest effects.
PAIRED_MOVES = 150

# Water that EPANET does not account for counts as not delivered, so these need no rank.
_UNSOUND = {"unbalanced", "mass_balance"}

Pattern = NDArray[np.bool_]  # whether each valve is open in each shift


def best_network_rota(
    problem: Problem,
    time_limit: float,
    *,
    fixed: Schedule | None = None,
    start: Schedule | None = None,
    clock: Callable[[], float] = time.monotonic,
) -> RotaPlan:
    """Solve a problem from `in_shifts`. The result is that of a rota that has been repeating.

    The `fixed` assets follow their schedule, and the others local control. A `start` is the
    rota in force, which is kept unless a single step improves it.
    """
    deadline, site, fixed = clock() + time_limit, problem.site, fixed or Schedule()
    problem, usual = run_baseline(replace(problem, step_s=HOUR))
    settings = _open_settings(problem, usual.schedule)
    scheduled = list(settings | fixed.switches)
    exact = replace(problem, step_s=Problem.step_s)
    with as_input_error(site):
        rough, is_damped = _local_control(problem)
        with RotaReplayer(exact, [], is_damped) as local:
            began = clock()
            own = local.repeated(Schedule(), rough.levels, VERDICT_CYCLES)
            baseline, verdict_s = local.result(own), 3 * (clock() - began) / local.count
        with (
            RotaReplayer(problem, scheduled, is_damped) as quick,
            RotaReplayer(exact, scheduled, is_damped) as judge,
        ):
            search, goals = _Search(quick, settings, fixed, rough, clock), _Goals(own)
            search.begin(start or usual.schedule, is_kept=start is not None)
            replayed: list[Cycle] = []
            for reserved in (2 * verdict_s, verdict_s):
                best = search.run(deadline - reserved)
                first = quick.repeated(search.schedule(best.pattern), best.levels, SETTLING_CYCLES)
                found = judge.repeated(search.schedule(best.pattern), first.levels, VERDICT_CYCLES)
                replayed.append(found)
                # If the search's long steps overrated the volume, it aims higher once more.
                volume, hoped = goals.measure(found)[_VOLUME], best.measures[_VOLUME]
                if volume >= goals.least or hoped < search.goals.least:
                    break
                search.goals.least = hoped + 1.5 * (goals.least - volume)
            found = min(replayed, key=lambda cycle: goals.key(goals.measure(cycle)))
            return replace(judge.result(found), baseline=baseline, replays=quick.count)


def _local_control(problem: Problem) -> tuple[Cycle, bool]:
    """Its cycle, and whether EPANET needs damping, which can keep an emptied tank from filling."""
    with RotaReplayer(problem, [], is_damped=False) as local, suppress(ToolkitError):
        cycle = local.repeated(Schedule(), problem.state.levels, SETTLING_CYCLES)
        if cycle.hydraulics.unbalanced_s <= UNBALANCED_SHARE * problem.seconds:
            return cycle, False
    with RotaReplayer(problem, [], is_damped=True) as local:
        return local.repeated(Schedule(), problem.state.levels, SETTLING_CYCLES), True


def _open_settings(problem: Problem, usual: Schedule) -> dict[str, Setting]:
    """An open valve stands as local control opens it, or else as its own line says."""
    with open_calibrated(problem.site) as project:
        given, found = settings_given(project), {}
        for name in problem.site.rota_valves:
            link = project.links[name]
            told = [*map(setting_of, usual.switches[name]), *sorted(given[link], key=repr)]
            found[name] = next((each for each in told if each.running), open_setting(project, link))
        return found


# The goals

# The measures of a rota. After them comes the service of each zone.
_EXCESS, _BROKEN, _VOLUME, _ZONES = range(4)


class _Goals:
    """Measures a cycle, and ranks such measures. Volumes count in shares of the whole demand."""

    def __init__(self, local: Cycle) -> None:
        zones, rota = zones_of(local), local.problem.site.rota
        people = populations(zones)
        self._zones = [name for name, zone in zones.items() if zone.demand]
        demands = np.array([zones[name].demand for name in self._zones])
        heads = np.array([people[name] for name in self._zones])
        self._per_head = (demands / heads) / (demands.sum() / heads.sum())
        priorities = np.array([zones[name].priority for name in self._zones])
        self._groups = [_ZONES + np.flatnonzero(priorities == p) for p in np.unique(priorities)]
        self._demand = demands.sum() * local.problem.seconds
        self._usual = {(each.limit, each.asset) for each in local.broken}
        self._is_equal = bool(rota and rota.equal_shares)
        usual = self.measure(local)
        has_floor = not (self._is_equal or usual[_EXCESS])
        self.least = has_floor * usual[_VOLUME] * (1 - VOLUME_TOLERANCE)

    def measure(self, cycle: Cycle) -> Array:
        """A zone's service is 1 − the root mean square of its customers' shortfalls, per person.

        That is its share of its demand if all get the same, and less if some go dry.
        """
        service = []
        for zone in self._zones:
            customers = cycle.hydraulics.customers[zone]
            service.append(1 - customers.mean((1 - cycle.sustained * customers.shares) ** 2) ** 0.5)
        excess = sum(map(_excess_m3, cycle.broken)) / self._demand
        broken = {v.limit for v in cycle.broken if (v.limit, v.asset) not in self._usual} - _UNSOUND
        volume = cycle.sustained * cycle.delivered / self._demand
        return np.array([excess, len(broken), volume, *(self._per_head * service)])

    def ranks(self, measures: Array) -> Array:
        """For each row of measures, the goals in order. Less is better."""
        volume = measures[:, [_VOLUME]]
        goals = [np.maximum(measures[:, :_VOLUME], 0.0), np.maximum(self.least - volume, 0.0)]
        for group in reversed(self._groups):
            service = np.maximum(measures[:, group], 0.0)
            if self._is_equal:
                steps = np.sort(np.round(service / SHARE_STEP))
                goals += [-steps[:, :1], steps.sum(axis=1, keepdims=True)]
            else:
                mean = ((service + SHARE_STEP) ** FAIRNESS_POWER).mean(axis=1, keepdims=True)
                goals.append(-np.round(mean ** (1 / FAIRNESS_POWER) / MEAN_STEP))
        return np.hstack([*goals, -np.round(volume / MEAN_STEP)]).round(6)

    def key(self, measures: Array) -> tuple[float, ...]:
        return tuple(self.ranks(measures[None])[0].tolist())


def _excess_m3(violation: Violation) -> float:
    """By how much a hard limit on flows is missed in a day."""
    kind = LIMITS[violation.limit]
    if not (kind.on_flows and kind.rank == Rank.SAFETY):
        return 0.0
    return violation.amount * (DAY if violation.unit == "m3/s" else 1.0)


# The search


class _Trial(NamedTuple):
    pattern: Pattern
    measures: Array
    levels: dict[str, float]  # at its end


class _Search:
    """A move opens or shuts some valves in some shifts. Moves 2k and 2k + 1 undo each other."""

    def __init__(
        self,
        replayer: RotaReplayer,
        settings: dict[str, Setting],
        fixed: Schedule,
        local: Cycle,
        clock: Callable[[], float],
    ) -> None:
        self._replayer, self._settings, self._fixed = replayer, settings, fixed
        self._problem, self._clock, self._levels = replayer.problem, clock, local.levels
        self.goals, self._random = _Goals(local), np.random.default_rng(0)
        self._is_out = np.array([self._problem.out_of_service(name) for name in settings])
        self._cells = np.repeat(self._blocks(), 2, axis=0)
        self._opens = np.arange(len(self._cells)) % 2 == 0
        self._effects = np.zeros((len(self._cells), len(self.goals.measure(local))))
        self._tried_at = np.zeros(len(self._cells))  # the count of replays, or 0 for never
        self._trials: dict[bytes, _Trial | None] = {}
        self._deadline = np.inf
        self._kept: Pattern | None = None

    def begin(self, usual: Schedule, is_kept: bool) -> None:
        """From a schedule rounded to the shifts and, unless that is kept, with all valves open."""
        edges = self._problem.edges
        middles = (edges[:-1] + edges[1:]) / 2
        rounded = np.array([running_at(usual.switches[n], middles) > 0 for n in self._settings])
        self._kept = rounded if is_kept else None
        for pattern in (rounded,) if is_kept else (rounded, np.ones_like(rounded)):
            self._trial(pattern, None)
        if not any(self._trials.values()):
            self._replayer.run(self.schedule(rounded), self._levels)  # for EPANET's own error

    def run(self, deadline: float) -> _Trial:
        self._deadline, failures = deadline, 0
        best = self._descend(min(filter(None, self._trials.values()), key=self._key))
        if self._kept is not None and (best.pattern == self._kept).all():
            return best
        while failures < RESTARTS and self._has_time():
            failures += 1
            if shaken := self._trial(self._shaken(best.pattern), None):
                found = self._descend(shaken)
                if self._key(found) < self._key(best):
                    best, failures = found, 0
        return best

    def schedule(self, pattern: Pattern) -> Schedule:
        starts = self._problem.edges[:-1].astype(int).tolist()
        switches = {
            name: tidy(
                Switch(t, *(opened if on else OFF)) for t, on in zip(starts, row, strict=True)
            )
            for (name, opened), row in zip(self._settings.items(), pattern, strict=True)
        }
        return Schedule(self._fixed.switches | switches)

    def _blocks(self) -> list[Pattern]:
        """A valve throughout, a valve in a shift, and a zone's valves in a shift."""
        valves, shifts = (np.eye(count, dtype=bool) for count in self._is_out.shape)
        stated = self._problem.site.supply_zones.values()
        zones = [np.isin(list(self._settings), zone.valves) for zone in stated]
        blocks = [np.outer(valve, shifts.any(axis=0)) for valve in valves]
        blocks += [np.outer(row, t) for rows in (valves, zones) for row in rows for t in shifts]
        return list({block.tobytes(): block for block in blocks}.values())

    def _descend(self, current: _Trial) -> _Trial:
        """In turn, try what is predicted to be best, and the move that has waited longest."""
        while self._has_time():
            self._levels = current.levels
            untried = [
                move
                for move in self._moves(current.pattern).tolist()
                if self._moved(current.pattern, [move]).tobytes() not in self._trials
            ]
            oldest = [min(untried, key=self._turn)] if untried else []
            predicted = self._predicted(current)
            if not (oldest or predicted):
                break
            found = self._try(current, predicted)
            current = found if found is not current else self._try(current, oldest)
        return current

    def _turn(self, move: int) -> tuple[float, bool, float]:
        """Of moves never tried, whole valves come first, and then the largest expected effect."""
        is_part = not self._cells[move].all(axis=1).any()
        return self._tried_at[move], is_part, -np.abs(self._effects[move]).sum()

    def _try(self, current: _Trial, moves: list[int]) -> _Trial:
        """The better of a rota and the one that the moves make of it."""
        if not (moves and self._has_time()):
            return current
        found = self._trial(self._moved(current.pattern, moves), current)
        # What the prediction missed is put down to the move with the larger effect.
        *lesser, move = sorted(moves, key=lambda each: np.abs(self._effects[each]).sum())
        effect = (found or current).measures - current.measures - self._effects[lesser].sum(axis=0)
        self._learn(move, self._moved(current.pattern, [move]) != current.pattern, effect)
        return found if found and self._key(found) < self._key(current) else current

    def _learn(self, move: int, changed: Pattern, effect: Array) -> None:
        """Until a part of a move has been tried, it is taken to have its share of the effect."""
        signs = np.where(self._opens == self._opens[move], 1.0, -1.0)
        shares = (self._cells & changed).sum(axis=(1, 2)) / max(changed.sum(), 1)
        is_part = ~(self._cells & ~changed).any(axis=(1, 2)) & (self._tried_at == 0)
        self._effects[is_part] = np.outer(signs * shares, effect)[is_part]
        both = [move, move ^ 1]
        self._effects[both], self._tried_at[both] = [effect, -effect], self._replayer.count

    def _predicted(self, current: _Trial) -> list[int]:
        """The move or the pair of moves that is new, and should be best. None if none improves."""
        moves = self._moves(current.pattern)
        sizes = np.abs(self._effects[moves]).sum(axis=1)
        moves = moves[np.argsort(-sizes)[: min(np.count_nonzero(sizes), PAIRED_MOVES)]]
        cells = self._cells[moves].reshape(len(moves), current.pattern.size).astype(np.float32)
        is_single = np.eye(len(moves), dtype=bool)
        one, other = (moves[k] for k in np.nonzero(np.triu((cells @ cells.T == 0) | is_single)))
        effects = self._effects[one] + self._effects[other] * (one != other)[:, None]
        ranks, now = self.goals.ranks(current.measures + effects), self.goals.key(current.measures)
        for k in np.lexsort(ranks.T[::-1]):
            if tuple(ranks[k].tolist()) >= now:
                break
            chosen = sorted({int(one[k]), int(other[k])})
            if self._moved(current.pattern, chosen).tobytes() not in self._trials:
                return chosen
        return []

    def _moves(self, pattern: Pattern) -> NDArray[np.intp]:
        """Those that change something."""
        differs = (pattern != self._opens[:, None, None]) & ~self._is_out
        return np.flatnonzero((self._cells & differs).any(axis=(1, 2)))

    def _moved(self, pattern: Pattern, moves: list[int]) -> Pattern:
        for move in moves:
            pattern = np.where(self._cells[move], self._opens[move], pattern)
        return np.asarray(pattern & ~self._is_out)

    def _shaken(self, pattern: Pattern) -> Pattern:
        """Two shifts change places, and a few moves are made at random."""
        shifts = self._random.integers(pattern.shape[1], size=2)
        pattern = pattern.copy()
        pattern[:, shifts] = pattern[:, shifts[::-1]]
        return self._moved(pattern, self._random.integers(len(self._cells), size=4).tolist())

    def _trial(self, pattern: Pattern, rival: _Trial | None) -> _Trial | None:
        """A rota that changes the tanks' levels is run again, unless it cannot beat its rival."""
        pattern = pattern & ~self._is_out

        def judged(cycle: Cycle) -> _Trial:
            return _Trial(pattern, self.goals.measure(cycle), cycle.levels)

        if (name := pattern.tobytes()) not in self._trials:
            self._trials[name], schedule = None, self.schedule(pattern)
            with suppress(ToolkitError):
                cycle = self._replayer.run(schedule, self._levels)
                at_best = self._key(judged(replace(cycle, borrowed=0.0)))
                if not cycle.repeats and (rival is None or at_best < self._key(rival)):
                    cycle = self._replayer.run(schedule, cycle.levels, cycle)
                self._trials[name] = judged(cycle)
        return self._trials[name]

    def _key(self, trial: _Trial) -> tuple[float, ...]:
        operations = int((trial.pattern != np.roll(trial.pattern, 1, axis=1)).sum())
        return (*self.goals.key(trial.measures), operations, -int(trial.pattern.sum()))

    def _has_time(self) -> bool:
        return self._clock() < self._deadline

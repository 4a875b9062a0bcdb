"""Finding an .inp site's schedule: where the local search starts, and which limits give way."""

import time
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from dispatch.clock import whole_days
from dispatch.evaluation.limits import LIMITS, Rank, is_safer, violations
from dispatch.language import N_
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.search.local_search import GRACE_S, LocalSearch
from dispatch.search.result import SearchResult
from dispatch.search.scoring import MARGIN_LEEWAY_M
from dispatch.search.workers import Mailbox, helper_processes
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.districts import districts
from dispatch.simulation.epanet.replay import replay
from dispatch.site.schema import Wear
from dispatch.state import Change
from dispatch.trace import STEP_S, Trace
from dispatch.units import DAY

# From this many assets times days, one descent takes all the time: a helper would add only memory.
ALONE_FROM = 200
# Under a switch step, the share of its time in which the search ignores that step.
RELAXATION_SHARE = 0.2
# A search takes about as long as so many replays to set up and to make its first steps.
LEAST_REPLAYS = 10
# Over several days: the share of the time in which each is searched alone, and the first day's
# share of that. At least so many replays' time is kept for the days together.
DAILY_SHARE, FIRST_DAY_SHARE, REPLAYS_TOGETHER = 0.85, 0.2, 4
# A day keeps this far inside its limits on levels, since one run of all days differs a little.
DAILY_AIM_M = 0.03
DAILY_LEEWAY_M = 0.2
_SUPPLY = {name for name, kind in LIMITS.items() if kind.rank == Rank.SUPPLY}
NOTHING_TO_SCHEDULE = N_(
    "The network has no pump and no switched link: there is nothing to schedule."
)
NO_TIME = N_(
    "One simulation of this network takes {seconds:.0f} s, which left no time for a "
    "search. The plan repeats local control. Raise the time limit to {needed:,.0f} "
    "s or more."
)


def search_network(problem: Problem, deadline: float, workers: int) -> SearchResult:
    """The best schedule found by `deadline`, on the monotonic clock.

    The default run and off times give way to any limit, and equipment gives way to supply. So if
    no schedule holds, the search goes on without those times. If none supplies every customer, it
    goes on with the emergency supplies allowed, and then without the pumps' wear limits.
    """
    running = problem.previous if problem.previous.switches else None
    size = len(problem.site.switched) * problem.seconds / DAY
    # A re-plan is over before another process could start.
    helpers = workers - 1 if 0 < size < ALONE_FROM and not running else 0
    began, is_daily = time.monotonic(), not running and _goes_day_by_day(problem)
    until_s = deadline - began
    with helper_processes(helpers, _search_as_helper, problem, time.time() + until_s) as mailbox:
        problem, baseline = run_baseline(problem, deadline)
        if not problem.site.switched:
            return SearchResult(problem, baseline, baseline, notes=[NOTHING_TO_SCHEDULE])
        stages, baseline_s = _stages(problem, baseline), time.monotonic() - began
        try:
            start = running or _first_schedule(problem, baseline, deadline, baseline_s, seed=0)
            if start and is_daily and size >= ALONE_FROM:
                return _as_it_is(problem, start, baseline)
            search = LocalSearch(problem, _calm(problem), baseline, deadline, mailbox, seed=0)
        except TimeoutError:
            needed = 2 * LEAST_REPLAYS * baseline_s
            note = NO_TIME.format(seconds=baseline_s, needed=round(needed + 5, -1))
            return SearchResult(problem, baseline, baseline, notes=[note], least_s=needed)
        if start and is_daily:  # small edits to many days' switches add up, so first try none
            search.offer(start)
        # A live plan has time for a second search, so it need not give up the first.
        best = search.run(start, () if problem.state.live else _needs(stages), bool(running))
    if problem.state.live:
        deadline += until_s
        search.finish_repair(until_s)
    start_costs, least_s = search.survey.prices.start, LEAST_REPLAYS * search.replay_s
    while stages and time.monotonic() < deadline + GRACE_S:
        judged, searched, needs = stages.pop(0)
        # The later stages lack the default times too, so one that is needed gets this one's time.
        if best.broken(needs) and not (searched is problem and best.broken(_needs(stages))):
            try:
                search = LocalSearch(judged, searched, baseline, deadline, Mailbox([]), seed=0)
            except TimeoutError:
                break
            found = search.run(best.trace.schedule, _needs(stages), is_replan=False)
            # Both are judged by this stage's limits, which may be the stricter ones.
            before = [v for v in violations(judged, best.trace) if v.limit in needs | _SUPPLY]
            best = found if is_safer(found.broken(needs | _SUPPLY), before) else best
    return SearchResult(
        best.problem, best.trace, baseline, start_costs=start_costs, least_s=least_s
    )


def _as_it_is(problem: Problem, schedule: Schedule, baseline: Trace) -> SearchResult:
    """A schedule with no tuning, which on many days of a large network would take gigabytes.

    Local control takes its place if that is safer.
    """
    trace = replay(problem, schedule)
    is_worse = is_safer(violations(problem, baseline), violations(problem, trace))
    return SearchResult(problem, baseline if is_worse else trace, baseline, least_s=np.inf)


def _search_as_helper(mailbox: Mailbox, seed: int, problem: Problem, until: float) -> None:
    began = time.monotonic()
    deadline = began + until - time.time()
    problem, baseline = run_baseline(problem, deadline)
    with suppress(TimeoutError):
        start = _first_schedule(problem, baseline, deadline, time.monotonic() - began, seed)
        search = LocalSearch(problem, _calm(problem), baseline, deadline, mailbox, seed)
        search.run(start, (), is_replan=False)


def _first_schedule(
    problem: Problem, baseline: Trace, deadline: float, baseline_s: float, seed: int
) -> Schedule | None:
    """The answer to an easier problem, if there is one, for the search to start from."""
    left_s = deadline - time.monotonic()
    if _goes_day_by_day(problem):
        kept_s = max((1 - DAILY_SHARE) * left_s, REPLAYS_TOGETHER * baseline_s)
        return _day_by_day(problem, deadline - kept_s, seed) if kept_s < left_s / 2 else None
    if problem.switch_times is None:
        return None
    # A schedule that may switch at any second is far easier to bring within the limits.
    free = _calm(replace(problem, site=problem.site.with_planning(switch_step=None)))
    deadline -= (1 - RELAXATION_SHARE) * left_s
    return LocalSearch(free, free, baseline, deadline, Mailbox([]), seed).run(None).trace.schedule


def _goes_day_by_day(problem: Problem) -> bool:
    return problem.seconds >= 2 * DAY and not problem.state.live


def _day_by_day(problem: Problem, deadline: float, seed: int) -> Schedule:
    """A rolling horizon: each day starts where the last one ended, and from its schedule.

    A step on a week costs far more than a step on each of its days, and gains little more.
    """
    days = list(pairwise(whole_days(problem.seconds).round().astype(int).tolist()))
    switches: dict[str, list[Switch]] = {name: [] for name in problem.site.switched}
    levels = problem.state.levels
    last: Schedule | None = None
    for place, (begins, ends) in enumerate(days):
        share = 1 / (len(days) - place)
        share = share if last else max(share, FIRST_DAY_SHARE)
        until = time.monotonic() + share * (deadline - time.monotonic())
        day = _one_day(problem, begins, ends, levels, switches)
        # Only the last day must reach the targets. The next day can make up for a small miss.
        leeway = 0.0 if ends == problem.seconds else DAILY_LEEWAY_M
        judged = replace(day, targets={n: level - leeway for n, level in problem.targets.items()})
        trace = replay(day, Schedule())
        with suppress(TimeoutError):
            search = LocalSearch(judged, _calm(day), trace, until, Mailbox([]), seed)
            start = last.until(day.seconds) if last else None
            # Under other demands, the last day's schedule may be far from holding.
            if not (start and search.prefers(start)):
                start = _first_schedule(day, trace, until, 0.0, seed)
            trace = search.run(start, is_replan=False).trace
        last, levels = trace.schedule, {name: float(v[-1]) for name, v in trace.levels.items()}
        for name, each in last.switches.items():
            switches[name] += [Switch(begins + s.at_s, s.running, s.setting) for s in each]
    return Schedule({name: tidy(each) for name, each in switches.items()})


def _one_day(
    problem: Problem,
    begins: int,
    ends: int,
    levels: dict[str, float],
    before: dict[str, list[Switch]],
) -> Problem:
    """A part of the horizon, after the switches `before`. It ends at the horizon's targets."""
    history = {
        name: [
            *problem.state.history.get(name, []),
            *(Change(problem.time_at(s.at_s), s.running) for s in tidy(each)),
        ]
        for name, each in before.items()
    }
    history = {name: changes for name, changes in history.items() if changes}
    tanks, limits = problem.site.tanks, problem.envelope.pressures
    room = dict.fromkeys(tanks, DAILY_AIM_M + MARGIN_LEEWAY_M)
    now = {"time": problem.time_at(begins), "levels": levels, "history": history}
    state = msgspec.structs.replace(problem.state, **now, margins=room, headroom=room)
    targets = {
        name: level + DAILY_AIM_M * (level + 3 * DAILY_AIM_M < tanks[name].max_level)
        for name, level in problem.targets.items()
    }
    share = (ends - begins) / problem.seconds
    limits = replace(limits, dry_times=limits.dry_times - begins, low_s=share * limits.low_s)
    envelope = replace(problem.envelope, pressures=limits)
    return replace(problem, state=state, seconds=ends - begins, targets=targets, envelope=envelope)


def _calm(problem: Problem) -> Problem:
    return replace(problem, site=problem.site.with_default_wear())


class _Stage(NamedTuple):
    """A further search, for when the first leaves one of the limits in `needs` broken."""

    judged: Problem  # with the limits that the verdict uses
    searched: Problem  # without those that give way, so that the search is free to break them
    needs: set[str]


def _needs(stages: list[_Stage]) -> set[str]:
    return {name for stage in stages for name in stage.needs}


def _stages(problem: Problem, baseline: Trace) -> list[_Stage]:
    """Give up the default times, keep boosted pressures, open emergency supplies, give up wear."""
    site, stages = problem.site, []
    if site.has_default_wear:
        # No schedule mends a level that is already outside its limits.
        at_once = {v.limit for v in violations(problem, baseline) if v.time == problem.state.time}
        stages.append(_Stage(problem, problem, set(LIMITS) - (at_once & {"reserve", "max_level"})))
    if boosted := _with_boosted_pressures(problem, baseline):
        stages.append(_Stage(boosted, boosted, {"dead_head"}))
    if problem.envelope.emergency:
        problem = replace(problem, envelope=replace(problem.envelope, emergency_allowed=True))
        stages.append(_Stage(problem, problem, _SUPPLY | {"reserve"}))
    if site.planning.switch_step or any(site.wear(name) != (None, 0, 0) for name in site.pumps):
        none = dict.fromkeys(Wear._fields)
        pumps = {name: pump.model_copy(update=none) for name, pump in site.pumps.items()}
        free = site.model_copy(update={"pumps": pumps})
        free = free.with_planning(max_starts=None, min_run=0.0, min_rest=0.0, switch_step=None)
        stages.append(_Stage(problem, replace(problem, site=free), _SUPPLY))
    return stages


def _with_boosted_pressures(problem: Problem, baseline: Trace) -> Problem | None:
    """For districts with no tank, whose boosters idle under local control. None if none do.

    If no schedule ends that idling, pressure is not given up to shorten it: those customers keep
    their lowest pressure under local control.
    """
    idle = [
        name for name, is_idle in baseline.dead_head.items() if baseline.total(is_idle) > STEP_S
    ]
    found = districts(problem.site).values() if idle else ()
    boosted = [d for d in found if not d.tanks and any(d.boundary.get(n) == 1 for n in idle)]
    limits = problem.envelope.pressures
    is_boosted = np.isin(limits.nodes, [node for each in boosted for node in each.junctions])
    if not (is_boosted := is_boosted & (limits.low_s == 0) & np.isfinite(limits.low)).any():
        return None
    low = np.where(is_boosted, np.maximum(limits.low, limits.usual_low), limits.low)
    limits = replace(limits, low=low, aim_low=np.maximum(limits.aim_low, low))
    return replace(problem, envelope=replace(problem.envelope, pressures=limits))

"""How a plan differs from the one before it, over the hours that both cover.

The comparison is stored, so its words are in English. `words.retold` gives them to other readers.
"""

import logging
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch.language import N_, english
from dispatch.plan import Plan
from dispatch.schedule import Schedule, Switch, in_force, with_ends
from dispatch.series import Array, Steps
from dispatch.site.links import Pump
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.setpoints import is_steering
from services.explain.stored_water import held_m3
from services.explain.words import (
    LocalTimes,
    duration,
    listed,
    money,
    sentence,
    volume,
)
from telemetry.history.trend import UNPRICED

log = logging.getLogger("clearwell")

MAX_ASSETS_NAMED = 12
VOLUME_SHARE = 0.03  # a volume that changes by a smaller share is not mentioned

MIN_SHIFT_S = 120  # a switch that moves by less is not mentioned
SAME_RUN_S = 2 * HOUR  # runs that are further apart are different runs
MAX_CHANGES_PER_ASSET = 2
# Each change, for a pump and for a valve.
_WORDS = {
    "changes": (N_("pump {asset}: {changes}"), N_("valve {asset}: {changes}")),
    "left": (
        N_("pump {asset} is left to local control"),
        N_("valve {asset} is left to local control"),
    ),
    "out": (
        N_("pump {asset} is out of service, and left to local control"),
        N_("valve {asset} is out of service, and left to local control"),
    ),
    "taken": (
        N_("pump {asset} is taken over from local control"),
        N_("valve {asset} is taken over from local control"),
    ),
    "merged": (N_("the run {old} merges with another"), N_("the turn {old} merges with another")),
    "dropped": (N_("the run {old} is dropped"), N_("the turn {old} is dropped")),
    "split": (N_("a run {new} is split off"), N_("a turn {new} is split off")),
    "added": (N_("a run {new} is added"), N_("a turn {new} is added")),
    "moved": (N_("the run {old} becomes {new}"), N_("the turn {old} becomes {new}")),
    "start": (N_("the start at {old} moves to {new}"), N_("the opening at {old} moves to {new}")),
    "ends": (N_("the run {old} now ends at {new}"), N_("the turn {old} now ends at {new}")),
    "stop": (N_("the stop at {old} moves to {new}"), N_("the closing at {old} moves to {new}")),
    "speed": (N_("the run {old} changes in speed"), N_("the turn {old} changes in setting")),
    "pumps": (N_("the run {old} changes in the pumps used"),),
}
# For a plant and for a valve.
_VOLUME_CHANGES = (
    N_("plant {asset} treats {new} instead of {old}"),
    N_("valve {asset} passes {new} instead of {old}"),
)
_TIMES_CHANGE = (
    N_("plant {asset} treats about as much, at other times"),
    N_("valve {asset} passes about as much, at other times"),
)


def with_plan_changes(
    site: Site, before: ControllerState, after: ControllerState
) -> ControllerState:
    """Store the comparison when a plan is adopted, since the old plan is then dropped."""
    if after.plan is None or after.plans == before.plans:
        return after
    try:
        return replace(after, changes=plan_changes(site, before.plan, after.plan))
    except Exception:  # a bug in the wording must not stop a plan
        log.exception("%s: the plan could not be compared with the last", site.id)
        return replace(after, changes=[])


def plan_changes(site: Site, old: Plan | None, new: Plan) -> list[str]:
    return [sentence(each) for each in _plan_changes(site, old, new)] if old else []


def _plan_changes(site: Site, old: Plan, new: Plan) -> list[str]:
    if not is_steering(old):
        return [english("the plan takes over from local control")] if is_steering(new) else []
    if not is_steering(new):
        return [english("the schedule is withdrawn: local control takes over")]
    passed = round((new.start - old.start).total_seconds())
    shared = min(new.horizon_s, old.horizon_s - passed)
    if passed < 0 or shared < MIN_SHIFT_S:
        return [english("the last plan has run out, so the whole schedule is new")]
    clock = LocalTimes(new.start, site.zone_info)
    rest = old.schedule.after(passed)
    lines = [*_run_changes(site, rest, new, shared, clock), *_flows(site, rest, new, shared)]
    if not lines and new.continues:
        return [english("nothing changed: the schedule still holds, and is kept")]
    if (more := len(lines) - MAX_ASSETS_NAMED + 1) > 1:
        lines[MAX_ASSETS_NAMED - 1 :] = [english("{count} more assets change", count=more)]
    lines = lines or [english("no switch moves before {time}", time=clock(shared))]
    lines = [*_cost(site, old, new, passed, shared, clock), *lines]
    if (further := new.horizon_s - shared) >= HOUR:
        span = duration(further)
        lines.insert(0, english("the plan is renewed, and looks {span} further ahead", span=span))
    return lines


def _flows(site: Site, old: Schedule, new: Plan, shared: int) -> Iterator[str]:
    """Plants and valves with their volumes. Mains only follow them, so they are just named."""
    before, edges, mains = old.flows, np.array([0.0, shared]), []
    for name, orders in new.schedule.flows.items():
        if name not in before:
            continue
        then, now = (
            Steps(*np.array([(o.at_s, o.flow_m3s) for o in each]).T)
            for each in (before[name], orders)
        )
        was, becomes = (shared * float(each.means(edges)[0]) for each in (then, now))
        cuts = np.union1d(edges, np.clip([*then.times, *now.times], 0, shared))
        shifted = np.abs(then.means(cuts) - now.means(cuts)) @ np.diff(cuts)
        least = max(VOLUME_SHARE * max(abs(was), abs(becomes)), 1.0)
        is_valve = name not in site.plants
        if shifted > least and name in site.pipes:
            mains.append(name)
        elif abs(becomes - was) > least:
            yield _VOLUME_CHANGES[is_valve].format(asset=name, new=volume(becomes), old=volume(was))
        elif shifted > least:
            yield _TIMES_CHANGE[is_valve].format(asset=name)
    if mains:
        message = (
            N_("the flow changes in mains {items}")
            if mains[1:]
            else N_("the flow changes in main {items}")
        )
        yield message.format(items=listed(mains))


def _cost(
    site: Site, old: Plan, new: Plan, passed: int, shared: int, clock: LocalTimes
) -> Iterator[str]:
    """Both at the new plan's prices. Whole plans cover different hours, so cannot be compared."""
    outcomes = old.outcome, new.outcome
    if not site.pumps or any(o.power_kw.keys() != site.pumps.keys() for o in outcomes):
        return
    edges = np.union1d(np.minimum(new.outcome.times_s, shared), [shared]).astype(float)

    def means(values: list[float], times: list[int], shift: int = 0) -> Array:
        return Steps(np.array(times[:-1], float) - shift, np.array(values)).means(edges)

    prices = {t: means(p, new.outcome.times_s) for t, p in new.outcome.prices_per_kwh.items()}
    costs, held = [], []
    for outcome, shift in zip(outcomes, (passed, 0), strict=True):
        rates = (
            means(power, outcome.times_s, shift) * prices.get(site.tariff_of(name) or UNPRICED, 0.0)
            for name, power in outcome.power_kw.items()
        )
        cost = float(sum(rate @ np.diff(edges) for rate in rates)) / HOUR
        costs.append(money(cost, new.currency))
        at_s = shared + shift
        levels = {n: np.interp(at_s, outcome.times_s, v) for n, v in outcome.levels_m.items()}
        held.append(float(held_m3(site, levels)) if levels.keys() == site.tanks.keys() else np.nan)
    message = {
        (True, True): N_("until {time}, energy costs {new}, as before"),
        (True, False): N_("until {time}, energy costs {new} instead of {old}"),
        (False, True): N_("until {time}, energy comes to {new}, as before"),
        (False, False): N_("until {time}, energy comes to {new} instead of {old}"),
    }[new.objective == "cost", costs[0] == costs[1]]
    words = message.format(time=clock(shared), old=costs[0], new=costs[1])
    if abs(more := held[1] - held[0]) >= 1:
        message = (
            N_("{cost}, and the tanks then hold {volume} more")
            if more > 0
            else N_("{cost}, and the tanks then hold {volume} less")
        )
        words = message.format(cost=words, volume=volume(abs(more), ",.0f"))
    yield words


# --- The runs that a new plan moves, adds or drops ---


class _RunSpan(NamedTuple):
    start: int
    end: int


_Runs = list[_RunSpan]
_Switches = list[Switch]


def _run_changes(site: Site, old: Schedule, new: Plan, shared: int, clock: LocalTimes) -> list[str]:
    """A sentence for each asset, the one that changes soonest first."""
    before, after, end, lines = old.switches, new.schedule.switches, new.horizon_s, []
    for name in dict.fromkeys([*after, *before]):
        pump = site.pumps.get(name)
        if name not in after:
            is_out = any((t.limit, t.asset) == ("outage", name) for t in new.rationale.binding)
            lines.append((0, _words(pump, "out" if is_out else "left", asset=name)))
        elif name not in before:
            lines.append((0, _words(pump, "taken", asset=name)))
        elif found := sorted(_changes(pump, before[name], after[name], end, shared, clock)):
            words = [words for _, words in found]
            if (later := len(words) - MAX_CHANGES_PER_ASSET) > 1:
                words[MAX_CHANGES_PER_ASSET:] = [english("and {count} later changes", count=later)]
            lines.append(
                (found[0][0], _words(pump, "changes", asset=name, changes="; ".join(words)))
            )
    return [words for _, words in sorted(lines)]


def _words(pump: Pump | None, change: str, **values: str) -> str:
    return _WORDS[change][pump is None].format(**values)


def _is_covered(run: _RunSpan, others: _Runs) -> bool:
    """Whether the other plan runs for most of that time too, so that it is neither new nor gone."""
    both = sum(max(min(run.end, each.end) - max(run.start, each.start), 0) for each in others)
    return 2 * both > run.end - run.start


def _runs(switches: _Switches, until: int) -> _Runs:
    runs: _Runs = []
    for switch, end in with_ends(switches, until):
        if switch.running and switch.at_s < until:
            start = runs.pop().start if runs and runs[-1].end == switch.at_s else switch.at_s
            runs.append(_RunSpan(start, min(end, until)))
    return [run for run in runs if run.end - run.start >= MIN_SHIFT_S]


def _changes(
    pump: Pump | None, before: _Switches, after: _Switches, end: int, shared: int, clock: LocalTimes
) -> Iterator[tuple[int, str]]:
    """The time and the words of each change. A run that the old horizon cut off did not stop."""
    words = partial(_words, pump)

    def span(each: _RunSpan) -> str:
        message = N_("from {time}") if each.end == shared else N_("{time}–{end}")
        return message.format(time=clock(each.start), end=clock(each.end, each.start))

    pairs, dropped, added = _paired(_runs(before, shared), _runs(after, end))
    for old in dropped:
        how = "merged" if _is_covered(old, _runs(after, shared)) else "dropped"
        yield old.start, words(how, old=span(old))
    for new in (each for each in added if each.start < shared):
        how = "split" if _is_covered(new, _runs(before, shared)) else "added"
        yield new.start, words(how, new=span(new))
    for old, new in pairs:
        starts = abs(new.start - old.start) >= MIN_SHIFT_S
        stops = abs(new.end - old.end) >= MIN_SHIFT_S and (old.end < shared or new.end < shared)
        at_s = min(old.start, new.start) if starts else min(old.end, new.end)
        if starts and (stops or not old.start):
            yield at_s, words("moved", old=span(old), new=span(new))
        elif starts:
            yield at_s, words("start", old=clock(old.start), new=clock(new.start, old.start))
        elif stops and old.end == shared:
            yield at_s, words("ends", old=span(old), new=clock(new.end, old.start))
        elif stops:
            yield at_s, words("stop", old=clock(old.end), new=clock(new.end, old.end))
        elif _differ(before, after, max(old.start, new.start), min(old.end, new.end)):
            yield new.start, words("pumps" if pump and pump.count > 1 else "speed", old=span(old))


def _paired(olds: _Runs, news: _Runs) -> tuple[list[tuple[_RunSpan, _RunSpan]], _Runs, _Runs]:
    """Match runs: those that overlap most, then the nearest. Also return both kinds left over."""
    olds, news, pairs = list(olds), list(news), []
    gaps = ((max(a.start, b.start) - min(a.end, b.end), a, b) for a in olds for b in news)
    for gap, old, new in sorted(gaps):
        if gap <= SAME_RUN_S and old in olds and new in news:
            olds.remove(old)
            news.remove(new)
            pairs.append((old, new))
    return pairs, olds, news


def _differ(before: _Switches, after: _Switches, start: int, end: int) -> bool:
    cuts = sorted({start, end, *(s.at_s for s in (*before, *after) if start < s.at_s < end)})
    times = (a for a, b in pairwise(cuts) if b - a >= MIN_SHIFT_S)
    pairs = ((in_force(before, at_s), in_force(after, at_s)) for at_s in times)
    return any((x.running, x.setting or 1) != (y.running, y.setting or 1) for x, y in pairs)

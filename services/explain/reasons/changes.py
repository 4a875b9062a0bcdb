"""How a plan differs from the one before it, over the hours that both cover."""

import logging
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.schedule import Switch, in_force
from dispatch.series import Array, Steps
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.setpoints import is_steering
from services.explain.stored_water import held_m3
from services.explain.words import LocalTimes, duration, figure, listed, money, sentence
from telemetry.history.trend import UNPRICED

log = logging.getLogger("clearwell")

MAX_ASSETS_NAMED = 12
VOLUME_SHARE = 0.03  # a volume that changes by a smaller share is not mentioned
_KEPT = "Nothing changed: the schedule still holds, and is kept."
MIN_SHIFT_S = 120  # a switch that moves by less is not mentioned
SAME_RUN_S = 2 * HOUR  # runs that are further apart are different runs
MAX_CHANGES_PER_ASSET = 2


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
    if old is None:
        return []
    if not (is_steering(old) and is_steering(new)):
        if is_steering(old):
            return ["The schedule is withdrawn: local control takes over."]
        return ["The plan takes over from local control."] * is_steering(new)
    passed = round((new.start - old.start).total_seconds())
    shared = min(new.horizon_s, old.horizon_s - passed)
    if passed < 0 or shared < MIN_SHIFT_S:
        return ["The last plan has run out, so the whole schedule is new."]
    clock = LocalTimes(new.start, site.zone_info)
    lines = [
        *_run_changes(site, old, new, passed, shared, clock),
        *_flows(site, old, new, passed, shared),
    ]
    if not lines and new.continues:
        return [_KEPT]
    if len(lines) > MAX_ASSETS_NAMED:
        lines[MAX_ASSETS_NAMED - 1 :] = [f"{len(lines) - MAX_ASSETS_NAMED + 1} more assets change."]
    lines = lines or [f"No switch moves before {clock(shared)}."]
    further = [f"The plan is renewed, and looks {duration(new.horizon_s - shared)} further ahead."]
    further *= new.horizon_s - shared >= HOUR
    return [*further, *_cost(site, old, new, passed, shared, clock), *lines]


def _flows(site: Site, old: Plan, new: Plan, passed: int, shared: int) -> Iterator[str]:
    """Plants and valves with their volumes. Mains only follow them, so they are just named."""
    before, edges, mains = old.schedule.after(passed).flows, np.array([0.0, shared]), []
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
        title = f"Plant {name} treats" if name in site.plants else f"Valve {name} passes"
        if shifted > least and name in site.pipes:
            mains.append(name)
        elif abs(becomes - was) > least:
            yield f"{title} {figure(becomes)} m³ instead of {figure(was)} m³."
        elif shifted > least:
            yield f"{title} about as much, at other times."
    if mains:
        yield sentence(f"the flow changes in {listed(mains, 'main')}")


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
        costs.append(
            money(float(sum(rate @ np.diff(edges) for rate in rates)) / HOUR, new.currency)
        )
        levels = {
            n: np.interp(shared + shift, outcome.times_s, v) for n, v in outcome.levels_m.items()
        }
        held.append(float(held_m3(site, levels)) if levels.keys() == site.tanks.keys() else np.nan)
    verb, more = "costs" if new.objective == "cost" else "comes to", held[1] - held[0]
    lines = f"until {clock(shared)}, energy {verb} {costs[1]}"
    lines += ", as before" if costs[0] == costs[1] else f" instead of {costs[0]}"
    if abs(more) >= 1:
        lines += f", and the tanks then hold {abs(more):,.0f} m³ {'more' if more > 0 else 'less'}"
    yield sentence(lines)


# --- The runs that a new plan moves, adds or drops ---


class _RunSpan(NamedTuple):
    start: int
    end: int


class _BothSchedules(NamedTuple):
    """One asset's switches in both plans, timed from the new one's start."""

    before: list[Switch]
    after: list[Switch]
    shared: int  # the seconds that both plans cover
    clock: LocalTimes
    is_pump: bool
    duty: str  # what can change within a run


def _run_changes(
    site: Site, old: Plan, new: Plan, passed: int, shared: int, clock: LocalTimes
) -> list[str]:
    """A sentence for each asset, the one that changes soonest first."""
    before, after, lines = old.schedule.after(passed).switches, new.schedule.switches, []
    for name in dict.fromkeys([*after, *before]):
        title = f"{'Pump' if name in site.pumps else 'Valve'} {name}"
        if name not in after:
            is_out = any((t.limit, t.asset) == ("outage", name) for t in new.grounds.tight)
            state = "out of service, and left" if is_out else "left"
            lines.append((0, f"{title} is {state} to local control."))
        elif name not in before:
            lines.append((0, f"{title} is taken over from local control."))
        else:
            is_pump = name in site.pumps
            schedules = _BothSchedules(
                before[name], after[name], shared, clock, is_pump, _duty(site, name)
            )
            pairs = _paired(_runs(schedules.before, shared), _runs(schedules.after, new.horizon_s))
            if found := sorted(filter(None, (_change(schedules, *pair) for pair in pairs))):
                words = [words for _, words in found]
                if len(words) > MAX_CHANGES_PER_ASSET + 1:
                    words[MAX_CHANGES_PER_ASSET:] = [
                        f"and {len(words) - MAX_CHANGES_PER_ASSET} later changes"
                    ]
                lines.append((found[0][0], f"{title}: {'; '.join(words)}."))
    return [words for _, words in sorted(lines)]


def _duty(site: Site, asset: str) -> str:
    if (pump := site.pumps.get(asset)) is None:
        return "setting"
    return "the pumps used" if pump.count > 1 else "speed"


def _is_covered(run: _RunSpan, others: list[_RunSpan]) -> bool:
    """Whether the other plan runs for most of that time too, so that it is neither new nor gone."""
    both = sum(max(min(run.end, each.end) - max(run.start, each.start), 0) for each in others)
    return 2 * both > run.end - run.start


def _runs(switches: list[Switch], until: int) -> list[_RunSpan]:
    runs: list[_RunSpan] = []
    for switch, end in zip(switches, [*(each.at_s for each in switches[1:]), until], strict=True):
        if switch.running and switch.at_s < until:
            start = runs.pop().start if runs and runs[-1].end == switch.at_s else switch.at_s
            runs.append(_RunSpan(start, min(end, until)))
    return [run for run in runs if run.end - run.start >= MIN_SHIFT_S]


def _change(
    schedules: _BothSchedules, old: _RunSpan | None, new: _RunSpan | None
) -> tuple[int, str] | None:
    """The time and the words of a change. A run that the old horizon cut off did not stop."""
    clock, shared = schedules.clock, schedules.shared
    run, start, stop = (
        ("run", "start", "stop") if schedules.is_pump else ("turn", "opening", "closing")
    )

    def span(each: _RunSpan) -> str:
        begins = clock(each.start)
        return f"from {begins}" if each.end == shared else f"{begins}–{clock(each.end, each.start)}"

    if old is None:
        if new is None or new.start >= shared:
            return None
        how = "is split off" if _is_covered(new, _runs(schedules.before, shared)) else "is added"
        return new.start, f"a {run} {span(new)} {how}"
    if new is None:
        how = (
            "merges with another"
            if _is_covered(old, _runs(schedules.after, shared))
            else "is dropped"
        )
        return old.start, f"the {run} {span(old)} {how}"
    starts = abs(new.start - old.start) >= MIN_SHIFT_S
    stops = abs(new.end - old.end) >= MIN_SHIFT_S and (old.end < shared or new.end < shared)
    first = min(old.start, new.start) if starts else min(old.end, new.end)
    if starts and (stops or not old.start):
        return first, f"the {run} {span(old)} becomes {span(new)}"
    if starts:
        return first, f"the {start} at {clock(old.start)} moves to {clock(new.start, old.start)}"
    if stops and old.end == shared:
        return first, f"the {run} {span(old)} now ends at {clock(new.end, old.start)}"
    if stops:
        return first, f"the {stop} at {clock(old.end)} moves to {clock(new.end, old.end)}"
    if _differ(schedules.before, schedules.after, max(old.start, new.start), min(old.end, new.end)):
        return new.start, f"the {run} {span(old)} changes in {schedules.duty}"
    return None


def _paired(
    olds: list[_RunSpan], news: list[_RunSpan]
) -> Iterator[tuple[_RunSpan | None, _RunSpan | None]]:
    """Match old runs to new ones: first those that overlap most, and then the nearest."""
    olds, news = list(olds), list(news)
    gaps = ((max(a.start, b.start) - min(a.end, b.end), a, b) for a in olds for b in news)
    for gap, old, new in sorted(gaps):
        if gap <= SAME_RUN_S and old in olds and new in news:
            olds.remove(old)
            news.remove(new)
            yield old, new
    yield from ((old, None) for old in olds)
    yield from ((None, new) for new in news)


def _differ(before: list[Switch], after: list[Switch], start: int, end: int) -> bool:
    cuts = sorted({start, end, *(s.at_s for s in (*before, *after) if start < s.at_s < end)})
    pairs = (
        (in_force(before, a), in_force(after, a)) for a, b in pairwise(cuts) if b - a >= MIN_SHIFT_S
    )
    return any((x.running, x.setting or 1) != (y.running, y.setting or 1) for x, y in pairs)

"""Which runs a new plan moves, adds or drops."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from dispatch.plan import Plan
from dispatch.schedule import Switch, in_force
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.words import Clock

MOVED_S = 120  # a switch that moves by less has not moved
SAME_RUN_S = 2 * HOUR  # runs that are further apart are different runs
MOST_EACH = 2


class _Run(NamedTuple):
    start: int
    end: int


class _Told(NamedTuple):
    """One asset's orders in both plans, timed from the new one's start."""

    before: list[Switch]
    after: list[Switch]
    shared: int
    clock: Clock
    is_pump: bool
    duty: str  # what can change within a run


def run_changes(
    site: Site, old: Plan, new: Plan, passed: int, shared: int, clock: Clock
) -> list[str]:
    """A sentence for each asset, the one that changes soonest first."""
    before, after, said = old.schedule.after(passed).switches, new.schedule.switches, []
    for name in dict.fromkeys([*after, *before]):
        title = f"{'Pump' if name in site.pumps else 'Valve'} {name}"
        if name not in after:
            is_out = any((t.limit, t.asset) == ("outage", name) for t in new.grounds.tight)
            state = "out of service, and left" if is_out else "left"
            said.append((0, f"{title} is {state} to its own controls."))
        elif name not in before:
            said.append((0, f"{title} is taken over from its own controls."))
        else:
            is_pump = name in site.pumps
            told = _Told(before[name], after[name], shared, clock, is_pump, _duty(site, name))
            pairs = _paired(_runs(told.before, shared), _runs(told.after, new.horizon_s))
            if found := sorted(filter(None, (_change(told, *pair) for pair in pairs))):
                words = [words for _, words in found]
                if len(words) > MOST_EACH + 1:
                    words[MOST_EACH:] = [f"and {len(words) - MOST_EACH} later changes"]
                said.append((found[0][0], f"{title}: {'; '.join(words)}."))
    return [words for _, words in sorted(said)]


def _duty(site: Site, asset: str) -> str:
    if (pump := site.pumps.get(asset)) is None:
        return "setting"
    return "the pumps used" if pump.count > 1 else "speed"


def _is_covered(run: _Run, others: list[_Run]) -> bool:
    """Whether the other plan runs for most of that time too, so that it is neither new nor gone."""
    both = sum(max(min(run.end, each.end) - max(run.start, each.start), 0) for each in others)
    return 2 * both > run.end - run.start


def _runs(told: list[Switch], until: int) -> list[_Run]:
    runs: list[_Run] = []
    for switch, end in zip(told, [*(each.at_s for each in told[1:]), until], strict=True):
        if switch.running and switch.at_s < until:
            start = runs.pop().start if runs and runs[-1].end == switch.at_s else switch.at_s
            runs.append(_Run(start, min(end, until)))
    return [run for run in runs if run.end - run.start >= MOVED_S]


def _change(told: _Told, old: _Run | None, new: _Run | None) -> tuple[int, str] | None:
    """When it first tells, and what it is. Where the last plan ended, its runs did not."""
    clock, shared = told.clock, told.shared
    run, start, stop = ("run", "start", "stop") if told.is_pump else ("turn", "opening", "closing")

    def span(each: _Run) -> str:
        begins = clock(each.start)
        return f"from {begins}" if each.end == shared else f"{begins}–{clock(each.end, each.start)}"

    if old is None:
        if new is None or new.start >= shared:
            return None
        how = "is split off" if _is_covered(new, _runs(told.before, shared)) else "is added"
        return new.start, f"a {run} {span(new)} {how}"
    if new is None:
        how = "merges with another" if _is_covered(old, _runs(told.after, shared)) else "is dropped"
        return old.start, f"the {run} {span(old)} {how}"
    starts = abs(new.start - old.start) >= MOVED_S
    stops = abs(new.end - old.end) >= MOVED_S and (old.end < shared or new.end < shared)
    first = min(old.start, new.start) if starts else min(old.end, new.end)
    if starts and (stops or not old.start):
        return first, f"the {run} {span(old)} becomes {span(new)}"
    if starts:
        return first, f"the {start} at {clock(old.start)} moves to {clock(new.start, old.start)}"
    if stops and old.end == shared:
        return first, f"the {run} {span(old)} now ends at {clock(new.end, old.start)}"
    if stops:
        return first, f"the {stop} at {clock(old.end)} moves to {clock(new.end, old.end)}"
    if _differ(told.before, told.after, max(old.start, new.start), min(old.end, new.end)):
        return new.start, f"the {run} {span(old)} changes in {told.duty}"
    return None


def _paired(olds: list[_Run], news: list[_Run]) -> Iterator[tuple[_Run | None, _Run | None]]:
    """Those that overlap most first, and then those that lie nearest."""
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
        (in_force(before, a), in_force(after, a)) for a, b in pairwise(cuts) if b - a >= MOVED_S
    )
    return any((x.running, x.setting or 1) != (y.running, y.setting or 1) for x, y in pairs)

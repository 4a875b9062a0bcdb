"""How a plan differs from the one before it, over the hours that both cover."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.inputs.units import HOUR
from dispatch.plan import Plan
from dispatch.schedule import Switch, in_force
from dispatch.series import Array, Steps
from dispatch.site.schema import Site
from services.insight.spending import held_m3
from services.insight.words import Clock, figure, listed, money, sentence
from telemetry.draws import UNPRICED

MOVED_S = 120  # a switch that moves by less has not moved
SAME_RUN_S = 2 * HOUR  # runs that are further apart are different runs
MOST_ASSETS, MOST_EACH = 12, 3
VOLUME_SHARE = 0.03
KEPT = "Nothing changed: the schedule still holds, and is kept."


class _Run(NamedTuple):
    start: int
    end: int


def changes(site: Site, old: Plan | None, new: Plan) -> list[str]:
    if old is None:
        return []
    steered, steers = (bool(p.schedule.switches or p.schedule.flows) for p in (old, new))
    if not (steered and steers):
        if steered:
            return ["The schedule is withdrawn: the site's own controls take over."]
        return ["The plan takes over from the site's own controls."] * steers
    passed = round((new.start - old.start).total_seconds())
    shared = min(new.horizon_s, old.horizon_s - passed)
    if passed < 0 or shared < MOVED_S:
        return ["The last plan has run out, so the whole schedule is new."]
    clock = Clock(new.start, site.zone_info)
    said = [
        *_switches(site, old, new, passed, shared, clock),
        *_flows(site, old, new, passed, shared),
    ]
    if not said and new.continues:
        return [KEPT]
    if len(said) > MOST_ASSETS:
        said[MOST_ASSETS - 1 :] = [f"{len(said) - MOST_ASSETS + 1} more assets change."]
    said = said or [f"No switch moves before {clock(shared)}."]
    return [*said, *_cost(site, old, new, passed, shared, clock)]


def _switches(
    site: Site, old: Plan, new: Plan, passed: int, shared: int, clock: Clock
) -> Iterator[str]:
    before, after = old.schedule.after(passed).switches, new.schedule.switches
    for name in dict.fromkeys([*after, *before]):
        is_pump = name in site.pumps
        title = f"{'Pump' if is_pump else 'Valve'} {name}"
        if name not in after:
            yield f"{title} is left to its own controls."
        elif name not in before:
            yield f"{title} is taken over from its own controls."
        elif said := list(_runs_changed(before[name], after[name], shared, clock, is_pump)):
            if len(said) > MOST_EACH + 1:
                said[MOST_EACH:] = [f"and {len(said) - MOST_EACH} more changes"]
            yield f"{title}: {'; '.join(said)}."


def _runs(told: list[Switch], shared: int) -> list[_Run]:
    """Cut off where the shared hours end."""
    runs: list[_Run] = []
    for switch, end in zip(told, [*(each.at_s for each in told[1:]), shared], strict=True):
        if switch.running and switch.at_s < shared:
            start = runs.pop().start if runs and runs[-1].end == switch.at_s else switch.at_s
            runs.append(_Run(start, min(end, shared)))
    return [run for run in runs if run.end - run.start >= MOVED_S]


def _runs_changed(
    before: list[Switch], after: list[Switch], shared: int, clock: Clock, is_pump: bool
) -> Iterator[str]:
    olds, news = _runs(before, shared), _runs(after, shared)
    run, start, stop = ("run", "start", "stop") if is_pump else ("turn", "opening", "shutting")

    def span(each: _Run) -> str:
        return f"from {clock(each.start)}" + f" to {clock(each.end, each.start)}" * (
            each.end < shared
        )

    said = []
    for old, new in _paired(olds, news):
        if old is None or new is None:
            lone = old or new
            assert lone
            words = (
                f"the {run} {span(lone)} is dropped" if old else f"a {run} is added {span(lone)}"
            )
            said.append((lone.start, words))
            continue
        moved = [abs(a - b) >= MOVED_S for a, b in zip(old, new, strict=True)]
        if (
            all(moved)
            or (moved[0] and not old.start)
            or (moved[1] and shared in (old.end, new.end))
        ):
            said.append((new.start, f"the {run} {span(old)} is now {span(new)}"))
        elif any(moved):
            noun, a, b = (start, old.start, new.start) if moved[0] else (stop, old.end, new.end)
            said.append((b, f"the {noun} at {clock(a)} moves to {clock(b, a)}"))
        elif _differ(before, after, max(old.start, new.start), min(old.end, new.end)):
            how = "other pumps or speeds" if is_pump else "another setting"
            said.append((new.start, f"the {run} {span(new)} has {how}"))
    return (words for _, words in sorted(said))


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


def _flows(site: Site, old: Plan, new: Plan, passed: int, shared: int) -> Iterator[str]:
    """Plants and valves by their volumes; mains, which only follow, by name."""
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
            yield f"{title} {figure(becomes)} m³ in place of {figure(was)} m³."
        elif shifted > least:
            yield f"{title} about as much, at other times."
    if mains:
        yield sentence(f"the flow changes in {listed(mains, 'main')}")


def _cost(
    site: Site, old: Plan, new: Plan, passed: int, shared: int, clock: Clock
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
    said = f"until {clock(shared)}, energy {verb} {costs[1]}"
    said += ", as before" if costs[0] == costs[1] else f" in place of {costs[0]}"
    if abs(more) >= 1:
        said += f", and the tanks then hold {abs(more):,.0f} m³ {'more' if more > 0 else 'less'}"
    yield sentence(said)

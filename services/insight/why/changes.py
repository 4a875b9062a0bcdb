"""How a plan differs from the one before it, over the hours that both cover."""

import logging
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.series import Array, Steps
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.controller_state import ControllerState
from services.insight.why.evidence import steers
from services.insight.why.run_changes import MOVED_S, run_changes
from services.stored_water import held_m3
from services.words import Clock, duration, figure, listed, money, sentence
from telemetry.history.trend import UNPRICED

log = logging.getLogger("clearwell")

MOST_ASSETS = 12
VOLUME_SHARE = 0.03
KEPT = "Nothing changed: the schedule still holds, and is kept."


def with_changes(site: Site, before: ControllerState, after: ControllerState) -> ControllerState:
    """The last plan is about to be forgotten, so this is the moment to compare."""
    if after.plan is None or after.plans == before.plans:
        return after
    try:
        return replace(after, changes=changes(site, before.plan, after.plan))
    except Exception:  # a fault in words must never cost a site its plan
        log.exception("%s: the plan could not be compared with the last", site.id)
        return replace(after, changes=[])


def changes(site: Site, old: Plan | None, new: Plan) -> list[str]:
    if old is None:
        return []
    if not (steers(old) and steers(new)):
        if steers(old):
            return ["The schedule is withdrawn: the site's own controls take over."]
        return ["The plan takes over from the site's own controls."] * steers(new)
    passed = round((new.start - old.start).total_seconds())
    shared = min(new.horizon_s, old.horizon_s - passed)
    if passed < 0 or shared < MOVED_S:
        return ["The last plan has run out, so the whole schedule is new."]
    clock = Clock(new.start, site.zone_info)
    said = [
        *run_changes(site, old, new, passed, shared, clock),
        *_flows(site, old, new, passed, shared),
    ]
    if not said and new.continues:
        return [KEPT]
    if len(said) > MOST_ASSETS:
        said[MOST_ASSETS - 1 :] = [f"{len(said) - MOST_ASSETS + 1} more assets change."]
    said = said or [f"No switch moves before {clock(shared)}."]
    further = [f"The plan is renewed, and looks {duration(new.horizon_s - shared)} further ahead."]
    further *= new.horizon_s - shared >= HOUR
    return [*further, *_cost(site, old, new, passed, shared, clock), *said]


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

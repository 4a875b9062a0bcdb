"""Why a pump's run is needed at all, or why the pump can stay off. Each reason is a whole sentence.

A run is explained by a counterfactual, from the water balance of the tanks that the pump fills:

    volume without the run (t) = planned volume (t) - volume that the run has lifted by t
"""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dispatch.evaluation.limits import LEVEL_M
from dispatch.language import N_, _, ngettext
from dispatch.schedule import in_force
from dispatch.series import Array
from dispatch.units import HOUR
from services.explain.reasons.evidence import COINCIDENT_S, EXPENSIVE, Evidence, Reason, Transition
from services.explain.words import listed, sentence, volume

COUNTERFACTUAL_STEP_S = 120
# The counterfactual is approximate, so tanks must miss a level by this share of their capacity.
CLEAR_MISS_SHARE = 0.03


class _MissedLevel(NamedTuple):
    """The most serious level that the tanks would fall below without a run, and when."""

    level: Literal["reserve", "target", "margin"]
    tanks: list[str]  # several count as one, so the first of them may get there sooner
    at_s: float


def of_run(evidence: Evidence, change: Transition, timing: list[Reason]) -> Iterator[Reason]:
    """`timing` are the reasons already given. If no need is evident, say what the run does."""
    prices, kinds = evidence.prices(change.asset), {each.kind for each in timing}
    if prices.varies and prices.rank(price := prices.at(change.at_s + COINCIDENT_S)) >= EXPENSIVE:
        message = (
            N_(
                "Energy is expensive then ({price}), but the pump already runs at full capacity "
                "in the cheapest hours."
            )
            if evidence.fills_cheapest_hours(change.asset)
            else N_("Energy is expensive then ({price}).")
        )
        yield Reason("", _(message, price=prices.words(price)))
    if miss := _miss_without(evidence, change):
        if miss.level != "target" or "end_level" not in kinds:
            what = _miss_words(evidence, miss, change.at_s, "tank_low" in kinds)
            message = (
                N_("Without this step, {consequence}.")
                if change.changes_duty
                else N_("Without this run, {consequence}.")
            )
            yield Reason(miss.level, _(message, consequence=what))
    elif not change.changes_duty:
        ends, fed = evidence.run_ends(change), evidence.sides[change.asset].fed
        if (lifted := _lifted_m3(evidence, change, np.array([ends]))) is not None:
            until = evidence.until(ends, change.at_s)
            message = (
                N_("The run lasts {until} and lifts {volume} towards {tanks}.")
                if fed
                else N_("The run lasts {until} and lifts {volume}.")
            )
            values = {"until": until, "volume": volume(lifted[0]), "tanks": listed(fed, "tank")}
            yield Reason("", _(message, **values))


def of_stop(evidence: Evidence, change: Transition, timing: list[Reason]) -> Iterator[Reason]:
    """Why the pump is not needed, or cannot be used."""
    if change.switch.running or any(each.kind == "outage" for each in timing):
        return
    if not timing:
        until = evidence.until(change.until_s, change.at_s, N_("until the next start at {clock}"))
        fed = list(filter(evidence.has_levels, evidence.sides[change.asset].fed))
        if fed and all(_keeps_reserve(evidence, name, change) for name in fed):
            words = ngettext(
                "{tanks} stays above its reserve {until}",
                "{tanks} stay above their reserves {until}",
                len(fed),
                tanks=listed(fed, "tank"),
                until=until,
            )
            yield Reason("not_needed", sentence(words))
        else:
            yield Reason("", _("It stays off {until}.", until=until))
    for used in evidence.binding("max_starts", [change.asset], change.at_s, 0):
        if used.value and used.until_s - change.at_s > HOUR:
            words = ngettext(
                "The pump has used its {count:g} start for the day.",
                "The pump has used its {count:g} starts for the day.",
                used.value,
            )
            yield Reason("max_starts", words)


def _keeps_reserve(evidence: Evidence, tank: str, change: Transition) -> bool:
    outcome, rationale = evidence.plan.outcome, evidence.plan.rationale
    times = np.clip(outcome.times_s, change.at_s, change.until_s)
    lowest = np.interp(times, outcome.times_s, outcome.levels_m[tank]).min()
    # The lowest level may lie between two samples. The binding constraints have it exactly.
    dips = (t for t in rationale.binding if (t.limit, t.asset) == ("reserve", tank))
    exact = [t.value for t in dips if t.from_s <= change.until_s and change.at_s <= t.until_s]
    return bool(min([lowest, *exact]) >= rationale.bands[tank].reserve - LEVEL_M)


# --- The counterfactual ---


def _miss_without(evidence: Evidence, change: Transition) -> _MissedLevel | None:
    """With all else as planned. None if nothing is missed, or if a water balance cannot tell."""
    site, plan, fed = evidence.site, evidence.plan, evidence.sides[change.asset].fed
    times = np.append(np.arange(change.at_s, plan.horizon_s, COUNTERFACTUAL_STEP_S), plan.horizon_s)
    lost = _lifted_m3(evidence, change, times)
    if lost is None or not fed or not all(map(evidence.has_levels, fed)):
        return None
    if _has_parallel_run(evidence, change):  # only hydraulics can tell how much that would add
        return None

    def held(levels: Iterable[ArrayLike]) -> Array:
        return np.asarray(sum(site.tanks[n].volume_at(x) for n, x in zip(fed, levels, strict=True)))

    bands = [plan.rationale.bands[name] for name in fed]
    planned = held(np.interp(times, plan.outcome.times_s, plan.outcome.levels_m[n]) for n in fed)
    left = np.where(times <= _first_full_at(evidence, fed, change.at_s), planned - lost, np.nan)
    clear = CLEAR_MISS_SHARE * sum(site.tanks[name].capacity for name in fed)

    def falls_to(limit: Array) -> float | None:
        below = np.flatnonzero(left < np.minimum(limit, planned) - clear)
        if not len(below):
            return None
        above = np.flatnonzero(left[: below[0]] > limit)
        return float(times[above[-1] + 1 if len(above) else 0])

    if (at_s := falls_to(held(band.reserve for band in bands))) is not None:
        return _MissedLevel("reserve", fed, at_s)
    if left[-1] < min(float(held(band.target or 0.0 for band in bands)), planned[-1]) - clear:
        return _MissedLevel("target", fed, plan.horizon_s)
    at_s = falls_to(held(band.low for band in bands))
    return None if at_s is None else _MissedLevel("margin", fed, at_s)


def _lifted_m3(evidence: Evidence, change: Transition, times: Array) -> Array | None:
    """The volume that a step up has added by each time. None if that is not known."""
    pumped = evidence.plan.rationale.pumped.get(change.asset)
    if not pumped or (change.at_s == 0 and change.changes_duty):
        return None
    before = in_force(pumped, change.at_s - 1).flow_m3s if change.at_s else 0.0
    ends, sums = evidence.run_ends(change), np.zeros(len(times))
    for each in evidence.transitions[change.asset]:
        if change.at_s <= each.at_s < ends:
            more = in_force(pumped, each.at_s).flow_m3s - before
            sums += more * (np.clip(times, each.at_s, each.until_s) - each.at_s)
    return sums


def _first_full_at(evidence: Evidence, tanks: list[str], after_s: int) -> float:
    """The counterfactual ends there: a full tank refuses water that a lower one would take."""
    times, found = np.array(evidence.plan.outcome.times_s), []
    for name in tanks:
        top = evidence.site.tanks[name].max_level - LEVEL_M
        full = np.array(evidence.plan.outcome.levels_m[name]) >= top
        found += times[:-1][full[:-1] & full[1:] & (times[1:] > after_s)].tolist()
    return float(min(found, default=np.inf))


def _has_parallel_run(evidence: Evidence, change: Transition) -> bool:
    ends = evidence.run_ends(change)
    return any(
        other.switch.running and min(other.until_s, ends) > max(other.at_s, change.at_s)
        for name in evidence.sides[change.asset].parallel
        for other in evidence.transitions.get(name, ())
    )


def _miss_words(evidence: Evidence, miss: _MissedLevel, now_s: int, is_low: bool) -> str:
    if len(miss.tanks) > 1:
        message = {
            "reserve": N_("{tanks} would together be down to their reserves by about {clock}"),
            "target": N_("{tanks} would together end the plan below their targets"),
            "margin": N_(
                "{tanks} would together reach the margin above their reserves by about {clock}"
            ),
        }[miss.level]
    elif miss.level == "target":
        message = N_("{tanks} would end the plan below its target")
    elif miss.at_s <= now_s + (1 + is_low) * COINCIDENT_S:
        message = {
            "reserve": N_("{tanks} would go below its reserve"),
            "margin": N_("{tanks} would go further into its margin"),
        }[miss.level]
    else:
        message = {
            "reserve": N_("{tanks} would reach its reserve at about {clock}"),
            "margin": N_("{tanks} would reach the margin above its reserve at about {clock}"),
        }[miss.level]
    return _(
        message, tanks=listed(miss.tanks, "tank"), clock=evidence.clock.about(miss.at_s, now_s)
    )

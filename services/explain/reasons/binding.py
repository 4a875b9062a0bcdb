"""The limits that a plan breaks, and its binding constraints: the limits that it just reaches.

A binding constraint shows where the plan has no room. It does not prove that a wider limit would
save money. Every kind is shown, even one that this module has no special words for.
"""

from collections.abc import Iterator
from datetime import datetime

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.evaluation.limits import LEVEL_M, LIMITS, binding_words, violation_words
from dispatch.evaluation.outcome import RANGE_SHARE
from dispatch.language import N_, _, formats, ngettext, translated
from dispatch.plan import BindingConstraint
from dispatch.units import HOUR
from services.explain.layout import link_kind
from services.explain.reasons.evidence import Evidence
from services.explain.words import (
    MAX_NAMES_LISTED,
    duration,
    figure,
    height,
    listed,
    sentence,
)

# The kinds in the order in which they matter to an operator. Any other kind follows them.
_ORDER = (
    *("outage", "min_pressure", "reserve", "pump_capacity", "capacity", "max_flow", "daily_yield"),
    *("contract", "daily_sum", "sum", "peak", "max_starts", "top", "min_run", "min_rest"),
    *("min_flow", "ramp", "turnover", "end_level"),
)
# A kind takes its words from the registry of limits, unless it needs more than the registry knows.
_WORDS = {
    "outage": N_("{named} is out of service {when}"),
    "reserve": "{state} ({metres}) {when}",
    "top": "{state} ({metres}) {when}",
    "end_level": N_("tank {asset} ends the plan at its target of {metres}"),
    "pump_capacity": N_("{named} runs at full capacity {when}"),
    "contract": N_("{named} keeps to the {volume} below its contract's more expensive tier {when}"),
    "daily_sum": N_("{named} is met exactly, at {volume} a day"),
    "sum": N_("{named} is met exactly, at {flow}, {when}"),
    "peak": N_("meter {asset} is at the month's peak of {kw} kW {when}"),
    "max_starts": N_("pump {asset} has used its {starts} for the day by {starts_at}"),
}
# For a plan that a later release has stored.
_UNKNOWN_WORDS = N_("{asset} is at its limit {limit} {when}")
_NAMED = {
    "pump": N_("pump {names}"),
    "valve": N_("valve {names}"),
    "pipe": N_("pipe {names}"),
    "plant": N_("plant {names}"),
    "source": N_("source {names}"),
    "tank": N_("tank {names}"),
    "zone": N_("zone {names}"),
}
# At least so many tanks that are at one limit at the same time share one sentence.
MIN_GROUP = 3
_GROUP_WORDS = {
    "reserve": N_("{tanks} are down to their lowest working levels {when}"),
    "top": N_("{tanks} are at the top of their working ranges {when}"),
    "end_level": N_("{tanks} end the plan at their targets"),
}
# These quantities leave a limit and return to it often. Spans with a shorter gap are merged.
_FLUCTUATING, MERGE_GAP_S = ("reserve", "top", "peak", "min_pressure"), HOUR
# Each span of these has its own value, and so its own sentence.
_SENTENCE_PER_SPAN = {"outage", "contract"}


class LimitExplanation(Struct, frozen=True):
    """From the first time that it binds until the last. `asset` is the first of `assets`."""

    limit: str
    asset: str
    start: datetime = field(name="from")
    until: datetime
    message: str
    assets: list[str]
    broken: bool = False


def explain_limits(evidence: Evidence) -> list[LimitExplanation]:
    """Broken limits first, and then the binding ones by kind and time."""
    broken = {(each.limit, each.asset): each for each in evidence.plan.violations}
    found = [
        LimitExplanation(
            *key, each.time, each.time, sentence(violation_words(each)), [each.asset], True
        )
        for key, each in broken.items()
    ]
    met = [each for each in _merged(evidence.plan.rationale.binding) if _matters(evidence, each)]
    met = [t for t in (*met, *_at_full_capacity(evidence)) if (t.limit, t.asset) not in broken]
    for limit in dict.fromkeys([*_ORDER, *(each.limit for each in met)]):
        found += _of_one_kind(evidence, limit, [each for each in met if each.limit == limit])
    return found


def _merged(binding: list[BindingConstraint]) -> list[BindingConstraint]:
    spans: dict[tuple[str, str], list[BindingConstraint]] = {}
    for each in binding:
        same = spans.setdefault((each.limit, each.asset), [])
        if same and each.limit in _FLUCTUATING and each.from_s - same[-1].until_s < MERGE_GAP_S:
            worst = (max if each.limit == "top" else min)(each.value, same[-1].value)
            same[-1] = replace(same[-1], until_s=each.until_s, value=worst)
        else:
            same.append(each)
    return [each for same in spans.values() for each in same]


def _matters(evidence: Evidence, span: BindingConstraint) -> bool:
    if span.limit in ("reserve", "top"):  # a tank's initial level is not the plan's choice
        return span.until_s > 0 and span.asset in evidence.site.tanks
    if span.limit == "max_starts":  # late in the day, no further start would be needed
        return span.value > 0 and span.until_s - span.from_s > 2 * HOUR
    return True


def _at_full_capacity(evidence: Evidence) -> Iterator[BindingConstraint]:
    """A station that runs fully all the time, or in all the cheapest hours and in others too."""
    for name in evidence.site.pumps:
        if name in evidence.overrides:  # its hours are then not the plan's choice
            continue
        prices, changes = evidence.prices(name), evidence.transitions.get(name, [])
        if len(changes) == 1 and evidence.is_at_full_capacity(changes[0]):
            yield BindingConstraint("pump_capacity", name, 0, evidence.plan.horizon_s, 0.0)
        elif evidence.fills_cheapest_hours(name):
            runs = [(t, prices.between(t.at_s, t.until_s)) for t in changes if t.switch.running]
            if any(max(paid) > prices.lowest for _run, paid in runs):
                cheap = (run for run, paid in runs if min(paid) == prices.lowest)
                yield from (
                    BindingConstraint("pump_capacity", name, t.at_s, t.until_s, 0.0) for t in cheap
                )


# --- Sentences ---


def _of_one_kind(
    evidence: Evidence, limit: str, left: list[BindingConstraint]
) -> Iterator[LimitExplanation]:
    while limit in _GROUP_WORDS and len(group := _largest_overlap(left)) >= MIN_GROUP:
        tanks = listed([each.asset for each in group], "tank")
        common = max(each.from_s for each in group), min(each.until_s for each in group)
        words = _(_GROUP_WORDS[limit], tanks=tanks, when=_when(evidence, [common]))
        yield _explanation(evidence, group, words)
        left = [each for each in left if each not in group]
    for asset in dict.fromkeys(each.asset for each in left):
        spans = [each for each in left if each.asset == asset]
        for part in [[each] for each in spans] if limit in _SENTENCE_PER_SPAN else [spans]:
            yield _explanation(evidence, part, _in_words(evidence, part))


def _largest_overlap(spans: list[BindingConstraint]) -> list[BindingConstraint]:
    groups = ([t for t in spans if t.from_s <= each.from_s <= t.until_s] for each in spans)
    return max(groups, key=len, default=[])


def _explanation(
    evidence: Evidence, spans: list[BindingConstraint], words: str
) -> LimitExplanation:
    assets = list(dict.fromkeys(each.asset for each in spans))
    times = min(each.from_s for each in spans), max(each.until_s for each in spans)
    start, until = map(evidence.clock.time, times)
    return LimitExplanation(spans[0].limit, assets[0], start, until, sentence(words), assets)


def _in_words(evidence: Evidence, spans: list[BindingConstraint]) -> str:
    clock, limit = evidence.clock, spans[0].limit
    worst = (max if limit == "top" else min)(spans, key=lambda each: each.value)
    asset, value, pump = worst.asset, worst.value, evidence.site.pumps.get(worst.asset)
    words = _WORDS.get(limit) or (LIMITS[limit].reached if limit in LIMITS else _UNKNOWN_WORDS)
    if limit == "pump_capacity" and len(evidence.transitions[asset]) > 1:
        words = N_(
            "{named} runs at full capacity through all the cheapest hours, and runs in more "
            "expensive ones too"
        )
    elif limit == "outage":
        override = evidence.overrides.get(asset)  # for the planner, one that is forced off is out
        is_part = pump is not None and 0 < value < pump.count
        if override and override.state != "out":
            words = (
                N_("part of pump {asset} is forced off {when}")
                if is_part
                else N_("{named} is forced off {when}")
            )
        elif is_part:
            words = N_("part of pump {asset} is out of service {when}")
    return binding_words(
        words,
        asset,
        value,
        limit=limit,
        named=_named(evidence, limit, asset),
        when=_when(evidence, [(each.from_s, each.until_s) for each in spans]),
        state=level_words(evidence, worst) if limit in ("reserve", "top") else "",
        metres=height(value),
        starts_at=listed([clock(each.from_s) for each in spans]),
        end=listed([clock(each.until_s) for each in spans]),
        kw=figure(value / 1e3),
        lasts=duration(value),
        starts=ngettext("{count:g} start", "{count:g} starts", value),
    )


def level_words(evidence: Evidence, span: BindingConstraint, is_suction: bool = False) -> str:
    """A tank at a working level. It is called full, or at its reserve, only if it really is."""
    tank, band = evidence.site.tanks[span.asset], evidence.plan.rationale.bands[span.asset]
    near = RANGE_SHARE * (tank.max_level - tank.min_level)
    if span.limit == "top":
        is_full = span.value >= tank.max_level - near
        message = (
            N_("{tank} is full") if is_full else N_("{tank} is at the top of its working range")
        )
    elif span.value < band.reserve - LEVEL_M:
        message = N_("{tank} is at or below its reserve")
    elif span.value <= band.reserve + near:
        message = N_("{tank} is down to its reserve")
    else:
        message = N_("{tank} is down to the margin above its reserve")
    named = listed([span.asset], "tank")
    return _(message, tank=_("{tank}, which it draws from,", tank=named) if is_suction else named)


def _when(evidence: Evidence, spans: list[tuple[int, int]]) -> str:
    if spans == [(0, evidence.plan.horizon_s)]:
        return _("all through the plan")
    times = [evidence.clock.span(*each) for each in spans]
    if (more := len(times) - MAX_NAMES_LISTED + 1) > 1:
        times[MAX_NAMES_LISTED - 1 :] = [_("{others} more times", others=more)]
    return formats.listed(times)


def _named(evidence: Evidence, limit: str, asset: str) -> str:
    site = evidence.site
    if limit in ("sum", "daily_sum"):  # drought rules add some, such as "ration of X"
        if asset in site.limits:
            return _("limit {names}", names=asset)
        return _("the {rule}", rule=translated(asset))
    kind = site.meter(asset).kind
    message = _NAMED.get(link_kind(site, asset) if kind == "link" else kind, "{names}")
    return _(message, names=formats.name(asset))

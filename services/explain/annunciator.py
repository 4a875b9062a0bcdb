"""Raising and clearing alarms from the conditions that `alarms.alarm_list` finds (ISA-18.2).

Four rules keep the list short and steady:

- On-delay: a warning of a kind that is often fleeting must last before it is raised.
- Off-delay: an alarm that returns soon after it cleared is the same alarm, and is not announced.
- Suppression: while a cause is present, its consequences are neither raised nor cleared.
- Grouping: many conditions of one kind that come together are one alarm.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from services.dispatcher.alarm_state import Alarm, AlarmState, unshelved
from services.dispatcher.deviations import RESPONSE_TIME_S
from services.explain.alarms import MAX_SIMILAR, SEVERITIES, AttentionItem, priority

ON_DELAY_S = {"sensor": 60, "relaxed": 60, "capacity_lost": 15, "advice_due": RESPONSE_TIME_S}
# A gateway needs a moment after a restart of the service, and a new file may have no rows yet.
ON_DELAY_S |= {f"gateway_{kind}": 30 for kind in ("down", "service", "buffer", "file")}
# A second trip after a repair is news. A forecast may come and go with each new plan.
OFF_DELAY_S = {"out_of_service": 60, "no_heartbeat": 60, "relaxed": 900, "shortfall": 900}
USUAL_OFF_DELAY_S = 300

_OF_LEVEL = {"below_reserve", "overflow", "sensor"}
_OF_PLAN = {"fallback", "relaxed", "shortfall", "advice_due"}
# What each kind of cause suppresses in the whole site, and what on its own asset only.
_SUPPRESSED_IN_SITE = {
    "stale": {*_OF_LEVEL, *_OF_PLAN, "level_unknown", "order_ignored", "capacity_lost"},
    "level_unknown": _OF_PLAN,
    "no_heartbeat": {"plan_expired", "gateway_down", "gateway_service"},
    "shortfall": {"relaxed"},
}
_SUPPRESSED_ON_ASSET = {
    "level_unknown": _OF_LEVEL,
    "out_of_service": {"order_ignored", "capacity_lost", "sensor"},
}
# Their assets change from plan to plan, so each of these kinds is one alarm for the whole site.
_SITE_WIDE = {"relaxed", "advice_due"}


def scan(state: AlarmState, items: Sequence[AttentionItem], moment: datetime) -> AlarmState:
    """The state after one look at the conditions. It stays equal unless an alarm changes state."""
    found, waiting = _conditions(state, items, moment), {}
    for alarm in state.alarms.values():
        is_suppressed = _is_suppressed(alarm.kind, alarm.asset, items)
        state = _aged(state, replace(alarm, suppressed=is_suppressed), alarm.id in found, moment)
    for name, new in found.items():
        if old := state.alarms.get(name):
            state = _continued(state, old, new)
        elif _has_lasted(since := state.pending.get(name, moment), moment, _on_delay_s(new)):
            state = state.with_event(new, "raised", moment)
        else:
            waiting[name] = since
    return replace(state, pending=waiting)


def summary(state: AlarmState, items: Sequence[AttentionItem], moment: datetime) -> list[Alarm]:
    """The alarms that an operator should see, the worst first, with their present figures."""
    found, shown = _conditions(state, items, moment), []
    for name, each in state.alarms.items():
        if each.active and (present := found.get(name)):
            shown.append(replace(each, message=present.message, assets=present.assets))
        elif each.active or each.shelved_until or not each.acknowledged:
            shown.append(each)
    return sorted(shown, key=lambda a: (bool(a.shelved_until), not a.active, priority(a), a.raised))


# --- From conditions to alarms ---


def _conditions(
    state: AlarmState, items: Sequence[AttentionItem], moment: datetime
) -> dict[str, Alarm]:
    """Each condition as an alarm that is raised now. A note needs no action, so it is none."""
    by_kind, by_id = defaultdict(list), defaultdict(list)
    for item in items:
        if item.severity != "note" and not _is_suppressed(item.kind, item.asset, items):
            by_kind[item.kind].append(item)
    for kind, similar in by_kind.items():
        new = {each.asset for each in similar if f"{kind}:{each.asset}" not in state.alarms}
        group = state.alarms.get(kind)
        is_grouped = kind in _SITE_WIDE or len(new) > MAX_SIMILAR
        grouped = new if is_grouped else new & {*group.assets} if group else set()
        for item in similar:
            is_own = item.asset and item.asset not in grouped
            by_id[f"{kind}:{item.asset}" if is_own else kind].append(item)
    return {name: _alarm(name, each, moment) for name, each in by_id.items()}


def _alarm(name: str, items: list[AttentionItem], moment: datetime) -> Alarm:
    worst, sentences = items[0], [each.message for each in items]
    if len(items) > MAX_SIMILAR + 1:
        sentences[MAX_SIMILAR:] = [f"There are {len(items) - MAX_SIMILAR} more of this kind."]
    return Alarm(
        id=name,
        kind=worst.kind,
        asset="" if name == worst.kind else worst.asset,
        assets=sorted({each.asset for each in items} - {""}),
        severity=worst.severity,
        message=" ".join(sentences),
        raised=moment,
    )


def _is_suppressed(kind: str, asset: str, items: Sequence[AttentionItem]) -> bool:
    return any(
        kind in _SUPPRESSED_IN_SITE.get(cause.kind, ())
        or (asset == cause.asset and kind in _SUPPRESSED_ON_ASSET.get(cause.kind, ()))
        for cause in items
        if cause.severity != "note"
    )


# --- The life cycle ---


def _aged(state: AlarmState, alarm: Alarm, is_present: bool, moment: datetime) -> AlarmState:
    """Clear an alarm, end its off-delay and its shelving, and drop it when nothing is left."""
    if alarm.active and not is_present and not alarm.suppressed:
        alarm = replace(alarm, active=False, cleared=moment)
    state = state.with_alarm(alarm)
    if alarm.shelved_until and alarm.shelved_until <= moment:
        state = unshelved(state, alarm, moment)
        alarm = state.alarms[alarm.id]
    delay_s = OFF_DELAY_S.get(alarm.kind, USUAL_OFF_DELAY_S)
    if not (alarm.cleared and _has_lasted(alarm.cleared, moment, delay_s)):
        return state
    if not alarm.is_over:
        state = state.with_event(replace(alarm, is_over=True), "cleared", alarm.cleared)
    return state.without_alarm(alarm) if alarm.acknowledged and not alarm.shelved_until else state


def _continued(state: AlarmState, old: Alarm, new: Alarm) -> AlarmState:
    """A known alarm whose condition is present. Only what is worse or new is announced."""
    is_graver = SEVERITIES.index(new.severity) < SEVERITIES.index(old.severity)
    has_spread = new.kind not in _SITE_WIDE and not {*new.assets} <= {*old.assets}
    if is_graver or has_spread:
        return state.with_event(new, "raised" if old.is_over else "worsened", new.raised)
    if not old.is_over:
        return state.with_alarm(replace(old, active=True, cleared=None))
    if old.shelved_until:
        new = replace(new, acknowledged=True, shelved_until=old.shelved_until, by=old.by)
    return state.with_event(new, "raised", new.raised)


def _on_delay_s(alarm: Alarm) -> float:
    return ON_DELAY_S.get(alarm.kind, 0) if alarm.severity == "warning" else 0


def _has_lasted(since: datetime, moment: datetime, seconds: float) -> bool:
    """A clock that was set far back must not hold a delay open."""
    return abs((moment - since).total_seconds()) >= seconds

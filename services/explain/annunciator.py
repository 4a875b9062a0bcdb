"""Raising and clearing alarms from the conditions that `alarms.alarm_list` finds (ISA-18.2).

Four rules keep the list short and steady:

- On-delay: a warning of a kind that is often fleeting must last before it is raised. The
  time counts down again while it is away, so one that is mostly present is raised too.
- Off-delay: an alarm that returns soon after it cleared is the same alarm, and is not announced.
- Suppression: while a cause is present, its consequences are neither raised nor cleared.
- Grouping: many conditions of one kind that come together are one alarm. Each asset that
  joins or leaves it later has its own delays.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from dispatch.language import english
from services.dispatcher.alarm_state import Alarm, AlarmState, unshelved
from services.dispatcher.deviations import RESPONSE_TIME_S
from services.explain.alarms import MAX_SIMILAR, SEVERITIES, AttentionItem, priority
from services.explain.words import sentence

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
# These causes hide no measurement and only explain, so they suppress nothing worse than a warning.
_EXPLAINING = {"shortfall", "out_of_service"}
# Their assets change from plan to plan, so each of these kinds is one alarm for the whole site.
_SITE_WIDE = {"relaxed", "advice_due"}


def scan(state: AlarmState, items: Sequence[AttentionItem], moment: datetime) -> AlarmState:
    """The state after one look at the conditions. It stays equal unless an alarm changes state."""
    found, delays = _conditions(state, items, moment), _Delays(state, moment)
    for alarm in state.alarms.values():
        is_suppressed = _is_suppressed(found.get(alarm.id, alarm), items)
        state = _aged(state, replace(alarm, suppressed=is_suppressed), alarm.id in found, moment)
    for name, new in found.items():
        if old := state.alarms.get(name):
            state = _continued(state, old, new, delays)
        elif delays.has_come(name, new):
            state = state.with_event(new, "raised", moment)
    return delays.stored(state)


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
        if item.severity != "note" and not _is_suppressed(item, items):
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
        rest = english("there are {count} more of this kind", count=len(items) - MAX_SIMILAR)
        sentences[MAX_SIMILAR:] = [sentence(rest)]
    return Alarm(
        id=name,
        kind=worst.kind,
        asset="" if name == worst.kind else worst.asset,
        assets=sorted({asset for each in items for asset in (each.asset, *each.assets)} - {""}),
        is_node=worst.is_node,
        severity=worst.severity,
        message=" ".join(sentences),
        raised=moment,
    )


def _is_suppressed(effect: AttentionItem | Alarm, items: Sequence[AttentionItem]) -> bool:
    kind, asset = effect.kind, (effect.asset, effect.is_node)
    return any(
        kind in _SUPPRESSED_IN_SITE.get(cause.kind, ())
        or (
            kind in _SUPPRESSED_ON_ASSET.get(cause.kind, ())
            and asset == (cause.asset, cause.is_node)
        )
        for cause in items
        if cause.severity != "note"
        and not (cause.kind in _EXPLAINING and effect.severity == "alarm")
    )


# --- The life cycle ---


class _Delays:
    """The timers of one scan. They are stored as times, so a running timer causes no write."""

    def __init__(self, before: AlarmState, moment: datetime) -> None:
        self._before, self._moment = before, moment
        self._pending: dict[str, datetime] = {}
        self._absent: dict[str, datetime] = {}
        self._present: set[str] = set()

    def has_come(self, key: str, alarm: Alarm) -> bool:
        """Whether a condition that is present has passed its on-delay."""
        self._present.add(key)
        since = self._before.pending.get(key, self._moment)
        if left := self._before.absent.get(key):  # the gap does not count, and takes as much away
            since = min(since + 2 * abs(self._moment - left), self._moment)
        if _has_lasted(since, self._moment, _on_delay_s(alarm)):
            return True
        self._pending[key] = since
        return False

    def has_left(self, key: str, alarm: Alarm, is_present: bool) -> bool:
        """Whether an asset of a grouped alarm has been away for its off-delay."""
        left = self._before.absent.get(key, self._moment)
        if _has_lasted(left, self._moment, _off_delay_s(alarm)):
            return True
        if not is_present:
            self._absent[key] = left
        return False

    def stored(self, state: AlarmState) -> AlarmState:
        for key, since in self._before.pending.items():
            left = self._before.absent.get(key, self._moment)
            if key not in self._present and abs(self._moment - left) < left - since:
                self._pending[key], self._absent[key] = since, left
        return replace(state, pending=self._pending, absent=self._absent)


def _aged(state: AlarmState, alarm: Alarm, is_present: bool, moment: datetime) -> AlarmState:
    """Clear an alarm, end its off-delay and its shelving, and drop it when nothing is left."""
    if alarm.active and not is_present and not alarm.suppressed:
        alarm = replace(alarm, active=False, cleared=moment)
    state = state.with_alarm(alarm)
    if alarm.shelved_until and alarm.shelved_until <= moment:
        state = unshelved(state, alarm, moment)
        alarm = state.alarms[alarm.id]
    if not (alarm.cleared and _has_lasted(alarm.cleared, moment, _off_delay_s(alarm))):
        return state
    if not alarm.is_over:
        state = state.with_event(replace(alarm, is_over=True), "cleared", alarm.cleared)
    return state.without_alarm(alarm) if alarm.acknowledged and not alarm.shelved_until else state


def _continued(state: AlarmState, old: Alarm, new: Alarm, delays: _Delays) -> AlarmState:
    """A known alarm whose condition is present. Only what is worse or new is announced."""
    is_graver = SEVERITIES.index(new.severity) < SEVERITIES.index(old.severity)
    # Each new plan may break its limits on other assets, which is no news.
    is_followed = new.kind != "relaxed"
    has_spread = is_followed and not {*new.assets} <= {*old.assets}
    if is_followed and not old.is_over:
        keys = {asset: f"{new.id}/{asset}" for asset in (*old.assets, *new.assets)}
        kept = [a for a in old.assets if not delays.has_left(keys[a], new, a in new.assets)]
        joined = [a for a in new.assets if a not in kept and delays.has_come(keys[a], new)]
        new, has_spread = replace(new, assets=sorted(kept + joined)), bool(joined)
        if kept != old.assets:
            old = replace(old, assets=kept, message=new.message)
    if is_graver or has_spread:
        return state.with_event(new, "raised" if old.is_over else "worsened", new.raised)
    if not old.is_over:
        return state.with_alarm(replace(old, active=True, cleared=None))
    if old.shelved_until:
        new = replace(new, acknowledged=True, shelved_until=old.shelved_until, by=old.by)
    return state.with_event(new, "raised", new.raised)


def _on_delay_s(alarm: Alarm) -> float:
    return ON_DELAY_S.get(alarm.kind, 0) if alarm.severity == "warning" else 0


def _off_delay_s(alarm: Alarm) -> float:
    return OFF_DELAY_S.get(alarm.kind, USUAL_OFF_DELAY_S)


def _has_lasted(since: datetime, moment: datetime, seconds: float) -> bool:
    """A clock that was set far back must not hold a delay open."""
    return abs((moment - since).total_seconds()) >= seconds

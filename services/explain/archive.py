"""What the history topic keeps of a site, and when each part is written.

The twin writes each day as it closes, so frames that come days late are kept too. The dispatcher
writes the day's ledger, and its plans and alarms in batches. What is not yet written is still in
the twin or the controller state. So the two together are whole, and a restart loses nothing.
"""

import zlib
from collections.abc import Iterable
from math import ceil, floor
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.json import decode, encode
from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.dispatcher.alarm_state import HISTORY_KEPT, AlarmEvent
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.ledger import Ledger
from services.dispatcher.orders import moment_of
from services.dispatcher.plan_log import PlanEntry
from services.explain.savings import Count, count_of
from services.explain.trend import Trend, trend_since
from telemetry.frames import Frame
from telemetry.history.trend import QUARTER_S, ROWS, valid_trend
from telemetry.twin import Twin, fold

# The alarm state holds two batches, so no event leaves it before it is written.
_ALARM_BATCH = HISTORY_KEPT // 2


class HistoryRecord(Struct, frozen=True, kw_only=True):
    """The message of the history topic. `packed` is JSON in zlib, and times are Unix seconds."""

    v: Literal[1] = 1
    site: str
    since: int
    until: int
    packed: bytes


class Day(Struct, frozen=True):
    """A day as it was measured, or the part of it between long silences."""

    count: Count
    trend: Trend


class _Content(Struct, frozen=True, omit_defaults=True):
    day: Day | None = None
    ledger: Ledger | None = None
    plans: list[PlanEntry] = []
    alarms: list[AlarmEvent] = []


class Archive(NamedTuple):
    """Each list is in order of time. Ledgers are keyed by the `since` of their count."""

    days: list[Day]
    ledgers: dict[float, Ledger]
    plans: list[PlanEntry]
    alarms: list[AlarmEvent]
    open_since: float | None  # that of the day which is still being counted


def twin_records(site: Site, before: Twin | None, after: Twin) -> list[HistoryRecord]:
    """The day that a frame has closed, by reaching midnight or by ending a long silence."""
    if before is None or after.trend is None or after.time <= before.time:
        return []
    midnight, since = before.totals.day_ends, after.trend.since
    if after.time >= midnight and since < after.time:
        empty = Frame(site=site.id, time=moment_of(midnight), readings={})
        ended = after if after.time == midnight else fold(site, before, empty)[0]
        before = replace(ended, totals=before.totals)  # a contract's tiers need the old day's
    elif not before.trend or since <= before.trend.since or before.time == before.totals.day_began:
        return []
    if (day := _day(site, before)) is None:
        return []
    return [_record(site.id, [day.count.since, day.count.until], _Content(day=day))]


def controller_records(
    site: str, before: ControllerState, after: ControllerState
) -> list[HistoryRecord]:
    """The ledger and the plans that a change has replaced, and any full batch of alarms."""
    found = []
    if (ledger := before.ledger) and not (after.ledger and after.ledger.key[0] == ledger.key[0]):
        span = [ledger.key[0], ledger.key[0] + ROWS * QUARTER_S]
        found.append(_record(site, span, _Content(ledger=ledger)))
    if (plans := before.plan_log) and after.plan_log[:1] != plans[:1]:
        found.append(_record(site, [p.start.timestamp() for p in plans], _Content(plans=plans)))
    old, new = (each.alarms.logged // _ALARM_BATCH * _ALARM_BATCH for each in (before, after))
    if new > old and (events := [e for e in after.alarms.history if old < e.number <= new]):
        found.append(_record(site, [e.time.timestamp() for e in events], _Content(alarms=events)))
    return found


def read_archive(
    site: Site, stored: Iterable[bytes], twin: Twin | None, controller: ControllerState
) -> Archive:
    """Join the stored records with what is not yet stored. Of two alike, the later counts."""
    # At midnight itself, the twin still holds the day that has just been stored.
    today = _day(site, twin) if twin and twin.time > twin.totals.day_began else None
    live = _Content(today, controller.ledger, controller.plan_log, controller.alarms.history)
    parts = [*map(_content, stored), live]
    days = {part.day.count.since: part.day for part in parts if part.day}
    plans = {plan.id: plan for part in parts for plan in part.plans}
    alarms = {(event.time, event.number): event for part in parts for event in part.alarms}
    return Archive(
        days=[days[since] for since in sorted(days)],
        ledgers={part.ledger.key[0]: part.ledger for part in parts if part.ledger},
        plans=sorted(plans.values(), key=lambda plan: plan.start),
        alarms=[alarms[key] for key in sorted(alarms)],
        open_since=today.count.since if today else None,
    )


def _day(site: Site, twin: Twin) -> Day | None:
    if (buffer := valid_trend(site, twin.trend)) is None:
        return None
    return Day(count_of(site, twin, buffer), trend_since(site, twin, None, buffer.since))


def _record(site: str, times: list[float], content: _Content) -> HistoryRecord:
    packed = zlib.compress(encode(content))
    return HistoryRecord(site=site, since=floor(min(times)), until=ceil(max(times)), packed=packed)


def _content(stored: bytes) -> _Content:
    try:
        return decode(zlib.decompress(decode(stored, type=HistoryRecord).packed), type=_Content)
    except (ValueError, zlib.error) as error:
        cause = f"a record of the history is damaged, or a later release wrote it ({error})"
        raise InputError(cause) from None

"""The stored state of a site's alarms, and what operators do to it. The states are ISA-18.2's.

An alarm stays until it has both cleared and been acknowledged, in either order. A shelved alarm is
silent until a stated time. `services.explain.annunciator` raises and clears alarms.
"""

from datetime import UTC, datetime, timedelta
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from dispatch.language import english
from services.dispatcher.commands import Command

Severity = Literal["alarm", "warning", "note"]  # the worst first
Transition = Literal["raised", "worsened", "cleared", "acknowledged", "shelved", "unshelved"]

HISTORY_KEPT = 200
# So that every shift's handover meets a shelved alarm again within a day.
LONGEST_SHELVING = timedelta(hours=24)


class Alarm(Struct, frozen=True, kw_only=True):
    """Times are on the site's clock. An alarm for several `assets` has no `asset`.

    `severity` is the worst since it was `raised`. It is `suppressed` while another alarm explains
    it or hides its measurement. It `is_over` once it has stayed clear for its off-delay. `by` is
    the operator who acknowledged or shelved it.
    """

    id: str
    kind: str
    asset: str
    assets: list[str]
    is_node: bool = False
    severity: Severity
    message: str
    raised: datetime
    active: bool = True
    cleared: datetime | None = None
    is_over: bool = False
    acknowledged: bool = False
    shelved_until: datetime | None = None
    suppressed: bool = False
    by: str = ""


class AlarmEvent(Struct, frozen=True, kw_only=True):
    """An entry of the alarm history. `number` counts 1, 2, 3 within a site."""

    number: int
    time: datetime
    event: Transition
    alarm: str
    kind: str
    asset: str
    severity: Severity
    message: str
    by: str = ""


class AlarmState(Struct, frozen=True):
    alarms: dict[str, Alarm] = {}
    pending: dict[str, datetime] = {}  # when each on-delay began
    # Since when a pending condition, or an asset of a grouped alarm, has been away.
    absent: dict[str, datetime] = {}
    history: list[AlarmEvent] = []

    @property
    def logged(self) -> int:
        """The number of the last event."""
        return self.history[-1].number if self.history else 0

    def with_alarm(self, alarm: Alarm) -> Self:
        return replace(self, alarms=self.alarms | {alarm.id: alarm})

    def without_alarm(self, alarm: Alarm) -> Self:
        return replace(self, alarms={k: v for k, v in self.alarms.items() if k != alarm.id})

    def with_event(self, alarm: Alarm, event: Transition, time: datetime, by: str = "") -> Self:
        """Store an alarm, and add its transition to the history."""
        entry = AlarmEvent(
            number=self.logged + 1,
            time=time,
            event=event,
            alarm=alarm.id,
            kind=alarm.kind,
            asset=alarm.asset,
            severity=alarm.severity,
            message=alarm.message,
            by=by,
        )
        return replace(self.with_alarm(alarm), history=[*self.history, entry][-HISTORY_KEPT:])


def alarm_refusal(state: AlarmState, command: Command, moment: datetime) -> str:
    """Why `acknowledge`, `shelve` or `unshelve` cannot be carried out. Empty if it can."""
    if (alarm := state.alarms.get(command.alarm)) is None:
        return english("the dispatcher has no alarm {text}", text=repr(command.alarm))
    if command.action == "unshelve" and not alarm.shelved_until:
        return english("alarm {text} is not shelved", text=alarm.id)
    if command.until and command.until - moment > LONGEST_SHELVING:
        hours = LONGEST_SHELVING // timedelta(hours=1)
        return english("an alarm can be shelved for {count} hours at most", count=hours)
    return ""


def answer_alarm(state: AlarmState, command: Command, moment: datetime) -> tuple[AlarmState, str]:
    """The state after one of those commands, and the words for the audit trail."""
    alarm, by = state.alarms[command.alarm], command.by
    if command.action == "unshelve":
        return unshelved(state, alarm, moment, by), english(
            "this alarm is unshelved: {message}", message=alarm.message
        )
    if command.until:
        until = command.until.astimezone(UTC).replace(microsecond=0)
        alarm = replace(alarm, acknowledged=True, shelved_until=until, by=by)
        words = english(
            "this alarm is shelved until {until:%Y-%m-%d %H:%M} UTC: {message}",
            until=until,
            message=alarm.message,
        )
        return state.with_event(alarm, "shelved", moment, by), words
    if not alarm.acknowledged:
        alarm = replace(alarm, acknowledged=True, by=by)
        state = state.with_event(alarm, "acknowledged", moment, by)
    return state, english("this alarm is acknowledged: {message}", message=alarm.message)


def unshelved(state: AlarmState, alarm: Alarm, moment: datetime, by: str = "") -> AlarmState:
    """An alarm that is still active must be acknowledged again."""
    alarm = replace(alarm, shelved_until=None, acknowledged=not alarm.active, by="")
    return state.with_event(alarm, "unshelved", moment, by)

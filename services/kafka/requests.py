"""Validate the events and commands that the dispatch role reads. Any program may write them."""

import time
from codecs import BOM_UTF8
from collections.abc import Callable
from functools import partial

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.dispatcher.authority.execution import carry_out
from services.dispatcher.commands import Command, check_command, check_until
from services.dispatcher.controller_state import ControllerState
from services.kafka.clients import site_of
from services.kafka.cluster import Cluster
from services.runtime.fleet import DispatchBackend, StateUpdate
from services.runtime.messages import Message, Topic, rejected_message
from telemetry.events import EventMessage
from telemetry.frames import RejectionKind

# An event's text is logged, and is kept in the controller state, which must fit in one message.
MAX_EVENT_TEXT = 1000


class RequestInbox:
    """Turns each record into a state update, a rejection, or a copy for the right partition."""

    def __init__(
        self, role: DispatchBackend, cluster: Cluster, now: Callable[[str], float]
    ) -> None:
        self._role, self._sites, self._cluster, self._now = role, role.sites, cluster, now
        self._untimely: list[Message] = []
        self._changes: list[tuple[str, StateUpdate]] = []
        self._to_publish: list[Message] = []

    def __bool__(self) -> bool:
        return bool(self._changes or self._to_publish)

    def take(self, topic: Topic, record: ConsumerRecord) -> None:
        site, raw = site_of(record), record.value or b""
        if site not in self._sites:
            why = f"its key, {site[:80]!r}, names no site"
            self._to_publish.append(self._rejected(topic, "", "unknown_site", why, raw))
            return
        try:
            request = _read(self._sites[site], topic, record)
        except (InputError, ValueError, RecursionError) as error:
            flaw: RejectionKind = "value" if isinstance(error, InputError) else "malformed"
            self._to_publish.append(self._rejected(topic, site, flaw, str(error), raw))
            return
        if record.partition != self._cluster.partition_of(site):
            self._to_publish.append(Message(topic, site, msgspec.json.encode(request)))
        elif isinstance(request, Command):
            self._add(site, partial(self._carry_out, site, request, record), record)
        else:
            self._add(site, partial(ControllerState.request_plan, event=request), record)

    def drain(self) -> tuple[list[tuple[str, StateUpdate]], list[Message]]:
        """Remove and return the state updates, and the messages to publish."""
        taken, self._changes, self._to_publish = (self._changes, self._to_publish), [], []
        return taken

    def untimely(self) -> list[Message]:
        """Remove and return the rejections of commands whose end time is invalid."""
        taken, self._untimely = self._untimely, []
        return taken

    def _add(self, site: str, change: StateUpdate, record: ConsumerRecord) -> None:
        def timed(before: ControllerState) -> ControllerState:
            after, stamp = change(before), record.timestamp / 1000
            self._role.latency.asked(site, before, after, stamp if stamp > 0 else time.time())
            return after

        self._changes.append((site, timed))

    def _carry_out(
        self, name: str, command: Command, record: ConsumerRecord, controller: ControllerState
    ) -> ControllerState:
        """Execute a command, unless it was executed before.

        A group that has lost its offsets reads old commands again, after their ids are forgotten.
        So compare the offset, and also the timestamp, because offsets restart if a topic is
        recreated.
        """
        site, now, (offset, stamp) = self._sites[name], self._now(name), controller.read_to
        if record.offset <= offset and record.timestamp <= stamp:
            return controller
        mark = record.offset, max(record.timestamp, stamp)
        controller = msgspec.structs.replace(controller, read_to=mark)
        try:
            if command.id not in controller.commands:
                check_until(site, command, now, is_stored=True)
        except InputError as error:
            rejected = self._rejected(Topic.COMMANDS, name, "time", str(error), record.value)
            self._untimely.append(rejected)
        return carry_out(site, controller, command, now)

    def _rejected(
        self, topic: Topic, site: str, flaw: RejectionKind, why: str, raw: bytes
    ) -> Message:
        self._role.on_rejection(flaw)
        reason = f"no message for the {topic} topic: {why[:200]}"
        return rejected_message(site, reason, raw, time.time())


def _read(site: Site, topic: Topic, record: ConsumerRecord) -> EventMessage | Command:
    raw = (record.value or b"").removeprefix(BOM_UTF8)
    if topic == Topic.TRIGGERS:
        trigger = msgspec.json.decode(raw, type=EventMessage)
        if trigger.site != site.id:
            raise ValueError(f"its key is {site.id!r}, and its site {trigger.site[:80]!r}")
        words = {part: _one_line(getattr(trigger, part)) for part in ("kind", "asset", "message")}
        return msgspec.structs.replace(trigger, **words)
    command = msgspec.json.decode(raw, type=Command)
    check_command(site, command)
    # An id made from the record's position makes a second delivery harmless.
    position = f"{record.partition}-{record.offset}-{record.timestamp}"
    return msgspec.structs.replace(command, id=command.id or position, by=command.by or "kafka")


def _one_line(text: str) -> str:
    return " ".join(text[:MAX_EVENT_TEXT].splitlines())

"""The embedded host: the twin, the dispatcher and the API in one process, with a solver process."""

import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.json import encode

from dispatch.errors import InputError
from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from services.api.access import OPEN, Access
from services.api.server import Service, hosting
from services.dispatcher.authority.execution import carry_out
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.decision import Job
from services.embedded.state_folder import RETENTION, SqliteBus
from services.runtime import messages
from services.runtime.fleet import ApiBackend, DispatchBackend, StateUpdate, messages_to_publish
from services.runtime.ingest import IngestBatch
from services.runtime.loop import Dispatcher, site_time_limit
from services.runtime.messages import BusError, HeartbeatMessage, Message, Snapshot, Topic
from services.runtime.metrics import Metrics

T = TypeVar("T")


class EmbeddedBackend(ApiBackend, DispatchBackend):
    """The state of all sites, backed by SQLite. It changes only after a write has been stored.

    Each write is one transaction. Frames are applied under a separate lock, so a large batch does
    not delay commands or heartbeats.
    """

    def __init__(
        self, sites: Sequence[Site], bus: SqliteBus, wall: Callable[[], float] = time.time
    ) -> None:
        super().__init__(sites, wall)
        self.bus, self._fault, self._lock = bus, "", threading.Lock()
        self._ingest_lock = threading.Lock()
        self.snapshots |= self._load(Topic.STATE, Snapshot)
        if first := self._load(Topic.MEMORY, ControllerState, [messages.ANY_SITE]):
            self.controller_states = dict.fromkeys(self.sites, first[messages.ANY_SITE])
        self.controller_states |= self._load(Topic.MEMORY, ControllerState)
        self.beats |= self._load(Topic.HEARTBEAT, HeartbeatMessage)

    def fault(self) -> str:
        return self._fault

    def rejected(self) -> list[bytes]:
        return self.bus.newest(Topic.REJECTED, count=messages.REJECTED_SHOWN)

    def ingest(self, frames: list[bytes]) -> IngestBatch:
        arrived = self.wall()
        with self._ingest_lock:
            batch, wall = IngestBatch(self.sites, self.snapshots.get), self.wall()
            for raw in frames:
                if frame := batch.read(raw, wall):
                    batch.apply(frame, raw, wall)
            to_store = [*batch.accepted, *batch.rejected, *batch.history, *batch.state_messages()]
            with self._lock:
                asked: dict[str, ControllerState] = {}
                for trigger in batch.triggers:
                    controller = asked.get(trigger.site) or self.controller_states[trigger.site]
                    asked[trigger.site] = controller.request_plan(trigger)
                self._store(to_store + batch.trigger_messages(), asked, batch.snapshots, arrived)
        batch.counts.lag_s = self.wall() - arrived
        self.queue.add(asked, urgent=True)
        self.queue.add(batch.snapshots)
        return batch

    def command(self, site: str, command: Command) -> str:
        arrived = self.wall()
        self.reconcile(site)  # a separate write: the state holds only its newest setpoints
        with self._lock:
            before, now = self.controller_states[site], self.now(site)
            if command.alarm:
                before = msgspec.structs.replace(before, alarms=self.alarm_state(site))
            controller = carry_out(self.sites[site], before, command, now)
            stored = Message(Topic.COMMANDS, site, encode(command))
            self._store([stored], {site: controller}, arrived=arrived)
        self.queue.add([site], urgent=True)
        return controller.refusals.get(command.id, "")

    def audit(self, site: str, count: int | None) -> list[AuditEntry]:
        stored = self.bus.newest(Topic.AUDIT, site, count or -1)
        return [msgspec.json.decode(each, type=AuditEntry) for each in stored]

    def history(self, site: str, since: float, until: float) -> list[bytes]:
        return self.bus.history(site, since, until)

    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        with self._lock:
            self._store([Message(Topic.HEARTBEAT, each.site, encode(each)) for each in beats], {})
        self.beats.update({each.site: each for each in beats})

    def update(self, site: str, change: StateUpdate, generation: int) -> ControllerState:
        with self._lock:
            controller = change(self.controller_states[site])
            self._store([], {site: controller})
        return controller

    def _store(
        self,
        to_store: list[Message],
        states: dict[str, ControllerState],
        snapshots: dict[str, Snapshot] | None = None,
        arrived: float | None = None,
    ) -> None:
        for site, controller in states.items():
            published = messages_to_publish(site, self.controller_states[site], controller)
            to_store = [*to_store, *published, Message(Topic.MEMORY, site, encode(controller))]
        if not to_store:
            return
        try:
            self.bus.publish(to_store)
        except BusError as error:
            self._fault = str(error)
            raise
        self._fault = ""
        for site, controller in states.items():
            self.report(site, self.controller_states[site], controller)
            if arrived is not None:
                self.latency.asked(site, self.controller_states[site], controller, arrived)
        # In this order, a thread that sees an event also sees the twin that raised it.
        self.snapshots.update(snapshots or {})
        self.controller_states.update(states)

    def _load(self, topic: Topic, kind: type[T], keys: Sequence[str] = ()) -> dict[str, T]:
        try:
            return {
                site: msgspec.json.decode(value, type=kind)
                for site in keys or self.sites
                for value in self.bus.newest(topic, site)
            }
        except (BusError, ValueError) as error:
            # An empty state would restart `seq`, and the plant would ignore new setpoints.
            cause = f"the state folder's {topic} cannot be read ({error})"
            raise InputError(f"{cause}; see `clearwell restore`") from None


@contextmanager
def running(
    sites: Sequence[Site],
    prices: Mapping[str, Prices],
    folder: Path,
    listener: socket.socket,
    time_limit: Callable[[Job], float] = site_time_limit,
    *,
    access: Access = OPEN,
    retention: Mapping[Topic, int] = RETENTION,
) -> Iterator[Service]:
    """Run the service in threads until the block ends."""
    with listener, closing(SqliteBus(folder, retention)) as bus:
        journal = EmbeddedBackend(sites, bus)
        journal.prices, metrics = prices, Metrics(journal)
        for role in ("twin", "dispatch"):  # the journal handles each message as it stores it
            metrics.watch(role, lag=lambda: 0)
        dispatcher = Dispatcher(journal, metrics, prices, time_limit)
        with hosting(journal, metrics, dispatcher, listener, access) as service:
            yield service

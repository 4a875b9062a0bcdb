"""The API role: it reads the sites' states from the topics, and publishes frames and commands."""

import threading
from bisect import insort
from collections.abc import Sequence
from contextlib import closing

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.site.schema import Site
from services.dispatcher.authority.execution import refusal_of
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.kafka.clients import Offsets, Reader, Sender, decoded
from services.kafka.cluster import Cluster
from services.kafka.replica import (
    AUDIT_ENTRIES_CACHED,
    AuditCache,
    Replica,
    read_audit_trail,
    read_history,
)
from services.runtime.fleet import ApiBackend
from services.runtime.ingest import IngestBatch
from services.runtime.messages import REJECTED_SHOWN, BusError, Message, Rejected, Snapshot, Topic

# A site counts as planning for at most this long, while a frame or a command that was sent from
# here does not yet show in its state.
AWAITED_S = 60.0
FIRST_LOAD_S = 5.0


class ApiRole(ApiBackend):
    """It is in no consumer group: each copy reads every partition, and answers for every site."""

    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        super().__init__(sites)
        self.cluster, self._sender = cluster, Sender(cluster)
        self._loaded, self._following = threading.Event(), False
        self._rejected: list[tuple[float, bytes]] = []
        self._frames: dict[str, Snapshot] = {}  # each site's clock after the last frame sent
        self._commands: dict[str, tuple[str, float]] = {}
        self._audit = AuditCache(self.sites)

    def fault(self) -> str:
        return self.cluster.fault or ("" if self._following else "the API is reading the topics")

    def check_loaded(self) -> None:
        if not self._loaded.wait(FIRST_LOAD_S):
            raise BusError(self.fault())

    def rejected(self) -> list[bytes]:
        self.check_loaded()
        return [value for _, value in self._rejected]

    def ingest(self, frames: list[bytes]) -> IngestBatch:
        """Publish frames. They are checked here for the receipt, and again by the twin."""
        self.check_loaded()
        batch, wall = IngestBatch(self.sites, self._clock), self.wall()
        for raw in frames:
            if frame := batch.read(raw, wall):
                batch.screen(frame, raw, wall)
        offsets = self._sender.send([*batch.accepted, *batch.rejected])
        last = {each.site: at for each, at in zip(batch.accepted, offsets, strict=False)}
        for site, offset in last.items():
            self._frames[site] = msgspec.structs.replace(batch.snapshots[site], offset=offset)
        return batch

    def command(self, site: str, command: Command) -> str:
        """Publish a command, even a refused one, for the audit trail. The dispatcher decides."""
        controller = self.controller_states[site]
        if command.id in controller.commands:
            return controller.refusals.get(command.id, "")
        if command.alarm:
            controller = msgspec.structs.replace(controller, alarms=self.alarm_state(site))
        if not (command.refused or self._may_be_overtaken(site, command)):
            refusal = refusal_of(self.sites[site], controller, command, self.now(site))
            command = msgspec.structs.replace(command, refused=refusal[:1000])
        self._sender.send([Message(Topic.COMMANDS, site, msgspec.json.encode(command))])
        self._commands[site] = command.id, self.wall()
        if command.alarm and not command.refused:
            self.alarm_state(site, command)
        return command.refused

    def refusal(self, name: str, controller: ControllerState, command: Command) -> str:
        is_open = self._may_be_overtaken(name, command)
        return "" if is_open else super().refusal(name, controller, command)

    def audit(self, site: str, count: int | None) -> list[AuditEntry]:
        entries, total = self._audit.newest(site, count), self.controller_states[site].audited
        is_whole = entries[0].number == 1 or len(entries) == count if entries else not total
        return entries if is_whole else read_audit_trail(self.cluster, site, count)

    def history(self, site: str, since: float, until: float) -> list[bytes]:
        lead_s = self.now(site) - self.wall()
        return read_history(self.cluster, site, since, until, lead_s)

    def planning(self, site: str) -> bool:
        is_awaited = self._has_command_in_flight(site) or self._frame_in_flight(site) is not None
        return is_awaited or super().planning(site)

    def follow(self) -> None:
        """Run one session: read the topics to their end, and then follow new records."""
        self._replica = Replica(self.sites, self.cluster.partitions)
        self._arriving: list[tuple[float, bytes]] = []
        with closing(self._sender), closing(Reader(self.cluster, self._take)) as reader:
            reader.read_to(self._assign(reader))
            self.snapshots, self.beats = self._replica.snapshots, self._replica.beats
            self.controller_states = self._replica.controller_states
            self._rejected, self._following = self._arriving, True
            self._loaded.set()
            try:
                while True:
                    reader.poll()
            finally:
                self._following = False

    def _assign(self, reader: Reader) -> Offsets:
        every = range(self.cluster.partitions)
        tails = {Topic.REJECTED: REJECTED_SHOWN, Topic.AUDIT: AUDIT_ENTRIES_CACHED}
        tails[Topic.HEARTBEAT] = 2 * len(self.sites)
        ends = reader.assign([Topic.STATE, Topic.MEMORY, *tails], every)
        for topic, count in tails.items():
            for tp in reader.topic_partitions([topic], every):
                reader.consumer.seek(tp, max(ends[tp] - count, 0))
        return ends

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if topic == Topic.STATE:
            self._replica.take_snapshot(record)
        elif topic == Topic.MEMORY:
            self._replica.take_controller_state(record)
        elif topic == Topic.HEARTBEAT:
            self._replica.take_beat(record)
        elif topic == Topic.AUDIT:
            self._audit.take(record)
        elif rejected := decoded(record, Rejected):
            received = rejected.received.timestamp()
            insort(self._arriving, (received, record.value), key=lambda each: each[0])
            del self._arriving[:-REJECTED_SHOWN]

    def _may_be_overtaken(self, site: str, command: Command) -> bool:
        """What it removes may not have reached the dispatcher yet."""
        return command.action in ("lift", "restore", "cancel") and self._has_command_in_flight(site)

    def _has_command_in_flight(self, site: str) -> bool:
        name, sent = self._commands.get(site, ("", 0.0))
        return self.wall() < sent + AWAITED_S and name not in self.controller_states[site].commands

    def _frame_in_flight(self, site: str) -> Snapshot | None:
        """The last frame sent from here, if the state does not show it yet."""
        sent, snapshot = self._frames.get(site), self.snapshots.get(site)
        if sent is None or self.wall() > sent.received + AWAITED_S:
            return None
        return None if snapshot and snapshot.includes(sent.offset, 0.0) else sent

    def _clock(self, site: str) -> Snapshot | None:
        return self._frame_in_flight(site) or self.snapshots.get(site)

"""The API role: a journal built from the topics, and telemetry and commands sent to them."""

import threading
from bisect import insort
from collections.abc import Sequence
from contextlib import closing, suppress

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.site.schema import Site
from services.dispatcher.authority.execution import refusal_of
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry
from services.kafka.clients import Reader, Sender
from services.kafka.cluster import Cluster
from services.kafka.replica import AUDIT_ENTRIES_CACHED, AuditCache, Replica, read_audit_trail
from services.runtime.fleet import ApiBackend
from services.runtime.ingest import IngestBatch
from services.runtime.messages import REJECTED_SHOWN, BusError, Message, Rejected, Snapshot, Topic

# How long a site counts as planning because what was sent has not come round yet.
AWAITED_S = 60.0
FIRST_LOAD_S = 5.0


class ApiRole(ApiBackend):
    """It is in no group: each copy reads every partition, and can answer for every site."""

    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        super().__init__(sites)
        self.cluster, self._sender = cluster, Sender(cluster)
        self._loaded, self._following = threading.Event(), False
        self._rejected: list[tuple[float, bytes]] = []
        self._frames: dict[str, Snapshot] = {}  # each clock as of the last frame sent
        self._commands: dict[str, tuple[str, float]] = {}
        self._trail = AuditCache(self.sites)

    def fault(self) -> str:
        return self.cluster.fault or ("" if self._following else "the API is reading the topics")

    def check_loaded(self) -> None:
        if not self._loaded.wait(FIRST_LOAD_S):
            raise BusError(self.fault())

    def rejected(self) -> list[bytes]:
        self.check_loaded()
        return [value for _, value in self._rejected]

    def ingest(self, frames: list[bytes]) -> IngestBatch:
        """The twin will judge the frames again; here they are judged for the receipt."""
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
        """One that is refused is sent too, for the audit trail. The rest are judged again."""
        memory = self.controller_states[site]
        if command.id in memory.commands:
            return memory.refusals.get(command.id, "")
        # What it lifts may still be on its way.
        if not (command.action == "lift" and self._is_unheard(site)):
            refusal = refusal_of(self.sites[site], memory, command, self.now(site))
            command = msgspec.structs.replace(command, refused=refusal[:1000])
        self._sender.send([Message(Topic.COMMANDS, site, msgspec.json.encode(command))])
        self._commands[site] = command.id, self.wall()
        return command.refused

    def audit(self, site: str, count: int | None) -> list[AuditEntry]:
        entries, total = self._trail.newest(site, count), self.controller_states[site].audited
        is_whole = entries[0].number == 1 or len(entries) == count if entries else not total
        return entries if is_whole else read_audit_trail(self.cluster, site, count)

    def planning(self, site: str) -> bool:
        is_awaited = self._is_unheard(site) or self._on_its_way(site) is not None
        return is_awaited or super().planning(site)

    def follow(self) -> None:
        """A session: read the topics from their start, and then keep up."""
        self._replica = Replica(self.sites, self.cluster.partitions)
        self._arriving: list[tuple[float, bytes]] = []
        with closing(self._sender), closing(Reader(self.cluster, self._take)) as reader:
            reader.read_to(self._assign(reader), lambda: None)
            self.snapshots, self.controller_states = (
                self._replica.snapshots,
                self._replica.controller_states,
            )
            self.beats = self._replica.beats
            self._rejected, self._following = self._arriving, True
            self._loaded.set()
            try:
                while True:
                    reader.poll()
            finally:
                self._following = False

    def _assign(self, reader: Reader) -> dict[object, int]:
        every = range(self.cluster.partitions)
        tails = {Topic.REJECTED: REJECTED_SHOWN, Topic.AUDIT: AUDIT_ENTRIES_CACHED}
        tails[Topic.HEARTBEAT] = 2 * len(self.sites)
        reader.consumer.assign(
            tps := reader.topic_partitions([Topic.STATE, Topic.MEMORY, *tails], every)
        )
        ends = reader.end_offsets(tps)
        for topic, count in tails.items():
            for tp in reader.topic_partitions([topic], every):
                reader.consumer.seek(tp, max(ends[tp] - count, 0))
        return ends

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if topic == Topic.STATE:
            self._replica.take_state(record)
        elif topic == Topic.MEMORY:
            self._replica.take_memory(record)
        elif topic == Topic.HEARTBEAT:
            self._replica.take_beat(record)
        elif topic == Topic.AUDIT:
            self._trail.take(record)
        else:
            with suppress(ValueError, RecursionError):
                received = msgspec.json.decode(record.value or b"", type=Rejected).received
                insort(self._arriving, (received.timestamp(), record.value), key=lambda r: r[0])
                del self._arriving[:-REJECTED_SHOWN]

    def _is_unheard(self, site: str) -> bool:
        name, sent = self._commands.get(site, ("", 0.0))
        return self.wall() < sent + AWAITED_S and name not in self.controller_states[site].commands

    def _on_its_way(self, site: str) -> Snapshot | None:
        """The last frame sent from here, if the state does not show it yet."""
        sent, snapshot = self._frames.get(site), self.snapshots.get(site)
        if sent is None or self.wall() > sent.received + AWAITED_S:
            return None
        return None if snapshot and snapshot.includes(sent.offset, 0.0) else sent

    def _clock(self, site: str) -> Snapshot | None:
        return self._on_its_way(site) or self.snapshots.get(site)

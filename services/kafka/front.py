"""The API role: a journal built from the topics, and telemetry and commands sent to them."""

import threading
from bisect import insort
from collections.abc import Sequence
from contextlib import closing, suppress

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.site.schema import Site
from services.bus import BusError, Message, Topic
from services.dispatcher.decision import Command
from services.fleet import Front
from services.ingest import Intake
from services.kafka.clients import Reader, Sender
from services.kafka.cluster import Cluster
from services.kafka.mirror import Mirror
from services.messages import REJECTED_SHOWN, Rejected, Snapshot

# How long a site counts as planning because what was sent has not come round yet.
AWAITED_S = 60.0
FIRST_LOAD_S = 5.0


class KafkaFront(Front):
    """It is in no group: each copy reads every partition, and can answer for every site."""

    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        super().__init__(sites)
        self.cluster, self._sender = cluster, Sender(cluster)
        self._loaded, self._following = threading.Event(), False
        self._rejected: list[tuple[float, bytes]] = []
        self._frames: dict[str, Snapshot] = {}  # each clock as of the last frame sent
        self._commands: dict[str, tuple[str, float]] = {}

    def fault(self) -> str:
        return self.cluster.fault or ("" if self._following else "the API is reading the topics")

    def check_loaded(self) -> None:
        if not self._loaded.wait(FIRST_LOAD_S):
            raise BusError(self.fault())

    def rejected(self) -> list[bytes]:
        self.check_loaded()
        return [value for _, value in self._rejected]

    def ingest(self, batch: list[bytes]) -> Intake:
        """The twin will judge the frames again; here they are judged for the receipt."""
        self.check_loaded()
        intake, wall = Intake(self.sites, self._clock), self.wall()
        for raw in batch:
            if frame := intake.read(raw, wall):
                intake.screen(frame, raw, wall)
        offsets = self._sender.send([*intake.accepted, *intake.rejected])
        last = {each.site: at for each, at in zip(intake.accepted, offsets, strict=False)}
        for site, offset in last.items():
            self._frames[site] = msgspec.structs.replace(intake.snapshots[site], offset=offset)
        return intake

    def command(self, site: str, command: Command) -> None:
        self._sender.send([Message(Topic.COMMANDS, site, msgspec.json.encode(command))])
        self._commands[site] = command.id, self.wall()

    def planning(self, site: str) -> bool:
        name, sent = self._commands.get(site, ("", 0.0))
        unheard = self.wall() < sent + AWAITED_S and name not in self.memories[site].commands
        return unheard or self._on_its_way(site) is not None or super().planning(site)

    def follow(self) -> None:
        """A session: read the topics from their start, and then keep up."""
        self._mirror = Mirror(self.sites, self.cluster.partitions)
        self._arriving: list[tuple[float, bytes]] = []
        with closing(self._sender), closing(Reader(self.cluster, self._take)) as reader:
            reader.read_to(self._assign(reader), lambda: None)
            self.snapshots, self.memories = self._mirror.snapshots, self._mirror.memories
            self._rejected, self._following = self._arriving, True
            self._loaded.set()
            try:
                while True:
                    reader.poll()
            finally:
                self._following = False

    def _assign(self, reader: Reader) -> dict[object, int]:
        every = range(self.cluster.partitions)
        rejected = reader.places([Topic.REJECTED], every)
        places = reader.places([Topic.STATE, Topic.MEMORY], every) + rejected
        reader.consumer.assign(places)
        ends = reader.ends(places)
        for place in rejected:
            reader.consumer.seek(place, max(ends[place] - REJECTED_SHOWN, 0))
        return ends

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if topic == Topic.STATE:
            self._mirror.take_state(record)
        elif topic == Topic.MEMORY:
            self._mirror.take_memory(record)
        else:
            with suppress(ValueError, RecursionError):
                received = msgspec.json.decode(record.value or b"", type=Rejected).received
                insort(self._arriving, (received.timestamp(), record.value), key=lambda r: r[0])
                del self._arriving[:-REJECTED_SHOWN]

    def _on_its_way(self, site: str) -> Snapshot | None:
        """The last frame sent from here, if the state does not show it yet."""
        sent, snapshot = self._frames.get(site), self.snapshots.get(site)
        if sent is None or self.wall() > sent.received + AWAITED_S:
            return None
        return None if snapshot and snapshot.includes(sent.offset, 0.0) else sent

    def _clock(self, site: str) -> Snapshot | None:
        return self._on_its_way(site) or self.snapshots.get(site)

"""The twin as a Faust agent. A frame's offset is committed only once all its effects are stored."""

import asyncio
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import msgspec

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.kafka import faust_app
from services.kafka.cluster import partition_of
from services.kafka.settings import KafkaSettings
from services.runtime.ingest import IngestBatch, IngestCounts
from services.runtime.messages import Message, Snapshot, Topic
from telemetry.twin import prepare

# The frames of a batch share one write for each site.
MAX_BATCH_FRAMES = 2000
BATCH_WAIT_S, MAX_BATCH_WAITS = 0.05, 10


async def next_batch(waiting: asyncio.Queue[Any], behind: int) -> list[Any]:
    """Faust hands on a backlog a frame at a time, so wait for the `behind` that are due."""
    first = await waiting.get()
    for _ in range(MAX_BATCH_WAITS):
        if (size := waiting.qsize()) + 1 >= min(behind, MAX_BATCH_FRAMES):
            break
        await asyncio.sleep(BATCH_WAIT_S)
        if waiting.qsize() == size:  # not every offset is a frame
            break
    return [first, *(waiting.get_nowait() for _ in range(waiting.qsize()))]


class TwinAgent:
    def __init__(self, sites: Sequence[Site], settings: KafkaSettings, partitions: int) -> None:
        self._sites = {site.id: site for site in sites}
        for site in sites:
            prepare(site)
        self._settings, self._partitions = settings, partitions
        self._waiting: asyncio.Queue[Any] = asyncio.Queue(MAX_BATCH_FRAMES)
        self._decoded: dict[str, tuple[bytes, Snapshot]] = {}
        self._guard = OffsetGuard()
        self.counts = IngestCounts()
        self.lags: dict[int, int] = {}
        self._table = faust_app.create(settings, partitions, self._forget)
        self.app = self._table.app
        telemetry = self.app.topic(settings.name(Topic.TELEMETRY), allow_empty=True)

        async def receive(stream: Any) -> None:
            stream.enable_acks = False
            async for event in stream.events():
                await self._waiting.put(event)

        self.app.agent(telemetry, name="twin")(receive)

    async def fold(self) -> None:
        """Runs until a write fails. The table is then ahead of Kafka, and must be thrown away."""
        while True:
            events = await next_batch(self._waiting, sum(self.lags.values()))
            consumer, batch = self.app.consumer, IngestBatch(self._sites, self._stored)
            records = await self._in_order([event.message for event in events])
            strays = [stray for record in records if (stray := self._take(batch, record))]
            await self._store(batch, strays)
            offsets = {record.tp: record.offset for record in records}
            consumer.folded |= {tp: offset + 1 for tp, offset in offsets.items()}
            for event in events:
                event.ack()
            arrivals = [each.received for each in batch.snapshots.values()]
            batch.counts.lag_s = max([0.0, *(time.time() - each for each in arrivals)])
            self._count(batch.counts, offsets)

    async def _in_order(self, records: list[Any]) -> list[Any]:
        """Those that follow on from the last. A partition with a hole is read again."""
        consumer, guard = self.app.consumer, self._guard
        kept = [r for r in records if guard.admits(r.tp, r.offset, consumer.committed_at(r.tp))]
        if seeks := {tp: at for tp, at in guard.seeks().items() if tp in consumer.assignment()}:
            await consumer.seek_wait(seeks)
        return kept

    def _take(self, batch: IngestBatch, record: Any) -> Message | None:
        """Returns a frame that came with no key, or by another partitioner, to be sent on."""
        raw, now = record.value or b"", time.time()
        # Kafka's own stamp makes a second reading of the topic give the same state as the first.
        arrived = record.timestamp if 0 < (record.timestamp or 0) < now + 60 else now
        if frame := batch.read(raw, arrived):
            if record.partition != partition_of(frame.site, self._partitions):
                return Message(Topic.TELEMETRY, frame.site, raw)
            last = batch.newest(frame.site)
            if not (last and last.includes(record.offset, arrived)):
                batch.apply(frame, raw, arrived, record.offset)
        return None

    async def _store(self, batch: IngestBatch, strays: list[Message]) -> None:
        """The table comes last: a frame that it includes is never folded again."""
        states, writes = batch.state_messages(), []
        await self._send([*states, *batch.rejected, *strays])
        # A trigger bears its frame's time of arrival, from which the wait for setpoints counts.
        await self._send(batch.trigger_messages(), lambda site: batch.snapshots[site].received)
        for _, site, value in states:
            self._table[site.encode()] = value
            self._decoded[site] = value, batch.snapshots[site]
            writes.append(self._table.last_write)
        await asyncio.gather(*writes)

    async def _send(
        self, messages: list[Message], stamp: Callable[[str], float | None] = lambda _: None
    ) -> None:
        send, name, count = self.app.producer.send, self._settings.name, self._partitions
        sent = [
            await send(
                name(topic), site.encode(), value, partition_of(site, count), stamp(site), None
            )
            for topic, site, value in messages
        ]
        await asyncio.gather(*sent)

    def _stored(self, site: str) -> Snapshot | None:
        if not (value := self._table.get(site.encode())):
            return None
        if site not in self._decoded or self._decoded[site][0] is not value:
            try:
                self._decoded[site] = value, msgspec.json.decode(value, type=Snapshot)
            except ValueError as error:
                raise InputError(f"the stored state of {site} cannot be read: {error}") from None
        return self._decoded[site][1]

    def _count(self, counts: IngestCounts, offsets: dict[Any, int]) -> None:
        self.counts.add(counts)
        for tp in offsets.keys() & self.app.consumer.assignment():
            end = self.app.consumer.highwater(tp) or 0
            self.lags[tp.partition] = max(end - offsets[tp] - 1, 0)

    def _forget(self) -> None:
        self._guard = OffsetGuard()
        self._decoded.clear()
        self.lags.clear()


SEEK_AGAIN_S = 1.0


class OffsetGuard:
    """The offset due next in each partition.

    A hole may be real, as after retention or a transaction's marker. So it is read again from its
    start, and believed only if the same record follows it the second time.
    """

    def __init__(self) -> None:
        self._due: dict[Hashable, int] = {}
        self._holes: dict[Hashable, tuple[int, float]] = {}  # the record after it; the last seek
        self._seeks: dict[Hashable, int] = {}

    def admits(self, partition: Hashable, offset: int, committed: int) -> bool:
        due = max(self._due.get(partition, 0), committed)
        after, sought = self._holes.get(partition, (-1, -SEEK_AGAIN_S))
        if offset <= due or offset == after:
            if offset >= due:
                self._holes.pop(partition, None)
            self._due[partition] = max(due, offset + 1)
            return True
        now = time.monotonic()
        if after < 0 or offset < after or now > sought + SEEK_AGAIN_S:
            self._holes[partition] = offset if after < 0 else min(offset, after), now
            self._seeks[partition] = due
        return False

    def seeks(self) -> dict[Hashable, int]:
        """Where to read again from, once."""
        seeks, self._seeks = self._seeks, {}
        return seeks

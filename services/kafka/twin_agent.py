"""The twin as a Faust agent. It applies each frame exactly once; `TwinAgent.run` says how."""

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
SEEK_AGAIN_S = 1.0


async def next_batch(waiting: asyncio.Queue[Any], behind: int) -> list[Any]:
    """Take the waiting frames. Faust delivers a backlog one by one, so wait for `behind` frames."""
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

    async def run(self) -> None:
        """Process batches until a write fails. The table is then ahead of Kafka, and unusable.

        1. Take the waiting frames. If Faust has dropped one, read its partition again.
        2. Apply each frame that its site's snapshot does not already include.
        3. Publish the snapshots and the rejections, and then the events.
        4. Write the snapshots to the table. From now on, these frames are skipped in step 2.
        5. Let Faust commit the offsets.

        After a crash before step 4, the next worker repeats the batch with the same result.
        """
        while True:
            events = await next_batch(self._waiting, sum(self.lags.values()))
            consumer, batch = self.app.consumer, IngestBatch(self._sites, self._stored)
            records = await self._in_order([event.message for event in events])
            misplaced = [stray for record in records if (stray := self._take(batch, record))]
            await self._store(batch, misplaced)
            offsets = {record.tp: record.offset for record in records}
            consumer.stored_offsets |= {tp: offset + 1 for tp, offset in offsets.items()}
            for event in events:
                event.ack()
            arrivals = [each.received for each in batch.snapshots.values()]
            batch.counts.lag_s = max([0.0, *(time.time() - each for each in arrivals)])
            self._count(batch.counts, offsets)

    async def _in_order(self, records: list[Any]) -> list[Any]:
        """The records that follow without a gap. A partition with a gap is read again."""
        consumer, guard = self.app.consumer, self._guard
        kept = [r for r in records if guard.admits(r.tp, r.offset, consumer.committed_at(r.tp))]
        if seeks := {tp: at for tp, at in guard.seeks().items() if tp in consumer.assignment()}:
            await consumer.seek_wait(seeks)
        return kept

    def _take(self, batch: IngestBatch, record: Any) -> Message | None:
        """Apply one record. Return it for forwarding if it is on the wrong partition."""
        raw, now = record.value or b"", time.time()
        # Kafka's timestamp is the time of arrival, so a second reading gives the same state.
        arrived = record.timestamp if 0 < (record.timestamp or 0) < now + 60 else now
        if frame := batch.read(raw, arrived):
            if record.partition != partition_of(frame.site, self._partitions):
                return Message(Topic.TELEMETRY, frame.site, raw)
            last = batch.newest(frame.site)
            if not (last and last.includes(record.offset, arrived)):
                batch.apply(frame, raw, arrived, record.offset)
        return None

    async def _store(self, batch: IngestBatch, misplaced: list[Message]) -> None:
        """Steps 3 and 4."""
        states, writes = batch.state_messages(), []
        await self._send(batch.history)  # first, since the new snapshot no longer has the old day
        await self._send([*states, *batch.rejected, *misplaced])
        # An event carries its frame's time of arrival, from which the latency is measured.
        await self._send(batch.trigger_messages(), lambda site: batch.snapshots[site].received)
        for _, site, value in states:
            self._table[site.encode()] = value
            self._decoded[site] = value, batch.snapshots[site]
            writes.append(self._table.last_write)
        await asyncio.gather(*writes)

    async def _send(
        self, messages: list[Message], stamp: Callable[[str], float | None] = lambda _: None
    ) -> None:
        send, name, sent = self.app.producer.send, self._settings.name, []
        for topic, site, value in messages:
            partition = partition_of(site, self._partitions)
            sent.append(await send(name(topic), site.encode(), value, partition, stamp(site), None))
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


class OffsetGuard:
    """Detects gaps in the offsets, because Faust drops some records during a rebalance.

    A gap may be real, as after retention or a transaction marker. So the partition is read again
    from the start of the gap, and the gap is accepted only if it appears a second time.
    """

    def __init__(self) -> None:
        self._due: dict[Hashable, int] = {}
        self._gaps: dict[Hashable, tuple[int, float]] = {}  # the record after it; the last seek
        self._seeks: dict[Hashable, int] = {}

    def admits(self, partition: Hashable, offset: int, committed: int) -> bool:
        due = max(self._due.get(partition, 0), committed)
        after, sought = self._gaps.get(partition, (-1, -SEEK_AGAIN_S))
        if offset <= due or offset == after:
            if offset >= due:
                self._gaps.pop(partition, None)
            self._due[partition] = max(due, offset + 1)
            return True
        now = time.monotonic()
        if after < 0 or offset < after or now > sought + SEEK_AGAIN_S:
            self._gaps[partition] = offset if after < 0 else min(offset, after), now
            self._seeks[partition] = due
        return False

    def seeks(self) -> dict[Hashable, int]:
        """Remove and return the offsets from which partitions must be read again."""
        seeks, self._seeks = self._seeks, {}
        return seeks

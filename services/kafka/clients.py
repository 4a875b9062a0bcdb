"""kafka-python's producer and consumer, configured for at-least-once delivery.

Every use of kafka-python's private names is in this module or in `brokers.py`.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import KafkaError, KafkaTimeoutError, MessageSizeTooLargeError

from services.kafka.cluster import FAILOVER_MS, MAX_MESSAGE_BYTES, PROBE_EVERY_S, Cluster
from services.runtime.messages import BusError, Message, Topic

# A fetch that waits on one partition delays the others, so this bounds the latency of each hop.
FETCH_WAIT_MS = 50

REBALANCE_MS = 60_000

T = TypeVar("T")
Headers = list[tuple[str, bytes]]
Offsets = dict[TopicPartition, int]


class Sender:
    """An idempotent producer that any thread may use."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._lock = cluster, threading.Lock()
        self._producer: KafkaProducer | None = None

    def send(self, messages: Sequence[Message], headers: Sequence[Headers] = ()) -> list[int]:
        """Return each message's offset once every in-sync replica has it. Raises BusError."""
        self._cluster.check()
        name, partition_of = self._cluster.settings.name, self._cluster.partition_of
        producer = None
        try:
            producer = self._connected()
            records = zip(messages, headers or [[]] * len(messages), strict=True)
            sent = [
                producer.send(name(topic), value, site.encode(), extra, partition_of(site))
                for (topic, site, value), extra in records
            ]
            give_up = time.monotonic() + FAILOVER_MS / 1000
            return [self._offset(each, give_up) for each in sent]
        except (KafkaError, BusError) as error:
            if not isinstance(error, MessageSizeTooLargeError):
                self._drop(producer)  # after a gap in its sequence, it may never send again
            raise BusError(f"Kafka did not acknowledge: {error}") from error

    def close(self) -> None:
        self._drop(self._producer)

    def _offset(self, sent: Any, give_up: float) -> int:
        """Wait while a partition changes its leader, but not while the whole cluster is down."""
        while not sent.is_done and time.monotonic() < give_up:
            with suppress(KafkaTimeoutError):
                return int(sent.get(PROBE_EVERY_S).offset)
            self._cluster.check()
        return int(sent.get(0).offset)

    def _connected(self) -> KafkaProducer:
        with self._lock:
            self._producer = self._producer or KafkaProducer(
                **self._cluster.client(),
                acks="all",
                enable_idempotence=True,
                allow_auto_create_topics=False,
                batch_size=2**18,
                max_request_size=MAX_MESSAGE_BYTES,
                max_block_ms=FAILOVER_MS,
                delivery_timeout_ms=FAILOVER_MS,
                metrics_enabled=False,
            )
            return self._producer

    def _drop(self, producer: KafkaProducer | None) -> None:
        with self._lock:
            if is_current := producer is self._producer:
                self._producer = None
        if producer is None or not is_current:
            return
        try:
            producer.close(timeout=0.1)
        except KafkaError:  # it refuses to close while messages are unsent
            producer._sender.force_close()


class Reader:
    """A consumer that passes each record to `take`. Use it from one thread only."""

    def __init__(
        self, cluster: Cluster, take: Callable[[Topic, ConsumerRecord], None], **group: Any
    ) -> None:
        self._cluster, self._take = cluster, take
        self._topics = {cluster.settings.name(topic): topic for topic in Topic}
        self.consumer = KafkaConsumer(
            **cluster.client(),
            **group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            allow_auto_create_topics=False,
            isolation_level="read_committed",
            fetch_max_bytes=MAX_MESSAGE_BYTES,
            fetch_max_wait_ms=FETCH_WAIT_MS,
            metrics_enabled=False,
        )

    def topic_partitions(
        self, topics: Iterable[Topic], partitions: Iterable[int]
    ) -> list[TopicPartition]:
        names = [self._cluster.settings.name(topic) for topic in topics]
        return [TopicPartition(name, number) for number in partitions for name in names]

    def assign(self, topics: Iterable[Topic], partitions: Iterable[int]) -> Offsets:
        """Read these partitions outside any group. Return their end offsets."""
        self.consumer.assign(tps := self.topic_partitions(topics, partitions))
        return self.end_offsets(tps)

    def skip_to(self, wall: float) -> None:
        """Seek to the first record from this time on, in each partition where Kafka finds one."""
        stamps = dict.fromkeys(self.consumer.assignment(), max(round(1000 * wall), 0))
        for tp, first in self.consumer.offsets_for_times(stamps, FAILOVER_MS).items():
            if first and first.offset >= 0:
                self.consumer.seek(tp, first.offset)

    def block_while_joining(self) -> None:
        """If a group join ends between two polls, kafka-python 3.0 loses the assignment."""
        join = self.consumer._coordinator.ensure_active_group

        def join_to_the_end(timeout_ms: float | None = None) -> bool:
            if not join(REBALANCE_MS + FAILOVER_MS):
                raise BusError("the group does not form")
            return True

        self.consumer._coordinator.ensure_active_group = join_to_the_end

    def poll(self) -> None:
        self._cluster.check()
        for tp, records in self.consumer.poll(FETCH_WAIT_MS).items():
            for record in records:
                self._take(self._topics[tp.topic], record)

    def end_offsets(self, tps: list[TopicPartition]) -> Offsets:
        ends = dict(self.consumer.end_offsets(tps, FAILOVER_MS)) if tps else {}
        if len(ends) < len(tps):
            raise BusError("a partition has no leader")
        return ends

    def position(self, tp: TopicPartition) -> int:
        if (position := self.consumer.position(tp, FAILOVER_MS)) is None:
            raise BusError(f"Kafka does not say where {tp.topic} begins")
        return int(position)

    def read_to(self, ends: Offsets, check: Callable[[], None] = lambda: None) -> None:
        """Poll until these offsets are reached. `check` may raise to give up."""
        left, since = None, time.monotonic()
        while now_left := sum(max(end - self.position(tp), 0) for tp, end in ends.items()):
            if now_left != left:
                left, since = now_left, time.monotonic()
            elif time.monotonic() - since > 2 * FAILOVER_MS / 1000:
                raise BusError("Kafka sends nothing more")
            self.poll()
            check()

    def lag(self) -> int:
        """Records that the broker had, at the last fetch, and that are not read yet."""
        ends = {tp: self.consumer.highwater(tp) for tp in self.consumer.assignment()}
        return sum(max(end - self.position(tp), 0) for tp, end in ends.items() if end)

    def close(self) -> None:
        self.consumer.close(autocommit=False, timeout_ms=2000)


def decoded(record: ConsumerRecord, kind: type[T]) -> T | None:
    """The record's message, or None if it is invalid. Any program can write to a topic."""
    try:
        return msgspec.json.decode(record.value or b"", type=kind)
    except (ValueError, RecursionError):
        return None


def site_of(record: ConsumerRecord) -> str:
    return bytes(record.key or b"").decode(errors="replace")

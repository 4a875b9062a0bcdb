"""kafka-python's producer and consumer, set up to lose nothing."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import KafkaError, MessageSizeTooLargeError

from services.kafka.cluster import MAX_MESSAGE_BYTES, REQUEST_TIMEOUT_MS, Cluster
from services.runtime.messages import BusError, Message, Topic

# A fetch that waits for one partition holds up the rest, so this bounds each hop's delay.
FETCH_WAIT_MS = 50

Headers = list[tuple[str, bytes]]


class Sender:
    """May be used from any thread."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._lock = cluster, threading.Lock()
        self._producer: KafkaProducer | None = None

    def send(self, messages: Sequence[Message], headers: Sequence[Headers] = ()) -> list[int]:
        """Each message's offset, once every in-sync replica has it. Raises BusError."""
        self._cluster.check()
        name, partition_of = self._cluster.settings.name, self._cluster.partition_of
        producer = None
        try:
            producer = self._connected()
            sent = [
                producer.send(name(topic), value, site.encode(), extra, partition_of(site))
                for (topic, site, value), extra in zip(
                    messages, headers or [[]] * len(messages), strict=True
                )
            ]
            return [each.get(2 * REQUEST_TIMEOUT_MS / 1000).offset for each in sent]
        except KafkaError as error:
            if not isinstance(error, MessageSizeTooLargeError):
                self._drop(producer)  # after a gap in its sequence, it may never send again
            raise BusError(f"Kafka did not acknowledge: {error}") from error

    def close(self) -> None:
        self._drop(self._producer)

    def _connected(self) -> KafkaProducer:
        with self._lock:
            self._producer = self._producer or KafkaProducer(
                **self._cluster.client(),
                acks="all",
                enable_idempotence=True,
                allow_auto_create_topics=False,
                batch_size=2**18,
                max_request_size=MAX_MESSAGE_BYTES,
                max_block_ms=REQUEST_TIMEOUT_MS,
                delivery_timeout_ms=REQUEST_TIMEOUT_MS + 1000,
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
        except KafkaError:  # it would not close with messages unsent
            producer._sender.force_close()


class Reader:
    """Hands each record to `take`. For one thread only."""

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
            isolation_level="read_uncommitted",
            fetch_max_wait_ms=FETCH_WAIT_MS,
            metrics_enabled=False,
        )

    def topic_partitions(
        self, topics: Iterable[Topic], partitions: Iterable[int]
    ) -> list[TopicPartition]:
        names = [self._cluster.settings.name(topic) for topic in topics]
        return [TopicPartition(name, number) for number in partitions for name in names]

    def poll(self) -> None:
        self._cluster.check()
        for tp, records in self.consumer.poll(FETCH_WAIT_MS).items():
            for record in records:
                self._take(self._topics[tp.topic], record)

    def end_offsets(self, tps: list[TopicPartition]) -> dict[TopicPartition, int]:
        ends = dict(self.consumer.end_offsets(tps, REQUEST_TIMEOUT_MS)) if tps else {}
        if len(ends) < len(tps):
            raise BusError("a partition has no leader")
        return ends

    def position(self, tp: TopicPartition) -> int:
        if (position := self.consumer.position(tp, REQUEST_TIMEOUT_MS)) is None:
            raise BusError(f"Kafka does not say where {tp.topic} begins")
        return int(position)

    def read_to(self, ends: Mapping[TopicPartition, int], check: Callable[[], None]) -> None:
        """Poll until these offsets are reached. `check` may raise to give up."""
        left, since = None, time.monotonic()
        while now_left := sum(max(end - self.position(tp), 0) for tp, end in ends.items()):
            if now_left != left:
                left, since = now_left, time.monotonic()
            elif time.monotonic() - since > 4 * REQUEST_TIMEOUT_MS / 1000:
                raise BusError("Kafka sends nothing more")
            self.poll()
            check()

    def lag(self) -> int:
        """Records that the broker had, at the last fetch, and that are not read yet."""
        ends = {tp: self.consumer.highwater(tp) for tp in self.consumer.assignment()}
        return sum(max(end - self.position(tp), 0) for tp, end in ends.items() if end)

    def close(self) -> None:
        self.consumer.close(autocommit=False, timeout_ms=2000)


def site_of(record: ConsumerRecord) -> str:
    return bytes(record.key or b"").decode(errors="replace")

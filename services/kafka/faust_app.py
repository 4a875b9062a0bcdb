"""Faust, set up for the twin. It reaches into Faust's classes, so pyproject.toml pins a range."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

import faust
import msgspec
from faust.transport.drivers import aiokafka as driver

from services.kafka.clients import FETCH_WAIT_MS
from services.kafka.cluster import CHANGELOG, MAX_MESSAGE_BYTES, partition_of
from services.kafka.settings import KafkaSettings
from services.runtime.messages import Snapshot


class _Thread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = FETCH_WAIT_MS  # Faust has no setting for its 1.5 s
        return consumer

    def verify_event_path(self, now: float, tp: Any) -> None:
        """It would call a stream that acknowledges by hand idle. The lag metric tells the truth."""


class _NothingRead(dict[Any, int]):
    def __getitem__(self, _: Any) -> Any:
        return None


class _Consumer(driver.Consumer):  # type: ignore[misc]
    """Faust's own offsets can pass over a record, so it hands on all and commits the twin's."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._read_offset = _NothingRead()
        self.folded: dict[Any, int] = {}  # the offset after the last whose effects are stored
        self._fetching = asyncio.Lock()

    async def _getmany(self, *arguments: Any, **options: Any) -> Any:
        async with self._fetching:
            return await super()._getmany(*arguments, **options)

    async def seek_wait(self, partitions: Any) -> None:
        """A fetch from before a rebalance would take the changelog's start, and throw it away."""
        async with self._fetching:
            await super().seek_wait(partitions)

    def committed_at(self, partition: Any) -> int:
        return self._committed_offset.get(partition) or 0

    def _new_offset(self, tp: Any) -> int | None:
        self._acked[tp].clear()
        self._acked_index[tp].clear()
        return self.folded.get(tp)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer = _Consumer


class _App(faust.App):  # type: ignore[misc]
    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """The table is in memory, so nothing goes on the disk."""


class Twins(faust.Table):  # type: ignore[misc]
    """Each site's snapshot, as JSON. It is written a batch at a time, outside stream iteration."""

    def partition_for_key(self, key: bytes) -> int:
        return partition_of(key.decode(), self.partitions)

    def send_changelog(self, *arguments: Any, **options: Any) -> Any:
        # Faust commits offsets whether or not this is acknowledged, so the twin waits for it.
        self.last_write = super().send_changelog(*arguments, **options)
        return self.last_write

    def apply_changelog_batch(self, batch: Iterable[Any]) -> None:
        """A worker that was frozen may have written an old state after a newer one."""
        for event in batch:
            key, value = event.message.key, event.message.value
            if not (value and key in self.data and _is_stale(value, self.data[key])):
                super().apply_changelog_batch([event])


class _Place(msgspec.Struct):
    received: float = 0.0
    offset: int | None = None


def _is_stale(new: bytes, old: bytes | None) -> bool:
    try:
        ours, theirs = (msgspec.json.decode(each or b"", type=_Place) for each in (old, new))
    except ValueError:
        return False
    return Snapshot.includes(ours, theirs.offset, theirs.received)  # type: ignore[arg-type]


def create(settings: KafkaSettings, partitions: int, on_rebalance: Callable[[], None]) -> Twins:
    """The table, whose `app` is not started yet."""
    app = _App(
        settings.name("twin"),
        broker=[f"kafka://{server}" for server in settings.servers],
        broker_credentials=_credentials(settings),
        broker_client_id=settings.prefix,
        broker_session_timeout=settings.session_s,
        broker_heartbeat_interval=settings.session_s / 10,
        broker_request_timeout=settings.session_s + 30,
        broker_rebalance_timeout=settings.session_s + 20,
        broker_commit_interval=1.0,
        producer_acks=-1,
        producer_max_request_size=MAX_MESSAGE_BYTES,
        producer_max_batch_size=2**18,
        producer_request_timeout=30,
        store="memory://",
        key_serializer="raw",
        value_serializer="raw",
        stream_recovery_delay=0,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        topic_partitions=partitions,
        web_enabled=False,
        Table=Twins,
    )

    async def rewind(*_: object, **__: object) -> None:
        # Faust resumes before it seeks, and would hand on later frames ahead of earlier ones.
        on_rebalance()
        if app.consumer.assignment():
            await app.consumer.perform_seek()

    app.on_rebalance_complete.connect(rewind)
    changelog = app.topic(settings.name(CHANGELOG), acks=False, internal=True, allow_empty=True)
    table: Twins = app.Table(
        "twins", partitions=partitions, changelog_topic=changelog, key_type=bytes, value_type=bytes
    )
    return table


def _credentials(settings: KafkaSettings) -> Any:
    if settings.username:
        return faust.SASLCredentials(
            username=settings.username,
            password=settings.password,
            ssl_context=settings.tls(),
            mechanism=settings.mechanism,
        )
    return faust.SSLCredentials(context) if (context := settings.tls()) else None

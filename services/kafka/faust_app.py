"""Faust, configured for the twin. No other module imports Faust or aiokafka.

Every use of their private names is here. So pyproject.toml bounds both versions, and
tests/services/kafka/test_private_names.py fails if an upgrade moves one of these names.
"""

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
        consumer._fetch_max_wait_ms = FETCH_WAIT_MS  # Faust fixes it at 1.5 s
        consumer._isolation_level = "read_committed"  # Faust reads aborted transactions
        return consumer

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Disabled: it reports a stream with manual acknowledgements as idle."""


class _NothingRead(dict[Any, int]):
    """Replaces Faust's read offsets, so that it never drops a record as already read."""

    def __getitem__(self, _: Any) -> Any:
        return None


class _Consumer(driver.Consumer):  # type: ignore[misc]
    """Delivers every record, and commits the twin's offsets. Faust's own can skip a record."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._read_offset = _NothingRead()
        self.stored_offsets: dict[Any, int] = {}  # to commit: all earlier frames are fully stored
        self._fetching = asyncio.Lock()

    async def _getmany(self, *arguments: Any, **options: Any) -> Any:
        async with self._fetching:
            return await super()._getmany(*arguments, **options)

    async def seek_wait(self, partitions: Any) -> None:
        """Wait for a running fetch, which would otherwise discard the start of the changelog."""
        async with self._fetching:
            await super().seek_wait(partitions)

    def committed_at(self, partition: Any) -> int:
        return self._committed_offset.get(partition) or 0

    def _new_offset(self, tp: Any) -> int | None:
        self._acked[tp].clear()
        self._acked_index[tp].clear()
        return self.stored_offsets.get(tp)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer = _Consumer


class _App(faust.App):  # type: ignore[misc]
    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """The table is in memory, so nothing goes on the disk."""

    def recovery_progress(self) -> object:
        """A value that changes while the table is being recovered from its changelog."""
        return self.consumer_generation_id, dict(self.tables.recovery.active_offsets)

    async def leave_group(self) -> None:
        """Stop only the Kafka consumer, so that the other workers need not wait for a time-out."""
        thread = self.consumer._thread
        await thread.call_thread(thread._ensure_consumer().stop)


class TwinTable(faust.Table):  # type: ignore[misc]
    """Each site's snapshot, as JSON. It is written a batch at a time, outside stream iteration."""

    def partition_for_key(self, key: bytes) -> int:
        return partition_of(key.decode(), self.partitions)

    def send_changelog(self, *arguments: Any, **options: Any) -> Any:
        # Faust does not wait for this write before it commits offsets, so the twin does.
        self.last_write = super().send_changelog(*arguments, **options)
        return self.last_write

    def apply_changelog_batch(self, batch: Iterable[Any]) -> None:
        """A worker that was frozen may have written an old state after a newer one."""
        for event in batch:
            key, value = event.message.key, event.message.value
            if not (value and key in self.data and _is_stale(value, self.data[key])):
                super().apply_changelog_batch([event])


class _Position(msgspec.Struct):
    received: float = 0.0
    offset: int | None = None


def _is_stale(new: bytes, old: bytes | None) -> bool:
    try:
        ours, theirs = (msgspec.json.decode(each or b"", type=_Position) for each in (old, new))
    except ValueError:
        return False
    return Snapshot.includes(ours, theirs.offset, theirs.received)  # type: ignore[arg-type]


def create(settings: KafkaSettings, partitions: int, on_rebalance: Callable[[], None]) -> TwinTable:
    """Create the table of twins. Its `app` is not started yet."""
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
        Table=TwinTable,
    )

    async def rewind(*_: object, **__: object) -> None:
        # Faust resumes before it seeks, and would deliver later frames before earlier ones.
        on_rebalance()
        if app.consumer.assignment():
            await app.consumer.perform_seek()

    app.on_rebalance_complete.connect(rewind)
    changelog = app.topic(settings.name(CHANGELOG), acks=False, internal=True, allow_empty=True)
    table: TwinTable = app.Table(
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

"""A process's tie to Kafka: it prepares the topics, watches the brokers, and restarts sessions."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError, KafkaProtocolError, KafkaTimeoutError, RequestTimedOutError

from dispatch.errors import InputError
from services.kafka import topics
from services.kafka.settings import Settings
from services.runtime.messages import BusError

log = logging.getLogger("clearwell")

PATIENCE_MS = 15_000
PROBE_EVERY_S = 1.0
# librdkafka's mock cluster garbles its answer to a newer version request than this.
_PLAIN_VERSION = (2, 3)


class Cluster:
    """`fault` says why Kafka cannot be used now. `fatal` is a fault that waiting will not mend."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.partitions = settings, 0
        self.fault, self.stopping = "connecting to Kafka", threading.Event()
        self.fatal: Exception | None = None
        self._version: tuple[int, int] | None = None
        self._threads: list[threading.Thread] = []
        self._cause = _Cause()

    def __enter__(self) -> "Cluster":
        logging.getLogger("kafka.net.manager").addHandler(self._cause)
        self._start("cluster", self._watch)
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        for thread in reversed(self._threads):
            thread.join(0.1 if self.fault else 10)  # a call to a dead broker cannot be cut short
        logging.getLogger("kafka.net.manager").removeHandler(self._cause)

    def client(self) -> dict[str, Any]:
        """What every kafka-python client is given."""
        return self.settings.for_kafka_python() | {
            "client_id": self.settings.prefix,
            "api_version": self._version,
            "request_timeout_ms": PATIENCE_MS,
            "bootstrap_timeout_ms": PATIENCE_MS,
            "reconnect_backoff_max_ms": 1000,
        }

    def home(self, site: str) -> int:
        return topics.home(site, self.partitions)

    def check(self) -> None:
        """Raise BusError if a session should end."""
        if fault := "the service is stopping" if self.stopping.is_set() else self.fault:
            raise BusError(fault)

    def keep(self, name: str, session: Callable[[], None]) -> None:
        """Run a session whenever Kafka is there. Each begins afresh from what Kafka holds."""

        def again_and_again() -> None:
            while not self.stopping.wait(0.05):
                if self.fault:
                    continue
                try:
                    session()
                except (KafkaError, BusError) as error:
                    if not self.stopping.wait(PROBE_EVERY_S) and not self.fault:
                        log.warning("the %s starts again: %s", name, error)

        self._start(name, again_and_again)

    def remove_topics(self) -> None:
        if self.fault:
            return
        with suppress(KafkaError), closing(KafkaAdminClient(**self.client())) as admin:
            if _has_controller(admin.describe_cluster()):
                admin.delete_topics([self.settings.name(name) for name in topics.NAMES])

    def _start(self, name: str, job: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                job()
            except Exception as error:
                self.fatal = self.fatal or error

        self._threads.append(threading.Thread(target=guarded, name=name, daemon=True))
        self._threads[-1].start()

    def _watch(self) -> None:
        bootstrap_ms = 1000
        while not self.stopping.is_set():
            try:
                self._cause.last = None
                quick = self.client() | {"bootstrap_timeout_ms": bootstrap_ms}
                with closing(KafkaAdminClient(**quick)) as admin:
                    self._cause.last, bootstrap_ms = None, 2000
                    self._probe(admin)
            except (KafkaError, BusError) as error:
                cause = self._cause.last or error
                # The first tries are brief, so that a plain cause is told soon.
                was_brief = not self.partitions and bootstrap_ms < 8000 and _is_timeout(cause)
                bootstrap_ms = min(2 * bootstrap_ms, 8000)
                if isinstance(cause, KafkaProtocolError) and not self._version:
                    self._version = _PLAIN_VERSION
                    continue
                if not (was_brief or isinstance(error, BusError)):
                    self._report(f"Kafka at {','.join(self.settings.servers)}: {_told(cause)}")
                self.stopping.wait(0.2)

    def _probe(self, admin: KafkaAdminClient) -> None:
        if not self.partitions:
            self._prepare(admin)
        while not self.stopping.is_set():
            counts = topics.partition_counts(admin, self.settings)
            if set(counts.values()) - {self.partitions}:
                raise InputError("a topic's number of partitions has changed; see docs/kafka.md")
            missing = [self.settings.name(name) for name in topics.NAMES if name not in counts]
            self._report(f"the topic {missing[0]} is missing" if missing else "")
            self.stopping.wait(PROBE_EVERY_S)

    def _prepare(self, admin: KafkaAdminClient) -> None:
        cluster = admin.describe_cluster()
        if administered := _has_controller(cluster):
            topics.create_missing(admin, self.settings, len(cluster["brokers"]))
        else:  # a mock, which makes a topic when a client first asks for it
            with closing(KafkaProducer(**self.client())) as producer:
                for name in topics.NAMES:
                    producer.partitions_for(self.settings.name(name))
        partitions = topics.common_partitions(admin, self.settings)
        if administered:
            topics.check_configs(admin, self.settings)
        self.partitions = partitions

    def _report(self, fault: str) -> None:
        if fault != self.fault:
            log.log(logging.WARNING if fault else logging.INFO, "%s", fault or "Kafka is ready")
        self.fault = fault


def _has_controller(cluster: dict[str, Any]) -> bool:
    return cluster["controller_id"] in [broker["broker_id"] for broker in cluster["brokers"]]


def _told(cause: Exception) -> str:
    """A broker that refuses a client may hang up before its reason is read."""
    hint = "; if it is running, check the security protocol, the user and the password"
    return f"{cause}{hint if 'disconnected' in str(cause) else ''}"


def _is_timeout(error: Exception) -> bool:
    return isinstance(error, KafkaTimeoutError | RequestTimedOutError)


class _Cause(logging.Handler):
    """kafka-python raises only a time-out. The reason, such as a wrong password, is in its log."""

    last: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        for each in record.args or ():
            # The last attempt is always cut short by the deadline, which explains nothing.
            if isinstance(each, Exception) and not (self.last and _is_timeout(each)):
                self.last = each

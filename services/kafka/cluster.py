"""The Kafka cluster: its topics, their creation and checks, and the supervision of sessions."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer, errors
from kafka.admin import ConfigResource
from kafka.errors import KafkaError, KafkaProtocolError, KafkaTimeoutError, RequestTimedOutError
from kafka.partitioner.default import murmur2

from dispatch.errors import InputError
from services.kafka.brokers import BrokerHealth
from services.kafka.settings import ENV, KafkaSettings
from services.runtime.logs import log
from services.runtime.messages import COMPACTED, HISTORY_DAYS, BusError, Topic

# Kafka replaces a silent broker after 9 s, or about 13 s if it was also the controller. A request
# times out sooner, so that its retry finds the new leader. A whole operation may outlast all that.
REQUEST_TIMEOUT_MS, FAILOVER_MS = 4_000, 30_000
PROBE_EVERY_S = 1.0
# Kafka counts as down when no broker has answered for this long.
DOWN_AFTER_S = 10.0
# librdkafka's mock cluster gives a corrupt answer to a version request that is newer than this.
_PLAIN_VERSION = (2, 3)

CHANGELOG = "twin-changelog"
TOPIC_NAMES = (*Topic, CHANGELOG)
# Room for the largest body that the API takes.
MAX_MESSAGE_BYTES = 16 * 2**20
_DAY_MS, _TEN_MINUTES_MS = 86_400_000, 600_000
_KEPT_DAYS: dict[str, int] = {Topic.TELEMETRY: 7, Topic.TRIGGERS: 7, Topic.PLANS: 7}
_KEPT_DAYS[Topic.HISTORY] = HISTORY_DAYS


@lru_cache(2**16)
def partition_of(site: str, partitions: int) -> int:
    """A site's partition in every topic: the murmur2 hash of its id, as in Kafka's Java client."""
    return int(murmur2(site.encode()) & 0x7FFFFFFF) % partitions


def configs(name: str) -> dict[str, str]:
    """The settings that a topic should have."""
    wanted: dict[str, object] = {"max.message.bytes": MAX_MESSAGE_BYTES}
    if name in (*COMPACTED, CHANGELOG):
        wanted |= {
            "cleanup.policy": "compact",
            # Compact soon, because a new owner must read all records that are not yet compacted.
            "segment.ms": _TEN_MINUTES_MS,
            "min.cleanable.dirty.ratio": 0.2,
            # Give the owner time to write again, so that compaction never keeps a stale record.
            "min.compaction.lag.ms": _TEN_MINUTES_MS,
        }
    else:
        wanted |= {"cleanup.policy": "delete", "retention.ms": _KEPT_DAYS.get(name, 30) * _DAY_MS}
    if name == Topic.AUDIT:
        wanted["retention.ms"] = -1
    if name == Topic.TELEMETRY:  # a frame's arrival sets its site's clock
        wanted["message.timestamp.type"] = "LogAppendTime"
    return {key: str(value) for key, value in wanted.items()}


class _DeniedError(InputError):
    """This user may not see a topic."""


def _partitions(admin: KafkaAdminClient, settings: KafkaSettings) -> dict[str, list[Any]]:
    """The partitions of each topic that exists."""
    found = {t["name"]: t for t in admin.describe_topics([settings.name(n) for n in TOPIC_NAMES])}
    for topic in found.values():
        if topic["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise _DeniedError(f"Kafka does not let this user see the topic {topic['name']}")
    return {
        name: each for name in TOPIC_NAMES if (each := found[settings.name(name)]["partitions"])
    }


def _partition_counts(admin: KafkaAdminClient, settings: KafkaSettings) -> dict[str, int]:
    return {name: len(each) for name, each in _partitions(admin, settings).items()}


def _wanted_replicas(settings: KafkaSettings, brokers: int) -> int:
    """A broker that is listed in `--kafka` counts, even if it has not started yet."""
    return settings.replicas or min(max(brokers, len(set(settings.servers))), 3)


class _TooFewBrokersError(KafkaError):  # type: ignore[misc]
    """A topic keeps the number of replicas that it was created with."""

    def __str__(self) -> str:
        return str(self.args[0])


def _create_missing(admin: KafkaAdminClient, settings: KafkaSettings, brokers: int) -> None:
    present = _partition_counts(admin, settings)
    partitions = next(iter(present.values()), settings.partitions)
    replicas = _wanted_replicas(settings, brokers)
    if present and not settings.replicas:  # an upgrade that adds a topic must not wait for a broker
        replicas = min(replicas, brokers)
    missing = {
        settings.name(name): {
            "num_partitions": partitions,
            "replication_factor": replicas,
            "configs": configs(name) | {"min.insync.replicas": str(replicas // 2 + 1)},
        }
        for name in TOPIC_NAMES
        if name not in present
    }
    if not missing:
        return
    if brokers < replicas:
        why = f"new topics need {replicas} brokers, and it has {brokers}"
        raise _TooFewBrokersError(f"{why}; start the others, or set {ENV}REPLICAS")
    refused = []
    for answer in admin.create_topics(missing, raise_errors=False)["topics"]:
        error = errors.for_code(answer["error_code"])
        if error in (errors.RequestTimedOutError, errors.NotControllerError):
            raise BusError("the topics are being created")
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            refused.append((answer["name"], answer["error_message"] or error.__name__))
    if refused:
        lines = [
            f"Kafka refuses to create topics: {refused[0][1]}",
            f"Have these created, with {partitions} partitions each:",
            *(f"  {name}: {_in_words(name.rpartition('.')[2])}" for name, _ in refused),
        ]
        raise InputError("\n".join(lines))


def _common_partitions(admin: KafkaAdminClient, settings: KafkaSettings) -> int:
    counts = _partition_counts(admin, settings)
    if len(counts) < len(TOPIC_NAMES):
        raise BusError("the topics are being created")
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{settings.name(name)} has {count}" for name, count in counts.items())
        raise InputError(f"every topic needs the same number of partitions, but {found}")
    return counts[Topic.TELEMETRY]


def _check_configs(admin: KafkaAdminClient, settings: KafkaSettings, brokers: int) -> None:
    """A wrong cleanup policy loses data, so it is refused. Retention is the owner's choice."""
    resources = [ConfigResource("topic", settings.name(name)) for name in TOPIC_NAMES]
    found = admin.describe_configs(resources, config_filter="all").get("topic", {})
    wrong, unseen, replicas = [], [], _wanted_replicas(settings, brokers)
    advice: dict[str, list[str]] = {}
    for name, partitions in _partitions(admin, settings).items():
        topic, wanted = settings.name(name), configs(name)
        actual = {key: each["value"] for key, each in found.get(topic, {}).items()}
        if not actual:
            unseen.append(topic)
        elif (policy := actual["cleanup.policy"]) != wanted["cleanup.policy"]:
            wrong.append(f"{topic} needs cleanup.policy={wanted['cleanup.policy']}, not {policy}")
        fewest = min(len(each["replica_nodes"]) for each in partitions)
        for lack in _shortcomings(actual, wanted, fewest, replicas):
            advice.setdefault(lack, []).append(topic)
    for lack, topics in advice.items():
        log.warning("%s should have %s", ", ".join(topics), lack)
    if unseen:
        message = "the settings of %s are unchecked; give this user the right DescribeConfigs"
        log.warning(message, ", ".join(unseen))
    if wrong:
        raise InputError("; ".join(wrong))


def _shortcomings(
    actual: dict[str, str], wanted: dict[str, str], replicas: int, wanted_replicas: int
) -> Iterator[str]:
    if replicas < wanted_replicas:
        yield f"{wanted_replicas} replicas, not {replicas}"
    if not actual:
        return
    least = wanted | {"min.insync.replicas": str(min(replicas // 2 + 1, 2))}
    for key in ("max.message.bytes", "min.compaction.lag.ms", "min.insync.replicas"):
        if int(actual.get(key) or 0) < int(least.get(key, 0)):
            yield f"{key}={least[key]} or more"
    if (key := "message.timestamp.type") in wanted and actual.get(key) != wanted[key]:
        yield f"{key}={wanted[key]}"


def _in_words(name: str) -> str:
    return " ".join(f"{key}={value}" for key, value in configs(name).items())


class Cluster:
    """Prepares the topics, watches the brokers, and restarts the sessions of one process.

    `fault` says why Kafka cannot be used now. `fatal` is an error that a retry cannot cure.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self.partitions = settings, 0
        self.fault, self.stopping = "connecting to Kafka", threading.Event()
        self.fatal: Exception | None = None
        self._version: tuple[int, int] | None = None
        self._threads: list[threading.Thread] = []
        self._cause, self._health = _LoggedCause(), BrokerHealth()
        self._brokers: dict[str, bool] = {}  # by address: whether the cluster counts it as alive
        self._answered_at = -math.inf

    def __enter__(self) -> "Cluster":
        logging.getLogger("kafka.net.manager").addHandler(self._cause)
        self._start("cluster", self._watch)
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        for thread in reversed(self._threads):
            thread.join(0.1 if self.fault else 10)  # a call to a dead broker cannot be cancelled
        logging.getLogger("kafka.net.manager").removeHandler(self._cause)

    def client(self) -> dict[str, Any]:
        """The arguments that all kafka-python clients share."""
        return self.settings.for_kafka_python() | {
            "bootstrap_servers": sorted({*self.settings.servers, *self._brokers}),
            "kafka_client": self._health.new_client,
            "client_id": self.settings.prefix,
            "api_version": self._version,
            "request_timeout_ms": REQUEST_TIMEOUT_MS,
            "bootstrap_timeout_ms": 3 * REQUEST_TIMEOUT_MS,
            "reconnect_backoff_max_ms": 1000,
        }

    def live_brokers(self) -> tuple[str, ...]:
        """For a client that would wait long for a frozen one."""
        live = tuple(address for address, is_alive in self._brokers.items() if is_alive)
        return live or self.settings.servers

    def partition_of(self, site: str) -> int:
        return partition_of(site, self.partitions)

    def check(self) -> None:
        """Raise BusError if a session should end."""
        if fault := "the service is stopping" if self.stopping.is_set() else self.fault:
            raise BusError(fault)

    def supervise(self, name: str, session: Callable[[], None]) -> None:
        """Run `session` in a thread whenever Kafka is available, and restart it after a fault."""

        def restart_until_stopped() -> None:
            while not self.stopping.wait(0.05):
                if self.fault:
                    continue
                try:
                    session()
                except (KafkaError, BusError) as error:
                    if not self.stopping.wait(PROBE_EVERY_S) and not self.fault:
                        log.warning("the %s starts again: %s", name, error)

        self._start(name, restart_until_stopped)

    def remove_topics(self) -> None:
        if self.fault:
            return
        with suppress(KafkaError), closing(KafkaAdminClient(**self.client())) as admin:
            if _has_controller(admin.describe_cluster()):
                admin.delete_topics([self.settings.name(name) for name in TOPIC_NAMES])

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
                # The first attempts are short, so that a cause such as a bad password shows soon.
                was_brief = not self.partitions and bootstrap_ms < 8000 and _is_timeout(cause)
                bootstrap_ms = min(2 * bootstrap_ms, 8000)
                if isinstance(cause, KafkaProtocolError) and not self._version:
                    self._version = _PLAIN_VERSION
                    continue
                may_be_one_broker = time.monotonic() < self._answered_at + DOWN_AFTER_S
                if not (was_brief or may_be_one_broker or isinstance(error, BusError)):
                    self._report(f"Kafka at {','.join(self.settings.servers)}: {_with_hint(cause)}")
                self.stopping.wait(0.2)

    def _probe(self, admin: KafkaAdminClient) -> None:
        if not self.partitions:
            self._prepare(admin)
        while not self.stopping.is_set():
            try:
                self._report(self._topic_fault(admin))
            except _DeniedError as error:  # rights can be restored while the service runs
                self._report(str(error))
            self._answered_at = time.monotonic()
            self.stopping.wait(PROBE_EVERY_S)

    def _topic_fault(self, admin: KafkaAdminClient) -> str:
        cluster, known = admin.describe_cluster(), len(self._brokers)
        self._brokers = _brokers_of(cluster)
        counts = _partition_counts(admin, self.settings)
        if set(counts.values()) - {self.partitions}:
            raise InputError("a topic's number of partitions has changed; see docs/kafka.md")
        if missing := [self.settings.name(name) for name in TOPIC_NAMES if name not in counts]:
            return f"the topic {missing[0]} is missing"
        if known < len(self._brokers) and _has_controller(cluster):  # there may be too few replicas
            _check_configs(admin, self.settings, len(self._brokers))
        return ""

    def _prepare(self, admin: KafkaAdminClient) -> None:
        cluster = admin.describe_cluster()
        if administered := _has_controller(cluster):
            _create_missing(admin, self.settings, len(cluster["brokers"]))
        else:  # a mock, which makes a topic when a client first asks for it
            with closing(KafkaProducer(**self.client())) as producer:
                for name in TOPIC_NAMES:
                    producer.partitions_for(self.settings.name(name))
        partitions = _common_partitions(admin, self.settings)
        if administered:
            _check_configs(admin, self.settings, len(cluster["brokers"]))
        self._brokers, self.partitions = _brokers_of(cluster), partitions

    def _report(self, fault: str) -> None:
        if fault != self.fault:
            log.log(logging.WARNING if fault else logging.INFO, "%s", fault or "Kafka is ready")
        self.fault = fault


def _brokers_of(cluster: dict[str, Any]) -> dict[str, bool]:
    found = {}
    for broker in cluster["brokers"]:
        host = f"[{broker['host']}]" if ":" in broker["host"] else broker["host"]
        found[f"{host}:{broker['port']}"] = not broker.get("is_fenced")
    return found


def _has_controller(cluster: dict[str, Any]) -> bool:
    return cluster["controller_id"] in [broker["broker_id"] for broker in cluster["brokers"]]


def _with_hint(cause: Exception) -> str:
    """A broker that refuses a client may disconnect before the client has read the reason."""
    hint = "; if it is running, check the security protocol, the user and the password"
    return f"{cause}{hint if 'disconnected' in str(cause) else ''}"


def _is_timeout(error: Exception) -> bool:
    return isinstance(error, KafkaTimeoutError | RequestTimedOutError)


class _LoggedCause(logging.Handler):
    """kafka-python raises only a time-out. The reason, such as a wrong password, is in its log."""

    last: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        for each in record.args or ():
            # The last attempt always ends in a time-out, which must not hide an earlier cause.
            if isinstance(each, Exception) and not (self.last and _is_timeout(each)):
                self.last = each

"""The topics: what each must be like, their creation and checks, and where a site's key goes."""

import logging
from functools import lru_cache

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource
from kafka.partitioner.default import murmur2

from dispatch.errors import InputError
from services.kafka.settings import Settings
from services.runtime.messages import COMPACTED, BusError, Topic

log = logging.getLogger("clearwell")

CHANGELOG = "twin-changelog"
NAMES = (*Topic, CHANGELOG)
# Room for the largest body that the API takes.
MOST_BYTES = 16 * 2**20
_DAY_MS, _TEN_MINUTES_MS = 86_400_000, 600_000
_KEPT_DAYS: dict[str, int] = {Topic.TELEMETRY: 7, Topic.TRIGGERS: 7, Topic.PLANS: 7}


@lru_cache(2**16)
def home(site: str, partitions: int) -> int:
    """A site's partition in every topic. It is the choice of Kafka's Java client too."""
    return int(murmur2(site.encode()) & 0x7FFFFFFF) % partitions


def is_compacted(name: str) -> bool:
    return name in (*COMPACTED, CHANGELOG)


def configs(name: str) -> dict[str, str]:
    wanted: dict[str, object] = {"max.message.bytes": MOST_BYTES}
    if is_compacted(name):
        wanted |= {
            "cleanup.policy": "compact",
            # A worker that takes over reads all that is not compacted yet.
            "segment.ms": _TEN_MINUTES_MS,
            "min.cleanable.dirty.ratio": 0.2,
            # A stale write must not replace the true one before its owner has written again.
            "min.compaction.lag.ms": _TEN_MINUTES_MS,
        }
    else:
        wanted |= {"cleanup.policy": "delete", "retention.ms": _KEPT_DAYS.get(name, 30) * _DAY_MS}
    if name == Topic.AUDIT:
        wanted["retention.ms"] = -1
    if name == Topic.TELEMETRY:  # a frame's arrival sets its site's clock
        wanted["message.timestamp.type"] = "LogAppendTime"
    return {key: str(value) for key, value in wanted.items()}


def partition_counts(admin: KafkaAdminClient, settings: Settings) -> dict[str, int]:
    """Of the topics that exist."""
    found = {t["name"]: t for t in admin.describe_topics([settings.name(n) for n in NAMES])}
    for topic in found.values():
        if topic["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise InputError(f"Kafka does not let this user see the topic {topic['name']}")
    counts = {name: len(found[settings.name(name)]["partitions"]) for name in NAMES}
    return {name: count for name, count in counts.items() if count}


def create_missing(admin: KafkaAdminClient, settings: Settings, brokers: int) -> None:
    present = partition_counts(admin, settings)
    partitions = next(iter(present.values()), settings.partitions)
    replicas = settings.replicas or min(brokers, 3)
    missing = {
        settings.name(name): {
            "num_partitions": partitions,
            "replication_factor": replicas,
            "configs": configs(name) | {"min.insync.replicas": str(replicas // 2 + 1)},
        }
        for name in NAMES
        if name not in present
    }
    if not missing:
        return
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


def common_partitions(admin: KafkaAdminClient, settings: Settings) -> int:
    counts = partition_counts(admin, settings)
    if len(counts) < len(NAMES):
        raise BusError("the topics are being created")
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{settings.name(name)} has {count}" for name, count in counts.items())
        raise InputError(f"every topic needs the same number of partitions, but {found}")
    return counts[Topic.TELEMETRY]


def check_configs(admin: KafkaAdminClient, settings: Settings) -> None:
    """A wrong cleanup policy loses data, so it is refused. Retention is the owner's choice."""
    resources = [ConfigResource("topic", settings.name(name)) for name in NAMES]
    found = admin.describe_configs(resources, config_filter="all").get("topic", {})
    wrong, unseen = [], []
    for name in NAMES:
        topic, wanted = settings.name(name), configs(name)
        actual = {key: each["value"] for key, each in found.get(topic, {}).items()}
        if not actual:
            unseen.append(topic)
            continue
        if (policy := actual["cleanup.policy"]) != wanted["cleanup.policy"]:
            wrong.append(f"{topic} needs cleanup.policy={wanted['cleanup.policy']}, not {policy}")
        for key in wanted.keys() & {"max.message.bytes", "min.compaction.lag.ms"}:
            if int(actual.get(key) or 0) < int(wanted[key]):
                log.warning("%s should have %s=%s or more", topic, key, wanted[key])
    if unseen:
        log.warning("Kafka does not show the settings of %s; they are unchecked", ", ".join(unseen))
    if wrong:
        raise InputError("; ".join(wrong))


def _in_words(name: str) -> str:
    return " ".join(f"{key}={value}" for key, value in configs(name).items())

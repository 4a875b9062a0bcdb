"""In-memory copies of the topics. Duplicates, and the records of a stale writer, are ignored."""

import time
from collections.abc import Collection
from contextlib import closing

from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import KafkaError
from msgspec import Struct
from msgspec.json import decode
from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.units import DAY
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.kafka.clients import Headers, Reader, decoded, site_of
from services.kafka.cluster import Cluster
from services.runtime.logs import log
from services.runtime.messages import BusError, HeartbeatMessage, Snapshot, Topic


class Replica:
    """Each site's newest snapshot, controller state and heartbeat.

    Each controller state has a revision number, and only the first record of a revision counts. All
    readers see the records in the same order, so they agree on which dispatcher wrote first.
    """

    def __init__(self, sites: Collection[str], partitions: int) -> None:
        self.snapshots: dict[str, Snapshot] = {}
        self.controller_states = dict.fromkeys(sites, ControllerState())
        self.beats: dict[str, HeartbeatMessage] = {}
        self._revisions, self._partitions = dict.fromkeys(sites, 0), partitions

    def now(self, site: str) -> float:
        """The time on a site's own clock."""
        snapshot = self.snapshots.get(site)
        return time.time() + (snapshot.lead_s if snapshot else 0.0)

    def take_beat(self, record: ConsumerRecord) -> None:
        """Keep `beat` rising, even if a new owner's clock is behind that of the last owner."""
        site = site_of(record)
        if site in self.controller_states and (new := decoded(record, HeartbeatMessage)):
            beat = max(new.beat, old.beat + 1) if (old := self.beats.get(site)) else new.beat
            self.beats[site] = replace(new, beat=beat)

    def take_snapshot(self, record: ConsumerRecord) -> bool:
        """Return whether the record has become its site's snapshot."""
        if (site := site_of(record)) not in self.controller_states:
            return False
        try:
            new = decode(record.value or b"", type=Snapshot)
        except (ValueError, RecursionError) as error:
            log.error("%s: a state cannot be read: %s", site, error)
            return False
        if (old := self.snapshots.get(site)) and old.includes(new.offset, new.received):
            return False
        self.snapshots[site] = new
        return True

    def take_controller_state(self, record: ConsumerRecord) -> bool:
        """Return whether the record has become its site's controller state."""
        site, revision = site_of(record), _number(record, "revision")
        if site not in self.controller_states:
            return False
        if revision <= self._revisions[site]:
            # Passing over all of a site's records would lose its overrides, and restart `seq`.
            first = None if self._revisions[site] else decoded(record, ControllerState)
            if first and first.seq:
                cause = f"the stored controller state of {site} has no revision"
                raise InputError(f"{cause}; a copy of the topics must keep the records' headers")
            return False
        try:
            self.controller_states[site] = decode(record.value or b"", type=ControllerState)
        except (ValueError, RecursionError) as error:
            # An empty state would restart `seq`, and the plant would ignore new setpoints.
            cause = f"the stored controller state of {site} cannot be read: {error}"
            raise InputError(cause) from None
        self._revisions[site] = revision
        return True

    def next_headers(self, site: str) -> Headers:
        revision = self._revisions[site] + 1
        return [("revision", b"%d" % revision), ("partitions", b"%d" % self._partitions)]


def check_partitions(record: ConsumerRecord, partitions: int) -> None:
    """Refuse a changed partition count: sites would move away from their stored states."""
    if (before := _number(record, "partitions")) not in (0, partitions):
        raise InputError(
            f"the topics had {before} partitions and now have {partitions}, which would part "
            "sites from their plans; see docs/kafka.md"
        )


def _number(record: ConsumerRecord, header: str) -> int:
    value = dict(record.headers).get(header) or b""
    return int(value) if value.isdigit() and len(value) < 20 else 0


AUDIT_ENTRIES_CACHED = 1000


class AuditCache:
    """The newest audit entries of each site, by number, because an entry may arrive twice."""

    def __init__(self, sites: Collection[str], most: int | None = AUDIT_ENTRIES_CACHED) -> None:
        self._entries: dict[str, dict[int, AuditEntry]] = {site: {} for site in sites}
        self._most = most

    def take(self, record: ConsumerRecord) -> None:
        if (entries := self._entries.get(site_of(record))) is None:
            return
        if entry := decoded(record, AuditEntry):
            entries.setdefault(entry.number, entry)
        if self._most and len(entries) > self._most:
            del entries[min(entries)]

    def newest(self, site: str, count: int | None) -> list[AuditEntry]:
        entries = self._entries[site].copy()
        return [entries[number] for number in sorted(entries)[-count if count else 0 :]]


def read_audit_trail(cluster: Cluster, site: str, count: int | None) -> list[AuditEntry]:
    """Read a site's entries from the broker, when the cache does not hold enough."""
    trail = AuditCache([site], most=None)
    try:
        with closing(Reader(cluster, lambda _, record: trail.take(record))) as reader:
            reader.read_to(reader.assign([Topic.AUDIT], [cluster.partition_of(site)]))
    except KafkaError as error:
        raise BusError(f"the audit trail cannot be read: {error}") from error
    return trail.newest(site, count)


class _Span(Struct):
    """Of a record of the history, in any version."""

    since: float
    until: float


# A record is written no earlier than this before the end of its span: a day's ledger, and slack.
_WRITTEN_EARLY_S = 2 * DAY


def read_history(
    cluster: Cluster, site: str, since: float, until: float, lead_s: float
) -> list[bytes]:
    """It is read from the broker each time, since a fleet's history would not fit in memory.

    What was written before the period is skipped. What came after it is read, since frames may be
    late. `lead_s` is how far the site's clock is ahead of Kafka's timestamps.
    """
    found = []

    def take(_: Topic, record: ConsumerRecord) -> None:
        span = decoded(record, _Span) if site_of(record) == site else None
        if span and span.until >= since and span.since <= until:
            found.append(record.value)

    try:
        with closing(Reader(cluster, take)) as reader:
            ends = reader.assign([Topic.HISTORY], [cluster.partition_of(site)])
            reader.skip_to(since - max(lead_s, 0) - _WRITTEN_EARLY_S)
            reader.read_to(ends)
    except KafkaError as error:
        raise BusError(f"the history cannot be read: {error}") from error
    return found

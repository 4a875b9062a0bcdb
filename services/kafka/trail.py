"""The audit topic as the API reads it: the newest entries are at hand, the rest on the broker."""

from collections.abc import Collection
from contextlib import closing, suppress

import msgspec
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import KafkaError

from services.dispatcher.controller_state import AuditEntry
from services.kafka.clients import Reader, site_of
from services.kafka.cluster import Cluster
from services.runtime.messages import BusError, Topic

AT_HAND = 1000


class Trail:
    """An entry may come twice, so entries are kept by their numbers."""

    def __init__(self, sites: Collection[str], most: int | None = AT_HAND) -> None:
        self._entries: dict[str, dict[int, AuditEntry]] = {site: {} for site in sites}
        self._most = most

    def take(self, record: ConsumerRecord) -> None:
        if (entries := self._entries.get(site_of(record))) is None:
            return
        with suppress(ValueError, RecursionError):
            entry = msgspec.json.decode(record.value or b"", type=AuditEntry)
            entries.setdefault(entry.number, entry)
        if self._most and len(entries) > self._most:
            del entries[min(entries)]

    def newest(self, site: str, count: int | None) -> list[AuditEntry]:
        entries = self._entries[site].copy()
        return [entries[number] for number in sorted(entries)[-count if count else 0 :]]


def read_trail(cluster: Cluster, site: str, count: int | None) -> list[AuditEntry]:
    trail = Trail([site], most=None)
    try:
        with closing(Reader(cluster, lambda _, record: trail.take(record))) as reader:
            reader.consumer.assign(places := reader.places([Topic.AUDIT], [cluster.home(site)]))
            reader.read_to(reader.ends(places), lambda: None)
    except KafkaError as error:
        raise BusError(f"the audit trail cannot be read: {error}") from error
    return trail.newest(site, count)

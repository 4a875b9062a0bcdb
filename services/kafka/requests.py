"""Triggers and commands as the dispatcher reads them. Any program may have written them."""

import time
from collections.abc import Container
from functools import partial

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from services.bus import Message, Topic
from services.dispatcher.decision import Command, ask, obey
from services.fleet import Change
from services.kafka.clients import site_of
from services.kafka.cluster import Cluster
from services.messages import rejection
from telemetry.twin import Trigger


class Requests:
    """Each record becomes a change of memory, a rejection, or a copy for its site's partition."""

    def __init__(self, sites: Container[str], cluster: Cluster) -> None:
        self._sites, self._cluster = sites, cluster
        self._changes: list[tuple[str, Change]] = []
        self._onward: list[Message] = []

    def __bool__(self) -> bool:
        return bool(self._changes or self._onward)

    def take(self, topic: Topic, record: ConsumerRecord) -> None:
        site, raw = site_of(record), record.value or b""
        try:
            if site not in self._sites:
                raise ValueError(f"its key, {site[:80]!r}, names no site")
            request = _read(topic, record)
        except (ValueError, RecursionError) as error:
            reason = f"no message for the {topic} topic: {str(error)[:200]}"
            self._onward.append(rejection(site * (site in self._sites), reason, raw, time.time()))
            return
        if record.partition != self._cluster.home(site):
            self._onward.append(Message(topic, site, msgspec.json.encode(request)))
        elif isinstance(request, Command):
            self._changes.append((site, partial(obey, command=request)))
        else:
            self._changes.append((site, partial(ask, reason=request)))

    def drain(self) -> tuple[list[tuple[str, Change]], list[Message]]:
        taken, self._changes, self._onward = (self._changes, self._onward), [], []
        return taken


def _read(topic: Topic, record: ConsumerRecord) -> Trigger | Command:
    if topic == Topic.TRIGGERS:
        return msgspec.json.decode(record.value or b"", type=Trigger)
    command = msgspec.json.decode(record.value or b"", type=Command)
    # An id from its place makes a second delivery harmless.
    place = f"{record.partition}-{record.offset}-{record.timestamp}"
    return msgspec.structs.replace(command, id=command.id or place)

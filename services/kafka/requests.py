"""Triggers and commands as the dispatcher reads them. Any program may have written them."""

import time
from codecs import BOM_UTF8
from collections.abc import Mapping
from functools import partial

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.bus import Message, Topic
from services.dispatcher.decision import Command, ask, obey
from services.fleet import Change, check_command
from services.kafka.clients import site_of
from services.kafka.cluster import Cluster
from services.messages import rejection
from telemetry.twin import Trigger

# A trigger's words go into the site's memory, which must fit into one message, and into the log.
MOST_LETTERS = 1000


class Requests:
    """Each record becomes a change of memory, a rejection, or a copy for its site's partition."""

    def __init__(self, sites: Mapping[str, Site], cluster: Cluster) -> None:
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
            request = _read(self._sites[site], topic, record)
        except (InputError, ValueError, RecursionError) as error:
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


def _read(site: Site, topic: Topic, record: ConsumerRecord) -> Trigger | Command:
    raw = (record.value or b"").removeprefix(BOM_UTF8)
    if topic == Topic.TRIGGERS:
        trigger = msgspec.json.decode(raw, type=Trigger)
        if trigger.site != site.id:
            raise ValueError(f"its key is {site.id!r}, and its site {trigger.site[:80]!r}")
        words = {part: _one_line(getattr(trigger, part)) for part in ("kind", "asset", "message")}
        return msgspec.structs.replace(trigger, **words)
    command = msgspec.json.decode(raw, type=Command)
    check_command(site, command)
    # An id from its place makes a second delivery harmless.
    place = f"{record.partition}-{record.offset}-{record.timestamp}"
    return msgspec.structs.replace(command, id=command.id or place)


def _one_line(text: str) -> str:
    return " ".join(text[:MOST_LETTERS].splitlines())

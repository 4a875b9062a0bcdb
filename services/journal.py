"""The embedded host's knowledge of its sites. Nothing changes here until the bus has stored it."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
from msgspec.json import encode

from dispatch.errors import InputError
from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.bus import Bus, BusError, Message, Topic
from services.dispatcher.decision import Command, Job, Memory, adopt, ask, decide, obey
from services.dispatcher.setpoints import Kind
from services.ingest import TAGS_NAMED, Intake, take_in
from services.messages import Snapshot
from telemetry.tags import points

T = TypeVar("T")


class Journal:
    """Writers take turns. Readers need not, since each site's values are replaced, never edited."""

    def __init__(
        self, sites: Sequence[Site], bus: Bus, wall: Callable[[], float] = time.time
    ) -> None:
        self.sites, self.bus, self.wall = {site.id: site for site in sites}, bus, wall
        for site in sites:  # now, so that no frame depends on an .inp file being still there
            points(site)
        self.snapshots = self._recall(Topic.STATE, Snapshot)
        self.memories = dict.fromkeys(self.sites, Memory()) | self._recall(Topic.MEMORY, Memory)
        self.unknown_tags: dict[str, list[str]] = {name: [] for name in self.sites}
        self.changed = threading.Event()
        self.storage_fault = ""
        self._turn = threading.Lock()

    def now(self, site: str) -> float:
        """The time on a site's own clock."""
        snapshot = self.snapshots.get(site)
        return self.wall() + (snapshot.lead_s if snapshot else 0.0)

    def due(self, site: str) -> Job | None:
        """The plan that a site is waiting for, if any."""
        memory, snapshot = self.memories[site], self.snapshots.get(site)
        if snapshot is None:
            return None
        return decide(self.sites[site], memory, snapshot.twin, self.wall() + snapshot.lead_s)

    def ingest(self, batch: list[bytes]) -> Intake:
        with self._turn:
            intake = take_in(self.sites, self.snapshots, batch, self.wall())
            asked: dict[str, Memory] = {}
            for trigger in intake.triggers:
                asked[trigger.site] = ask(self.memories[trigger.site], trigger.message)
            self._store(intake.messages, asked, intake.snapshots)
            for site, tags in intake.unknown.items():
                named = {tag[:200] for tag in tags}.union(self.unknown_tags[site])
                self.unknown_tags[site] = sorted(named)[:TAGS_NAMED]
        self.changed.set()
        return intake

    def command(self, site: str, command: Command) -> None:
        with self._turn:
            memory = obey(self.memories[site], command)
            self._store([Message(Topic.COMMANDS, site, encode(command))], {site: memory})
        self.changed.set()

    def publish(self, job: Job, plan: Plan, kind: Kind) -> Memory:
        """Store a plan, its setpoints and the new `seq` together."""
        site = job.site.id
        with self._turn:
            memory = adopt(self.memories[site], job, plan, kind)
            messages = [Message(Topic.PLANS, site, encode(memory.plan))]
            messages += [Message(Topic.SETPOINTS, site, encode(s)) for s in memory.setpoints]
            self._store(messages, {site: memory})
        return memory

    def _store(
        self,
        messages: list[Message],
        memories: dict[str, Memory],
        snapshots: dict[str, Snapshot] | None = None,
    ) -> None:
        kept = [Message(Topic.MEMORY, site, encode(memory)) for site, memory in memories.items()]
        if not messages:
            return
        try:
            self.bus.publish([*messages, *kept])
        except BusError as error:
            self.storage_fault = str(error)
            raise
        self.storage_fault = ""
        # In this order, whoever sees a trigger also sees the state that raised it.
        self.snapshots.update(snapshots or {})
        self.memories.update(memories)

    def _recall(self, topic: Topic, kind: type[T]) -> dict[str, T]:
        try:
            return {
                site: msgspec.json.decode(value, type=kind)
                for site in self.sites
                for value in self.bus.newest(topic, site)
            }
        except (BusError, msgspec.DecodeError) as error:
            # Starting afresh would send `seq` back, and the plant would ignore us.
            raise InputError(f"the stored {topic} cannot be read: {error}") from None

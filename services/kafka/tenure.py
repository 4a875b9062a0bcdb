"""A dispatcher's hold on some partitions, from one rebalance to the next.

A change of memory is written, and read back to see that no rival came first. Only then are its
audit entries, plan and setpoints sent, and only then are offsets committed. So each `seq` has one
meaning, and whatever a worker leaves unsent is sent by the next.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from functools import partial

from kafka import OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import CommitFailedError, RebalanceInProgressError
from msgspec.json import encode

from services.dispatcher.authority.reconciling import reconcile, resume
from services.dispatcher.controller_state import ControllerState
from services.kafka.clients import Reader, Sender, site_of
from services.kafka.cluster import PATIENCE_MS, Cluster
from services.kafka.mirror import Mirror
from services.kafka.requests import Requests
from services.runtime.fleet import Change, DispatchBackend, SiteMovedError, outgoing
from services.runtime.messages import Beat, Message, Topic

READ = (Topic.STATE, Topic.MEMORY, Topic.TRIGGERS, Topic.COMMANDS)
COMMIT_EVERY_S = 5.0

# A site, a change of its memory, and whoever waits for it to be stored.
Step = tuple[str, Change, Future[ControllerState] | None]


class Tenure:
    """Only `amend` and `beat` are for other threads. `check` raises once the group moves on."""

    def __init__(
        self,
        backend: DispatchBackend,
        cluster: Cluster,
        reader: Reader,
        sender: Sender,
        places: list[TopicPartition],
        check: Callable[[], None],
    ) -> None:
        self._backend, sites = backend, backend.sites
        self._cluster, self._reader, self._sender, self._check = cluster, reader, sender, check
        self._places, self._partitions = places, {place.partition for place in places}
        self.mirror, self.is_over = Mirror(sites, cluster.partitions), False
        self.own = {site for site in sites if cluster.home(site) in self._partitions}
        self._sites, self._committed_at = sites, 0.0
        self._requests = Requests(
            sites, cluster, self.mirror.now, backend.waits, backend.on_rejection
        )
        self._steps: deque[Step] = deque()
        self._beats: Sequence[Beat] = ()
        self._committed: dict[TopicPartition, int] = {}
        self._unsent: dict[str, ControllerState] = {}  # each site's memory as of what was last sent
        self._accepted: dict[str, int] = {}  # offsets of memories that count, since the last look
        self._to_rewrite: set[str] = set()
        self._asked: set[str] = set()
        self._moved: set[str] = set()

    def take_over(self) -> None:
        """Read all that is known, and claim each site, which voids any late write of a rival."""
        consumer, inputs = self._reader.consumer, self._of(Topic.TRIGGERS, Topic.COMMANDS)
        for place in self._places:
            self._committed[place] = consumer.committed(place, timeout_ms=PATIENCE_MS) or 0
            if place in inputs and self._committed[place]:
                consumer.seek(place, self._committed[place])
            else:
                consumer.seek_to_beginning(place)
        self._reader.read_to(self._reader.ends(self._places), self._check)
        self._accepted.clear()
        self._to_rewrite |= self.own
        self._steps += [(site, partial(self._resumed, site), None) for site in self.own]
        self._flush()

    def turn(self) -> None:
        self._reader.poll()
        self._check()
        if self._accepted:
            raise SiteMovedError("another dispatcher wrote first")
        is_time = time.monotonic() > self._committed_at + COMMIT_EVERY_S
        if self._steps or self._requests or self._to_rewrite or is_time:
            self._flush()
        if self._beats:
            beats, self._beats = self._beats, ()
            self._sender.send([Message(Topic.HEARTBEAT, each.site, encode(each)) for each in beats])
            self.mirror.beats.update({each.site: each for each in beats})

    def beat(self, beats: Sequence[Beat]) -> None:
        """They go out at the next turn, so there are none while it is stuck or has been ousted."""
        newest = {each.site: each for each in (*self._beats, *beats) if each.site in self.own}
        self._beats = list(newest.values())

    def amend(self, site: str, change: Change) -> ControllerState:
        stored: Future[ControllerState] = Future()
        self._steps.append((site, change, stored))
        while not wait([stored], 0.1).done:
            if self.is_over:
                raise SiteMovedError("the sites changed hands before it was acknowledged")
        return stored.result()

    def take_asked(self) -> set[str]:
        asked, self._asked = self._asked, set()
        return asked

    def take_moved(self) -> set[str]:
        moved, self._moved = self._moved, set()
        return moved

    def take(self, topic: Topic, record: ConsumerRecord) -> None:
        site = site_of(record)
        if topic in (Topic.TRIGGERS, Topic.COMMANDS):
            self._requests.take(topic, record)
        elif site not in self.own or record.partition != self._cluster.home(site):
            return
        elif topic == Topic.STATE:
            if self.mirror.take_state(record):
                self._moved.add(site)
        else:
            before = self.mirror.memories[site]
            if not self.mirror.take_memory(record):  # compaction must not leave that one last
                self._to_rewrite.add(site)
                return
            self._accepted[site] = record.offset
            if record.offset >= self._committed[TopicPartition(record.topic, record.partition)]:
                self._unsent.setdefault(site, before)

    def _flush(self) -> None:
        done = self._positions(self._places)
        asked, onward = self._requests.drain()
        if asked:  # the state that raised a trigger was stored before it, but may be fetched later
            self._reader.read_to(self._reader.ends(self._of(Topic.STATE)), self._check)
        # What the clock or the file has changed goes out first, or a command would replace it.
        steps: list[Step] = [(s, partial(self._reconciled, s), None) for s in dict(asked)]
        steps += [(site, change, None) for site, change in asked]
        steps += [self._steps.popleft() for _ in range(len(self._steps))]
        while steps := self._round(steps):
            pass
        self._sender.send([*onward, *self._requests.untimely()])
        self._asked.update(site for site, _ in asked)
        done |= self._positions(self._of(Topic.MEMORY))
        self._commit({place: at for place, at in done.items() if at != self._committed[place]})

    def _round(self, steps: list[Step]) -> list[Step]:
        """Store and send what one memory for each site can hold. Returns the steps that are left.

        A memory holds only its newest setpoints and entries, so those go out before more are made.
        """
        changed = {site: self.mirror.memories[site] for site in self._to_rewrite}
        full, taken, left, self._to_rewrite = set(self._unsent), [], [], set()
        for site, change, stored in steps:
            if site in full:
                left.append((site, change, stored))
                continue
            before = changed.get(site) or self.mirror.memories[site]
            try:
                after = change(before)
            except Exception as error:
                if stored is None:
                    raise
                stored.set_exception(error)
                continue
            taken.append((stored, after))
            if after is not before:
                changed[site] = after
            if _counts(after) != _counts(before):
                full.add(site)
        if changed:
            self._write(changed)
        self._send_outgoing()
        for stored, memory in taken:
            if stored:
                stored.set_result(memory)
        return left

    def _send_outgoing(self) -> None:
        unsent, self._unsent, memories = self._unsent, {}, self.mirror.memories
        self._sender.send([m for s, old in unsent.items() for m in outgoing(s, old, memories[s])])
        for site, before in unsent.items():
            self._backend.report(site, before, memories[site])

    def _reconciled(self, site: str, memory: ControllerState) -> ControllerState:
        return reconcile(self._sites[site], memory, self.mirror.now(site))

    def _resumed(self, site: str, memory: ControllerState) -> ControllerState:
        """The last owner's heartbeat may have lapsed."""
        return resume(self._sites[site], memory, self.mirror.now(site), is_alive=False)

    def _write(self, changed: dict[str, ControllerState]) -> None:
        # The broker refuses a commit from a worker that the group has dropped.
        self._commit({self._places[0]: self._committed[self._places[0]]})
        if self._accepted:
            raise SiteMovedError("another dispatcher wrote first")
        messages = [Message(Topic.MEMORY, site, encode(each)) for site, each in changed.items()]
        offsets = self._sender.send(messages, [self.mirror.next_headers(s) for s in changed])
        written, ends = dict(zip(changed, offsets, strict=True)), {}
        for site, offset in written.items():
            (place,) = self._reader.places([Topic.MEMORY], [self._cluster.home(site)])
            ends[place] = offset + 1
        self._reader.read_to(ends, self._check)
        if self._accepted != written:
            raise SiteMovedError("another dispatcher wrote first")
        self._accepted.clear()

    def _commit(self, offsets: dict[TopicPartition, int]) -> None:
        self._committed_at = time.monotonic()
        try:
            if offsets:
                marks = {place: OffsetAndMetadata(at, "", -1) for place, at in offsets.items()}
                self._reader.consumer.commit(marks, timeout_ms=PATIENCE_MS)
        except (CommitFailedError, RebalanceInProgressError):
            raise SiteMovedError("the group has moved on") from None
        self._committed |= offsets

    def _of(self, *topics: Topic) -> list[TopicPartition]:
        return self._reader.places(topics, self._partitions)

    def _positions(self, places: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        return {place: self._reader.position(place) for place in places}


def _counts(memory: ControllerState) -> tuple[int, int, int]:
    return memory.seq, memory.audited, memory.plans

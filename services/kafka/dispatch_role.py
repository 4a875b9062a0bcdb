"""The dispatch role's tp in its consumer group. Solves run elsewhere, so it always polls."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.errors import CommitFailedError, RebalanceInProgressError
from msgspec.json import encode

from dispatch.site.schema import Site
from services.dispatcher.authority.reconcile import reconcile, resume
from services.dispatcher.controller_state import ControllerState
from services.kafka.clients import Reader, Sender, site_of
from services.kafka.cluster import REQUEST_TIMEOUT_MS, Cluster
from services.kafka.replica import Replica, check_partitions
from services.kafka.requests import RequestInbox
from services.runtime.fleet import DispatchBackend, SiteMovedError, StateUpdate, messages_to_publish
from services.runtime.messages import BusError, HeartbeatMessage, Message, Topic

LAG_EVERY_S = 1.0
REBALANCE_MS = 60_000


class _Assignment(ConsumerRebalanceListener):  # type: ignore[misc]
    """`tps` is a new list after each rebalance, and None during one."""

    tps: list[TopicPartition] | None = None

    def on_partitions_revoked(self, _: object) -> None:
        self.tps = None

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self.tps = sorted(assigned)


def _join_patiently(consumer: KafkaConsumer) -> None:
    """If a join ends between two polls, kafka-python 3.0 loses the assignment and spins."""
    join = consumer._coordinator.ensure_active_group

    def to_the_end(timeout_ms: float | None = None) -> bool:
        if not join(REBALANCE_MS + REQUEST_TIMEOUT_MS):
            raise BusError("the group does not form")
        return True

    consumer._coordinator.ensure_active_group = to_the_end


class DispatchRole(DispatchBackend):
    """It has snapshots only of the sites that are its own, so no other is ever due."""

    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        super().__init__(sites)
        self.lag = self.partitions = 0
        self._cluster, self._is_serving = cluster, False
        self._owner: PartitionOwner | None = None

    def fault(self) -> str:
        joining = "" if self._is_serving else "the dispatcher is taking over its sites"
        return self._cluster.fault or joining

    def update(self, site: str, change: StateUpdate, generation: int) -> ControllerState:
        owner = self._owner
        if owner is None or generation != self.generation or site not in owner.own:
            raise SiteMovedError("the sites changed hands while it was being made")
        return owner.update(site, change)

    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        if owner := self._owner:
            owner.beat(beats)

    def owned_sites(self) -> list[str]:
        owner = self._owner
        return list(owner.own) if owner and self._is_serving else []

    def reconcile(self, name: str) -> None:
        owner = self._owner
        if owner and self._is_serving and name in owner.own:
            super().reconcile(name)

    def work(self) -> None:
        """A session: one owner after another, with a rebalance between each two."""
        settings, assignment = self._cluster.settings, _Assignment()
        self._check_partitions()
        reader = Reader(
            self._cluster,
            self._take,
            group_id=settings.name("dispatch"),
            session_timeout_ms=settings.session_s * 1000,
            heartbeat_interval_ms=settings.session_s * 100,
            max_poll_interval_ms=REBALANCE_MS,
            # It gives a worker the same partitions of each topic.
            partition_assignment_strategy=[RangePartitionAssignor],
        )
        _join_patiently(reader.consumer)
        with closing(reader), closing(Sender(self._cluster)) as sender:
            reader.consumer.subscribe(
                [settings.name(topic) for topic in INPUT_TOPICS], listener=assignment
            )
            # A leader that has not seen the topics yet would share out only some of them.
            reader.end_offsets(reader.topic_partitions(INPUT_TOPICS, [0]))
            while True:
                reader.poll()
                with suppress(SiteMovedError):
                    self._hold(reader, sender, assignment)

    def _hold(self, reader: Reader, sender: Sender, assignment: _Assignment) -> None:
        if (tps := assignment.tps) is None:
            return
        if set(tps) != set(reader.topic_partitions(INPUT_TOPICS, {tp.partition for tp in tps})):
            raise BusError("the group gave it different partitions of each topic")

        def check() -> None:
            if assignment.tps is not tps:
                raise SiteMovedError("the group is rebalancing")

        owner = PartitionOwner(self, self._cluster, reader, sender, tps, check)
        self._owner = owner
        try:
            owner.take_over()
            self.controller_states, self.snapshots = (
                owner.replica.controller_states,
                owner.replica.snapshots,
            )
            self.beats = owner.replica.beats
            self._is_serving, self.partitions, looked = True, len(tps) // len(INPUT_TOPICS), 0.0
            while True:
                self.queue.add(owner.take_asked(), urgent=True)
                self.queue.add(owner.take_moved())
                owner.turn()
                if time.monotonic() > looked + LAG_EVERY_S:
                    self.lag, looked = reader.lag(), time.monotonic()
        finally:
            # In this order, no job of the old snapshots can bear the new generation.
            self.snapshots, self.controller_states = (
                {},
                dict.fromkeys(self.sites, ControllerState()),
            )
            self.beats, self.generation = {}, self.generation + 1
            self._owner, self._is_serving, self.lag, self.partitions = None, False, 0, 0
            owner.is_over = True
            self.latency.clear()

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if self._owner:  # the next owner reads again whatever comes between two
            self._owner.take(topic, record)

    def _check_partitions(self) -> None:
        """Every old record tells how many partitions there were, and it may lie in any of them."""
        count = self._cluster.partitions
        with closing(Reader(self._cluster, lambda _, old: check_partitions(old, count))) as reader:
            tps = reader.topic_partitions([Topic.MEMORY], range(count))
            reader.consumer.assign(tps)
            ends = reader.end_offsets(tps)
            for tp in [tp for tp in tps if ends[tp]][:1]:
                reader.consumer.assign([tp])
                reader.read_to({tp: min(reader.position(tp) + 1, ends[tp])}, lambda: None)


INPUT_TOPICS = (Topic.STATE, Topic.MEMORY, Topic.TRIGGERS, Topic.COMMANDS)
COMMIT_EVERY_S = 5.0

# A site, a change of its memory, and whoever waits for it to be stored.
_PendingUpdate = tuple[str, StateUpdate, Future[ControllerState] | None]


class PartitionOwner:
    """Only `update` and `beat` are for other threads. `check` raises once the group moves on."""

    def __init__(
        self,
        backend: DispatchBackend,
        cluster: Cluster,
        reader: Reader,
        sender: Sender,
        tps: list[TopicPartition],
        check: Callable[[], None],
    ) -> None:
        self._backend, sites = backend, backend.sites
        self._cluster, self._reader, self._sender, self._check = cluster, reader, sender, check
        self._places, self._partitions = tps, {tp.partition for tp in tps}
        self.replica, self.is_over = Replica(sites, cluster.partitions), False
        self.own = {site for site in sites if cluster.partition_of(site) in self._partitions}
        self._sites, self._committed_at = sites, 0.0
        self._requests = RequestInbox(
            sites, cluster, self.replica.now, backend.latency, backend.on_rejection
        )
        self._steps: deque[_PendingUpdate] = deque()
        self._beats: Sequence[HeartbeatMessage] = ()
        self._committed: dict[TopicPartition, int] = {}
        self._unsent: dict[str, ControllerState] = {}  # each site's memory as of what was last sent
        self._accepted: dict[str, int] = {}  # offsets of memories that count, since the last look
        self._to_rewrite: set[str] = set()
        self._asked: set[str] = set()
        self._moved: set[str] = set()

    def take_over(self) -> None:
        """Read all that is known, and claim each site, which voids any late write of a rival."""
        consumer, inputs = self._reader.consumer, self._of(Topic.TRIGGERS, Topic.COMMANDS)
        for tp in self._places:
            self._committed[tp] = consumer.committed(tp, timeout_ms=REQUEST_TIMEOUT_MS) or 0
            if tp in inputs and self._committed[tp]:
                consumer.seek(tp, self._committed[tp])
            else:
                consumer.seek_to_beginning(tp)
        self._reader.read_to(self._reader.end_offsets(self._places), self._check)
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
            self.replica.beats.update({each.site: each for each in beats})

    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        """They go out at the next turn, so there are none while it is stuck or has been ousted."""
        newest = {each.site: each for each in (*self._beats, *beats) if each.site in self.own}
        self._beats = list(newest.values())

    def update(self, site: str, change: StateUpdate) -> ControllerState:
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
        elif site not in self.own or record.partition != self._cluster.partition_of(site):
            return
        elif topic == Topic.STATE:
            if self.replica.take_state(record):
                self._moved.add(site)
        else:
            before = self.replica.controller_states[site]
            if not self.replica.take_memory(record):  # compaction must not leave that one last
                self._to_rewrite.add(site)
                return
            self._accepted[site] = record.offset
            if record.offset >= self._committed[TopicPartition(record.topic, record.partition)]:
                self._unsent.setdefault(site, before)

    def _flush(self) -> None:
        done = self._positions(self._places)
        asked, onward = self._requests.drain()
        if asked:  # the state that raised a trigger was stored before it, but may be fetched later
            self._reader.read_to(self._reader.end_offsets(self._of(Topic.STATE)), self._check)
        # What the clock or the file has changed goes out first, or a command would replace it.
        steps: list[_PendingUpdate] = [(s, partial(self._reconciled, s), None) for s in dict(asked)]
        steps += [(site, change, None) for site, change in asked]
        steps += [self._steps.popleft() for _ in range(len(self._steps))]
        while steps := self._round(steps):
            pass
        self._sender.send([*onward, *self._requests.untimely()])
        self._asked.update(site for site, _ in asked)
        done |= self._positions(self._of(Topic.MEMORY))
        self._commit({tp: at for tp, at in done.items() if at != self._committed[tp]})

    def _round(self, steps: list[_PendingUpdate]) -> list[_PendingUpdate]:
        """Store and send what one memory for each site can hold. Returns the steps that are left.

        A memory holds only its newest setpoints and entries, so those go out before more are made.
        """
        changed = {site: self.replica.controller_states[site] for site in self._to_rewrite}
        full, taken, left, self._to_rewrite = set(self._unsent), [], [], set()
        for site, change, stored in steps:
            if site in full:
                left.append((site, change, stored))
                continue
            before = changed.get(site) or self.replica.controller_states[site]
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
        unsent, self._unsent, memories = self._unsent, {}, self.replica.controller_states
        self._sender.send(
            [m for s, old in unsent.items() for m in messages_to_publish(s, old, memories[s])]
        )
        for site, before in unsent.items():
            self._backend.report(site, before, memories[site])

    def _reconciled(self, site: str, memory: ControllerState) -> ControllerState:
        return reconcile(self._sites[site], memory, self.replica.now(site))

    def _resumed(self, site: str, memory: ControllerState) -> ControllerState:
        """The last owner's heartbeat may have lapsed."""
        return resume(self._sites[site], memory, self.replica.now(site), is_alive=False)

    def _write(self, changed: dict[str, ControllerState]) -> None:
        # The broker refuses a commit from a worker that the group has dropped.
        self._commit({self._places[0]: self._committed[self._places[0]]})
        if self._accepted:
            raise SiteMovedError("another dispatcher wrote first")
        messages = [Message(Topic.MEMORY, site, encode(each)) for site, each in changed.items()]
        offsets = self._sender.send(messages, [self.replica.next_headers(s) for s in changed])
        written, ends = dict(zip(changed, offsets, strict=True)), {}
        for site, offset in written.items():
            (tp,) = self._reader.topic_partitions(
                [Topic.MEMORY], [self._cluster.partition_of(site)]
            )
            ends[tp] = offset + 1
        self._reader.read_to(ends, self._check)
        if self._accepted != written:
            raise SiteMovedError("another dispatcher wrote first")
        self._accepted.clear()

    def _commit(self, offsets: dict[TopicPartition, int]) -> None:
        self._committed_at = time.monotonic()
        try:
            if offsets:
                marks = {tp: OffsetAndMetadata(at, "", -1) for tp, at in offsets.items()}
                self._reader.consumer.commit(marks, timeout_ms=REQUEST_TIMEOUT_MS)
        except (CommitFailedError, RebalanceInProgressError):
            raise SiteMovedError("the group has moved on") from None
        self._committed |= offsets

    def _of(self, *topics: Topic) -> list[TopicPartition]:
        return self._reader.topic_partitions(topics, self._partitions)

    def _positions(self, tps: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        return {tp: self._reader.position(tp) for tp in tps}


def _counts(memory: ControllerState) -> tuple[int, int, int]:
    return memory.seq, memory.audited, memory.plans

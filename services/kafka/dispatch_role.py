"""The dispatch role: a consumer group in which each site has one owner at a time.

Solves run on another thread, so the consumer never stops polling. `PartitionOwner._flush` gives the
commit protocol.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.errors import CommitFailedError, RebalanceInProgressError
from msgspec.json import encode

from dispatch.site.schema import Site
from services.dispatcher.authority.reconcile import reconcile, resume
from services.dispatcher.controller_state import ControllerState
from services.kafka.clients import REBALANCE_MS, Offsets, Reader, Sender, site_of
from services.kafka.cluster import FAILOVER_MS, Cluster
from services.kafka.replica import Replica, check_partitions
from services.kafka.requests import RequestInbox
from services.runtime.fleet import DispatchBackend, SiteMovedError, StateUpdate, messages_to_publish
from services.runtime.messages import BusError, HeartbeatMessage, Message, Topic

LAG_EVERY_S = 1.0
COMMIT_EVERY_S = 5.0
INPUT_TOPICS = (Topic.STATE, Topic.MEMORY, Topic.TRIGGERS, Topic.COMMANDS)

# A site, an update of its controller state, and the future of any thread that waits for it.
_PendingUpdate = tuple[str, StateUpdate, Future[ControllerState] | None]


class _Assignment(ConsumerRebalanceListener):  # type: ignore[misc]
    """`tps` is a new list after each rebalance, and None during one."""

    tps: list[TopicPartition] | None = None

    def on_partitions_revoked(self, _: object) -> None:
        self.tps = None

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self.tps = sorted(assigned)


class DispatchRole(DispatchBackend):
    """It holds snapshots only of the sites that it owns, so it never plans for another site."""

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
        if owner is None or generation != self.generation or site not in owner.sites:
            raise SiteMovedError("the site may have moved to another dispatcher during the solve")
        return owner.update(site, change)

    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        if owner := self._owner:
            owner.beat(beats)

    def owned_sites(self) -> list[str]:
        owner = self._owner
        return list(owner.sites) if owner and self._is_serving else []

    def reconcile(self, name: str) -> None:
        owner = self._owner
        if owner and self._is_serving and name in owner.sites:
            super().reconcile(name)

    def work(self) -> None:
        """Run one session. Each rebalance of the group starts a new PartitionOwner."""
        settings, assignment = self._cluster.settings, _Assignment()
        self._check_partitions()
        reader = Reader(
            self._cluster,
            self._take,
            group_id=settings.name("dispatch"),
            session_timeout_ms=settings.session_s * 1000,
            heartbeat_interval_ms=settings.session_s * 100,
            max_poll_interval_ms=REBALANCE_MS,
            # This assignor gives a worker the same partitions of each topic.
            partition_assignment_strategy=[RangePartitionAssignor],
        )
        reader.block_while_joining()
        with closing(reader), closing(Sender(self._cluster)) as sender:
            topics = [settings.name(topic) for topic in INPUT_TOPICS]
            reader.consumer.subscribe(topics, listener=assignment)
            # A leader that has not seen the topics yet would assign only some of them.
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
            self.controller_states = owner.replica.controller_states
            self.snapshots, self.beats = owner.replica.snapshots, owner.replica.beats
            self._is_serving, self.partitions, looked = True, len(tps) // len(INPUT_TOPICS), 0.0
            while True:
                owner.queue_sites()
                owner.poll()
                if time.monotonic() > looked + LAG_EVERY_S:
                    self.lag, looked = reader.lag(), time.monotonic()
        finally:
            # In this order, a job made from the old snapshots cannot get the new generation.
            self.snapshots = {}
            self.controller_states = dict.fromkeys(self.sites, ControllerState())
            self.beats, self.generation = {}, self.generation + 1
            self._owner, self._is_serving, self.lag, self.partitions = None, False, 0, 0
            owner.is_over = True
            self.latency.clear()

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if self._owner:  # otherwise the next owner will read the record again
            self._owner.take(topic, record)

    def _check_partitions(self) -> None:
        """Compare the partition count with the one in the header of any stored controller state."""
        count = self._cluster.partitions
        with closing(Reader(self._cluster, lambda _, old: check_partitions(old, count))) as reader:
            ends = reader.assign([Topic.MEMORY], range(count))
            for tp in [tp for tp in sorted(ends) if ends[tp]][:1]:
                reader.consumer.assign([tp])
                reader.read_to({tp: min(reader.position(tp) + 1, ends[tp])})


class PartitionOwner:
    """The ownership of some partitions, from one rebalance to the next.

    Other threads may call only `update` and `beat`. `check` raises once the group rebalances.
    """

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
        self._tps, self._partitions = tps, {tp.partition for tp in tps}
        self.replica, self.is_over = Replica(sites, cluster.partitions), False
        self.sites = {site for site in sites if cluster.partition_of(site) in self._partitions}
        self._sites, self._committed_at = sites, 0.0
        self._requests = RequestInbox(backend, cluster, self.replica.now)
        self._pending: deque[_PendingUpdate] = deque()
        self._beats: Sequence[HeartbeatMessage] = ()
        self._committed: Offsets = {}
        self._unsent: dict[str, ControllerState] = {}  # the state when messages were last sent
        self._accepted: dict[str, int] = {}  # the offset of each site's newly accepted state
        self._to_rewrite: set[str] = set()
        self._asked: set[str] = set()
        self._updated: set[str] = set()

    def take_over(self) -> None:
        """Read the topics, and write a new revision of each site, which fences the last owner."""
        consumer, inputs = self._reader.consumer, self._of(Topic.TRIGGERS, Topic.COMMANDS)
        for tp in self._tps:
            self._committed[tp] = consumer.committed(tp, timeout_ms=FAILOVER_MS) or 0
            if tp in inputs and self._committed[tp]:
                consumer.seek(tp, self._committed[tp])
            else:
                consumer.seek_to_beginning(tp)
        self._reader.read_to(self._reader.end_offsets(self._tps), self._check)
        self._accepted.clear()
        self._to_rewrite |= self.sites
        self._pending += [(site, partial(self._resumed, site), None) for site in self.sites]
        self._flush()

    def poll(self) -> None:
        self._reader.poll()
        self._check()
        if self._accepted:
            raise SiteMovedError("another dispatcher wrote first")
        is_time = time.monotonic() > self._committed_at + COMMIT_EVERY_S
        if self._pending or self._requests or self._to_rewrite or is_time:
            self._flush()
        if self._beats:
            beats, self._beats = self._beats, ()
            self._sender.send([Message(Topic.HEARTBEAT, each.site, encode(each)) for each in beats])
            self.replica.beats.update({each.site: each for each in beats})

    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        """Queue heartbeats for the next poll, so that a blocked or replaced owner sends none."""
        newest = {each.site: each for each in (*self._beats, *beats) if each.site in self.sites}
        self._beats = list(newest.values())

    def update(self, site: str, change: StateUpdate) -> ControllerState:
        stored: Future[ControllerState] = Future()
        self._pending.append((site, change, stored))
        while not wait([stored], 0.1).done:
            if self.is_over:
                raise SiteMovedError("the site may have moved before the write was acknowledged")
        return stored.result()

    def queue_sites(self) -> None:
        """Give the dispatcher the sites that have had a request or a snapshot."""
        self._backend.queue.add(self._asked, urgent=True)
        self._backend.queue.add(self._updated)
        self._asked, self._updated = set(), set()

    def take(self, topic: Topic, record: ConsumerRecord) -> None:
        site = site_of(record)
        if topic in (Topic.TRIGGERS, Topic.COMMANDS):
            self._requests.take(topic, record)
        elif site not in self.sites or record.partition != self._cluster.partition_of(site):
            return
        elif topic == Topic.STATE:
            if self.replica.take_snapshot(record):
                self._updated.add(site)
        else:
            before = self.replica.controller_states[site]
            if not self.replica.take_controller_state(record):
                # Write again, or compaction would keep this stale record because it is the last.
                self._to_rewrite.add(site)
                return
            self._accepted[site] = record.offset
            if record.offset >= self._committed[TopicPartition(record.topic, record.partition)]:
                self._unsent.setdefault(site, before)

    def _flush(self) -> None:
        """Apply the waiting updates with the commit protocol, which fences a stale dispatcher.

        1. Compute each site's new controller state.
        2. Check with the broker that this worker is still in the group.
        3. Write the state under its next revision number.
        4. Read the topic back. If another record of that revision came first, give up the
           partitions.
        5. Publish the state's new audit entries, plan and setpoints.
        6. Commit the offsets.

        A worker that freezes before step 3 loses at step 4, and publishes nothing. If it stops
        between steps 3 and 6, the next owner finds the uncommitted state and does step 5 for it. So
        a setpoint may be sent twice, but a `seq` never has two meanings.
        """
        done = self._positions(self._tps)
        asked, to_publish = self._requests.drain()
        if asked:  # the snapshot behind an event is stored first, but may be fetched later
            self._reader.read_to(self._reader.end_offsets(self._of(Topic.STATE)), self._check)
        # Changes due to the time or the site file go first, or a command would replace them.
        updates: list[_PendingUpdate]
        updates = [(site, partial(self._reconciled, site), None) for site in dict(asked)]
        updates += [(site, change, None) for site, change in asked]
        updates += [self._pending.popleft() for _ in range(len(self._pending))]
        while updates := self._round(updates):
            pass
        self._sender.send([*to_publish, *self._requests.untimely()])
        self._asked.update(site for site, _ in asked)
        # Step 6.
        done |= self._positions(self._of(Topic.MEMORY))
        self._commit({tp: at for tp, at in done.items() if at != self._committed[tp]})

    def _round(self, updates: list[_PendingUpdate]) -> list[_PendingUpdate]:
        """Do steps 1 to 5 once, and return the updates that must wait for another round.

        A state holds only its newest setpoints and audit entries, so these must be published before
        another update of the same site replaces them.
        """
        changed = {site: self.replica.controller_states[site] for site in self._to_rewrite}
        full, taken, left, self._to_rewrite = set(self._unsent), [], [], set()
        for site, change, stored in updates:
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
        self._publish()
        for stored, controller in taken:
            if stored:
                stored.set_result(controller)
        return left

    def _write(self, changed: dict[str, ControllerState]) -> None:
        """Steps 2 to 4."""
        # The broker refuses a commit from a worker that the group has dropped.
        self._commit({self._tps[0]: self._committed[self._tps[0]]})
        if self._accepted:
            raise SiteMovedError("another dispatcher wrote first")
        messages = [Message(Topic.MEMORY, site, encode(each)) for site, each in changed.items()]
        offsets = self._sender.send(messages, [self.replica.next_headers(s) for s in changed])
        written, ends = dict(zip(changed, offsets, strict=True)), {}
        for site, offset in written.items():
            partition = self._cluster.partition_of(site)
            (tp,) = self._reader.topic_partitions([Topic.MEMORY], [partition])
            ends[tp] = offset + 1
        self._reader.read_to(ends, self._check)
        if self._accepted != written:
            raise SiteMovedError("another dispatcher wrote first")
        self._accepted.clear()

    def _publish(self) -> None:
        """Step 5."""
        changes = [(s, old, self.replica.controller_states[s]) for s, old in self._unsent.items()]
        self._unsent = {}
        self._sender.send([each for change in changes for each in messages_to_publish(*change)])
        for change in changes:
            self._backend.report(*change)

    def _reconciled(self, site: str, controller: ControllerState) -> ControllerState:
        return reconcile(self._sites[site], controller, self.replica.now(site))

    def _resumed(self, site: str, controller: ControllerState) -> ControllerState:
        """The last owner's heartbeat may have timed out."""
        return resume(self._sites[site], controller, self.replica.now(site), is_alive=False)

    def _commit(self, offsets: Offsets) -> None:
        self._committed_at = time.monotonic()
        try:
            if offsets:
                marks = {tp: OffsetAndMetadata(at, "", -1) for tp, at in offsets.items()}
                self._reader.consumer.commit(marks, timeout_ms=FAILOVER_MS)
        except (CommitFailedError, RebalanceInProgressError):
            raise SiteMovedError("the group has rebalanced") from None
        self._committed |= offsets

    def _of(self, *topics: Topic) -> list[TopicPartition]:
        return self._reader.topic_partitions(topics, self._partitions)

    def _positions(self, tps: Iterable[TopicPartition]) -> Offsets:
        return {tp: self._reader.position(tp) for tp in tps}


def _counts(controller: ControllerState) -> tuple[int, int, int]:
    return controller.seq, controller.audited, controller.plans

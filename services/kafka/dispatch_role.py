"""The dispatch role's place in its consumer group. Solves run elsewhere, so it always polls."""

import time
from collections.abc import Sequence
from contextlib import closing, suppress

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.coordinator.assignors.range import RangePartitionAssignor

from dispatch.site.schema import Site
from services.dispatcher.controller_state import ControllerState
from services.kafka.clients import Reader, Sender
from services.kafka.cluster import PATIENCE_MS, Cluster
from services.kafka.mirror import check_partitions
from services.kafka.tenure import READ, Tenure
from services.runtime.fleet import Change, DispatchBackend, SiteMovedError
from services.runtime.messages import Beat, BusError, Topic

LOOK_AT_LAG_S = 1.0
REBALANCE_MS = 60_000


class _Assignment(ConsumerRebalanceListener):  # type: ignore[misc]
    """`places` is a new list after each rebalance, and None during one."""

    places: list[TopicPartition] | None = None

    def on_partitions_revoked(self, _: object) -> None:
        self.places = None

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self.places = sorted(assigned)


def _join_patiently(consumer: KafkaConsumer) -> None:
    """If a join ends between two polls, kafka-python 3.0 loses the assignment and spins."""
    join = consumer._coordinator.ensure_active_group

    def to_the_end(timeout_ms: float | None = None) -> bool:
        if not join(REBALANCE_MS + PATIENCE_MS):
            raise BusError("the group does not form")
        return True

    consumer._coordinator.ensure_active_group = to_the_end


class DispatchRole(DispatchBackend):
    """It has snapshots only of the sites that are its own, so no other is ever due."""

    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        super().__init__(sites)
        self.lag = self.partitions = 0
        self._cluster, self._is_serving = cluster, False
        self._tenure: Tenure | None = None

    def fault(self) -> str:
        joining = "" if self._is_serving else "the dispatcher is taking over its sites"
        return self._cluster.fault or joining

    def amend(self, site: str, change: Change, generation: int) -> ControllerState:
        tenure = self._tenure
        if tenure is None or generation != self.generation or site not in tenure.own:
            raise SiteMovedError("the sites changed hands while it was being made")
        return tenure.amend(site, change)

    def beat(self, beats: Sequence[Beat]) -> None:
        if tenure := self._tenure:
            tenure.beat(beats)

    def held(self) -> list[str]:
        tenure = self._tenure
        return list(tenure.own) if tenure and self._is_serving else []

    def reconcile(self, name: str) -> None:
        tenure = self._tenure
        if tenure and self._is_serving and name in tenure.own:
            super().reconcile(name)

    def work(self) -> None:
        """A session: one tenure after another, with a rebalance between each two."""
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
            reader.consumer.subscribe([settings.name(topic) for topic in READ], listener=assignment)
            # A leader that has not seen the topics yet would share out only some of them.
            reader.ends(reader.places(READ, [0]))
            while True:
                reader.poll()
                with suppress(SiteMovedError):
                    self._hold(reader, sender, assignment)

    def _hold(self, reader: Reader, sender: Sender, assignment: _Assignment) -> None:
        if (places := assignment.places) is None:
            return
        if set(places) != set(reader.places(READ, {place.partition for place in places})):
            raise BusError("the group gave it different partitions of each topic")

        def check() -> None:
            if assignment.places is not places:
                raise SiteMovedError("the group is rebalancing")

        tenure = Tenure(self, self._cluster, reader, sender, places, check)
        self._tenure = tenure
        try:
            tenure.take_over()
            self.memories, self.snapshots = tenure.mirror.memories, tenure.mirror.snapshots
            self.beats = tenure.mirror.beats
            self._is_serving, self.partitions, looked = True, len(places) // len(READ), 0.0
            while True:
                self.agenda.add(tenure.take_asked(), urgent=True)
                self.agenda.add(tenure.take_moved())
                tenure.turn()
                if time.monotonic() > looked + LOOK_AT_LAG_S:
                    self.lag, looked = reader.lag(), time.monotonic()
        finally:
            # In this order, no job of the old snapshots can bear the new generation.
            self.snapshots, self.memories = {}, dict.fromkeys(self.sites, ControllerState())
            self.beats, self.generation = {}, self.generation + 1
            self._tenure, self._is_serving, self.lag, self.partitions = None, False, 0, 0
            tenure.is_over = True
            self.waits.clear()

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if self._tenure:  # the next tenure reads again whatever comes between two
            self._tenure.take(topic, record)

    def _check_partitions(self) -> None:
        """Every old record tells how many partitions there were, and it may lie in any of them."""
        count = self._cluster.partitions
        with closing(Reader(self._cluster, lambda _, old: check_partitions(old, count))) as reader:
            places = reader.places([Topic.MEMORY], range(count))
            reader.consumer.assign(places)
            ends = reader.ends(places)
            for place in [place for place in places if ends[place]][:1]:
                reader.consumer.assign([place])
                reader.read_to({place: min(reader.position(place) + 1, ends[place])}, lambda: None)

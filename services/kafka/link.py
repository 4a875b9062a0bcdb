"""The simulated plant's link to Kafka: it publishes frames, and reads setpoints."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.api import views
from services.dispatcher.setpoints import Setpoint
from services.kafka.api_role import ApiRole
from services.kafka.clients import Offsets, Reader, decoded, site_of
from services.kafka.cluster import Cluster
from services.kafka.settings import KafkaSettings
from services.runtime.messages import BusError, Topic
from telemetry.frames import Frame

T = TypeVar("T")

# Long enough for a broker to restart, or for another worker to take over the site.
KAFKA_RETRY_S = 60.0


class KafkaLink(ApiRole):
    """It reads the site's states too, but only to know when the service is planning."""

    def __init__(self, site: Site, cluster: Cluster) -> None:
        super().__init__([site], cluster)
        self._site = site.id
        self._received: dict[int, Setpoint] = {}

    def brief(self) -> views.SiteBrief:
        self._with_retries(self.check_loaded)
        self._with_retries(self._check_answered)
        return views.site_brief(self, self._site)

    def state(self) -> views.SiteState:
        self._with_retries(self.check_loaded)
        return views.site_state(self, self._site)

    def heartbeat(self) -> views.Heartbeat:
        return views.site_heartbeat(self, self._site)

    def setpoints(self) -> list[Setpoint]:
        return self._with_retries(self._running)

    def send(self, frames: Sequence[Frame]) -> None:
        batch = [msgspec.json.encode(frame) for frame in frames]
        for refusal in self._with_retries(lambda: self.ingest(batch)).refusals:
            raise InputError(f"a frame was rejected: {refusal.reason}")

    def _check_answered(self) -> None:
        sent, snapshot = self._frames.get(self._site), self.snapshots.get(self._site)
        if sent and not (snapshot and snapshot.includes(sent.offset, 0.0)):
            hint = f"is `clearwell serve --kafka` running with the site {self._site!r}?"
            raise BusError(self.cluster.fault or f"no twin takes in the frames; {hint}")

    def _running(self) -> list[Setpoint]:
        heard = self._received
        wanted = [each.seq for each in self.controller_states[self._site].setpoints]
        if not all(seq in heard for seq in wanted):
            raise BusError("the plan's setpoints do not come")
        return [heard[seq] for seq in wanted]

    def _assign(self, reader: Reader) -> Offsets:
        topics = Topic.STATE, Topic.MEMORY, Topic.SETPOINTS, Topic.HEARTBEAT
        return reader.assign(topics, [self.cluster.partition_of(self._site)])

    def _take(self, topic: Topic, record: ConsumerRecord) -> None:
        if topic != Topic.SETPOINTS:
            super()._take(topic, record)
            running = self._replica.controller_states[self._site].setpoints
            if topic == Topic.MEMORY and running:
                self._received = {n: s for n, s in self._received.items() if n >= running[0].seq}
        elif site_of(record) == self._site and (setpoint := decoded(record, Setpoint)):
            self._received.setdefault(setpoint.seq, setpoint)

    def _with_retries(self, attempt: Callable[[], T]) -> T:
        give_up = time.monotonic() + KAFKA_RETRY_S
        while True:
            if self.cluster.fatal:
                raise self.cluster.fatal
            try:
                return attempt()
            except BusError as error:
                if time.monotonic() > give_up:
                    raise InputError(str(error)) from None
            time.sleep(0.01)


@contextmanager
def connect(settings: KafkaSettings, site: Site) -> Iterator[KafkaLink]:
    with Cluster(settings) as cluster:
        link = KafkaLink(site, cluster)
        cluster.supervise("plant's reader", link.follow)
        yield link

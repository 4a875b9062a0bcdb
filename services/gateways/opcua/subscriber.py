"""The subscription: each change with its source time and status, and proof of life between."""

import asyncio
import math
from contextlib import suppress

from asyncua import Client, ua
from asyncua.common.subscription import DataChangeEvent, OverflowPolicy, SubEvent, Subscription

from dispatch.site.schema import Site
from services.gateways.connector import Inlet, RefusedError
from services.gateways.opcua.nodes import Nodes
from services.gateways.opcua.values import is_live, quality_of, raw_value, time_of
from services.gateways.readings import Sample, Unchanged, number
from telemetry.clock import LIVE_S
from telemetry.tags import STALE_S

KEEP_ALIVE_S = 5.0
RETRY_MISSING_S = 30.0
LOOK_EVERY_S = 0.1
_SERVER_STATE = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_State))


class Subscriber:
    def __init__(self, site: Site, nodes: Nodes, inlet: Inlet, sampling_s: float) -> None:
        self._nodes, self._inlet, self._sampling_s = nodes, inlet, sampling_s
        self._missing = {name: tag.node for name, tag in site.tags.items() if tag.node}
        self._named = dict(self._missing)
        self._tags: dict[ua.NodeId, list[str]] = {}
        self._unchanged = Unchanged({n: t.stale_after or STALE_S for n, t in site.tags.items()})

    async def run(self, client: Client) -> None:
        subscription = await self._open(client)
        first_id, clock = subscription.subscription_id, self._inlet.clock
        heard, retry_at = None, -math.inf
        while True:
            if self._missing and clock.tick() >= retry_at:
                await self._subscribe(subscription)
                retry_at = clock.tick() + RETRY_MISSING_S
            while event := await subscription.next_event(timeout=0.01):
                self._take(event)
            await client.check_connection()
            if subscription.subscription_id != first_id:  # the library made it anew, in silence
                raise ConnectionError("the subscription has stopped")
            if heard != (heard := subscription.last_publish_at):
                for sample in self._unchanged.repeats(clock.stamp(), clock.tick()):
                    self._inlet.add(sample)
            await asyncio.sleep(LOOK_EVERY_S)

    async def _open(self, client: Client) -> Subscription:
        keep_alive = math.ceil(KEEP_ALIVE_S / self._sampling_s)
        wanted = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * self._sampling_s,
            RequestedMaxKeepAliveCount=keep_alive,
            RequestedLifetimeCount=12 * keep_alive,
            PublishingEnabled=True,
        )
        # A change that was lost would be hidden by repeats of the value before it.
        subscription = await client.create_subscription(
            wanted, queue_maxsize=100_000, overflow=OverflowPolicy.DISCONNECT
        )
        with suppress(ua.UaStatusCodeError):
            await subscription.subscribe_data_change(client.nodes.server_state)
        return subscription

    async def _subscribe(self, subscription: Subscription) -> None:
        for tag, name in list(self._missing.items()):
            try:
                node = self._nodes.get(name)
                self._tags[node.nodeid] = sorted({tag, *self._tags.get(node.nodeid, ())})
                await subscription.subscribe_data_change(
                    node, queuesize=10, sampling_interval=1000 * self._sampling_s
                )
            except (RefusedError, ua.UaStatusCodeError) as error:
                why = (
                    error if isinstance(error, RefusedError) else f"{name}: {type(error).__name__}"
                )
                self._inlet.health.fail("tag", tag, f"the tag {tag!r} cannot be read from {why}")
                self._inlet.add(Sample(self._inlet.clock.stamp(), tag, 0.0, "bad"))
            else:
                del self._missing[tag]

    def _take(self, event: SubEvent) -> None:
        if not isinstance(event, DataChangeEvent):
            raise ConnectionError("the server has ended the subscription, or does not answer")
        if event.node.nodeid == _SERVER_STATE and event.value != ua.ServerState.Running:
            raise ConnectionError(f"the server is not running; its state is {event.value}")
        for tag in self._tags.get(event.node.nodeid, ()):
            self._change(tag, event.data.monitored_item.Value)

    def _change(self, tag: str, data: ua.DataValue) -> None:
        clock, health = self._inlet.clock, self._inlet.health
        value, quality, time = number(raw_value(data)), quality_of(data), time_of(data)
        if value is None and quality != "bad":
            shown = f"{self._named[tag]} holds {repr(raw_value(data))[:80]}"
            health.fail("tag", tag, f"the tag {tag!r} is not a number: {shown}")
        else:
            health.mend("tag", tag)
        if time:
            clock.saw(time)
        now = clock.stamp()
        sample = Sample(time or now, tag, value or 0.0, "bad" if value is None else quality)
        add = self._inlet.add_stored if sample.time < now - LIVE_S else self._inlet.add
        add(self._unchanged.changed(sample, is_live(data), now, clock.tick()))

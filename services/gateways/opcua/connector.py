"""The OPC UA connector: a session, a subscription to the tags, and the writing of orders."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from functools import partial
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.common.subscription import DataChangeEvent, OverflowPolicy, SubEvent, Subscription
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties, der_from_x509, pem_from_key

from dispatch.site.scada import OpcUa
from dispatch.site.schema import Site
from services.gateways.connector import ConnectorSetup, ReadingSink, RefusedError
from services.gateways.opcua.certificates import Credentials, out_of_date, read_credentials
from services.gateways.opcua.nodes import (
    Nodes,
    is_live,
    is_unreadable,
    quality_of,
    raw_value,
    status_of,
    time_of,
)
from services.gateways.outputs import OutputWriter
from services.gateways.readings import TagSample, ValueRepeater, number
from telemetry.clock import LIVE_S
from telemetry.tags import STALE_S

OPCUA_PORT = 4840
ANSWER_S = 5.0
# PLCs have few sessions, and one that a crash leaves behind must soon be free again.
SESSION_S = 30
SUBSCRIPTION_KEEP_ALIVE_S = 5.0
SUBSCRIPTION_POLL_S = 0.1
# How often the tags that have not changed are read, and those that failed are tried again.
CHECK_TAGS_S = 30.0
_SERVER_STATE = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_State))


class _Client(Client):  # type: ignore[misc]
    def get_subscription_revised_params(
        self, params: ua.CreateSubscriptionParameters, results: ua.CreateSubscriptionResult
    ) -> None:
        """Accept the server's revision. asyncua times a subscription out by what was requested."""
        params.RequestedPublishingInterval = results.RevisedPublishingInterval
        params.RequestedMaxKeepAliveCount = results.RevisedMaxKeepAliveCount


class OpcUaConnector:
    def __init__(self, settings: OpcUa, setup: ConnectorSetup) -> None:
        self.address, self.assets = settings.endpoint, settings.writes
        self.beat_s = settings.heartbeat_every
        self._settings, self._setup = settings, setup
        files = settings.certificate, settings.private_key, settings.server_certificate
        given = [setup.folder / file for file in files if file]
        self._credentials = read_credentials(*given) if settings.security != "none" else None
        # asyncua logs a traceback for each error that it raises. The gateway reports it once.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator["OpcUaConnection"]:
        url = urlsplit(self.address)
        url = url if url.port else url._replace(netloc=f"{url.netloc}:{OPCUA_PORT}")
        client = _Client(url.geturl(), ANSWER_S, watchdog_intervall=ANSWER_S)
        client.name = client.description = "Clearwell gateway"
        client.application_uri = client.product_uri = "urn:clearwell"
        client.session_timeout = 1000 * SESSION_S
        if self._credentials:
            await self._secure(client, self._credentials)
        try:
            await client.connect()
        except (TimeoutError, ua.UaError) as error:
            raise ConnectionError(f"{str(error) or 'no session'}; {self._advice}") from None
        try:
            nodes = Nodes(client)
            await nodes.read_namespaces()
            subscriber = _Subscriber(self._setup.site, nodes, sink, self._settings.sampling)
            listen = partial(subscriber.run, client)
            yield OpcUaConnection(self._settings, nodes, sink, listen)
        finally:
            await client.disconnect()

    @property
    def _advice(self) -> str:
        if self._credentials is None:
            return "does the server allow anonymous sessions with no security?"
        return "is `server_certificate` its own, and does it accept our certificate and user?"

    async def _secure(self, client: Client, credentials: Credentials) -> None:
        """Only the holder of the trusted certificate's key can answer, or read the password."""
        if why := out_of_date(credentials.server):
            raise ConnectionError(f"the server's certificate {why}")
        client.application_uri = credentials.application
        await client.set_security(
            SecurityPolicyBasic256Sha256,
            der_from_x509(credentials.certificate),
            CertProperties(pem_from_key(credentials.key), "pem"),
            server_certificate=der_from_x509(credentials.server),
            mode=ua.MessageSecurityMode.SignAndEncrypt,
        )
        if self._settings.user and self._setup.password:
            client.set_user(self._settings.user)
            client.set_password(self._setup.password)


class _Subscriber:
    """Reports each change of a tag, and repeats unchanged values while keep-alives arrive.

    A server may silently stop reporting a node, as when it is deleted and made again. So a quiet
    tag is read before it is repeated. If the two values differ, it is subscribed to again.
    """

    def __init__(self, site: Site, nodes: Nodes, sink: ReadingSink, sampling_s: float) -> None:
        self._nodes, self._sink, self._sampling_s = nodes, sink, sampling_s
        self._named = {name: tag.node for name, tag in site.tags.items() if tag.node}
        self._items: dict[str, tuple[ua.NodeId, int]] = {}  # each tag's node and monitored item
        self._tags: dict[ua.NodeId, set[str]] = {}
        self._reported: dict[str, tuple[int, str]] = {}
        self._changed: set[str] = set()  # since the last check
        self._repeater = ValueRepeater({n: t.stale_after or STALE_S for n, t in site.tags.items()})

    async def run(self, client: Client) -> None:
        subscription = await self._open(client)
        first_id, clock = subscription.subscription_id, self._sink.clock
        heard, check_at = None, -math.inf
        while True:
            if clock.tick() >= check_at:
                await self._nodes.read_namespaces()
                quiet = [tag for tag in self._named if tag not in self._changed]
                self._changed.clear()
                await self._confirm(subscription, quiet)
                check_at = clock.tick() + CHECK_TAGS_S
            while event := await subscription.next_event(timeout=0.01):
                self._take(event)
            await client.check_connection()
            if subscription.subscription_id != first_id:  # the library recreated it silently
                raise ConnectionError("the subscription has stopped")
            if heard != (heard := subscription.last_publish_at):
                due = {s.tag: s for s in self._repeater.repeats(clock.stamp(), clock.tick())}
                for tag in await self._confirm(subscription, due):
                    self._sink.add(due[tag])
            await asyncio.sleep(SUBSCRIPTION_POLL_S)

    async def _open(self, client: Client) -> Subscription:
        keep_alive = math.ceil(SUBSCRIPTION_KEEP_ALIVE_S / self._sampling_s)
        wanted = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * self._sampling_s,
            RequestedMaxKeepAliveCount=keep_alive,
            RequestedLifetimeCount=12 * keep_alive,
            PublishingEnabled=True,
        )
        # Disconnect on overflow. After a lost change, the old value would be repeated as fresh.
        subscription = await client.create_subscription(
            wanted, queue_maxsize=100_000, overflow=OverflowPolicy.DISCONNECT
        )
        with suppress(ua.UaStatusCodeError):
            await subscription.subscribe_data_change(client.nodes.server_state)
        return subscription

    async def _confirm(self, subscription: Subscription, tags: Collection[str]) -> list[str]:
        """The tags whose nodes hold what was last reported. The others are subscribed to again."""
        known, same = [tag for tag in tags if tag in self._reported], []
        with suppress(RefusedError, ua.UaStatusCodeError):  # then none is confirmed
            found = await self._nodes.read_all([self._named[tag] for tag in known])
            pairs = zip(known, found, strict=True)
            same = [tag for tag, data in pairs if _content(data) == self._reported[tag]]
        for tag in sorted(set(tags).difference(same)):
            await self._subscribe(subscription, tag)
        return same

    async def _subscribe(self, subscription: Subscription, tag: str) -> None:
        name, clock = self._named[tag], self._sink.clock
        self._reported.pop(tag, None)
        if old := self._items.pop(tag, None):
            self._tags[old[0]].discard(tag)
            with suppress(ua.UaStatusCodeError):  # the server may have dropped it already
                await subscription.unsubscribe(old[1])
        try:
            node = self._nodes.get(name)
            item = await subscription.subscribe_data_change(
                node, queuesize=10, sampling_interval=1000 * self._sampling_s
            )
        except (RefusedError, ua.UaStatusCodeError) as error:
            why = error if isinstance(error, RefusedError) else f"{name}: {type(error).__name__}"
            self._sink.health.set_fault("tag", tag, f"the tag {tag!r} cannot be read from {why}")
            sample = TagSample(clock.stamp(), tag, 0.0, "bad")
            self._sink.add(self._repeater.changed(sample, False, sample.time, clock.tick()))
        else:
            self._items[tag] = node.nodeid, item
            self._tags.setdefault(node.nodeid, set()).add(tag)

    def _take(self, event: SubEvent) -> None:
        if not isinstance(event, DataChangeEvent):
            raise ConnectionError("the server has ended the subscription, or does not answer")
        if event.node.nodeid == _SERVER_STATE and event.value != ua.ServerState.Running:
            raise ConnectionError(f"the server is not running; its state is {event.value}")
        for tag in self._tags.get(event.node.nodeid, ()):
            self._change(tag, event.data.monitored_item.Value)

    def _change(self, tag: str, data: ua.DataValue) -> None:
        clock, health = self._sink.clock, self._sink.health
        value, quality, time = number(raw_value(data)), quality_of(data), time_of(data)
        self._reported[tag] = _content(data)
        self._changed.add(tag)
        if is_unreadable(data):
            why = f"{self._named[tag]}: {status_of(data).name}"
            health.set_fault("tag", tag, f"the tag {tag!r} cannot be read from {why}")
        elif value is None and quality != "bad":
            shown = f"{self._named[tag]} holds {repr(raw_value(data))[:80]}"
            health.set_fault("tag", tag, f"the tag {tag!r} is not a number: {shown}")
        else:
            health.clear_fault("tag", tag)
        if time:
            clock.observe(time)
        now = clock.stamp()
        sample = TagSample(time or now, tag, value or 0.0, "bad" if value is None else quality)
        is_old = sample.time < now - LIVE_S
        self._sink.add(self._repeater.changed(sample, is_live(data), now, clock.tick()), is_old)


def _content(data: ua.DataValue) -> tuple[int, str]:
    """The value is compared as text, because NaN does not equal itself."""
    return status_of(data).value, "" if quality_of(data) == "bad" else repr(raw_value(data))


class OpcUaConnection(OutputWriter):
    def __init__(
        self,
        settings: OpcUa,
        nodes: Nodes,
        sink: ReadingSink,
        listen: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(nodes, sink, settings.writes, settings.heartbeat, settings.alarm)
        self._listen = listen

    async def listen(self) -> None:
        await self._listen()

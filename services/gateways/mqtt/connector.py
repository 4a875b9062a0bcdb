"""An MQTT broker as the plant's end of a gateway.

Orders are never retained, and expire in the broker, since a late subscriber would obey them long
after they were withdrawn. It gets the present ones at the next beat. The gateway's own session is
clean, so that neither its old orders nor readings with no time are delivered after an outage.
"""

import asyncio
import math
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote, urlsplit

import aiomqtt
import msgspec
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dispatch.errors import InputError
from dispatch.site.gateways import Mqtt
from services.dispatcher.setpoints import Setpoint, release
from services.gateways.connector import Inlet, RefusedError, Setup, Status
from services.gateways.mqtt.inbox import Inbox

ANSWER_S = 5.0
KEEP_ALIVE_S = 10
_VERSIONS = {"v5": aiomqtt.ProtocolVersion.V5, "v3.1.1": aiomqtt.ProtocolVersion.V311}


def level(name: str) -> str:
    """A name as one level of a topic, whatever it holds."""
    return quote(name, safe="")


class MqttConnector:
    def __init__(self, settings: Mqtt, setup: Setup) -> None:
        self.address, self.assets = settings.broker, dict.fromkeys(settings.writes)
        self.beat_s, self.settings, self.site = settings.heartbeat_every, settings, setup.site
        self.prefix = (settings.prefix or f"clearwell/{level(self.site.id)}").removesuffix("/")
        self._password = setup.password
        self._tls = _tls(settings, setup) if settings.is_secure else None

    @asynccontextmanager
    async def connect(self, inlet: Inlet) -> AsyncIterator["MqttLink"]:
        url, settings = urlsplit(self.address), self.settings
        offline = msgspec.json.encode({"v": 1, "site": self.site.id, "online": False})
        will = aiomqtt.Will(f"{self.prefix}/status", offline, qos=1, retain=True)
        client = aiomqtt.Client(
            url.hostname or "",
            url.port or (8883 if self._tls else 1883),
            username=settings.user,
            password=self._password,
            identifier=settings.client_id or f"clearwell-{level(self.site.id)}",
            protocol=_VERSIONS[settings.protocol],
            will=will,
            timeout=ANSWER_S,
            keepalive=KEEP_ALIVE_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client:
            try:
                link = MqttLink(self, client, inlet)
                await link.subscribe()
                yield link
            finally:
                # A broker sends no will for a client that takes its leave.
                with suppress(aiomqtt.MqttError):
                    await client.publish(will.topic, offline, qos=1, retain=True, timeout=2)


class MqttLink:
    def __init__(self, connector: MqttConnector, client: aiomqtt.Client, inlet: Inlet) -> None:
        self._connector, self._client, self._inlet = connector, client, inlet
        self._inbox = Inbox(connector.site, connector.settings.frames, inlet)
        self._orders = {
            asset: f"{connector.prefix}/setpoints/{level(asset)}" for asset in connector.assets
        }
        self._heartbeat = f"{connector.prefix}/heartbeat"
        self._status = f"{connector.prefix}/status"
        self._echoed = [*self._orders.values(), self._heartbeat] if connector.assets else []
        self._awaited, self._echo = ("", b""), asyncio.Event()
        self._shown: Status | None = None

    async def subscribe(self) -> None:
        health = self._inlet.health
        for topic in [*self._echoed, *self._inbox.topics]:
            [granted] = await self._client.subscribe(topic, qos=1)
            if getattr(granted, "is_failure", False):
                health.fail("tag", topic, f"the broker refuses a subscription to {topic}")
            else:
                health.mend("tag", topic)

    async def listen(self) -> None:
        with suppress(aiomqtt.MqttError):
            async for message in self._client.messages:
                self._take(message)
        raise ConnectionError("it has gone, or another client has the same `client_id`")

    async def order(self, setpoint: Setpoint, still: Callable[[], bool]) -> None:
        left = setpoint.valid_until.timestamp() - self._inlet.clock.now()
        await self._give(self._orders[setpoint.asset], msgspec.to_builtins(setpoint), left)

    async def hand_back(self, asset: str, seq: int) -> None:
        now, site = self._now(), self._connector.site.id
        setpoint = release(site, asset, now, now, "order", seq=seq)
        await self._give(self._orders[asset], msgspec.to_builtins(setpoint))

    async def beat(self, count: int) -> None:
        beat = {
            "v": 1,
            "site": self._connector.site.id,
            "beat": count,
            "every_s": self._connector.beat_s,
        }
        await self._give(self._heartbeat, beat)

    async def show(self, status: Status) -> None:
        if status != self._shown:
            told = {"online": True, "steering": status.steering, "faults": status.faults}
            payload = msgspec.json.encode({"v": 1, "site": self._connector.site.id} | told)
            await self._client.publish(self._status, payload, qos=1, retain=True)
            self._shown = status

    def _take(self, message: aiomqtt.Message) -> None:
        topic, health = message.topic.value, self._inlet.health
        if (topic, message.payload) == self._awaited:
            self._echo.set()
        elif topic not in (*self._echoed, self._status):
            self._inbox.take(message)
        elif not message.payload:
            health.mend("write", topic)
        elif message.retain and topic != self._status:
            health.fail("write", topic, f"someone has retained a message on {topic}; delete it")

    async def _give(self, topic: str, body: dict[str, Any], valid_s: float = math.inf) -> None:
        """It is read back, since a broker acknowledges even what its access rules discard."""
        payload, expiry = msgspec.json.encode(body | {"sent": self._now()}), None
        if self._connector.settings.protocol == "v5":
            expiry = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            expiry.MessageExpiryInterval = max(int(min(self._connector.beat_s, valid_s)), 1)
        self._awaited = topic, payload
        self._echo.clear()
        await self._client.publish(topic, payload, qos=1, properties=expiry)
        try:
            async with asyncio.timeout(ANSWER_S):
                await self._echo.wait()
        except TimeoutError:
            raise RefusedError(f"it did not come back on {topic}; see the broker's ACL") from None

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self._inlet.clock.now(), UTC)


def _tls(settings: Mqtt, setup: Setup) -> ssl.SSLContext:
    """The broker's certificate and name are always checked."""
    given = settings.ca_file, settings.certificate, settings.private_key
    authority, certificate, key = files = [file and setup.folder / file for file in given]
    for file in files:
        if file:
            file.open("rb").close()  # its error names the file, which those below do not
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError("holds no certificate in PEM form", authority) from None
    try:
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        cause = f"is not a PEM certificate whose key, with no pass phrase, is {key}"
        raise InputError(cause, certificate) from None
    return context

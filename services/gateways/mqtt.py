"""The MQTT connector. It needs the extra `mqtt`.

Orders are never retained, and they expire in the broker, so a late subscriber cannot obey an old
order. It gets the present orders at the next heartbeat. The gateway uses a clean session, so
neither old orders nor readings without a timestamp are delivered after an outage.
"""

import asyncio
import json
import math
import socket
import ssl
from codecs import BOM_UTF8
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import aiomqtt
import msgspec
from aiomqtt import Message
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dispatch.errors import InputError
from dispatch.site.scada import Mqtt
from dispatch.site.schema import Site
from services.dispatcher.setpoints import Setpoint, release
from services.gateways.connector import ConnectorSetup, GatewayStatus, ReadingSink, RefusedError
from services.gateways.readings import TagSample, is_clock_set, number
from telemetry.frames import FrameError, Quality, Reading, read_frame, split

ANSWER_S = 5.0
MQTT_KEEP_ALIVE_S = 10
LONGEST_TAG = 200
MAX_PAYLOAD_BYTES = 2**16
_TIME_KEYS = ("time", "timestamp", "ts")
_QUALITIES: dict[str, Quality] = {"good": "good", "uncertain": "uncertain", "bad": "bad"}
_VERSIONS = {"v5": aiomqtt.ProtocolVersion.V5, "v3.1.1": aiomqtt.ProtocolVersion.V311}


def _level(name: str) -> str:
    """Percent-encode a name, so that it is one level of a topic."""
    return quote(name, safe="")


class MqttConnector:
    def __init__(self, settings: Mqtt, setup: ConnectorSetup) -> None:
        self.address, self.assets = settings.broker, dict.fromkeys(settings.writes)
        self.beat_s, self.settings, self.site = settings.heartbeat_every, settings, setup.site
        self.prefix = (settings.prefix or f"clearwell/{_level(self.site.id)}").removesuffix("/")
        self._password = setup.password
        self._tls = _tls(settings, setup) if settings.is_secure else None

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator["MqttConnection"]:
        url, settings = urlsplit(self.address), self.settings
        offline = msgspec.json.encode({"v": 1, "site": self.site.id, "online": False})
        will = aiomqtt.Will(f"{self.prefix}/status", offline, qos=1, retain=True)
        client = aiomqtt.Client(
            url.hostname or "",
            url.port or (8883 if self._tls else 1883),
            username=settings.user,
            password=self._password,
            identifier=settings.client_id or f"clearwell-{_level(self.site.id)}",
            protocol=_VERSIONS[settings.protocol],
            will=will,
            timeout=ANSWER_S,
            keepalive=MQTT_KEEP_ALIVE_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client:
            try:
                link = MqttConnection(self, client, sink)
                await link.subscribe()
                yield link
            finally:
                # The broker does not send the last will after a normal disconnection.
                with suppress(aiomqtt.MqttError):
                    await client.publish(will.topic, offline, qos=1, retain=True, timeout=2)


class MqttConnection:
    def __init__(self, connector: MqttConnector, client: aiomqtt.Client, sink: ReadingSink) -> None:
        self._connector, self._client, self._sink = connector, client, sink
        self._reader = _MessageReader(connector.site, connector.settings.frames, sink)
        prefix, self._site = connector.prefix, connector.site.id
        self._orders = {asset: f"{prefix}/setpoints/{_level(asset)}" for asset in connector.assets}
        self._heartbeat, self._status = f"{prefix}/heartbeat", f"{prefix}/status"
        self._echoed = [*self._orders.values(), self._heartbeat] if connector.assets else []
        self._awaited, self._echo = ("", b""), asyncio.Event()
        self._shown: GatewayStatus | None = None

    async def subscribe(self) -> None:
        health = self._sink.health
        for topic in [*self._echoed, *self._reader.topics]:
            [granted] = await self._client.subscribe(topic, qos=1)
            if getattr(granted, "is_failure", False):
                health.set_fault("tag", topic, f"the broker refuses a subscription to {topic}")
            else:
                health.clear_fault("tag", topic)

    async def listen(self) -> None:
        with suppress(aiomqtt.MqttError):
            async for message in self._client.messages:
                self._take(message)
        raise ConnectionError("it has gone, or another client has the same `client_id`")

    async def order(self, setpoint: Setpoint, is_valid: Callable[[], bool]) -> None:
        left = setpoint.valid_until.timestamp() - self._sink.clock.now()
        await self._publish(self._orders[setpoint.asset], msgspec.to_builtins(setpoint), left)

    async def hand_back(self, asset: str, seq: int) -> None:
        now = self._now()
        setpoint = release(self._site, asset, now, now, "order", seq=seq)
        await self._publish(self._orders[asset], msgspec.to_builtins(setpoint))

    async def beat(self, count: int) -> None:
        beat = {"v": 1, "site": self._site, "beat": count, "every_s": self._connector.beat_s}
        await self._publish(self._heartbeat, beat)

    async def show(self, status: GatewayStatus) -> None:
        if status != self._shown:
            body = {"online": True, "steering": status.steering, "faults": status.faults}
            payload = msgspec.json.encode({"v": 1, "site": self._site} | body)
            await self._client.publish(self._status, payload, qos=1, retain=True)
            self._shown = status

    def _take(self, message: aiomqtt.Message) -> None:
        topic, health = message.topic.value, self._sink.health
        if (topic, message.payload) == self._awaited:
            self._echo.set()
        elif topic not in (*self._echoed, self._status):
            self._reader.take(message)
        elif not message.payload:
            health.clear_fault("write", topic)
        elif message.retain and topic != self._status:
            why = f"someone has retained a message on {topic}; delete it"
            health.set_fault("write", topic, why)

    async def _publish(self, topic: str, body: dict[str, Any], valid_s: float = math.inf) -> None:
        """Publish and read back. A broker also acknowledges messages that its ACL discards."""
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
        return datetime.fromtimestamp(self._sink.clock.now(), UTC)


def _tls(settings: Mqtt, setup: ConnectorSetup) -> ssl.SSLContext:
    """The broker's certificate and name are always checked."""
    given = settings.ca_file, settings.certificate, settings.private_key
    authority, certificate, key = files = [file and setup.folder / file for file in given]
    for file in filter(None, files):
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


class _MessageReader:
    """Turns the broker's messages into readings. An invalid message is counted and skipped."""

    def __init__(self, site: Site, frames: list[str], sink: ReadingSink) -> None:
        self._site, self._frames, self._sink = site, frames, sink
        self._tags: dict[str, list[str]] = {}
        for name, tag in site.tags.items():
            if tag.topic:
                self._tags.setdefault(tag.topic, []).append(name)
        self.topics = list(dict.fromkeys([*self._tags, *frames]))

    def take(self, message: Message) -> None:
        if not message.payload:  # this is how a retained message is deleted
            return
        if tags := self._tags.get(message.topic.value):
            for tag in tags:
                self._reading(tag, message)
        else:
            for raw in split(message.payload):
                self._frame(raw, message)

    def _reading(self, tag: str, message: Message) -> None:
        health, about = self._sink.health, f"on {message.topic} for the tag {tag!r}"
        try:
            value, quality, time = read_payload(message.payload, self._site.tags[tag].field)
        except ValueError as error:
            health.count_dropped("unreadable", 1, f"a message {about} cannot be read: {error}", tag)
            return
        if time is not None:
            self._add(TagSample(time, tag, value, quality), message)
        elif message.retain:
            why = f"the retained message {about} has no time, so it is passed over"
            health.count_dropped("retained", 1, why, tag)
        else:
            self._sink.add(TagSample(self._sink.clock.stamp(), tag, value, quality))

    def _frame(self, raw: bytes, message: Message) -> None:
        try:
            frame = read_frame(raw, [self._site.id])
        except FrameError as error:
            why = f"a message on {message.topic.value[:200]} cannot be read: {error}"
            self._sink.health.count_dropped("unreadable", 1, why)
            return
        for tag, each in frame.readings.items():
            reading = each if isinstance(each, Reading) else Reading(each)
            # Shorten unknown names, or a batch could become too large for the service.
            name = tag if tag in self._site.tags else tag[:LONGEST_TAG]
            value, time = number(reading.value), frame.time.timestamp()
            quality = "bad" if value is None else reading.quality
            self._add(TagSample(time, name, value or 0.0, quality), message)

    def _add(self, sample: TagSample, message: Message) -> None:
        self._sink.clock.observe(sample.time)
        self._sink.add(sample, is_old=bool(message.retain))


class TagPayload(NamedTuple):
    value: float
    quality: Quality
    time: float | None


def read_payload(payload: bytes, field: str | None) -> TagPayload:
    """Parse a plain JSON value, or an object with a time and a quality. Raises ValueError."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is over {MAX_PAYLOAD_BYTES // 1024} KiB")
    try:
        # Unlike msgspec, it reads the NaN with which devices report a failed sensor.
        body = json.loads(payload.removeprefix(BOM_UTF8).decode())
    except (ValueError, RecursionError):
        raise ValueError(f"it is not JSON: {payload[:60]!r}") from None
    if not isinstance(body, dict) and field is None:
        body = {"value": body}
    if not isinstance(body, dict) or (key := field or "value") not in body:
        raise ValueError(f"it has no key {field or 'value'!r}")
    # Ignore the case of keys. A missed time or quality would make a reading look fresh and good.
    beside = {name.lower(): each for name, each in body.items() if name != key}
    raw, quality, time = body[key], _quality(beside.get("quality", "good")), _time(beside)
    if (value := number(raw)) is not None:
        return TagPayload(value, quality, time)
    if raw is None or isinstance(raw, int | float) or quality == "bad":
        return TagPayload(0.0, "bad", time)
    raise ValueError(f"{repr(raw)[:60]} is not a number")


def _quality(written: object) -> Quality:
    if quality := _QUALITIES.get(str(written).lower()):
        return quality
    raise ValueError(f"the quality {repr(written)[:60]} is not good, uncertain or bad")


def _time(body: dict[str, Any]) -> float | None:
    written = next((body[key] for key in _TIME_KEYS if body.get(key) is not None), None)
    if written is None:
        return None
    time = number(written) or 0.0
    if not time and isinstance(written, str):
        try:
            moment = datetime.fromisoformat(written)
        except ValueError:
            raise ValueError(f"{written[:60]!r} is not a time") from None
        if moment.tzinfo is None:
            raise ValueError(f"the time {written[:60]} has no offset, such as Z or +01:00")
        time = moment.timestamp()
    for seconds in (time, time / 1000):
        if is_clock_set(seconds):
            return seconds
    raise ValueError(f"the time {repr(written)[:60]} comes from a clock that is not set")

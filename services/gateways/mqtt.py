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
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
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
from services.runtime.logs import log
from telemetry.frames import FrameError, Quality, Reading, read_frame, split

ANSWER_S = 5.0
MQTT_KEEP_ALIVE_S = 10
LONGEST_TAG = 200
MAX_PAYLOAD_BYTES = 2**16
_TIME_KEYS = ("time", "timestamp", "ts")
_QUALITIES: tuple[Quality, ...] = ("good", "uncertain", "bad")
_OPC_DA: dict[int, Quality] = {0: "bad", 1: "uncertain", 3: "good"}  # by a byte's top two bits
_UNSUPPORTED = (0x9A, 0x9B)  # MQTT 5's "Retain not supported" and "QoS not supported"
_VERSIONS = {"v5": aiomqtt.ProtocolVersion.V5, "v3.1.1": aiomqtt.ProtocolVersion.V311}


class _Features(NamedTuple):
    """What a broker allows. Some cloud brokers have no retained messages, or only QoS 0."""

    qos: int
    retain: bool


_BEST_FIRST = [_Features(1, True), _Features(1, False), _Features(0, True), _Features(0, False)]


class _HungUpError(aiomqtt.MqttError):
    """The broker closed the connection without an answer. In MQTT 3.1.1 it cannot say why."""


class _Client(aiomqtt.Client):
    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        """aiomqtt would wait for its time-out, as if the broker were only slow."""
        if not self._connected.done():
            self._connected.set_exception(_HungUpError("it closed the connection"))
            self._connected.exception()  # after a refusal nobody waits, and asyncio would log it
        super()._on_disconnect(*arguments, **options)


def _level(name: str) -> str:
    """Percent-encode a name, so that it is one level of a topic."""
    return quote(name, safe="")


class MqttConnector:
    def __init__(self, settings: Mqtt, setup: ConnectorSetup) -> None:
        self.address, self._is_check = settings.broker, setup.is_check
        self.assets = dict.fromkeys(() if setup.is_check else settings.writes)
        self.beat_s, self.settings, self.site = settings.heartbeat_every, settings, setup.site
        self.prefix = (settings.prefix or f"clearwell/{_level(self.site.id)}").removesuffix("/")
        self._password = setup.password
        self._tls = _tls(settings, setup) if settings.is_secure else None

    def connect(self, sink: ReadingSink) -> AbstractAsyncContextManager["MqttConnection"]:
        return self._subscribe_only(sink) if self._is_check else self._connect(sink)

    @asynccontextmanager
    async def _subscribe_only(self, sink: ReadingSink) -> AsyncIterator["MqttConnection"]:
        """A check has no last will, and publishes no status."""
        async with self._client(None) as client:
            link = MqttConnection(self, client, sink, _BEST_FIRST[-1])
            await link.subscribe()
            yield link

    @asynccontextmanager
    async def _connect(self, sink: ReadingSink) -> AsyncIterator["MqttConnection"]:
        offline = msgspec.json.encode({"v": 1, "site": self.site.id, "online": False})
        topic = f"{self.prefix}/status"
        async with AsyncExitStack() as stack:
            # A broker refuses a last will that needs a feature which it lacks.
            for features in _BEST_FIRST:
                client = self._client(aiomqtt.Will(topic, offline, *features))
                try:
                    await stack.enter_async_context(client)
                    break
                except aiomqtt.MqttError as error:
                    if features == _BEST_FIRST[-1] or not self._may_lack_feature(error):
                        raise
            if features != _BEST_FIRST[0]:
                used = f"QoS {features.qos}{'' if features.retain else ' and no retained status'}"
                log.warning("%s: the broker allows only %s", self.site.id, used)
            try:
                link = MqttConnection(self, client, sink, features)
                await link.subscribe()
                yield link
            finally:
                # The broker does not send the last will after a normal disconnection.
                with suppress(aiomqtt.MqttError):
                    await client.publish(topic, offline, *features, timeout=2)

    def _client(self, will: aiomqtt.Will | None) -> aiomqtt.Client:
        url, settings = urlsplit(self.address), self.settings
        name = settings.client_id or f"clearwell-{_level(self.site.id)}"
        return _Client(
            url.hostname or "",
            url.port or (8883 if self._tls else 1883),
            username=settings.user,
            password=self._password,
            # The broker would drop a running gateway that has the same id.
            identifier=f"{name}-check" if self._is_check else name,
            protocol=_VERSIONS[settings.protocol],
            will=will,
            timeout=ANSWER_S,
            keepalive=MQTT_KEEP_ALIVE_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    def _may_lack_feature(self, error: aiomqtt.MqttError) -> bool:
        if self.settings.protocol == "v5":
            return isinstance(error, aiomqtt.MqttCodeError) and error.rc in _UNSUPPORTED
        return isinstance(error, _HungUpError)


class MqttConnection:
    def __init__(
        self,
        connector: MqttConnector,
        client: aiomqtt.Client,
        sink: ReadingSink,
        features: _Features,
    ) -> None:
        self._connector, self._client, self._sink = connector, client, sink
        self._qos, self._retain = features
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
            [granted] = await self._client.subscribe(topic, self._qos)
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
            await self._client.publish(self._status, payload, self._qos, self._retain)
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
        await self._client.publish(topic, payload, self._qos, properties=expiry)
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
        self._understood: set[str] = set()  # topics on which a tag's field has come
        self._mentioned: set[str] = set()  # tags that have come, or whose absence is logged

    def take(self, message: Message) -> None:
        if not message.payload:  # this is how a retained message is deleted
            return
        if tags := self._tags.get(message.topic.value):
            self._readings(tags, message)
        else:
            for raw in split(message.payload):
                self._frame(raw, message)

    def _readings(self, tags: list[str], message: Message) -> None:
        """A device may send only the fields that have changed, so a missing one is no fault."""
        topic, health, absent = message.topic.value, self._sink.health, {}
        for tag in tags:
            about = f"a message on {topic} for the tag {tag!r}"
            try:
                reading = read_payload(message.payload, self._site.tags[tag].field)
            except _NoFieldError as error:
                absent[tag] = f"{about} cannot be read: {error}"
            except ValueError as error:
                health.count_dropped("unreadable", 1, f"{about} cannot be read: {error}", tag)
            else:
                self._understood.add(topic)
                self._mentioned.add(tag)
                self._reading(tag, reading, message)
        for tag, why in absent.items():
            if topic not in self._understood:
                health.count_dropped("unreadable", 1, why, tag)
            elif tag not in self._mentioned:
                self._mentioned.add(tag)
                log.warning("%s: the tag %r has not come on %s yet", self._site.id, tag, topic)

    def _reading(self, tag: str, reading: "TagPayload", message: Message) -> None:
        value, quality, time = reading
        if time is not None:
            self._add(TagSample(time, tag, value, quality), message)
        elif message.retain:
            about = f"on {message.topic} for the tag {tag!r}"
            why = f"the retained message {about} has no time, so it is passed over"
            self._sink.health.count_dropped("retained", 1, why, tag)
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


class _NoFieldError(ValueError):
    """The payload is an object without the tag's field."""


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
        kind = _NoFieldError if isinstance(body, dict) else ValueError
        raise kind(f"it has no key {field or 'value'!r}")
    # Ignore the case of keys. A missed time or quality would make a reading look fresh and good.
    beside = {name.lower(): each for name, each in body.items() if name != key}
    raw, quality, time = body[key], _quality(beside, key), _time(beside)
    if (value := number(raw)) is not None:
        return TagPayload(value, quality, time)
    if raw is None or isinstance(raw, int | float) or quality == "bad":
        return TagPayload(0.0, "bad", time)
    raise ValueError(f"{repr(raw)[:60]} is not a number")


def _quality(beside: dict[str, Any], key: str) -> Quality:
    if "quality" in beside:
        written = beside["quality"]
    elif "q" in beside and (key.lower() in ("v", "value") or isinstance(beside["q"], bool)):
        written = beside["q"]
    else:  # beside other measurements, `q` is often a flow
        return _named_quality(beside.get("q")) or "good"
    if quality := _named_quality(written) or _coded_quality(written):
        return quality
    raise ValueError(f"the quality {repr(written)[:60]} is not good, uncertain or bad")


def _named_quality(written: object) -> Quality | None:
    """Also OPC UA's longer names, such as BadCommunicationError."""
    return next((each for each in _QUALITIES if str(written).lower().startswith(each)), None)


def _coded_quality(written: object) -> Quality | None:
    """A flag, or a code of OPC DA. A 1 is neither: it is bad there, and good for many devices."""
    if isinstance(written, bool):
        return "good" if written else "bad"
    return _OPC_DA.get(written >> 6) if isinstance(written, int) and written != 1 else None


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

"""The gateway's HTTP client: it sends frames, and polls the heartbeat and the setpoints."""

import asyncio
import math
import time
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar
from urllib.parse import quote

import httpx
from msgspec import Struct
from msgspec.json import decode, encode

from services.api.views import Heartbeat
from services.dispatcher.commands import PriceList
from services.dispatcher.gateway_reports import GatewayReport
from services.dispatcher.setpoints import Setpoint
from services.gateways.connector import ReadingSink, ServiceError
from services.gateways.orders import OrderSelector
from services.gateways.readings import frames_of
from services.runtime.logs import log
from services.runtime.messages import Receipt
from telemetry.clock import LIVE_S
from telemetry.frames import Frame

T = TypeVar("T")

POLL_EVERY_S, SEND_EVERY_S, RESEND_AFTER_S = 0.5, 0.2, 1.0
# A slower reply is too imprecise to set the site's clock.
ANSWER_S = 5.0
POST_TIMEOUT_S = 30.0
READINGS_PER_REQUEST = 2000


class _Stored(Struct):
    """The service's answer to a command that it has stored."""

    id: str


class Uplink:
    def __init__(
        self,
        client: httpx.AsyncClient,
        sink: ReadingSink,
        selector: OrderSelector,
        assets: Collection[str],
    ) -> None:
        self._client, self._sink, self._selector, self._assets = client, sink, selector, assets
        self._health, self._site = sink.health, sink.health.site
        self._name = f"the service at {client.base_url}"
        self._path = f"/api/v1/sites/{quote(self._site, safe='')}"
        self._sent, self._is_anchored, self._has_lead = asyncio.Event(), False, False
        self._fetched: tuple[int, str] | None = None
        self._unlisted: set[str] = set()

    async def keep_following(self) -> None:
        while True:
            # Frames may have moved the site's clock.
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_EVERY_S):
                    await self._sent.wait()
            self._sent.clear()
            await self.follow()

    async def keep_sending(self) -> None:
        while True:
            await asyncio.sleep(SEND_EVERY_S if await self.send() else RESEND_AFTER_S)

    async def follow(self) -> None:
        """Poll once. A heartbeat is accepted only after the setpoints that it refers to."""
        clock, answers = self._sink.clock, False
        try:
            asked = clock.tick()
            heartbeat = await self._request(f"{self._path}/heartbeat", Heartbeat)
            clock.set(heartbeat.time.timestamp(), asked)
            answers = True
            self._warn_of_clock_offset(heartbeat)
            is_new = self._fetched != (heartbeat.seq, heartbeat.mode)
            if is_new and self._assets and heartbeat.mode != "advisory":
                await self._fetch(heartbeat)
        except ServiceError as error:
            self._fetched = None
            self._health.set_fault("service", "orders", f"{self._name} {error}")
        else:
            self._selector.take_heartbeat(heartbeat, asked)
            fault = "" if heartbeat.alive else f"{self._name} has no running dispatcher"
            self._health.set_fault("service", "orders", fault)
        self._health.connected["service"].set(answers)

    async def send(self) -> bool:
        """Send the buffered readings. Return False if the service did not take them."""
        buffer = self._sink.buffer
        while samples := buffer.peek(READINGS_PER_REQUEST):
            is_history = self._sink.has_history or buffer.has_restored
            past, end = time.time() if is_history else -math.inf, buffer.start + len(samples)
            frames = frames_of(self._site, samples, past)
            frames = frames if is_history else [*self._anchor(), *frames]
            try:
                receipt = await self._request("/api/v1/telemetry", Receipt, encode(frames))
            except ServiceError as error:
                fault = f"readings wait, since {self._name} {error}"
                self._health.set_fault("service", "frames", fault)
                return False
            buffer.remove_before(end)
            self._is_anchored |= is_history or not frames[0].readings
            self._count(frames, receipt)
            self._sent.set()
            if len(samples) < READINGS_PER_REQUEST:
                break
        return True

    async def send_prices(self, prices: PriceList) -> None:
        await self._request(f"{self._path}/prices", _Stored, encode(prices))

    async def send_report(self, report: GatewayReport) -> None:
        await self._request(f"{self._path}/gateways", _Stored, encode(report))

    async def _fetch(self, heartbeat: Heartbeat) -> None:
        running = await self._request(f"{self._path}/setpoints", list[Setpoint])
        newest = max((each.seq for each in running), default=heartbeat.seq)
        if not self._selector.follow(running, self._sink.clock.tick()):
            raise ServiceError(
                "has older setpoints than those already given. If its state was reset or "
                "restored, stop this gateway and delete its file under --state"
            )
        if newest < heartbeat.seq:
            raise ServiceError("lags behind its dispatcher")
        self._fetched = heartbeat.seq, heartbeat.mode
        ordered = {each.asset for each in running if each.action != "release"}
        if unlisted := ordered.difference(self._assets, self._unlisted):
            self._unlisted |= unlisted
            names = ", ".join(sorted(unlisted))
            log.warning("%s: plans also steer %s, which this gateway does not", self._site, names)

    def _warn_of_clock_offset(self, heartbeat: Heartbeat) -> None:
        """Warn of a clock offset. Outside a simulation, the SCADA's clock or ours is wrong."""
        lead = (heartbeat.time - datetime.now(UTC)).total_seconds()
        had_lead, self._has_lead = self._has_lead, abs(lead) > LIVE_S
        if self._has_lead and not had_lead:
            message = "%s: the site's clock is %+.0f min from this machine's, and orders go by it"
            log.warning(message, self._site, lead / 60)

    def _anchor(self) -> list[Frame]:
        """An empty frame that sets the site's clock, so that old readings do not look fresh."""
        if self._is_anchored or not self._sink.needs_anchor:
            return []
        now = datetime.fromtimestamp(self._sink.clock.now(), UTC)
        return [Frame(site=self._site, time=now, readings={})]

    def _count(self, frames: list[Frame], receipt: Receipt) -> None:
        health = self._health
        health.clear_fault("service", "frames")
        health.clear_fault("buffer", "")
        health.readings.inc(sum(len(frame.readings) for frame in frames))
        for refusal in receipt.rejected:
            lost = len(frames[refusal.index].readings)
            health.count_dropped("rejected", lost, f"the service rejects a frame: {refusal.reason}")
        if receipt.unknown_tags:
            why = f"the service does not know the tags {', '.join(receipt.unknown_tags[:10])}"
            health.count_dropped("rejected", 0, why, "tags")

    async def _request(self, path: str, kind: type[T], body: bytes | None = None) -> T:
        method, seconds = ("POST", POST_TIMEOUT_S) if body else ("GET", ANSWER_S)
        try:
            async with asyncio.timeout(seconds):
                reply = await self._client.request(method, path, content=body)
        except (httpx.HTTPError, OSError) as error:
            raise ServiceError(f"does not answer ({str(error) or type(error).__name__})") from None
        with suppress(ValueError):
            if reply.is_success or reply.status_code == httpx.codes.UNPROCESSABLE_ENTITY:
                return decode(reply.content, type=kind)
        raise ServiceError(f"answers {reply.status_code}: {reply.text[:200]}")

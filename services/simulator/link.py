"""Connects the simulated plant to a running service, and closes the loop between them."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from dispatch.errors import InputError
from dispatch.trace import Trace
from services.api.client import connection
from services.api.views import Heartbeat, SiteBrief, SiteState
from services.dispatcher.setpoints import Setpoint
from services.simulator.plant import SimulatedPlant
from telemetry.frames import Frame

T = TypeVar("T")

# Long enough for a service to be restarted.
_RETRY_FOR_S = 30.0
_REAL_TIME_TICK_S = 2


class ServiceLink(Protocol):
    """What the plant needs from a service, over HTTP or over Kafka."""

    def brief(self) -> SiteBrief: ...

    def state(self) -> SiteState: ...

    def heartbeat(self) -> Heartbeat: ...

    def setpoints(self) -> list[Setpoint]:
        """Those of the running plan, and perhaps older ones too."""

    def send(self, frames: Sequence[Frame]) -> None: ...


class HttpLink:
    def __init__(self, client: httpx.Client, site: str) -> None:
        self._client, self._path = client, f"/api/v1/sites/{quote(site, safe='')}"
        self._retry_for_s = 5.0  # a service that has never answered is probably not there

    def brief(self) -> SiteBrief:
        return self._get("", SiteBrief)

    def state(self) -> SiteState:
        return self._get("/state", SiteState)

    def heartbeat(self) -> Heartbeat:
        return self._get("/heartbeat", Heartbeat)

    def setpoints(self) -> list[Setpoint]:
        return self._get("/setpoints", list[Setpoint])

    def send(self, frames: Sequence[Frame]) -> None:
        self._request("POST", "/api/v1/telemetry", msgspec.json.encode(frames))

    def _get(self, path: str, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self._request("GET", self._path + path), type=kind)
        except msgspec.DecodeError as error:
            raise InputError(f"{self._client.base_url} is no Clearwell service: {error}") from None

    def _request(self, method: str, path: str, body: bytes | None = None) -> bytes:
        """Retry until the service answers. Sending a frame twice is harmless."""
        url, give_up = self._client.base_url, time.monotonic() + self._retry_for_s
        while True:
            try:
                reply = self._client.request(method, path, content=body)
                fault = reply.text[:300]
                if reply.is_success:
                    self._retry_for_s = _RETRY_FOR_S
                    return reply.content
                if not reply.is_server_error and reply.status_code != 429:
                    raise InputError(f"the service at {url} answers {reply.status_code}: {fault}")
            except httpx.TransportError as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise InputError(f"{url} is not trusted; see --ca-file: {error}") from None
                fault = f"{error}; is `clearwell serve` running there?"
            if time.monotonic() > give_up:
                raise InputError(f"no service at {url}: {fault}")
            time.sleep(0.25)


@contextmanager
def connect(
    url: str, site: str, token_file: Path | None = None, ca_file: Path | None = None
) -> Iterator[ServiceLink]:
    with httpx.Client(**connection(url, token_file, ca_file)) as client:
        yield HttpLink(client, site)


def run_against_service(
    plant: SimulatedPlant,
    link: ServiceLink,
    tick_s: int,
    seconds: float,
    speed: float,
    wait_for_approval: bool = False,
) -> Iterator[tuple[SiteBrief, list[Trace]]]:
    """Run the closed loop for `seconds`, at most `speed` times faster than real time.

    Yields the site's status and the true traces after each tick. The plant pauses while the service
    plans; otherwise a solve of seconds would take hours of simulated time. With
    `wait_for_approval`, it runs in real time while a plan waits for approval.
    """
    due, elapsed, seq = time.monotonic(), 0, 0
    link.send([plant.first_frame])
    while elapsed < seconds:
        brief, heartbeat = _wait_for_plan(link)
        plant.set_heartbeat(heartbeat.alive)
        if heartbeat.seq != seq:
            seq = heartbeat.seq
            plant.receive(link.setpoints())
        in_real_time = wait_for_approval and brief.awaiting_approval
        tick = _REAL_TIME_TICK_S if in_real_time else tick_s
        step = int(min(plant.seconds_to_tick(tick), seconds - elapsed))
        traces, frames = plant.advance(step)
        elapsed += step
        ahead_s = max((plant.state.time - brief.time).total_seconds(), 0) if in_real_time else 0
        due = time.monotonic() + min(ahead_s, step) if in_real_time else due + step / speed
        time.sleep(max(due - time.monotonic(), 0))
        link.send(frames)
        yield brief, traces


def _wait_for_plan(link: ServiceLink) -> tuple[SiteBrief, Heartbeat]:
    """Wait while a plan is due, unless the dispatcher's heartbeat has stopped."""
    while True:
        brief, heartbeat = link.brief(), link.heartbeat()
        if not brief.planning or (heartbeat.beat and not heartbeat.alive):
            return brief, heartbeat
        time.sleep(0.03)

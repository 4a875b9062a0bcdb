"""The plant's connection to a running service."""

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
from services.simulator.plant import Works
from telemetry.frames import Frame

T = TypeVar("T")

# Long enough for a service to be restarted.
PATIENCE_S = 30.0
REAL_TICK_S = 2


class Link(Protocol):
    def brief(self) -> SiteBrief: ...

    def state(self) -> SiteState: ...

    def heartbeat(self) -> Heartbeat: ...

    def setpoints(self) -> list[Setpoint]:
        """Those of the running plan, and perhaps older ones too."""

    def send(self, frames: Sequence[Frame]) -> None: ...


class HttpLink:
    def __init__(self, client: httpx.Client, site: str) -> None:
        self._client, self._path = client, f"/api/v1/sites/{quote(site, safe='')}"
        self._patience_s = 5.0  # a service that has never answered is probably not there

    def brief(self) -> SiteBrief:
        return self._get("", SiteBrief)

    def state(self) -> SiteState:
        return self._get("/state", SiteState)

    def heartbeat(self) -> Heartbeat:
        return self._get("/heartbeat", Heartbeat)

    def setpoints(self) -> list[Setpoint]:
        return self._get("/setpoints", list[Setpoint])

    def send(self, frames: Sequence[Frame]) -> None:
        self._ask("POST", "/api/v1/telemetry", msgspec.json.encode(frames))

    def _get(self, path: str, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self._ask("GET", self._path + path), type=kind)
        except msgspec.DecodeError as error:
            raise InputError(f"{self._client.base_url} is no Clearwell service: {error}") from None

    def _ask(self, method: str, path: str, body: bytes | None = None) -> bytes:
        """Try until the service answers. Sending frames twice does no harm."""
        url, give_up = self._client.base_url, time.monotonic() + self._patience_s
        while True:
            try:
                reply = self._client.request(method, path, content=body)
                fault = reply.text[:300]
                if reply.is_success:
                    self._patience_s = PATIENCE_S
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
) -> Iterator[Link]:
    with httpx.Client(**connection(url, token_file, ca_file)) as client:
        yield HttpLink(client, site)


def ticks(
    works: Works, link: Link, tick_s: int, seconds: float, speed: float, patient: bool = False
) -> Iterator[tuple[SiteBrief, list[Trace]]]:
    """Close the loop for so many seconds, no faster than `speed` times real time.

    The plant stands still while the service plans. Otherwise a solve of seconds would last for
    hours of a fast plant's time. A `patient` one runs in real time while a plan awaits approval.
    """
    due, passed, seq = time.monotonic(), 0, 0
    link.send([works.first_frame])
    while passed < seconds:
        brief, heartbeat = _answered(link)
        works.heed(heartbeat.alive)
        if heartbeat.seq != seq:
            seq = heartbeat.seq
            works.receive(link.setpoints())
        is_slow = patient and brief.awaiting_approval
        tick = REAL_TICK_S if is_slow else tick_s
        step = int(min(works.rest_of_tick(tick), seconds - passed))
        traces, frames = works.advance(step)
        passed += step
        ahead_s = max((works.state.time - brief.time).total_seconds(), 0) if is_slow else 0
        due = time.monotonic() + min(ahead_s, step) if is_slow else due + step / speed
        time.sleep(max(due - time.monotonic(), 0))
        link.send(frames)
        yield brief, traces


def _answered(link: Link) -> tuple[SiteBrief, Heartbeat]:
    """Wait for a plan that is due, unless the dispatcher has been heard and has fallen silent."""
    while True:
        brief, heartbeat = link.brief(), link.heartbeat()
        if not brief.planning or (heartbeat.beat and not heartbeat.alive):
            return brief, heartbeat
        time.sleep(0.03)

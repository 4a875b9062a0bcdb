"""A stand-in for the HTTP API that a test steers, and ways to run a gateway against it."""

import asyncio
import inspect
import json
import socket
import time
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime
from itertools import count

import httpx
import msgspec

from services.api.server import listen
from services.api.views import Heartbeat
from services.dispatcher.setpoints import Setpoint
from services.embedded.host import running
from services.gateways.health import Health
from services.gateways.orders import open_state_file
from services.gateways.process import GatewayRunner
from telemetry.frames import Frame, Reading


def moment(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def setpoint(seq, at, until, value=1, asset="lift", action="run", kind="order", setting=None):
    unit = {"run": "pumps", "flow": "L/s", "valve": "open", "release": ""}[action]
    what = {"asset": asset, "action": action, "value": value, "unit": unit, "setting": setting}
    when = {"at": moment(at), "valid_until": moment(until)}
    return Setpoint(site="village", plan="p", seq=seq, kind=kind, **what, **when)


def order(seq, value=1, **others):
    """One that holds now, and for an hour."""
    return setpoint(seq, time.time() - 1, time.time() + 3600, value, **others)


def pulse(beat=1, now=0, mode="automatic", alive=True, lasts_s=30, seq=0):
    return Heartbeat(
        site="village",
        beat=beat,
        time=moment(now),
        mode=mode,
        seq=seq,
        alive=alive,
        lasts_s=lasts_s,
    )


async def until(condition, seconds=60):
    give_up = time.monotonic() + seconds
    while True:
        found = condition()
        if found := await found if inspect.isawaitable(found) else found:
            return found
        assert time.monotonic() < give_up, inspect.getsource(condition)
        await asyncio.sleep(0.02)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


class Api:
    def __init__(self, *setpoints, mode="automatic"):
        self.setpoints, self.mode, self.frames = list(setpoints), mode, []
        self.alive, self.is_up, self.lead, self.lasts_s, self.asked = True, True, 0, 30, 0
        self._beats, self.posted = count(1), {"prices": [], "gateways": []}

    def __call__(self, request):
        if not self.is_up:
            raise httpx.ConnectError("it is down")
        if request.url.path.endswith(("/prices", "/gateways")):
            self.posted[request.url.path.rpartition("/")[2]].append(json.loads(request.content))
            body = {"id": "stored"}
        elif request.method == "POST":
            self.frames += (frames := msgspec.json.decode(request.content, type=list[Frame]))
            body = {"accepted": len(frames), "rejected": [], "unknown_tags": []}
        elif request.url.path.endswith("/setpoints"):
            body = self.setpoints
        else:
            self.asked += 1
            seq, now = (
                max((each.seq for each in self.setpoints), default=0),
                time.time() + self.lead,
            )
            body = pulse(next(self._beats), now, self.mode, self.alive, self.lasts_s, seq)
        return httpx.Response(200, content=msgspec.json.encode(body))

    def readings(self, tag):
        """(time, value, quality) of each that has come."""
        found = [(f.time.timestamp(), f.readings[tag]) for f in self.frames if tag in f.readings]
        return [
            (at, r.value, r.quality) if isinstance(r, Reading) else (at, r, "good")
            for at, r in found
        ]

    async def asked_again(self, times=3):
        """Long enough for a gateway to have acted on whatever it was going to."""
        enough = self.asked + times
        await until(lambda: self.asked >= enough)


@asynccontextmanager
async def gateway(connector, api, folder, crash=False, protocol="test"):
    """`api` is an `Api`, or the URL of a real service."""
    health, is_real = Health("village", protocol), isinstance(api, str)
    how = (
        {"base_url": api}
        if is_real
        else {"base_url": "http://api", "transport": httpx.MockTransport(api)}
    )
    with open_state_file(folder, "village", "test") as state_file:
        async with httpx.AsyncClient(**how, trust_env=False) as client:
            made = GatewayRunner(connector, client, state_file, health)
            task = asyncio.create_task(made.run())
            try:
                yield health
            finally:
                (task.cancel if crash else made.stop)()
                await asyncio.wait([task])
            assert task.cancelled() if crash else task.result() is None


def metric(health, name, **labels):
    labels |= {"site": "village", "protocol": health.protocol}
    return health.registry.get_sample_value(f"clearwell_gateway_{name}", labels)


def says(health, words):
    return any(words in fault for fault in health.faults())


class Service:
    """The real embedded service, on a port that it keeps when it is started again."""

    def __init__(self, site, folder):
        self._site, self._folder, self._port = site, folder, free_port()
        self.url, self._running = f"http://127.0.0.1:{self._port}", ExitStack()
        self.client = httpx.Client(base_url=f"{self.url}/api/v1", trust_env=False, timeout=30)

    async def start(self):
        hosted = running([self._site], {}, self._folder, listen(self._port))
        await asyncio.to_thread(self._running.enter_context, hosted)

    async def stop(self):
        await asyncio.to_thread(self._running.close)

    def get(self, path=""):
        return self.client.get(f"/sites/village{path}").json()


@asynccontextmanager
async def service(site, folder):
    made = Service(site, folder)
    with made.client:
        await made.start()
        try:
            yield made
        finally:
            await made.stop()

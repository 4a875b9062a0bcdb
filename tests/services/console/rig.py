"""A real service with made-up sites, a real browser, and a cable between them that can fail."""

import asyncio
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, urlencode

import httpx

from tests.services.village import village

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
PATIENCE_S = 90
# Sites' clocks start here, so that a page which used the browser's clock would be caught.
START = datetime(2026, 3, 2, 7, tzinfo=UTC)
READINGS = {"tower.level": 4.5, "lift.status": 0}


def made_up(name, mode="automatic", **changes):
    return village(**{"id": name, "name": name, "control": {"mode": mode}} | changes)


def until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < give_up, "it never came about"
        time.sleep(0.05)
    return found


class SiteDriver:
    """One site of a running service, as its SCADA and a second operator see it."""

    def __init__(self, service, name, token=None):
        self.service, self.name, self._path = service, name, f"/sites/{quote(name, safe='')}"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.client = httpx.Client(
            base_url=f"{service.url}/api/v1", headers=self._headers, trust_env=False, timeout=60
        )

    def address(self, url=None, **more):
        return f"{url or self.service.url}/#{urlencode({'site': self.name} | more)}"

    def get(self, route=""):
        return self.client.get(self._path + route).raise_for_status().json()

    def command(self, **command):
        self.client.post(f"{self._path}/commands", json=command).raise_for_status()

    def now(self):
        return datetime.fromisoformat(self.get()["time"])

    def send(self, readings=READINGS, later=0.0):
        moment = self.now() + timedelta(seconds=later) if self.get("/state")["time"] else START
        self.send_all({moment: readings})

    def send_all(self, scans):
        frames = [
            {"site": self.name, "time": t.isoformat(), "readings": r} for t, r in scans.items()
        ]
        self.client.post("/telemetry", json=[{"v": 1} | each for each in frames]).raise_for_status()

    def start(self, readings=READINGS):
        self.send(readings)
        self.settle()
        return self

    def settle(self):
        until(lambda: (brief := self.get())["plan"] and not brief["planning"])

    def done(self):
        """What operators did, as (action, asset, outcome)."""
        entries = [each for each in self.get("/audit") if each["by"] != "clearwell"]
        return [(each["action"], each["asset"], each["outcome"]) for each in entries]


class Cable:
    """A relay to the service. `cut` drops its connections; `hung` keeps them open and silent."""

    def __init__(self, port, loop):
        self.state, self.loop, self._port, self._writers = "whole", loop, port, set()
        starting = asyncio.start_server(self._join, "127.0.0.1", 0)
        self.server = asyncio.run_coroutine_threadsafe(starting, loop).result()
        self.url = f"http://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"

    def cut(self):
        self.state = "cut"
        self.loop.call_soon_threadsafe(lambda: [w.transport.abort() for w in [*self._writers]])

    async def _join(self, reader, writer):
        if self.state == "cut":
            writer.transport.abort()
            return
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers |= {writer, far_writer}
        await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                while self.state == "hung":
                    await asyncio.sleep(0.05)
                writer.write(data)
        writer.close()
        self._writers.discard(writer)

    async def close(self):
        self.cut()
        self.server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*others, return_exceptions=True)


@contextmanager
def cable_to(service):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    cable = Cable(httpx.URL(service.url).port, loop)
    try:
        yield cable
    finally:
        asyncio.run_coroutine_threadsafe(cable.close(), cable.loop).result(PATIENCE_S)
        cable.loop.call_soon_threadsafe(cable.loop.stop)
        thread.join()
        cable.loop.close()


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def press(where, name):
    where.get_by_role("button", name=name, exact=True).click()


def select_asset(page, name):
    """Opens the dialog of a pump, a plant or a tank."""
    page.locator("button.row, button.tank").filter(has=page.get_by_title(name, exact=True)).click()
    return page.get_by_role("dialog")

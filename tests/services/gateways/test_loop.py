"""The closed loop: plant, server or broker, gateway process, real service, and all the way back.

Each of the three between is restarted on the way.
"""

import asyncio
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta

import httpx
import msgspec
import pytest
import yaml

from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.setpoints import Setpoint, in_force
from services.simulator.plant import SimulatedPlant
from tests.services.gateways.broker import scada
from tests.services.gateways.plc import Plc, node
from tests.services.gateways.rig import free_port, service, setpoint, until
from tests.services.village import TEXT

pytestmark = pytest.mark.system

TICK_S, WATCHDOG_S = 1800, 2
POINTS = {"Level": "tower.level", "Running": "lift.status", "Flow": "lift.flow"}


class ThroughOpcUa:
    protocol = "opcua"

    def __init__(self):
        self.plc = Plc()
        self.tags = {tag: {"measures": to, "node": node(tag)} for tag, to in POINTS.items()}
        self.settings = {"endpoint": self.plc.endpoint, "security": "none", "sampling": "0.05 s"}
        self.settings |= {"writes": {"lift": {"value": node("Run"), "remote": node("Remote")}}}
        self.settings |= {"heartbeat": node("Beat")}
        self.running = self.plc.running

    async def restart(self, frame):
        await self.plc.server.stop()
        await self.plc.start(prepare=lambda _: self.send(frame))

    async def send(self, frame):
        for tag in frame.readings.keys() & POINTS:
            value = bool(frame.readings[tag]) if tag == "Running" else frame.readings[tag]
            await self.plc.set(tag, value, frame.time.timestamp())

    def order(self):
        return self.plc["Run"] if self.plc["Remote"] else None

    def silence_s(self):
        return time.monotonic() - self.plc.beaten

    def is_offline(self):
        return True


class ThroughMqtt:
    protocol = "mqtt"

    def __init__(self, broker):
        self.broker, self.tags = broker, {}
        self.settings = {"broker": broker.url, "frames": ["scada/frames"], "writes": ["lift"]}

    @asynccontextmanager
    async def running(self):
        await self.broker.start()
        with scada(self.broker) as self.scada:
            yield

    async def restart(self, _):
        self.broker.kill()
        await until(lambda: not self.scada.is_ready)
        self.scada.messages.clear()
        await self.broker.start()

    async def send(self, frame):
        await self.scada.publish("scada/frames", msgspec.json.encode(frame))

    def order(self):
        last = self.scada.last("setpoints/lift")
        return last["value"] if last.get("action") == "run" else None

    def silence_s(self):
        return self.scada.silence_s()

    def is_offline(self):
        """By its last will, after a crash."""
        return self.scada.last("status")["online"] is False


def site_file(folder, way, start):
    """Energy is cheap for an hour or two and then dear. The own controls would rest at first."""
    prices = {-1: 0.01, 2: 0.9, 6: 0.3}
    rates = [
        {"from": f"{start + timedelta(hours=h):%H}:00", "price": f"{p} /kWh"}
        for h, p in prices.items()
    ]
    site = yaml.safe_load(TEXT) | {
        "tariffs": {"grid": {"rates": sorted(rates, key=lambda rate: rate["from"])}},
        "planning": {"time_limit": "2 s"},
        "control": {"mode": "automatic", "heartbeat_lasts": "4 s"},
        "tags": way.tags,
        "gateways": {way.protocol: way.settings | {"heartbeat_every": "0.2 s"}},
    }
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    return file


class Loop:
    def __init__(self, way, api, file, start, stack):
        self.way, self.api, self.file, self.stack, self.port = way, api, file, stack, free_port()
        self.works, self.ran = SimulatedPlant(load_site(file), State(start, {"tower": 4.0})), []

    async def start_gateway(self):
        command = [sys.executable, "-m", "services.cli", "gateway", self.way.protocol, self.file]
        command += ["--url", self.api.url, "--port", str(self.port)]
        self.gateway = subprocess.Popen([*command, "--state", self.file.parent / "gateway"])
        self.stack.enter_context(self.gateway)
        self.stack.callback(self.gateway.kill)
        await until(lambda: self.ask("/readyz"))

    def ask(self, path):
        assert self.gateway.poll() is None
        try:
            reply = self.api.client.get(f"http://127.0.0.1:{self.port}{path}")
        except httpx.TransportError:
            return None
        return reply.is_success and reply.text

    def obeyed(self):
        """The PLC's logic."""
        return self.way.order() if self.way.silence_s() < WATCHDOG_S else None

    def is_settled(self):
        level = self.api.get("/state")["readings"].get("tower.level")
        if not level or datetime.fromisoformat(level["time"]) < self.works.state.time:
            return False
        if (brief := self.api.get())["planning"]:
            return False
        setpoints = msgspec.convert(self.api.get("/setpoints"), list[Setpoint])
        wanted = in_force(setpoints, datetime.fromisoformat(brief["time"])).get("lift")
        return wanted and self.obeyed() == wanted.value

    async def tick(self):
        """The plant hears of nothing but what its PLC holds."""
        await until(self.is_settled)
        now = self.works.state.time.timestamp()
        self.works.receive([setpoint(len(self.ran) + 1, now, now + TICK_S, self.way.order())])
        _, frames = self.works.advance(TICK_S)
        self.ran.append(self.works.state.running("lift"))
        await self.report(frames)

    async def report(self, frames):
        for self.last_frame in frames:
            await self.way.send(self.last_frame)


async def close_the_loop(way, folder):
    start = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=2)
    file = site_file(folder, way, start)
    with ExitStack() as stack:
        async with way.running(), service(load_site(file), folder / "state") as api:
            loop = Loop(way, api, file, start, stack)
            if way.protocol == "opcua":  # a PLC has its values before anyone asks
                await way.send(loop.works.first_frame)
            await loop.start_gateway()
            await way.send(loop.works.first_frame)
            await loop.tick()

            await until(loop.is_settled)
            await way.restart(loop.last_frame)
            await loop.tick()

            await until(loop.is_settled)
            loop.gateway.kill()
            await until(lambda: loop.obeyed() is None and way.is_offline())
            await loop.start_gateway()
            await loop.tick()

            await until(loop.is_settled)
            await api.stop()
            await until(lambda: way.order() is None and way.silence_s() > 1)
            assert not loop.ask("/readyz") and loop.ask("/healthz")
            await loop.report(loop.works.advance(60)[1])  # these wait in the gateway
            await api.start()
            for _ in range(4):
                await loop.tick()

            await until(loop.is_settled)
            level = api.get("/state")["tanks"]["tower"]["level_m"]
            assert level == pytest.approx(loop.works.state.levels["tower"], abs=0.05)
            assert loop.ran[:2] == [1, 1] and loop.ran[-2:] == [0, 0]
            assert 'clearwell_gateway_steering{protocol="' in loop.ask("/metrics")
            loop.gateway.send_signal(signal.SIGTERM)
            await until(lambda: loop.gateway.poll() is not None)
            await until(lambda: way.order() is None and way.is_offline())
            assert loop.gateway.returncode == 0


def test_through_an_opc_ua_server(tmp_path, capfd):
    asyncio.run(close_the_loop(ThroughOpcUa(), tmp_path))
    assert "Traceback" not in capfd.readouterr().err


def test_through_mosquitto(broker, tmp_path, capfd):
    asyncio.run(close_the_loop(ThroughMqtt(broker), tmp_path))
    assert "Traceback" not in capfd.readouterr().err

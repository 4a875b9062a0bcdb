"""Orders to a PLC that is behind its server. The test moves the clock, so nothing is timed."""

import asyncio
import random
from itertools import product
from types import SimpleNamespace

import pytest

from dispatch.site.scada import Outputs
from services.gateways.health import Health
from services.gateways.orders import OrderSelector, OrderWriter, open_state_file
from services.gateways.outputs import READ_BACK_S, OutputWriter
from services.gateways.readings import GatewayClock
from tests.services.gateways.rig import metric, pulse, setpoint

STEP_S, EVERY_S = 0.25, 5
WRITES = {name: Outputs(value=f"s={name}", remote=f"s={name}.remote") for name in "abc"}


class LaggingPlc:
    """A write arrives `lag` seconds after it is acknowledged. A `stuck` point ignores it."""

    def __init__(self, lag, stuck=()):
        self.lag, self.stuck, self.now = lag, stuck, 0
        self.values, self.queue, self.beats = {}, [], []

    async def fit(self, name, value):
        return value

    async def wraps_at(self, name):
        return 2

    async def read(self, name):
        return self.values.get(name, 0)

    async def write(self, name, value):
        self.queue.append((self.now + self.lag, name, value))
        self.advance(0)

    def advance(self, seconds):
        self.now += seconds
        while self.queue and self.queue[0][0] <= self.now:
            _, name, value = self.queue.pop(0)
            if name == "beat" and value != self.values.get(name, 0):
                self.beats.append(self.now)
            if name not in self.stuck:
                self.values[name] = value

    def is_remote(self, asset):
        """Whether it is, or will be once the writes on their way have arrived."""
        name = f"s={asset}.remote"
        return any([self.values.get(name), *(v for _, each, v in self.queue if each == name)])

    def longest_silence(self):
        return max(b - a for a, b in zip(self.beats, [*self.beats[1:], self.now], strict=True))


@pytest.fixture
def drive(tmp_path, monkeypatch):
    def run(plc, setpoints, seconds, check=lambda state_file: None):
        async def step(_):
            check(state_file)
            plc.advance(STEP_S)
            if plc.now >= seconds:
                stopping.set()

        monkeypatch.setattr("services.gateways.orders.asyncio", SimpleNamespace(sleep=step))
        clock, health = GatewayClock(lambda: plc.now, lambda: plc.now), Health("village", "test")
        selector, stopping = OrderSelector({}), asyncio.Event()
        selector.receive(setpoints)
        selector.take_heartbeat(pulse(lasts_s=1e6), 0)
        link = OutputWriter(plc, SimpleNamespace(health=health, clock=clock), WRITES, "beat", None)
        connector = SimpleNamespace(assets=WRITES, beat_s=EVERY_S)
        with open_state_file(tmp_path, "village", "test") as state_file:
            state_file._database.execute("PRAGMA synchronous = OFF")
            writer = OrderWriter(connector, selector, state_file, clock, health, stopping)
            asyncio.run(writer.drive(link))
        return health

    return run


@pytest.mark.parametrize("lag", [0, 2, 9])
def test_a_lagging_plc_takes_every_order_and_hears_a_steady_heartbeat(lag, drive, caplog):
    plc = LaggingPlc(lag)
    steps = enumerate(product(range(3), WRITES), 1)
    orders = [setpoint(seq, 30 * n, 999, n + 1, asset) for seq, (n, asset) in steps]
    health = drive(plc, orders, 90)
    assert metric(health, "writes_total", outcome="done") == 9
    assert metric(health, "hand_backs_total") == 3 and not any(map(plc.is_remote, WRITES))
    assert not [each.message for each in caplog.records if each.levelname == "ERROR"]
    assert plc.longest_silence() <= max(lag, EVERY_S) + lag + 2 * STEP_S


@pytest.mark.parametrize("seed", range(8))
def test_an_asset_counts_as_handed_back_only_when_the_plc_will_not_obey(seed, drive):
    def check(state_file):
        assert {asset for asset in WRITES if plc.is_remote(asset)} <= state_file.held

    chance, orders, at = random.Random(seed), [], 0
    plc = LaggingPlc(chance.choice([1, 2, 4]))
    while at < 60:
        asset, until = chance.choice("abc"), at + chance.uniform(0.5, 12)
        orders.append(setpoint(len(orders) + 1, at, until, chance.randint(0, 2), asset))
        at += chance.uniform(0.2, 4)
    health = drive(plc, orders, 60, check)
    assert not any(map(plc.is_remote, WRITES)) and not health.faults()
    assert metric(health, "writes_total", outcome="refused") == 0


def test_values_that_never_arrive_are_refused_and_the_other_assets_keep_their_heartbeat(drive):
    def check(_):
        assert not plc.is_remote("a") and not plc.is_remote("b")
        assert plc.is_remote("c") or not 5 < plc.now < 90

    plc = LaggingPlc(2, stuck={"s=a", "s=b"})
    orders = [setpoint(1, 0, 999, 1, "a"), setpoint(2, 7, 999, 1, "b"), setpoint(3, 0, 999, 1, "c")]
    health = drive(plc, orders, 90, check)
    assert metric(health, "writes_total", outcome="refused") >= 8
    assert plc.longest_silence() <= 2 * EVERY_S


def test_the_heartbeat_does_not_revive_an_order_from_before_a_restart(drive):
    def check(_):
        assert not plc.beats or plc.values["s=a"] == 2

    plc = LaggingPlc(2)
    plc.values = {"s=a": 1, "s=a.remote": 1}
    drive(plc, [setpoint(1, 0, 999, 2, "a")], 20, check)
    assert plc.beats[0] > 2 * plc.lag - STEP_S


def test_the_heartbeat_stops_when_a_hand_back_never_arrives(drive, caplog):
    plc = LaggingPlc(2, stuck={"s=a.remote"})
    plc.values = {"s=a": 1, "s=a.remote": 1}
    health = drive(plc, [setpoint(1, 0, 20, 1, "a")], 90)
    assert plc.beats[-1] <= 20 + READ_BACK_S + plc.lag
    assert "a cannot be handed back" in caplog.text and metric(health, "hand_backs_total") == 0

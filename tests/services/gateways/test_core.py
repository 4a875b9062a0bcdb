"""The core between a stand-in for the API and an end that only notes what it is told."""

import asyncio
import sqlite3
import time
from contextlib import asynccontextmanager, closing
from functools import partial

import httpx
import pytest

from dispatch.errors import InputError
from services.gateways import process
from services.gateways.buffer import ReadingBuffer
from services.gateways.connector import RefusedError
from services.gateways.orders import StateFile, open_state_file
from services.gateways.readings import TagSample
from tests.services.gateways.rig import Api, gateway, metric, order, says, setpoint, until


class Plant:
    address, beat_s = "the plant", 0.03

    def __init__(self, *assets):
        self.assets, self.is_up, self.refuses = assets or ["lift"], True, set()
        self.told, self.holds, self.beats, self.wait = [], {}, 0, None

    @asynccontextmanager
    async def connect(self, sink):
        self.sink = sink
        self._check("connect")
        yield self

    async def listen(self):
        await until(lambda: not self.is_up)
        self._check("listen")

    async def order(self, setpoint, is_valid):
        if self.wait:
            await self.wait()
        if is_valid():
            self._check(setpoint.seq)
            self._hold(setpoint.asset, setpoint.seq)

    async def hand_back(self, asset, seq):
        self._check("hand back")
        self._hold(asset, None)

    async def beat(self, count):
        assert self.holds.keys() == set(self.assets)
        self.beats += 1

    async def show(self, status):
        self.status = status

    async def holding(self, seq, asset="lift"):
        await until(lambda: self.holds.get(asset, "nothing yet") == seq)

    async def is_beating(self):
        await asyncio.sleep(2 * self.beat_s)
        before = self.beats
        await asyncio.sleep(5 * self.beat_s)
        return self.beats > before

    def _hold(self, asset, seq):
        self.told += [seq] * (self.holds.get(asset, "nothing yet") != seq)
        self.holds[asset] = seq

    def _check(self, what):
        if not self.is_up:
            raise ConnectionError("it is down")
        if what in self.refuses:
            raise RefusedError("no")


def scenario(test):
    def run(tmp_path):
        asyncio.run(test(tmp_path))

    return run


@scenario
async def test_orders_go_by_the_sites_clock_and_stopping_hands_back(folder):
    now, plant = time.time(), Plant()
    api = Api(*(setpoint(n + 1, now + 3600 * n, now + 3600 * (n + 1)) for n in range(3)))
    async with gateway(plant, api, folder) as health:
        for api.lead, seq in ((0, 1), (7200, 3), (10800, None)):
            await plant.holding(seq)
        api.setpoints = [setpoint(4, now, now + 86400)]
        await plant.holding(4)
    assert plant.told == [1, 3, None, 4, None]
    assert metric(health, "writes_total", outcome="done") == 3
    assert metric(health, "hand_backs_total") == 2


@pytest.mark.parametrize("loss", [("mode", "advisory"), ("alive", False), ("is_up", False)])
def test_without_authority_it_hands_back_and_falls_silent_until_that_returns(loss, tmp_path):
    async def run():
        api, plant = Api(order(1)), Plant()
        api.lasts_s, before = 0.5, getattr(api, loss[0])
        async with gateway(plant, api, tmp_path) as health:
            await until(plant.is_beating)
            setattr(api, *loss)
            await plant.holding(None)
            assert not await plant.is_beating() and metric(health, "steering") == 0
            assert bool(health.fault()) == (loss[0] != "mode")
            setattr(api, loss[0], before)
            await plant.holding(1)
            await until(lambda: not health.fault())

    asyncio.run(run())


@scenario
async def test_in_advisory_mode_nothing_at_all_is_written(folder):
    api, plant = Api(order(1, kind="advice"), mode="advisory"), Plant()
    async with gateway(plant, api, folder):
        await api.asked_again(5)
    assert (plant.told, plant.beats) == ([], 0)


@scenario
async def test_what_fell_due_while_the_link_was_down_is_not_written_later(folder):
    api, plant = Api(order(1)), Plant()
    async with gateway(plant, api, folder) as health:
        await plant.holding(1)
        plant.is_up = False
        await until(lambda: says(health, "no link to the plant: it is down"))
        for api.setpoints, api.lead in (([order(2)], 0), ([order(3)], 7200)):
            await api.asked_again()
        plant.is_up = True
        await plant.holding(None)
    assert plant.told == [1, None]


@scenario
async def test_an_order_that_expires_during_a_slow_write_is_dropped(folder):
    api, plant = Api(order(1)), Plant()

    async def slowly():
        api.lead = 7200
        await api.asked_again()

    plant.wait = slowly
    async with gateway(plant, api, folder):
        await plant.holding(None)
    assert plant.told == [None]


@scenario
async def test_after_a_crash_it_refuses_a_service_whose_seq_went_back(folder):
    plant = Plant()
    async with gateway(plant, Api(order(7)), folder, crash=True):
        await plant.holding(7)
    async with gateway(plant, api := Api(order(6)), folder) as health:
        await plant.holding(None)
        assert says(health, "older setpoints") and not await plant.is_beating()
        api.setpoints = [order(8)]
        await plant.holding(8)
    assert plant.told == [7, None, 8, None]


@scenario
async def test_a_refused_order_hands_back_one_asset_and_a_refused_hand_back_all(folder):
    api, plant = Api(order(1), order(2, asset="other")), Plant("lift", "other")
    async with gateway(plant, api, folder) as health:
        await plant.holding(1)
        plant.refuses, api.setpoints = {3, 5}, [order(3), order(4, asset="other")]
        await until(lambda: plant.holds == {"lift": None, "other": 4} and plant.status.write_fails)
        await until(plant.is_beating)
        assert health.faults() == ["lift did not take order 3 (run 1): no"]
        plant.refuses.add("hand back")
        await until(lambda: says(health, "the heartbeat stops"))
        assert not await plant.is_beating()
        plant.refuses.clear()
        await until(lambda: plant.holds["lift"] == 3 and not health.faults())
        await until(plant.is_beating)


def test_an_order_that_cannot_be_noted_is_not_given(tmp_path, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("disk is full")

    async def run():
        async with gateway(plant, Api(order(1)), tmp_path) as health:
            await until(lambda: says(health, "disk is full") and plant.told)

    plant = Plant()
    monkeypatch.setattr(StateFile, "note", full)
    asyncio.run(run())
    assert plant.told == [None]


def test_readings_wait_for_the_service_and_the_oldest_go_loudly(tmp_path, monkeypatch, caplog):
    async def run():
        api.is_up = False
        async with gateway(plant, api, tmp_path) as health:
            await until(lambda: health.is_linked)
            for n in range(5):
                plant.sink.add(TagSample(1e9 + n, "a", n))
            await until(lambda: says(health, "readings wait"))
            assert metric(health, "dropped_readings_total", reason="overflow") == 2
            assert metric(health, "buffered_readings") == 3 and says(health, "buffer is full")
            api.is_up = True
            await until(lambda: not health.faults())
            plant.sink.add(TagSample(1e9 + 5, "a", 5))

    api, plant = Api(), Plant()
    monkeypatch.setattr(process, "ReadingBuffer", partial(ReadingBuffer, size=3))
    asyncio.run(run())
    assert [value for _, value, _ in api.readings("a")] == [2, 3, 4, 5]
    assert "oldest readings are dropped" in caplog.text


@scenario
async def test_only_frames_that_the_service_rejects_are_given_up(folder):
    refusal = {"accepted": 0, "rejected": [{"index": 0, "reason": "late"}], "unknown_tags": []}
    replies = [httpx.Response(status, text="{}") for status in (401, 429, 503, 200)]
    replies.append(httpx.Response(422, json=refusal))
    api, plant = Api(), Plant()

    def answer(request):
        return replies.pop(0) if request.url.path.endswith("telemetry") else api(request)

    async with gateway(plant, answer, folder) as health:
        await until(lambda: health.is_linked)
        plant.sink.add(TagSample(1e9, "a", 1))
        await until(lambda: metric(health, "dropped_readings_total", reason="rejected") == 1)
        assert (replies, metric(health, "buffered_readings")) == ([], 0)


def test_the_state_file_is_for_one_gateway_of_this_release(tmp_path):
    def opened():
        with open_state_file(tmp_path, "../a/b", "mqtt") as state_file:
            return state_file.reached, state_file.held

    with open_state_file(tmp_path, "../a/b", "mqtt") as state_file:
        state_file.note("lift", 2**50, True)
        with pytest.raises(InputError, match="another gateway"):
            opened()
    assert opened() == ({"lift": 2**50}, {"lift"}) and state_file.file.parent == tmp_path
    with closing(sqlite3.connect(state_file.file)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="later release"):
        opened()
    state_file.file.write_text("not a database" * 100)
    with pytest.raises(InputError, match="cannot keep"):
        opened()

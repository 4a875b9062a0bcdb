"""The guards around Faust's recovery of the twin's table."""

import asyncio
from types import SimpleNamespace

import pytest
from faust.types import TP

from services.kafka import faust_app
from services.kafka.settings import read_settings
from services.kafka.twin_role import RecoveryWatchdog
from services.runtime.messages import BusError


def test_a_seek_waits_for_the_fetch_that_is_under_way():
    async def run():
        async def fetch(*_):
            await arrived.wait()
            happened.append("fetched")
            return {}

        async def seek(_):
            happened.append("sought")

        arrived, settings = asyncio.Event(), read_settings("127.0.0.1:9", None, {})
        consumer = faust_app.create(settings, 1, lambda: None).app.consumer  # never started
        consumer._thread = SimpleNamespace(getmany=fetch, seek_wait=seek)
        consumer._active_partitions = {TP("changelog", 0)}
        both = asyncio.gather(consumer._wait_next_records(1), consumer.seek_wait({}))
        for _ in range(10):
            await asyncio.sleep(0)
        arrived.set()
        await both

    happened = []
    asyncio.run(run())
    assert happened == ["fetched", "sought"]


def test_only_a_recovery_that_gets_nowhere_is_given_up():
    standstill = RecoveryWatchdog(60)
    for now, progress in [(0, None), (500, None), (510, 1), (560, 2), (610, 3), (670, 3)]:
        standstill.check(progress, now)
    with pytest.raises(BusError, match="stands still"):
        standstill.check(3, 671)

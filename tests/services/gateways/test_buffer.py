"""The buffer and its cursor, across crashes and a failing disk."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from dispatch.errors import InputError
from services.gateways.buffer import ReadingBuffer
from services.gateways.health import Health
from services.gateways.readings import TagSample
from tests.services.gateways.rig import Api, gateway, says, until
from tests.services.gateways.test_core import Plant

SAMPLES = [TagSample(1e9 + n, "a", n, "bad" if n == 2 else "good") for n in range(9)]


def test_a_full_buffer_drops_its_oldest_even_while_a_batch_is_out():
    buffer = ReadingBuffer(health := Health("village", "test"), size=3)
    for sample in SAMPLES[:4]:
        buffer.add(sample)
    end = buffer.start + len(buffer.peek(2))
    buffer.add(SAMPLES[4])
    buffer.remove_before(end)
    assert (buffer.peek(9), health.dropped) == (SAMPLES[3:5], 2)


def test_a_crash_keeps_the_readings_and_the_cursor_of_one_moment(tmp_path):
    (tmp_path / "live").mkdir()
    with closing(ReadingBuffer(Health("village", "test"), tmp_path / "live/a")) as buffer:
        for number, sample in enumerate(SAMPLES[:6]):
            buffer.add(sample)
            buffer.cursor.set(f"caf\udce9 {number}", number)
            if number:
                buffer.cursor.remove(f"caf\udce9 {number - 1}")
            if number in (2, 4):
                buffer.remove_before(number // 2)
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    with closing(ReadingBuffer(Health("village", "test"), tmp_path / "crashed/a")) as buffer:
        assert (buffer.peek(9), buffer.cursor.values) == (SAMPLES[2:5], {"caf\udce9 4": 4})


def test_a_full_disk_is_a_fault_and_loses_nothing(tmp_path):
    with closing(ReadingBuffer(health := Health("village", "test"), tmp_path / "a")) as buffer:
        buffer._database.execute("PRAGMA max_page_count = 1")
        for sample in SAMPLES * 200:
            buffer.add(sample)
        buffer.save()
        assert says(health, "cannot be written: database or disk is full")
        buffer.remove_before(199 * len(SAMPLES))
        assert not health.faults()
    with closing(ReadingBuffer(health, tmp_path / "a")) as buffer:
        assert buffer.peek(99) == SAMPLES


def test_readings_outlast_a_gateway_that_began_with_the_state_of_release_1(tmp_path):
    async def run():
        api, plant = Api(), Plant()
        api.is_up = False
        async with gateway(plant, api, tmp_path, crash=True) as health:
            await until(lambda: health.is_linked)
            for sample in SAMPLES:
                plant.sink.add(sample)
        api.is_up = True
        for _ in range(2):
            async with gateway(plant, api, tmp_path):
                await api.asked_again()
        assert api.readings("a") == [(at, value, quality) for at, _, value, quality in SAMPLES]
        assert all(frame.backfill for frame in api.frames)

    [old] = (Path(__file__).parents[2] / "releases/v1/gateway").iterdir()
    shutil.copy(old, tmp_path / "test-village.sqlite")
    asyncio.run(run())


def test_a_file_that_is_not_ours_is_refused(tmp_path):
    with closing(sqlite3.connect(file := tmp_path / "a")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="later release"):
        ReadingBuffer(Health("village", "test"), file)
    file.write_text("not a database" * 100)
    with pytest.raises(InputError, match="delete it"):
        ReadingBuffer(Health("village", "test"), file)

import sqlite3
from contextlib import closing

import pytest

from dispatch.errors import InputError
from services.embedded.state_folder import RETENTION, SqliteBus
from services.runtime.messages import BusError, Message, Topic


def test_messages_outlast_the_bus_in_order_and_by_site(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus:
        for site, value in (("a", b"1"), ("b", b"2"), ("a", b"3")):
            bus.publish([Message(Topic.PLANS, site, value), Message(Topic.STATE, site, value)])
    with closing(SqliteBus(tmp_path)) as bus:
        assert bus.newest(Topic.PLANS, count=9) == [b"1", b"2", b"3"]
        assert bus.newest(Topic.PLANS, "a", 9) == [b"1", b"3"]
        assert bus.newest(Topic.STATE, count=9) == [b"2", b"3"]


def test_the_oldest_messages_make_room_also_across_restarts(tmp_path):
    for restart in range(10):
        with closing(SqliteBus(tmp_path, RETENTION | {Topic.TELEMETRY: 50_000})) as bus:
            for n in range(10 * restart, 10 * restart + 10):
                bus.publish([Message(Topic.TELEMETRY, "a", b"%9000d" % n)])
            kept = bus.newest(Topic.TELEMETRY, count=100)
    assert [int(each) for each in kept] == [95, 96, 97, 98, 99]
    assert (tmp_path / "journal.sqlite").stat().st_size < 150_000


def test_a_full_disk_stores_none_of_a_batch(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus:
        bus.publish([Message(Topic.STATE, "a", b"old")])
        bus._db.execute("PRAGMA max_page_count = 20")
        with pytest.raises(BusError, match="full"):
            bus.publish(
                [Message(Topic.STATE, "a", b"new"), Message(Topic.PLANS, "a", bytes(10**6))]
            )
        assert bus.newest(Topic.STATE) == [b"old"]


def test_a_folder_serves_one_service_at_a_time(tmp_path):
    with closing(SqliteBus(tmp_path)), pytest.raises(InputError, match="another service"):
        SqliteBus(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="later release"):
        SqliteBus(tmp_path)


def test_a_damaged_journal_is_refused_and_left_as_it_is(tmp_path):
    (tmp_path / "journal.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match="not a database"):
        SqliteBus(tmp_path)
    assert (tmp_path / "journal.sqlite").read_text() == "notes " * 100

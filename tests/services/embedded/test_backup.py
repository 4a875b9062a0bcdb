import json
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from dispatch.errors import InputError
from dispatch.schedule import Schedule, Switch
from services.cli.app import run
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.commands import Command
from services.dispatcher.setpoints import Setpoint, in_force
from services.embedded.backup import back_up, restore
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.messages import Message, Topic
from tests.services.room import publish
from tests.services.village import START, at, message, plan_of, village

SITES = [village(id=name, control={"mode": "automatic"}) for name in ("village", "hamlet")]


@contextmanager
def service(folder):
    with closing(SqliteBus(folder)) as bus:
        yield EmbeddedBackend(SITES, bus, START.timestamp)


def order(journal, site="village"):
    """Have a plan run the pump, and return what the plant is told."""
    journal.ingest([message(0, {"tower.level": 4}).replace(b"village", site.encode())])
    journal.reconcile(site)
    journal.command(site, Command(action="replan"))
    plan = plan_of(0, Schedule({"lift": [Switch(0, 1)]}))
    return publish(journal, journal.due(site), plan, "order").setpoints


@pytest.fixture
def folder(tmp_path):
    with service(tmp_path / "state") as journal:
        order(journal)
        journal.command(
            "village", Command(action="force", asset="lift", state="on", until=at(9999))
        )
    return tmp_path / "state"


@pytest.fixture
def file(folder, tmp_path):
    back_up(folder, file := tmp_path / "100% ours? #1.backup")
    return file


def test_after_a_restore_no_old_order_or_override_lives_and_seq_passes_all(folder, file, capfd):
    with service(folder) as journal:
        journal.command("village", Command(action="lift", asset="lift"))
        lost = {site: order(journal, site) for site in ("village", "hamlet")}
    assert run(["restore", str(file), "--state", str(folder), "--force", "--json"]) == 0
    said = json.loads(capfd.readouterr().out)
    assert said["dropped"] == {"village": ["lift forced on"]} and said["sites"] == ["village"]

    with service(folder) as journal:
        journal.reconcile("village")
        memory = journal.controller_states["village"]
        assert (memory.plan, memory.overrides, mode_of(SITES[0], memory)) == (None, {}, "advisory")
        assert in_force(lost["village"], at(60))
        assert not in_force(lost["village"] + memory.setpoints, at(60))
        (sent,) = journal.bus.newest(Topic.SETPOINTS, "village")
        assert msgspec.json.decode(sent, type=Setpoint).action == "release"
        *_, forced, told = journal.audit("village", None)
        assert (forced.action, told.number) == ("force", forced.number + 1)
        assert "dropped: lift forced on" in told.message
        assert journal.snapshots["village"] and journal.due("village")
        journal.command("village", Command(action="mode", mode="automatic"))
        again = {site: order(journal, site) for site in lost}
        assert all(again[site][0].seq > lost[site][-1].seq for site in lost)

    time.sleep(0.02)
    restore(file, folder, overwrite=True)
    with service(folder) as journal:
        assert journal.controller_states["village"].setpoints[0].seq > again["village"][-1].seq
    with service(folder / said["replaced"]) as journal:
        assert journal.controller_states["hamlet"].setpoints == lost["hamlet"]


def test_a_backup_of_a_busy_service_is_one_moment_of_it(tmp_path):
    stop, written = threading.Event(), [0]

    def write():
        while not stop.is_set():
            count = b"%d" % (written[0] + 1)
            bus.publish([Message(Topic.TELEMETRY, "a", count), Message(Topic.STATE, "a", count)])
            written[0] += 1

    with closing(SqliteBus(tmp_path / "state")) as bus:
        (writer := threading.Thread(target=write)).start()
        try:
            for n in range(5):
                before = written[0]
                back_up(tmp_path / "state", tmp_path / "copy", overwrite=True)
                restore(tmp_path / "copy", tmp_path / str(n))
                with closing(SqliteBus(tmp_path / str(n))) as copy:
                    frames = [int(each) for each in copy.newest(Topic.TELEMETRY, count=-1)]
                    assert [int(each) for each in copy.newest(Topic.STATE)] == frames[-1:]
                assert frames == list(range(1, len(frames) + 1)) and len(frames) >= before
        finally:
            stop.set()
            writer.join()
    assert frames


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda whole: b"", "is empty"),
        (lambda whole: b"notes " * 100, "not a database"),
        (lambda whole: whole[:-4096], "is damaged"),
        (lambda whole: whole.replace(b'"tower.level":4', b'"tower.level":5'), "checksum is wrong"),
        (lambda whole: whole[:63] + b"\x02" + whole[64:], "a later release"),
    ],
)
def test_a_damaged_backup_changes_nothing(folder, file, damage, said):
    file.write_bytes(damage(file.read_bytes()))
    before = (folder / "journal.sqlite").read_bytes()
    with pytest.raises(InputError, match=said):
        restore(file, folder, overwrite=True)
    assert (folder / "journal.sqlite").read_bytes() == before


def test_nothing_is_overwritten_unasked_or_under_a_running_service(folder, file, tmp_path):
    with pytest.raises(InputError, match="already holds a journal"):
        restore(file, folder)
    with service(folder), pytest.raises(InputError, match="another service"):
        restore(file, folder, overwrite=True)
    with pytest.raises(InputError, match="exists"):
        back_up(folder, file)
    with pytest.raises(InputError, match="inside the state folder"):
        back_up(folder, folder / "journal.sqlite", overwrite=True)
    with pytest.raises(InputError, match="is not a state folder"):
        back_up(tmp_path / "misspelt", file, overwrite=True)
    good = file.read_bytes()
    (folder / "journal.sqlite").write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        back_up(folder, file, overwrite=True)
    assert file.read_bytes() == good


def test_a_clock_that_is_behind_the_backup_could_send_seq_back(file, tmp_path):
    with closing(sqlite3.connect(file)) as db, db:
        db.execute("UPDATE backup SET made=?", [(datetime.now(UTC) + timedelta(1)).isoformat()])
    with pytest.raises(InputError, match="set the clock first"):
        restore(file, tmp_path / "new")


def test_a_journal_that_has_lost_its_end_can_be_restored_from_itself(folder):
    (folder / "acknowledged").write_text("1000")
    with pytest.raises(InputError, match="has lost"), service(folder):
        pass
    assert restore(folder / "journal.sqlite", folder, overwrite=True).contents.made is None
    with service(folder) as journal:
        assert journal.snapshots["village"]


@pytest.mark.parametrize("value", [b'{"seq": 1', b'{"blind": ["\xff"]}', b'{"v": 2}'])
def test_a_controller_state_that_cannot_be_read_stops_the_start_and_the_backup(
    folder, value, tmp_path
):
    with closing(SqliteBus(folder)) as bus:
        bus.publish([Message(Topic.MEMORY, "village", value)])
    with pytest.raises(InputError, match=r"cannot be read.*clearwell restore"), service(folder):
        pass
    with pytest.raises(InputError, match="controller state of 'village' cannot be read"):
        back_up(folder, tmp_path / "copy")
    assert not (tmp_path / "copy").exists()

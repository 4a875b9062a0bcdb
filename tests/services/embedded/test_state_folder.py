"""Damage, full disks and growth. Whatever happens, nothing acknowledged is lost in silence."""

import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import partial

import httpx
import pytest

from dispatch.errors import InputError
from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.embedded.backup import back_up
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import MAX_WAL_BYTES, MB, SqliteBus, connect, retention_for
from services.runtime.messages import BusError, Message, Topic
from services.runtime.metrics import Metrics
from tests.services.village import START, message, village

JOURNAL, LOG, PAGE = "journal.sqlite", "journal.sqlite-wal", 4096
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def fill(bus, count=40):
    for n in range(count):
        bus.publish(
            [Message(Topic.PLANS, "a", b"%900d" % n), Message(Topic.MEMORY, "a", b"%d" % n)]
        )


@pytest.fixture
def folder(tmp_path):
    with closing(SqliteBus(tmp_path / "state")) as bus:
        fill(bus)
    return tmp_path / "state"


def size_of(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda whole: b"", "is empty"),
        (lambda whole: whole[:1], "is not a journal"),
        (lambda whole: whole[:150], "is damaged"),
        (lambda whole: whole[:-PAGE], "is damaged"),
        (lambda whole: bytes(len(whole)), "not a database"),
        (lambda whole: whole[: 6 * PAGE] + bytes(PAGE) + whole[7 * PAGE :], "is damaged"),
        (
            lambda whole: whole.replace(b"CREATE TABLE mess", b"CREATE \xff\xff\xff\xff\xff mess"),
            "damaged",
        ),
        (lambda whole: whole.replace(b"memorya", b"memoryb", 1), "is damaged"),
    ],
)
def test_a_damaged_journal_is_refused_with_a_remedy_and_left_as_it_is(folder, damage, said):
    damaged = damage((folder / JOURNAL).read_bytes())
    (folder / JOURNAL).write_bytes(damaged)
    for _ in range(2):
        with pytest.raises(InputError, match=f"{JOURNAL}: .*{said}.*clearwell restore"):
            SqliteBus(folder)
    assert (folder / JOURNAL).read_bytes() == damaged


def test_no_page_of_noise_and_no_cut_goes_unseen(folder):
    whole, noise = (folder / JOURNAL).read_bytes(), random.Random(1).randbytes
    for at in range(0, len(whole), PAGE):
        for damaged in (whole[:at] + noise(PAGE) + whole[at + PAGE :], whole[: at + 2000]):
            (folder / JOURNAL).write_bytes(damaged)
            with pytest.raises(InputError, match="clearwell restore"):
                SqliteBus(folder)


def test_a_journal_that_is_gone_or_is_another_database_is_not_begun_again(folder):
    (folder / JOURNAL).unlink()
    with pytest.raises(InputError, match="is missing"):
        SqliteBus(folder)
    with closing(sqlite3.connect(folder / JOURNAL)) as other:
        other.execute("CREATE TABLE invoices (amount)")
    with pytest.raises(InputError, match="is not a journal"):
        SqliteBus(folder)


@pytest.mark.parametrize("kept", [1, 0.5, 0])
def test_after_a_crash_a_log_that_has_lost_its_end_is_seen(folder, tmp_path, kept):
    with closing(SqliteBus(folder)) as bus:
        fill(bus, 10)
        crashed = shutil.copytree(folder, tmp_path / "crashed")
    whole = (crashed / LOG).read_bytes()
    (crashed / LOG).write_bytes(whole[: int(kept * len(whole))])
    if kept == 1:
        with closing(SqliteBus(crashed)) as bus:
            assert bus.newest(Topic.MEMORY) == [b"9"]
    else:
        with pytest.raises(InputError, match="has lost its last"):
            SqliteBus(crashed)


@pytest.mark.parametrize("witness", [None, b"", bytes(21)])
def test_a_folder_with_no_witness_opens(folder, witness):
    """As the first release left it, or a power cut."""
    (folder / "acknowledged").unlink()
    if witness is not None:
        (folder / "acknowledged").write_bytes(witness)
    with closing(SqliteBus(folder)) as bus:
        assert bus.newest(Topic.MEMORY) == [b"39"]


@posix
@pytest.mark.parametrize("name", [JOURNAL, LOG, "lock"])
def test_nothing_is_acknowledged_into_a_deleted_file(folder, name):
    with closing(SqliteBus(folder)) as bus:
        (folder / name).unlink()
        with pytest.raises(BusError, match="deleted or replaced"):
            fill(bus, 1)


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "state").write_text("notes")
    with pytest.raises(InputError, match="state folder: it is a file"):
        SqliteBus(tmp_path / "state")


@pytest.mark.parametrize("size", [150, 2100, 30_000])
def test_the_folder_stays_within_twice_its_retention(tmp_path, size):
    """Messages of just over half a page waste the most."""
    kept, sizes = {Topic.TELEMETRY: MB // 2}, []
    with closing(SqliteBus(tmp_path, kept)) as bus:
        for _ in range(40):
            bus.publish([Message(Topic.TELEMETRY, "a", bytes(size))] * (100_000 // size))
            sizes.append(bus._db.execute("PRAGMA page_count").fetchone()[0] * PAGE)
        assert (tmp_path / LOG).stat().st_size < MAX_WAL_BYTES
    assert sizes[-1] <= 1.05 * sizes[15] and size_of(tmp_path) < 2 * (MB // 2 + 100_000)


def test_the_log_shrinks_after_a_long_reader_and_the_file_with_its_retention(tmp_path):
    large = [Message(Topic.TELEMETRY, "a", bytes(MB)), Message(Topic.AUDIT, "a", bytes(60_000))]
    with closing(SqliteBus(tmp_path)) as bus:
        with closing(connect(tmp_path / JOURNAL, "ro")) as reader:
            reader.executescript("BEGIN; SELECT count(*) FROM messages;")
            for _ in range(12):
                bus.publish(large)
        assert (tmp_path / LOG).stat().st_size > MAX_WAL_BYTES
        fill(bus, 2)
        assert (tmp_path / LOG).stat().st_size <= MAX_WAL_BYTES
    with closing(SqliteBus(tmp_path, retention_for(8))) as bus:
        assert size_of(tmp_path) < 4 * MB and len(bus.newest(Topic.TELEMETRY, count=9)) == 3
        assert len(bus.newest(Topic.AUDIT, count=-1)) == 12


def fills_up_and_recovers(folder, short_of_room):
    """Frames are sent until the disk is full, and on after it has room again."""
    acknowledged = []

    def send():
        frame = message(len(acknowledged), {"tower.level": 4}).replace(b"{", b"{" + b" " * 9000, 1)
        reply = http.post("/api/v1/telemetry", content=frame)
        acknowledged.extend([frame] * reply.is_success)
        return reply

    with closing(SqliteBus(folder)) as bus, listen(0) as listener:
        journal = EmbeddedBackend([village()], bus, START.timestamp)
        http = httpx.Client(base_url=url_of(listener), trust_env=False, timeout=60)
        with serving(partial(create_app, journal, Metrics(journal)), listener), http:
            with short_of_room():
                refusal = next(reply for _ in range(500) if not (reply := send()).is_success)
                assert refusal.status_code == 503 and "cannot be written" in refusal.text
                assert acknowledged and send().status_code == 503
                assert http.get("/readyz").status_code == 503
                assert http.get("/api/v1/sites/village/state").is_success
            assert send().is_success and http.get("/readyz").is_success
    with closing(SqliteBus(folder)) as bus:
        assert bus.newest(Topic.TELEMETRY, count=1000) == acknowledged


@posix
def test_at_the_limit_of_a_files_size_just_what_was_acknowledged_is_stored(tmp_path):
    import resource

    @contextmanager
    def limited():
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    fills_up_and_recovers(tmp_path, limited)


@pytest.fixture
def disk(tmp_path):
    """A real file system of 2 MB."""
    (point := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", point]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a tmpfs cannot be mounted here")
    yield point
    subprocess.run(["umount", point], check=True)


@contextmanager
def ballast(disk, room):
    (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - room))
    yield
    (disk / "ballast").unlink()


@pytest.mark.system
def test_on_a_full_disk_just_what_was_acknowledged_is_stored(disk):
    fills_up_and_recovers(disk / "state", partial(ballast, disk, 300_000))


@pytest.mark.system
def test_a_full_or_read_only_disk_is_told_plainly_and_leaves_nothing_half_made(disk, folder):
    with ballast(disk, PAGE):
        with pytest.raises(InputError, match="full"):
            SqliteBus(disk / "state")
        with pytest.raises(InputError, match=r"copy: cannot be written: .*full"):
            back_up(folder, disk / "copy")
    SqliteBus(disk / "state").close()
    assert [file.name for file in disk.iterdir()] == ["state"]
    subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
    with pytest.raises(InputError, match="read-only"):
        SqliteBus(disk / "state")

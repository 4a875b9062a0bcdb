"""The state folder: the embedded host's topics in one SQLite file, which is called the journal.

Only one service can open a folder. A journal that is lost or damaged is refused, and never replaced
by an empty one, because that would restart `seq`.
"""

import os
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dispatch.errors import InputError
from dispatch.units import DAY
from services.runtime.files import replacing
from services.runtime.messages import COMPACTED, HISTORY_DAYS, BusError, Message, Topic

VERSION = 1
JOURNAL, LOCK = "journal.sqlite", "lock"
# This file holds the last acknowledged position. SQLite cannot detect a truncated write-ahead log.
ACKNOWLEDGED = "acknowledged"
MB = 2**20
MAX_WAL_BYTES = 8 * MB
# The bytes that each topic keeps; its oldest messages are deleted. The audit trail has no limit.
RETENTION = {Topic.TELEMETRY: 256 * MB, Topic.PLANS: 128 * MB} | dict.fromkeys(
    (Topic.SETPOINTS, Topic.COMMANDS, Topic.TRIGGERS, Topic.REJECTED), 32 * MB
)
DEFAULT_JOURNAL_MB = sum(RETENTION.values()) // MB
# Each site's history has a limit of its own, so that a flood at one cannot shorten another's.
HISTORY_BYTES = 64 * MB
_TRIM_EVERY = 16  # writes to a site's history, since a trim reads all of it
_ROW_BYTES = 64  # SQLite's overhead for a row and its index entries
_SIZE = f"length(value) + {_ROW_BYTES}"
_SINCE, _UNTIL = (f"json_extract(CAST(value AS TEXT), '$.{key}')" for key in ("since", "until"))
# A record that is not JSON is passed on, so that its reader can say so.
_TOUCHES = f"CASE WHEN json_valid(CAST(value AS TEXT)) THEN {_UNTIL}>=? AND {_SINCE}<=? ELSE 1 END"
_DAY = f"CASE WHEN json_valid(CAST(value AS TEXT)) THEN {_SINCE} / {DAY} END"

_SCHEMA = f"""
CREATE TABLE messages (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    topic TEXT NOT NULL,
    site TEXT NOT NULL,
    value BLOB NOT NULL
);
CREATE INDEX by_topic ON messages (topic);
CREATE INDEX by_site ON messages (topic, site);
PRAGMA user_version = {VERSION};
"""
_REMEDY = "put a backup in its place with `clearwell restore`, or start afresh in a new folder"


class DamageError(Exception):
    """A journal is damaged. The message is printed after the file's name."""


def retention_for(megabytes: int) -> dict[Topic, int]:
    """Share a journal size between the topics, in the default proportions."""
    return {topic: size * megabytes // DEFAULT_JOURNAL_MB for topic, size in RETENTION.items()}


class SqliteBus:
    """A checked journal, which no other service can open until `close`.

    Each `publish` is one transaction, synced to the disk: all of it is stored, or none.
    """

    def __init__(self, folder: Path, retention: Mapping[Topic, int] = RETENTION) -> None:
        self._retention, self._lock = retention, threading.Lock()
        self._sizes: Counter[str] = Counter()
        self._history_writes: Counter[str] = Counter()
        with as_input_error(folder), ExitStack() as opened:
            opened.enter_context(folder_lock(folder))
            if not is_used(folder):
                with replacing(folder / JOURNAL) as draft, closing(connect(draft)) as new:
                    new.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
            self._db = opened.enter_context(open_journal(folder, "rw"))
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                f"PRAGMA journal_size_limit = {MAX_WAL_BYTES}; BEGIN IMMEDIATE; COMMIT;"
            )
            (acknowledged := folder / ACKNOWLEDGED).touch()
            self._acknowledged = opened.enter_context(acknowledged.open("r+b", buffering=0))
            files = [folder / name for name in (JOURNAL, f"{JOURNAL}-wal", LOCK)]
            self._files = {file.absolute(): file.stat() for file in files}
            self._confirm()
            self._apply_retention()
            self._opened = opened.pop_all()

    def publish(self, messages: Sequence[Message]) -> None:
        """Store the messages in order. They are durable on return. Raises BusError."""
        replaced = {message[:2] for message in messages if message.topic in COMPACTED}
        with self._lock:
            sizes = self._sizes.copy()
            for topic, _, value in messages:
                sizes[topic] += len(value) + _ROW_BYTES
            try:
                with self._db:
                    self._db.executemany("DELETE FROM messages WHERE topic=? AND site=?", replaced)
                    self._db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)
                    for topic in {message.topic for message in messages} & set(self._retention):
                        sizes[topic] -= self._drop(topic, sizes[topic] - self._retention[topic])
                    for site in {each.site for each in messages if each.topic == Topic.HISTORY}:
                        self._trim_history(site)
                self._confirm()
            except (OSError, sqlite3.Error) as error:
                raise BusError(f"the state folder cannot be written: {error}") from error
            self._sizes = sizes

    def newest(self, topic: Topic, site: str | None = None, count: int = 1) -> list[bytes]:
        """The last `count` messages (-1 for all) of one site or of all sites, oldest first."""
        where = "topic=?" if site is None else "topic=? AND site=?"
        keys = [topic] if site is None else [topic, site]
        query = f"SELECT value FROM messages WHERE {where} ORDER BY position DESC LIMIT ?"
        return self._values(query, [*keys, count])[::-1]

    def history(self, site: str, since: float, until: float) -> list[bytes]:
        """The records of a site's history that touch a period, oldest first."""
        query = (
            f"SELECT value FROM messages WHERE topic=? AND site=? AND {_TOUCHES} ORDER BY position"
        )
        return self._values(query, [Topic.HISTORY, site, since, until])

    def _values(self, query: str, keys: Sequence[object]) -> list[bytes]:
        with self._lock:
            try:
                return [value for (value,) in self._db.execute(query, keys)]
            except sqlite3.Error as error:
                raise BusError(f"the state folder cannot be read: {error}") from error

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def _apply_retention(self) -> None:
        """Count what is stored. If the retention has been lowered, give the space back."""
        sizes = self._db.execute(f"SELECT topic, sum({_SIZE}) FROM messages GROUP BY topic")
        self._sizes.update(dict(sizes.fetchall()))
        with self._db:
            for topic, kept in self._retention.items():
                self._sizes[topic] -= self._drop(topic, self._sizes[topic] - kept)
        query = "SELECT * FROM pragma_freelist_count, pragma_page_count"
        ((free, pages),) = self._db.execute(query).fetchall()
        if free > pages / 4:
            with suppress(sqlite3.OperationalError):  # it needs room for a copy
                self._db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")

    def _drop(self, topic: Topic, excess: int) -> int:
        """Delete a topic's oldest messages to free `excess` bytes. Returns the bytes freed."""
        if excess <= 0:
            return 0
        freed = last = 0
        query = f"SELECT position, {_SIZE} FROM messages WHERE topic=? ORDER BY position"
        with closing(self._db.execute(query, [topic])) as oldest:
            for position, size in oldest:
                freed, last = freed + size, position
                if freed >= excess:
                    break
        self._db.execute("DELETE FROM messages WHERE topic=? AND position<=?", [topic, last])
        return freed

    def _trim_history(self, site: str) -> None:
        """Days are counted and not aged, so that one frame with a wrong year deletes nothing."""
        self._history_writes[site] += 1
        if self._history_writes[site] % _TRIM_EVERY != 1:
            return
        own, days, used = "FROM messages WHERE topic=? AND site=?", set(), 0
        query = f"SELECT position, {_SIZE}, {_DAY} {own} ORDER BY position DESC"
        for position, size, day in self._db.execute(query, [Topic.HISTORY, site]).fetchall():
            days.add(day)
            used += size
            if len(days) > HISTORY_DAYS or used > HISTORY_BYTES:
                self._db.execute(f"DELETE {own} AND position<=?", [Topic.HISTORY, site, position])
                return

    def _confirm(self) -> None:
        """Call after each commit. A write to a deleted file succeeds, but its data is lost."""
        for file, opened in self._files.items():
            if not (file.exists() and os.path.samestat(opened, file.stat())):
                raise OSError(f"{file.name} was deleted or replaced; restart the service")
        with suppress(OSError):  # the commit is valid without it
            self._acknowledged.seek(0)
            self._acknowledged.write(b"%020d\n" % _last_position(self._db))


@contextmanager
def as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        raise InputError(f"{error}; {_REMEDY}", folder / JOURNAL) from None
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if isinstance(error, FileExistsError):
            cause = "it is a file"
        elif "unable to open" in cause or "readonly" in cause:
            cause = "it, or a file in it, is read-only or belongs to another user"
        raise InputError(f"cannot be used as a state folder: {cause}", folder) from None


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Lock the folder. An SQLite lock works on every system, and ends with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / LOCK, timeout=0, check_same_thread=False)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError("another service is using this state folder", folder) from None
            if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                raise InputError("should be an empty file; delete it", folder / LOCK) from None
            raise
        yield


def is_used(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in (JOURNAL, f"{JOURNAL}-wal", ACKNOWLEDGED))


def open_journal(folder: Path, mode: str) -> AbstractContextManager[sqlite3.Connection]:
    """ACKNOWLEDGED is not synced: after a power cut it may be behind or empty, but never ahead."""
    acknowledged = 0
    with suppress(FileNotFoundError, ValueError):
        acknowledged = int((folder / ACKNOWLEDGED).read_bytes())
    return open_checked(folder / JOURNAL, mode, acknowledged)


def connect(file: Path, mode: str = "rw") -> sqlite3.Connection:
    uri = f"{file.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=2, check_same_thread=False)


@contextmanager
def open_checked(file: Path, mode: str, acknowledged: int = 0) -> Iterator[sqlite3.Connection]:
    """Open a journal or a backup. Raises DamageError."""
    # SQLite would take an empty file for a new one, and delete its log.
    if not file.is_file() or not file.stat().st_size:
        raise DamageError("is empty" if file.is_file() else "is missing, or is not a file")
    with closing(connect(file, mode)) as db:
        try:
            _check(db, file, acknowledged)
        except sqlite3.DatabaseError as error:
            name = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
            if isinstance(error, sqlite3.OperationalError) and "SQLITE_ERROR" not in name:
                raise
            raise DamageError(f"is damaged ({error})") from None
        except UnicodeDecodeError:  # SQLite's error message quotes the damaged bytes
            raise DamageError("is damaged (its list of tables is unreadable)") from None
        yield db


def _check(db: sqlite3.Connection, file: Path, acknowledged: int) -> None:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise InputError(f"a later release wrote it (format {version}, not {VERSION})", file)
    if version < 1:
        raise DamageError("is not a journal of Clearwell's")
    db.execute("SELECT position, topic, site, value FROM messages LIMIT 0")
    # The quick check would not see that an index has lost a site's newest message.
    (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamageError(f"is damaged ({verdict.splitlines()[-1]})")
    if (lost := acknowledged - _last_position(db)) > 0:
        raise DamageError(f"has lost its last {lost:,} message(s), or is an older copy")


def _last_position(db: sqlite3.Connection) -> int:
    query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'messages'"
    return int(db.execute(query).fetchall()[0][0])

"""The embedded bus: one SQLite file in a state folder."""

import sqlite3
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from dispatch.errors import InputError
from services.bus import COMPACTED, BusError, Message, Topic

VERSION = 1
MB = 2**20
# How many bytes each topic keeps. Its oldest messages make room for new ones.
RETENTION = dict.fromkeys(Topic, 32 * MB) | {Topic.TELEMETRY: 256 * MB, Topic.PLANS: 128 * MB}
_ROW_BYTES = 64

_SCHEMA = f"""
BEGIN;
CREATE TABLE messages (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    topic TEXT NOT NULL,
    site TEXT NOT NULL,
    value BLOB NOT NULL
);
CREATE INDEX by_topic ON messages (topic);
CREATE INDEX by_site ON messages (topic, site);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_SIZE = f"length(value) + {_ROW_BYTES}"


class SqliteBus:
    """Each `publish` is one transaction, synced to the disk: all of it is stored, or none."""

    def __init__(self, folder: Path, retention: Mapping[Topic, int] = RETENTION) -> None:
        self._retention, self._turn = retention, threading.Lock()
        self._sizes: Counter[str] = Counter()
        try:
            with ExitStack() as opened:
                folder.mkdir(parents=True, exist_ok=True)
                _claim(opened.enter_context(closing(_connect(folder / "lock", 0))), folder)
                self._db = opened.enter_context(closing(_connect(folder / "journal.sqlite", 2)))
                self._prepare(folder)
                self._opened = opened.pop_all()
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot be used as a state folder: {error}", folder) from None

    def publish(self, messages: Sequence[Message]) -> None:
        replaced = {message[:2] for message in messages if message.topic in COMPACTED}
        with self._turn:
            sizes = self._sizes.copy()
            for topic, _, value in messages:
                sizes[topic] += len(value) + _ROW_BYTES
            try:
                with self._db:
                    self._db.executemany("DELETE FROM messages WHERE topic=? AND site=?", replaced)
                    self._db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)
                    for topic in {message.topic for message in messages}.difference(COMPACTED):
                        sizes[topic] -= self._drop(topic, sizes[topic] - self._retention[topic])
            except sqlite3.Error as error:
                raise BusError(f"the state folder cannot be written: {error}") from error
            self._sizes = sizes

    def newest(self, topic: Topic, site: str | None = None, count: int = 1) -> list[bytes]:
        where, keys = (
            ("topic=?", [topic]) if site is None else ("topic=? AND site=?", [topic, site])
        )
        query = f"SELECT value FROM messages WHERE {where} ORDER BY position DESC LIMIT ?"
        with self._turn:
            try:
                return [value for (value,) in self._db.execute(query, [*keys, count])][::-1]
            except sqlite3.Error as error:
                raise BusError(f"the state folder cannot be read: {error}") from error

    def close(self) -> None:
        with self._turn:
            self._opened.close()

    def _prepare(self, folder: Path) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            cause = f"a later release wrote this state folder (format {version}, not {VERSION})"
            raise InputError(cause, folder)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        if not version:
            self._db.executescript(_SCHEMA)
        sizes = self._db.execute(f"SELECT topic, sum({_SIZE}) FROM messages GROUP BY topic")
        self._sizes.update(dict(sizes.fetchall()))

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


def _connect(file: Path, patience_s: float) -> sqlite3.Connection:
    return sqlite3.connect(file, timeout=patience_s, check_same_thread=False)


def _claim(lock: sqlite3.Connection, folder: Path) -> None:
    """Hold a lock that works on every system, and that ends with the process however it ends."""
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError("another service is using this state folder", folder) from None

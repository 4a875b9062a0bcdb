"""The embedded bus: one SQLite file in a state folder."""

import sqlite3
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from services.bus import COMPACTED, BusError, Message, Topic
from services.bus.folder import StateFolder, explained

MB = 2**20
# How many bytes each topic keeps. Its oldest messages make room for new ones. The audit trail is
# kept whole.
RETENTION = {Topic.TELEMETRY: 256 * MB, Topic.PLANS: 128 * MB} | dict.fromkeys(
    (Topic.SETPOINTS, Topic.COMMANDS, Topic.TRIGGERS, Topic.REJECTED), 32 * MB
)
USUAL_MB = sum(RETENTION.values()) // MB
_ROW_BYTES = 64
_SIZE = f"length(value) + {_ROW_BYTES}"


def retention_for(megabytes: int) -> dict[Topic, int]:
    """The usual shares of another size."""
    return {topic: size * megabytes // USUAL_MB for topic, size in RETENTION.items()}


class SqliteBus:
    """Each `publish` is one transaction, synced to the disk: all of it is stored, or none."""

    def __init__(self, folder: Path, retention: Mapping[Topic, int] = RETENTION) -> None:
        self._retention, self._turn = retention, threading.Lock()
        self._sizes: Counter[str] = Counter()
        self._folder = StateFolder(folder)
        self._db = self._folder.db
        try:
            with explained(folder):
                self._fit()
        except BaseException:
            self._folder.close()
            raise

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
                    for topic in {message.topic for message in messages} & set(self._retention):
                        sizes[topic] -= self._drop(topic, sizes[topic] - self._retention[topic])
                self._folder.confirm()
            except (OSError, sqlite3.Error) as error:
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
            self._folder.close()

    def _fit(self) -> None:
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

"""The store-and-forward buffer: readings that wait for the service, in memory and on the disk.

A connector's `cursor` says how far it has read its source. It is saved in the same transaction as
the readings, so after a crash each reading is either in the buffer or is read again. One may then
be sent twice, which the twin ignores.
"""

import asyncio
import sqlite3
from collections import deque
from itertools import islice
from pathlib import Path

from dispatch.errors import InputError
from services.gateways.health import Health
from services.gateways.readings import TagSample

MAX_BUFFERED_READINGS = 500_000
SAVE_EVERY_S = 0.5
VERSION = 1  # of the file
_SCHEMA = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS readings (
    number INTEGER PRIMARY KEY, time REAL, tag TEXT, value REAL, quality TEXT
);
CREATE TABLE IF NOT EXISTS cursor (key BLOB PRIMARY KEY, value REAL) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
"""


class Cursor:
    """Numbers by name. It knows which have changed, since a large cursor changes little."""

    def __init__(self, values: dict[str, float]) -> None:
        self.values, self.changed = values, set[str]()
        self.saved = set(values)

    def set(self, key: str, value: float) -> None:
        if self.values.get(key) != value:
            self.values[key] = value
            self.changed.add(key)

    def remove(self, key: str) -> None:
        del self.values[key]
        (self.changed.add if key in self.saved else self.changed.discard)(key)


class ReadingBuffer:
    """When it is full, the oldest readings are dropped. With no file, nothing is saved.

    Readings are numbered as they come, and `start` is the number of the oldest that waits.
    """

    def __init__(
        self, health: Health, file: Path | None = None, size: int = MAX_BUFFERED_READINGS
    ) -> None:
        self._health, self._file, self._size = health, file, size
        self._waiting: deque[TagSample] = deque()
        self._database: sqlite3.Connection | None = None
        self.start, self.cursor = 0, Cursor({})
        if file:
            self._open(file)
        self._saved = self._restored = range(self.start, self.start + len(self))

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def has_restored(self) -> bool:
        """Whether readings from before a restart still wait."""
        return self.start in self._restored

    def add(self, sample: TagSample) -> None:
        self._waiting.append(sample)
        if len(self) > self._size:
            self._waiting.popleft()
            self.start += 1
            self._health.set_fault("buffer", "", "the buffer is full")
            self._health.count_dropped("overflow", 1, "the oldest readings are dropped")

    def peek(self, most: int) -> list[TagSample]:
        """The oldest readings. They stay until the service has answered for them."""
        return list(islice(self._waiting, most))

    def remove_before(self, number: int) -> None:
        while self.start < number:
            self._waiting.popleft()
            self.start += 1
        self.save()

    async def keep_saving(self) -> None:
        """Most readings are sent between two saves, and so never wear the disk."""
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            self.save()

    def save(self) -> None:
        """If the disk fails, readings still pass through memory."""
        wanted = range(self.start, self.start + len(self))
        if self._database is None or (wanted == self._saved and not self.cursor.changed):
            return
        try:
            with self._database:
                self._write(self._database, max(self._saved.stop, self.start), wanted.stop)
        except sqlite3.Error as error:
            self._health.set_fault("state", "", f"{self._file} cannot be written: {error}")
            return
        cursor, self._saved = self.cursor, wanted
        for key in cursor.changed:
            (cursor.saved.add if key in cursor.values else cursor.saved.discard)(key)
        cursor.changed.clear()
        self._health.clear_fault("state", "")

    def close(self) -> None:
        self.save()
        if self._database:
            self._database.close()

    def _write(self, database: sqlite3.Connection, first: int, end: int) -> None:
        newest = zip(range(end - 1, first - 1, -1), reversed(self._waiting), strict=False)
        rows = [(number, *sample) for number, sample in newest]
        database.execute("DELETE FROM readings WHERE number < ?", (self.start,))
        database.executemany("REPLACE INTO readings VALUES (?, ?, ?, ?, ?)", reversed(rows))
        # A key may hold a file's name, which need not be valid Unicode.
        values = self.cursor.values
        changes = [(k.encode(errors="surrogatepass"), values.get(k)) for k in self.cursor.changed]
        kept = (change for change in changes if change[1] is not None)
        database.executemany("REPLACE INTO cursor VALUES (?, ?)", kept)
        removed = ((key,) for key, value in changes if value is None)
        database.executemany("DELETE FROM cursor WHERE key = ?", removed)

    def _open(self, file: Path) -> None:
        try:
            self._database = database = sqlite3.connect(file, timeout=0)
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(f"is of version {version}, from a later release", file)
            database.executescript(_SCHEMA)
            self.start = database.execute("SELECT min(number) FROM readings").fetchone()[0] or 0
            rows = database.execute(
                "SELECT time, tag, value, quality FROM readings ORDER BY number"
            )
            self._waiting.extend(map(TagSample._make, rows))
            pairs = database.execute("SELECT key, value FROM cursor")
            self.cursor = Cursor({key.decode(errors="surrogatepass"): at for key, at in pairs})
        except sqlite3.Error as error:
            cause = f"cannot keep a gateway's buffer: {error}"
            raise InputError(f"{cause}; delete it to start with an empty one", file) from None

"""What a gateway must still know after a crash: how far each asset got, and which it holds."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from dispatch.errors import InputError

VERSION = 1
_TABLE = "CREATE TABLE IF NOT EXISTS assets (name TEXT PRIMARY KEY, seq INTEGER, is_held INTEGER)"


class StateFile:
    def __init__(self, database: sqlite3.Connection, file: Path) -> None:
        self._database, self.file = database, file
        rows = database.execute("SELECT name, seq, is_held FROM assets")
        self._entries = {name: (seq, bool(is_held)) for name, seq, is_held in rows}

    @property
    def reached(self) -> dict[str, int]:
        return {asset: seq for asset, (seq, _) in self._entries.items()}

    @property
    def held(self) -> set[str]:
        """The assets that may have an order on them."""
        return {asset for asset, (_, is_held) in self._entries.items() if is_held}

    def note(self, asset: str, seq: int, is_held: bool) -> None:
        """It is on the disk on return. Raises sqlite3.Error."""
        if self._entries.get(asset, (0, False)) != (seq, is_held):
            with self._database:
                self._database.execute(
                    "REPLACE INTO assets VALUES (?, ?, ?)", (asset, seq, is_held)
                )
            self._entries[asset] = seq, is_held


@contextmanager
def open_state_file(folder: Path, site: str, protocol: str) -> Iterator[StateFile]:
    """It stays locked, so that a second gateway cannot write against the first."""
    file = folder / f"{protocol}-{quote(site, safe='')}.sqlite"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            database = stack.enter_context(closing(sqlite3.connect(file, timeout=0)))
            _prepare(database, file)
            state_file = StateFile(database, file)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError("another gateway is using this file", file) from None
            raise InputError(f"cannot keep a gateway's state: {error}", file) from None
        yield state_file


def _prepare(database: sqlite3.Connection, file: Path) -> None:
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    with database:
        database.execute("BEGIN EXCLUSIVE")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise InputError(f"is of version {version}, from a later release", file)
        database.execute(_TABLE)
        database.execute(f"PRAGMA user_version = {VERSION}")

"""Opening a state folder: one service at a time, and never a fresh start in place of a lost one."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dispatch.errors import InputError
from services.files import replacing

VERSION = 1
JOURNAL, LOCK = "journal.sqlite", "lock"
# The last position that was acknowledged. SQLite cannot tell that its log has lost its end.
WITNESS = "acknowledged"
MOST_LOG_BYTES = 8 * 2**20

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
    """What is wrong with a journal, in words that follow its name."""


class StateFolder:
    """An open journal that has been checked, and that no other service can open."""

    def __init__(self, folder: Path) -> None:
        with explained(folder), ExitStack() as opened:
            opened.enter_context(claimed(folder))
            if not is_used(folder):
                with replacing(folder / JOURNAL) as draft, closing(connect(draft)) as new:
                    new.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
            self.db = opened.enter_context(checked(folder / JOURNAL, "rw", witnessed(folder)))
            self.db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                f"PRAGMA journal_size_limit = {MOST_LOG_BYTES}; BEGIN IMMEDIATE; COMMIT;"
            )
            (folder / WITNESS).touch()
            self._witness = opened.enter_context((folder / WITNESS).open("r+b", buffering=0))
            files = [folder / name for name in (JOURNAL, f"{JOURNAL}-wal", LOCK)]
            self._files = {file.absolute(): file.stat() for file in files}
            self.confirm()
            self.close = opened.pop_all().close

    def confirm(self) -> None:
        """Follow a commit. A write to a file that has been deleted succeeds, and is lost."""
        for file, opened in self._files.items():
            if not (file.exists() and os.path.samestat(opened, file.stat())):
                raise OSError(f"{file.name} was deleted or replaced; restart the service")
        with suppress(OSError):  # the commit stands all the same
            self._witness.seek(0)
            self._witness.write(b"%020d\n" % _last_position(self.db))


@contextmanager
def explained(folder: Path) -> Iterator[None]:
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
def claimed(folder: Path) -> Iterator[None]:
    """Hold a lock that works on every system, and that ends with the process however it ends."""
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
    return any(os.path.lexists(folder / name) for name in (JOURNAL, f"{JOURNAL}-wal", WITNESS))


def witnessed(folder: Path) -> int:
    """The witness is not synced, so a power cut may leave it behind or blank, but never ahead."""
    with suppress(FileNotFoundError, ValueError):
        return int((folder / WITNESS).read_bytes())
    return 0


def connect(file: Path, mode: str = "rw") -> sqlite3.Connection:
    uri = f"{file.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=2, check_same_thread=False)


@contextmanager
def checked(file: Path, mode: str, acknowledged: int = 0) -> Iterator[sqlite3.Connection]:
    """Open a journal or a backup. Raises DamageError."""
    # SQLite would take an empty file for a new one, and delete its log.
    if not file.is_file() or not file.stat().st_size:
        raise DamageError("is empty" if file.is_file() else "is missing, or is not a file")
    with closing(connect(file, mode)) as db:
        try:
            _check(db, file, acknowledged)
        except sqlite3.DatabaseError as error:
            if isinstance(error, sqlite3.OperationalError) and "SQLITE_ERROR" not in _name(error):
                raise
            raise DamageError(f"is damaged ({error})") from None
        except UnicodeDecodeError:  # of SQLite's own message, which quotes the damage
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


def _name(error: sqlite3.Error) -> str:
    return str(getattr(error, "sqlite_errorname", "SQLITE_ERROR"))


def _last_position(db: sqlite3.Connection) -> int:
    query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'messages'"
    return int(db.execute(query).fetchall()[0][0])

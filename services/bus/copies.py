"""A backup's format: a journal in one file, with a table of its time and its checksum."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from dispatch.errors import InputError
from services.bus.folder import DamageError, checked, connect
from services.files import replacing


@contextmanager
def copied(source: sqlite3.Connection, file: Path) -> Iterator[sqlite3.Connection]:
    """An unsealed copy, to be edited. It becomes `file` if the block ends well."""
    try:
        with replacing(file) as draft:
            source.execute("VACUUM INTO ?", [draft.as_uri()])
            with closing(connect(draft)) as copy, copy:
                copy.execute("DROP TABLE IF EXISTS backup")
                yield copy
    except sqlite3.Error as error:
        raise InputError(f"cannot be written: {error}", file) from None


def seal(copy: sqlite3.Connection) -> datetime:
    made = datetime.now(UTC).replace(microsecond=0)
    copy.execute("CREATE TABLE backup (made TEXT, sha256 TEXT)")
    copy.execute("INSERT INTO backup VALUES (?, ?)", [made.isoformat(), _digest(copy)])
    return made


@contextmanager
def opened(file: Path) -> Iterator[tuple[sqlite3.Connection, datetime | None]]:
    """A checked backup and its time; or a bare journal, which has none."""
    try:
        with checked(file, "ro") as backup:
            yield backup, _made(backup)
    except DamageError as error:
        raise InputError(f"{error}; nothing was restored", file) from None
    except sqlite3.Error as error:
        raise InputError(f"cannot be read ({error}); nothing was restored", file) from None


def _made(backup: sqlite3.Connection) -> datetime | None:
    if not backup.execute("SELECT 1 FROM sqlite_master WHERE name = 'backup'").fetchall():
        return None
    try:
        ((made, digest),) = backup.execute("SELECT made, sha256 FROM backup").fetchall()
        if digest == _digest(backup):
            return datetime.fromisoformat(made).astimezone(UTC)
    except (ValueError, TypeError):
        pass
    raise DamageError("is damaged (its checksum is wrong)")


def _digest(db: sqlite3.Connection) -> str:
    """SQLite's own check sees a broken structure, but not a changed digit in a message."""
    digest = hashlib.sha256()
    query = "SELECT position, topic, site, value FROM messages ORDER BY position"
    for position, topic, site, value in db.execute(query):
        digest.update(f"{position} {topic} {site} {len(value)} ".encode() + value)
    return digest.hexdigest()

"""A journal as one file, and such a file as a journal again."""

import hashlib
import os
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError
from services.bus import Message, Topic
from services.bus.folder import (
    JOURNAL,
    LOCK,
    WITNESS,
    DamageError,
    checked,
    claimed,
    connect,
    explained,
    is_used,
    witnessed,
)
from services.files import replacing

# Given each site's stored memory, it returns the messages to add to a restored journal.
Revision = Callable[[dict[str, bytes]], list[Message]]


class Contents(NamedTuple):
    made: datetime | None  # unknown for a journal that was copied by hand
    messages: int
    sites: list[str]


def back_up(folder: Path, file: Path, overwrite: bool = False) -> Contents:
    """Copy the journal as it is at one moment. A running service does not have to wait."""
    if not is_used(folder):
        raise InputError("is not a state folder; name the one that `serve --state` has", folder)
    if file.resolve().parent == folder.resolve():
        raise InputError("is inside the state folder, and would be lost with it", file)
    if file.exists() and not file.is_file():
        raise InputError("is not a file; name the backup's own file", file)
    if file.exists() and not overwrite:
        raise InputError("exists; give another name, or --force to replace it", file)
    with (
        explained(folder),
        checked(folder / JOURNAL, "ro", witnessed(folder)) as journal,
        _copied(journal, file) as copy,
    ):
        made = datetime.now(UTC).replace(microsecond=0)
        copy.execute("CREATE TABLE backup (made TEXT, sha256 TEXT)")
        copy.execute("INSERT INTO backup VALUES (?, ?)", [made.isoformat(), _digest(copy)])
        return _contents(copy, made)


def restore(
    file: Path, folder: Path, revise: Revision, overwrite: bool = False
) -> tuple[Contents, Path | None]:
    """Make a backup the folder's journal. Also returns where the one before it was put."""
    with _opened(file) as (backup, made), explained(folder), claimed(folder):
        if (was_used := is_used(folder)) and not overwrite:
            cause = "already holds a journal; give --force to set that aside, or another --state"
            raise InputError(cause, folder)
        with _copied(backup, incoming := folder / f"{JOURNAL}.restored") as copy:
            contents = _contents(copy, made)
            copy.execute("DROP TABLE IF EXISTS backup")
            _add(copy, revise(_memories(copy)))
        backup.close()  # it may be the very journal that is set aside
        # With a witness and no journal, a folder that is left half done is refused.
        (folder / WITNESS).touch()
        aside = _set_aside(folder) if was_used else None
        incoming.replace(folder / JOURNAL)
        (folder / WITNESS).write_bytes(b"")
        _hand_over(folder)
    return contents, aside


@contextmanager
def _opened(file: Path) -> Iterator[tuple[sqlite3.Connection, datetime | None]]:
    try:
        with checked(file, "ro") as backup:
            made = None
            if backup.execute("SELECT 1 FROM sqlite_master WHERE name = 'backup'").fetchall():
                ((stamp, digest),) = backup.execute("SELECT made, sha256 FROM backup").fetchall()
                if digest != _digest(backup):
                    raise DamageError("is damaged (its checksum is wrong)")
                made = datetime.fromisoformat(stamp)
            yield backup, made
    except DamageError as error:
        raise InputError(f"{error}; nothing was restored", file) from None
    except (sqlite3.Error, ValueError, TypeError) as error:
        raise InputError(f"cannot be read ({error}); nothing was restored", file) from None


@contextmanager
def _copied(source: sqlite3.Connection, file: Path) -> Iterator[sqlite3.Connection]:
    """The copy, to be edited. It becomes `file` when the block ends well."""
    try:
        with replacing(file) as draft:
            source.execute("VACUUM INTO ?", [draft.as_uri()])
            with closing(connect(draft)) as copy, copy:
                yield copy
    except sqlite3.Error as error:
        raise InputError(f"cannot be written: {error}", file) from None


def _digest(db: sqlite3.Connection) -> str:
    """SQLite's own check sees a broken structure, but not a changed digit in a message."""
    digest = hashlib.sha256()
    query = "SELECT position, topic, site, value FROM messages ORDER BY position"
    for position, topic, site, value in db.execute(query):
        digest.update(f"{position} {topic} {site} {len(value)} ".encode() + value)
    return digest.hexdigest()


def _contents(db: sqlite3.Connection, made: datetime | None) -> Contents:
    ((count,),) = db.execute("SELECT count(*) FROM messages").fetchall()
    return Contents(made, count, list(_memories(db)))


def _memories(db: sqlite3.Connection) -> dict[str, bytes]:
    """A site that has had telemetry and no plan yet has an empty memory."""
    seen = db.execute("SELECT site FROM messages WHERE topic=?", [Topic.STATE])
    stored = db.execute("SELECT site, value FROM messages WHERE topic=?", [Topic.MEMORY])
    return {site: b"{}" for (site,) in seen} | dict(stored.fetchall())


def _add(db: sqlite3.Connection, messages: list[Message]) -> None:
    replaced = [message[:2] for message in messages if message.topic == Topic.MEMORY]
    db.executemany("DELETE FROM messages WHERE topic=? AND site=?", replaced)
    db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)


def _set_aside(folder: Path) -> Path | None:
    """It may hold the only record of what was done since the backup."""
    old = [
        file for end in ("", "-wal", "-shm") if os.path.lexists(file := folder / (JOURNAL + end))
    ]
    if not old:
        return None
    prefix = f"replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-"
    aside = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
    for file in old:
        file.rename(aside / file.name)
    return aside


def _hand_over(folder: Path) -> None:
    """What root restores must be writable by the service, which owns the folder."""
    if sys.platform != "win32":
        owner = folder.stat()
        for name in (JOURNAL, LOCK, WITNESS):
            with suppress(PermissionError):
                os.chown(folder / name, owner.st_uid, owner.st_gid, follow_symlinks=False)

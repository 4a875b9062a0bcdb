"""Backing up a state folder, and restoring one so that no old order comes back to life."""

import hashlib
import os
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from msgspec.json import decode, encode

from dispatch.errors import InputError
from services.dispatcher.authority.restore import dropped_overrides, restored_state, seq_at
from services.dispatcher.controller_state import ControllerState
from services.embedded.state_folder import (
    ACKNOWLEDGED,
    JOURNAL,
    LOCK,
    DamageError,
    acknowledged_position,
    as_input_error,
    connect,
    folder_lock,
    is_used,
    open_checked,
)
from services.runtime.files import replacing
from services.runtime.fleet import messages_to_publish
from services.runtime.messages import ANY_SITE, Message, Topic


class Contents(NamedTuple):
    made: datetime | None  # unknown for a journal that was copied by hand
    messages: int
    sites: list[str]


class Restored(NamedTuple):
    contents: Contents
    dropped: dict[str, list[str]]  # each site's overrides
    aside: Path | None  # where the folder's earlier journal is now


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
        as_input_error(folder),
        open_checked(folder / JOURNAL, "ro", acknowledged_position(folder)) as journal,
        copied(journal, file) as copy,
    ):
        return Contents(seal(copy), _count(copy), list(_memories(copy, folder / JOURNAL)))


def restore(file: Path, folder: Path, overwrite: bool = False) -> Restored:
    """Make a backup the folder's journal. Until it is whole and checked, nothing is changed."""
    with ExitStack() as reading:
        backup, made = reading.enter_context(opened(file))
        memories, now = _memories(backup, file), datetime.now(UTC)
        if made and made > now:
            raise InputError("was made later than this machine's time; set the clock first", file)
        contents = Contents(made, _count(backup), list(memories))
        with as_input_error(folder), folder_lock(folder):
            if is_used(folder) and not overwrite:
                cause = "already holds a journal; give --force to set that aside, or a new --state"
                raise InputError(cause, folder)
            with copied(backup, incoming := folder / f"{JOURNAL}.restored") as copy:
                _revise(copy, memories, now, made)
            reading.close()  # the backup may be the very journal that is set aside
            aside = _swap(incoming, folder)
    return Restored(
        contents,
        {s: dropped_overrides(m) for s, m in memories.items() if dropped_overrides(m)},
        aside,
    )


def _count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM messages").fetchall()[0][0])


def _memories(db: sqlite3.Connection, file: Path) -> dict[str, ControllerState]:
    """A site that has had telemetry and no plan yet has an empty one."""
    query = "SELECT site, value FROM messages WHERE topic=? AND site!=?"
    memories = {site: ControllerState() for site, _ in db.execute(query, [Topic.STATE, ANY_SITE])}
    for site, value in db.execute(query, [Topic.MEMORY, ANY_SITE]).fetchall():
        try:
            memories[site] = decode(value, type=ControllerState)
        except ValueError as error:
            raise InputError(f"the memory of {site!r} cannot be read: {error}", file) from None
    return memories


def _revise(
    db: sqlite3.Connection,
    memories: dict[str, ControllerState],
    now: datetime,
    made: datetime | None,
) -> None:
    # A site that was added after the backup has had setpoints too.
    messages = [Message(Topic.MEMORY, ANY_SITE, encode(ControllerState(seq=seq_at(now))))]
    for site, old in memories.items():
        new = restored_state(site, old, now, made)
        messages += [*messages_to_publish(site, old, new), Message(Topic.MEMORY, site, encode(new))]
    db.execute("DELETE FROM messages WHERE topic IN (?, ?)", [Topic.MEMORY, Topic.HEARTBEAT])
    db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)


def _swap(incoming: Path, folder: Path) -> Path | None:
    """The old journal is kept, since it may be the only record of what came after the backup."""
    (folder / ACKNOWLEDGED).touch()  # so that a folder which is left half done is refused
    files, aside = [folder / f"{JOURNAL}{end}" for end in ("", "-wal", "-shm")], None
    if old := list(filter(os.path.lexists, files)):
        prefix = f"replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-"
        aside = folder / Path(tempfile.mkdtemp(prefix=prefix, dir=folder)).name
        for file in old:
            file.rename(aside / file.name)
    incoming.replace(folder / JOURNAL)
    (folder / ACKNOWLEDGED).write_bytes(b"")
    if sys.platform != "win32":  # what root restores must be writable by the folder's owner
        owner = folder.stat()
        for name in (JOURNAL, LOCK, ACKNOWLEDGED):
            with suppress(PermissionError):
                os.chown(folder / name, owner.st_uid, owner.st_gid, follow_symlinks=False)
    return aside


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
        with open_checked(file, "ro") as backup:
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

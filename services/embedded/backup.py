"""Back up a state folder, and restore it so that no old order becomes valid again.

A backup is a copy of the journal with one more table, which holds its time and its checksum.
"""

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
from services.embedded import state_folder
from services.embedded.state_folder import ACKNOWLEDGED, JOURNAL, LOCK, DamageError, as_input_error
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
    if not state_folder.is_used(folder):
        raise InputError("is not a state folder; name the one that `serve --state` has", folder)
    if file.resolve().parent == folder.resolve():
        raise InputError("is inside the state folder, and would be lost with it", file)
    if file.exists() and not file.is_file():
        raise InputError("is not a file; name the backup's own file", file)
    if file.exists() and not overwrite:
        raise InputError("exists; give another name, or --force to replace it", file)
    with (
        as_input_error(folder),
        state_folder.open_journal(folder, "ro") as journal,
        _copy(journal, file) as copy,
    ):
        made, states = _add_checksum(copy), _controller_states(copy, folder / JOURNAL)
        return Contents(made, _count(copy), list(states))


def restore(file: Path, folder: Path, overwrite: bool = False) -> Restored:
    """Make a backup the folder's journal.

    1. Check the backup, and lock the folder.
    2. Copy it into the folder, and reset the controller states in the copy.
    3. Move the old journal aside, and put the copy in its place. Nothing changes before this step.
    """
    with ExitStack() as reading:
        backup, made = reading.enter_context(_open_backup(file))
        states, now = _controller_states(backup, file), datetime.now(UTC)
        if made and made > now:
            raise InputError("was made later than this machine's time; set the clock first", file)
        contents = Contents(made, _count(backup), list(states))
        with as_input_error(folder), state_folder.folder_lock(folder):
            if state_folder.is_used(folder) and not overwrite:
                cause = "already holds a journal; give --force to set that aside, or a new --state"
                raise InputError(cause, folder)
            with _copy(backup, incoming := folder / f"{JOURNAL}.restored") as copy:
                _reset_controllers(copy, states, now, made)
            reading.close()  # the backup may be the journal that is moved aside
            aside = _swap(incoming, folder)
    dropped = {site: found for site in states if (found := dropped_overrides(states[site]))}
    return Restored(contents, dropped, aside)


def _count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM messages").fetchall()[0][0])


def _controller_states(db: sqlite3.Connection, file: Path) -> dict[str, ControllerState]:
    """Each site's controller state. A site that has telemetry but no plan gets an empty one."""
    query = "SELECT site, value FROM messages WHERE topic=? AND site!=?"
    states = {site: ControllerState() for site, _ in db.execute(query, [Topic.STATE, ANY_SITE])}
    for site, value in db.execute(query, [Topic.MEMORY, ANY_SITE]).fetchall():
        try:
            states[site] = decode(value, type=ControllerState)
        except ValueError as error:
            cause = f"the controller state of {site!r} cannot be read: {error}"
            raise InputError(cause, file) from None
    return states


def _reset_controllers(
    db: sqlite3.Connection, states: dict[str, ControllerState], now: datetime, made: datetime | None
) -> None:
    # A site that was added after the backup has had setpoints too.
    messages = [Message(Topic.MEMORY, ANY_SITE, encode(ControllerState(seq=seq_at(now))))]
    for site, old in states.items():
        new = restored_state(site, old, now, made)
        messages += [*messages_to_publish(site, old, new), Message(Topic.MEMORY, site, encode(new))]
    db.execute("DELETE FROM messages WHERE topic IN (?, ?)", [Topic.MEMORY, Topic.HEARTBEAT])
    db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)


def _swap(incoming: Path, folder: Path) -> Path | None:
    """Install the new journal. Keep the old: it may be the only record since the backup."""
    (folder / ACKNOWLEDGED).touch()  # so that the folder is refused if this is interrupted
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
def _copy(source: sqlite3.Connection, file: Path) -> Iterator[sqlite3.Connection]:
    """Yield a copy without a checksum, to edit. It becomes `file` if the block succeeds."""
    try:
        with replacing(file) as draft:
            source.execute("VACUUM INTO ?", [draft.as_uri()])
            with closing(state_folder.connect(draft)) as copy, copy:
                copy.execute("DROP TABLE IF EXISTS backup")
                yield copy
    except sqlite3.Error as error:
        raise InputError(f"cannot be written: {error}", file) from None


def _add_checksum(copy: sqlite3.Connection) -> datetime:
    made = datetime.now(UTC).replace(microsecond=0)
    copy.execute("CREATE TABLE backup (made TEXT, sha256 TEXT)")
    copy.execute("INSERT INTO backup VALUES (?, ?)", [made.isoformat(), _digest(copy)])
    return made


@contextmanager
def _open_backup(file: Path) -> Iterator[tuple[sqlite3.Connection, datetime | None]]:
    """Yield a checked backup and its time. A plain journal is accepted too, and has no time."""
    try:
        with state_folder.open_checked(file, "ro") as backup:
            yield backup, _made(backup)
    except DamageError as error:
        raise InputError(f"{error}; nothing was restored", file) from None
    except sqlite3.Error as error:
        raise InputError(f"cannot be read ({error}); nothing was restored", file) from None


def _made(backup: sqlite3.Connection) -> datetime | None:
    if not backup.execute("SELECT 1 FROM sqlite_master WHERE name = 'backup'").fetchall():
        return None
    with suppress(ValueError, TypeError):
        ((made, digest),) = backup.execute("SELECT made, sha256 FROM backup").fetchall()
        if digest == _digest(backup):
            return datetime.fromisoformat(made).astimezone(UTC)
    raise DamageError("is damaged (its checksum is wrong)")


def _digest(db: sqlite3.Connection) -> str:
    """SQLite's own check sees a broken structure, but not a changed digit in a message."""
    digest = hashlib.sha256()
    query = "SELECT position, topic, site, value FROM messages ORDER BY position"
    for position, topic, site, value in db.execute(query):
        digest.update(f"{position} {topic} {site} {len(value)} ".encode() + value)
    return digest.hexdigest()

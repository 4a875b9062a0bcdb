"""Atomic file replacement, and a lock between processes."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dispatch.errors import InputError


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """Yield an empty draft file, which replaces `file` once it is complete and on the disk.

    The owner and permissions are kept. A new file can be read by its owner only.
    """
    target = file.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as scratch:
            (draft := Path(scratch, target.name)).touch(0o600)
            yield draft
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                _copy_rights(target, draft)
            draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", file) from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder against other processes. The lock ends when its process ends."""
    if sys.platform == "win32":
        import msvcrt

        handle = os.open(folder / ".lock", os.O_CREAT | os.O_RDWR)
        msvcrt.locking(handle, msvcrt.LK_LOCK, 1)
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        fcntl.flock(handle, fcntl.LOCK_EX)
    try:
        yield
    finally:
        os.close(handle)


def _copy_rights(source: Path, target: Path) -> None:
    shutil.copymode(source, target)
    if sys.platform != "win32":
        with suppress(PermissionError):
            os.chown(target, source.stat().st_uid, source.stat().st_gid)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network disks cannot
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

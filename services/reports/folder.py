"""A set of files that appears whole in a folder, whoever else is writing there."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatch.errors import InputError
from services.files import locked


def prepare(folder: Path, names: Iterable[str], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any long work, a folder that is unfit or where an input would be lost."""
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file, and --out needs a folder", folder)
    given = [each for each in inputs if each]
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError("is a folder, where a file must be written", target)
        if target.exists() and any(map(target.samefile, given)):
            raise InputError("is an input, and would be overwritten; choose another --out", target)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError("cannot be written to", folder)


@contextmanager
def publishing(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` once all are written.

    `stale` names the files of an earlier set that must not stay beside this one.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".writing-", dir=folder) as name:
        scratch = Path(name)
        try:
            yield scratch
        except OSError as error:
            raise InputError(f"cannot be written to: {error.strerror}", folder) from None
        with locked(folder):
            for old in stale:
                (folder / old).unlink(missing_ok=True)
            for file in sorted(scratch.iterdir()):
                file.replace(folder / file.name)

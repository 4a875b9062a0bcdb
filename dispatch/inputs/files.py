"""The bytes of a user's file, which may be far too large, or a pipe that never ends."""

import stat
from concurrent.futures import Future
from pathlib import Path
from threading import Thread

from dispatch.errors import InputError

MAX_BYTES = 100_000_000
MAX_WAIT_S = 20


def read_bytes(path: Path | str, max_bytes: int = MAX_BYTES) -> bytes:
    too_large = InputError(f"is larger than the limit of {max_bytes / 1e6:g} MB", path)
    try:
        facts = Path(path).stat()
        if facts.st_size > max_bytes:
            raise too_large
        read = _head if stat.S_ISREG(facts.st_mode) else _head_in_time
        raw = read(path, max_bytes + 1)
    except FileNotFoundError:
        raise InputError("there is no such file", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    if len(raw) > max_bytes:
        raise too_large
    return raw


def _head(path: Path | str, size: int) -> bytes:
    with Path(path).open("rb") as file:
        return file.read(size)


def _head_in_time(path: Path | str, size: int) -> bytes:
    """Even opening a pipe can wait for ever, so a thread does it that can be left behind."""
    result = Future[bytes]()

    def read() -> None:
        try:
            result.set_result(_head(path, size))
        except OSError as error:
            result.set_exception(error)

    Thread(target=read, daemon=True).start()
    try:
        return result.result(MAX_WAIT_S)
    except TimeoutError:
        cause = f"is a pipe or a device that did not end in {MAX_WAIT_S:g} s; save it as a file"
        raise InputError(cause, path) from None

"""What a notebook passes, as the plain values that the commands take."""

from os import PathLike
from pathlib import Path
from typing import Any

from dispatch.errors import InputError


def as_path(given: object, name: str, wanted: str = "a path") -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"should be {wanted}, not {type(given).__name__}", name)
    return Path(given).expanduser()


def as_number(given: Any, name: str) -> float | None:
    """NumPy's own numbers cannot be written as JSON."""
    try:
        return None if given is None else float(given)
    except (TypeError, ValueError):
        raise InputError(f"should be a number, not {given!r}", name) from None

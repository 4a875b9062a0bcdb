"""The telemetry message, and the reasons for which one is refused."""

import math
from collections.abc import Container
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

Quality = Literal["good", "uncertain", "bad"]

# No instrument reads more. Sums of larger values could overflow and spoil the twin for good.
LARGEST = 1e15
_EARLIEST, _LATEST = datetime(1971, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)


class Reading(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """A value with its source's own opinion of it."""

    value: float | bool
    quality: Quality = "good"


class Frame(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Readings of one site at one time, by tag. A bare number is of good quality."""

    v: Literal[1] = 1
    site: str
    time: Annotated[datetime, Meta(tz=True)]
    readings: dict[str, float | bool | Reading]


class FrameError(Exception):
    """Why a message cannot be taken as a frame."""


class _Version(Struct):
    v: int = 1


_frame = msgspec.json.Decoder(Frame)
_list = msgspec.json.Decoder(list[msgspec.Raw])


def split(body: bytes) -> list[bytes]:
    """The messages in a list, so that each is judged alone. Anything else is one message."""
    try:
        return [bytes(each) for each in _list.decode(body)]
    except (ValueError, RecursionError):
        return [body]


def read_frame(message: bytes, sites: Container[str]) -> Frame:
    """Decode a frame for one of `sites`. Raises FrameError with the reason."""
    try:
        frame = _frame.decode(message)
    except (ValueError, RecursionError) as error:
        raise FrameError(_reason(message, error)) from None
    if frame.site not in sites:
        raise FrameError(f"unknown site {frame.site[:80]!r}")
    if not _EARLIEST <= frame.time < _LATEST:
        raise FrameError(f"the time {frame.time.isoformat()} comes from a clock that is not set")
    for tag, reading in frame.readings.items():
        value = reading.value if isinstance(reading, Reading) else reading
        if not math.fabs(value) <= LARGEST:
            raise FrameError(f"the value {value:g} of {tag[:80]!r} is beyond any instrument")
    return frame


def _reason(message: bytes, error: Exception) -> str:
    try:
        if (version := msgspec.json.decode(message, type=_Version).v) != 1:
            return f"unknown message version {version}; this release reads version 1"
    except (ValueError, RecursionError):
        pass
    said = str(error)[:200]
    if "timezone component" in said:
        return "the time has no offset; end it with Z, or with an offset such as +01:00"
    if isinstance(error, msgspec.ValidationError):
        return f"not a frame: {said}"
    if b"NaN" in message or b"Infinity" in message:
        return f"a value is not a finite number: {said}"
    return f"not JSON: {said}"

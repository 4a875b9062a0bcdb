"""The telemetry message (a frame), and the reasons for which one is rejected."""

import math
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Container, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

Quality = Literal["good", "uncertain", "bad"]
RejectionKind = Literal["malformed", "too_large", "unknown_site", "time", "value", "twin_fault"]

# No instrument reads more. Sums of larger values could overflow and corrupt the twin.
MAX_READING = 1e15
# A longer message might not fit into a topic, and would then block all later ones.
MAX_MESSAGE_BYTES = 8 * 2**20
MAX_FRAMES = 20_000
_EARLIEST, _LATEST = datetime(1971, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)


class Reading(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """A value with the quality that its source gave it."""

    value: float | bool | None
    quality: Quality = "good"


class Frame(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Readings of one site at one time, by tag. A bare number is good, and null is bad.

    `trusted` names tanks whose level sensors an operator has found to be right, and pumps that
    an operator has put back in service. `backfill` marks a frame from a history, whose old time
    must not become the site's clock.
    """

    v: Literal[1] = 1
    site: str
    time: Annotated[datetime, Meta(tz=True)]
    readings: Mapping[str, float | bool | Reading | None]
    trusted: list[str] | UnsetType = UNSET
    backfill: bool | UnsetType = UNSET


class FrameError(Exception):
    """A message is rejected. `flaw` is the kind of reason, which metrics count."""

    def __init__(self, reason: str, flaw: RejectionKind = "malformed") -> None:
        super().__init__(reason)
        self.flaw = flaw


class _Version(Struct):
    v: int = 1


class _Tags(Struct):
    readings: dict[str, msgspec.Raw]


_reading = msgspec.json.Decoder(float | bool | Reading | None)
_frame = msgspec.json.Decoder(Frame)
_list = msgspec.json.Decoder(list[msgspec.Raw])


def split(body: bytes) -> list[bytes]:
    """The messages in a JSON list, so that each is checked alone. Anything else is one message.

    Of a list that is too long, `MAX_FRAMES + 1` are returned, so that the caller can tell.
    """
    body = body.removeprefix(BOM_UTF8)  # Windows programs write one
    try:
        if body.count(b",") <= MAX_FRAMES:
            return [bytes(each) for each in _list.decode(body)]
        head = msgspec.structs.astuple(_head_of_list().decode(body))
        return [bytes(each) for each in head if each is not None]
    except (ValueError, RecursionError):
        return [body]


@cache
def _head_of_list() -> "msgspec.json.Decoder[Any]":
    """Decodes the first items of a list. A struct skips the rest, which may be millions."""
    fields = [(f"item{number}", msgspec.Raw, None) for number in range(MAX_FRAMES + 1)]
    return msgspec.json.Decoder(msgspec.defstruct("Head", fields, array_like=True))


def read_frame(message: bytes, sites: Container[str]) -> Frame:
    """Decode a frame for one of `sites`. Raises FrameError with the reason."""
    if len(message) > MAX_MESSAGE_BYTES:
        raise FrameError(f"the message is over {MAX_MESSAGE_BYTES // 2**20} MiB", "too_large")
    message = message.removeprefix(BOM_UTF8)
    try:
        frame = _frame.decode(message)
    except (ValueError, RecursionError) as error:
        raise FrameError(_reason(message, error)) from None
    if frame.site not in sites:
        raise FrameError(f"unknown site {frame.site[:80]!r}", "unknown_site")
    if not _EARLIEST <= frame.time < _LATEST:
        text = f"the time {frame.time.isoformat()} comes from a clock that is not set"
        raise FrameError(text, "time")
    for tag, reading in frame.readings.items():
        value = reading.value if isinstance(reading, Reading) else reading
        if value is not None and not math.fabs(value) <= MAX_READING:
            text = f"the value {value:g} of {tag[:80]!r} is beyond any instrument"
            raise FrameError(text, "value")
    return frame


def _reason(message: bytes, error: Exception) -> str:
    with suppress(ValueError, RecursionError):
        if (version := msgspec.json.decode(message, type=_Version).v) != 1:
            return f"unknown message version {version}; this release reads version 1"
    if message.startswith((BOM_UTF16_LE, BOM_UTF16_BE, b"{\0", b"[\0")):
        return "not JSON in UTF-8: it is in UTF-16"
    text = str(error)[:200]
    if "timezone component" in text:
        return "the time has no offset; end it with Z, or with an offset such as +01:00"
    if isinstance(error, msgspec.ValidationError):
        return f"not a frame: {_bad_reading(message) or text}"
    if b"NaN" in message or b"Infinity" in message:
        return f"a value is not a finite number: {text}"
    return f"not JSON: {text}"


def _bad_reading(message: bytes) -> str:
    """The reading that msgspec refused. Its own message does not name the key."""
    with suppress(ValueError, RecursionError):
        for tag, raw in msgspec.json.decode(message, type=_Tags).readings.items():
            try:
                _reading.decode(raw)
            except msgspec.ValidationError as error:
                return f"the reading of {tag[:80]!r}: {str(error)[:200]}"
    return ""

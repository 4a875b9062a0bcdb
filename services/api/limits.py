"""How much one caller may ask. Each has its own allowance, so none can use up another's."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive

from services.api.access import PRICES, READING, TELEMETRY, Access
from telemetry.frames import MOST_BYTES

MIB = 2**20
MOST_COMMAND_BYTES = MIB
MOST_HELD_BYTES = 256 * MIB  # of one caller's telemetry that is not yet answered
BURST_S = 10.0
COMMANDS_SHARE = 0.01
# A body may take this long, and longer while it keeps to this speed.
BODY_S, SLOWEST_BYTES_S = 30.0, 1000


def too_many(what: str, wait_s: float = 1) -> HTTPException:
    return HTTPException(429, what, {"Retry-After": str(math.ceil(wait_s))})


class Bucket:
    """Lets `rate` requests a second through, and a burst after a quiet time."""

    def __init__(self, rate: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.rate, self._clock, self._size = rate, clock, max(rate * BURST_S, 1)
        self._left, self._at = self._size, clock()

    def take(self) -> float:
        """0 if a request may pass; otherwise the seconds until one may."""
        now = self._clock()
        self._left, self._at = min(self._left + (now - self._at) * self.rate, self._size), now
        if self._left < 1:
            return (1 - self._left) / self.rate
        self._left -= 1
        return 0


class Allowance:
    """One caller's. Feeds, reads and commands count apart, for a caller that sends all three."""

    def __init__(self, access: Access) -> None:
        commands = max(access.rate * COMMANDS_SHARE, 1)
        rates = {"feeds": access.rate, "reads": access.rate, "commands": commands}
        self._buckets = {kind: Bucket(rate) for kind, rate in rates.items() if access.rate}
        self._most_streams, self._streams, self._held = access.streams, 0, 0

    @contextmanager
    def request(self, method: str, path: str, headers: Headers) -> Iterator[None]:
        is_stream = method in READING and path.endswith("/events")
        held = _stated_size(headers, MOST_BYTES) if path == TELEMETRY else 0
        bucket = self._buckets.get(kind := _kind(method, path))
        if bucket and (wait_s := bucket.take()):
            raise too_many(f"over {bucket.rate:g} requests a second ({kind}); slow down", wait_s)
        if self._streams + is_stream > self._most_streams:
            raise too_many(f"{self._streams} event streams are open; close one first", 5)
        if self._held + held > MOST_HELD_BYTES:
            raise too_many("too much telemetry is waiting to be stored; send less at once")
        self._streams, self._held = self._streams + is_stream, self._held + held
        try:
            yield
        finally:
            self._streams, self._held = self._streams - is_stream, self._held - held


def bounded(receive: Receive, path: str, headers: Headers) -> Receive:
    """Refuses a body that is too large, before it is read if its size is stated, or too slow."""
    most = MOST_BYTES if path == TELEMETRY else MOST_COMMAND_BYTES
    too_large = HTTPException(413, f"the body is over {most // MIB} MiB; split it")
    if _stated_size(headers, most) > most:
        raise too_large
    began, size, is_whole = time.monotonic(), 0, False

    async def next_part() -> Message:
        nonlocal size, is_whole
        if is_whole:
            return await receive()
        try:
            async with asyncio.timeout(began + BODY_S + size / SLOWEST_BYTES_S - time.monotonic()):
                part = await receive()
        except TimeoutError:
            raise HTTPException(408, "the body came too slowly", {"Connection": "close"}) from None
        size, is_whole = size + len(part.get("body", b"")), not part.get("more_body")
        if size > most:
            raise too_large
        return part

    return next_part


def _stated_size(headers: Headers, unknown: int) -> int:
    return unknown if "transfer-encoding" in headers else int(headers.get("content-length", 0))


def _kind(method: str, path: str) -> str:
    if method in READING:
        return "reads"
    return "feeds" if path == TELEMETRY or PRICES.fullmatch(path) else "commands"

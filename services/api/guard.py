"""The one door to every route: host and origin, then token and role, then the limits."""

import asyncio
import logging
import math
import time
from asyncio import CancelledError
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from services.api.access import OPEN, PRICES, READING, TELEMETRY, Access, foreign, is_public, may
from services.api.tokens import LOCAL, Caller
from services.runtime.logs import THROTTLE
from telemetry.frames import MOST_BYTES

log = logging.getLogger("clearwell")

# A route may set any of these itself.
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
MIB = 2**20
MOST_COMMAND_BYTES = MIB
MOST_HELD_BYTES = 256 * MIB  # of one caller's telemetry that is not yet answered
BURST_S = 10.0
COMMANDS_SHARE = 0.01
# A body may take this long, and longer while it keeps to this speed.
BODY_S, SLOWEST_BYTES_S = 30.0, 1000


class _RevokedError(Exception):
    """The token of an open stream is no longer good."""


class Guard:
    def __init__(self, app: ASGIApp, access: Access = OPEN) -> None:
        self._app, self._access = app, access
        # Only a good token makes an entry, so strangers cannot make it grow.
        self._allowances: dict[Caller, Allowance] = defaultdict(lambda: Allowance(access))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        headers, send = Headers(scope=scope), _with_headers(send)
        with ExitStack() as counted:
            try:
                if caller := self._admit(scope, headers):
                    receive = bounded(receive, scope["path"], headers)
                    allowance = self._allowances[caller]
                    counted.enter_context(
                        allowance.request(scope["method"], scope["path"], headers)
                    )
            except HTTPException as refusal:
                _note(scope, refusal)
                body = {"detail": refusal.detail}
                await JSONResponse(body, refusal.status_code, refusal.headers)(scope, receive, send)
                return
            await self._answer(scope, receive, send, headers)

    async def _answer(self, scope: Scope, receive: Receive, send: Send, headers: Headers) -> None:
        caller, has_begun = scope.get("caller"), False

        async def checked(message: Message) -> None:
            nonlocal has_begun
            if caller and message.get("more_body") and self._caller(headers) != caller:
                raise _RevokedError
            has_begun = True
            await send(message)

        try:
            await self._app(scope, receive, checked)
        except* _RevokedError:
            await send({"type": "http.response.body"})
        except* CancelledError:  # the server has waited long enough for this request to end
            if not has_begun:
                await JSONResponse({"detail": "the service is stopping"}, 503)(scope, receive, send)

    def _admit(self, scope: Scope, headers: Headers) -> Caller | None:
        """Raises the refusal, if there is one. What is public has no caller."""
        method, path = scope["method"], scope["path"]
        if fault := foreign(method, scope["scheme"], headers, self._access):
            raise HTTPException(403, fault)
        if path.endswith("\n"):  # the router would ignore it, and the rules of the roles do not
            raise HTTPException(404, "Not Found")
        if is_public(method, path):
            return None
        if not (caller := self._caller(headers)):
            raise self._stranger(headers)
        scope["caller"] = caller
        if not may(caller, method, path):
            raise HTTPException(403, f"a token with the role {caller.role} may not do this")
        return caller

    def _caller(self, headers: Headers) -> Caller | None:
        if not self._access.tokens:
            return LOCAL
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return self._access.tokens.caller(token.strip() if scheme.lower() == "bearer" else "")

    def _stranger(self, headers: Headers) -> HTTPException:
        if self._access.tokens and self._access.tokens.fault:
            return HTTPException(503, "the service cannot read its tokens file; its log says why")
        why = "a token is needed, as `Authorization: Bearer TOKEN`"
        if "authorization" in headers:
            why = "the token is unknown, or has been revoked"
        return HTTPException(401, why, {"WWW-Authenticate": 'Bearer realm="clearwell"'})


def _with_headers(send: Send) -> Send:
    async def secured(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in _HEADERS.items():
                headers.setdefault(name, value)
        await send(message)

    return secured


def _note(scope: Scope, refusal: HTTPException) -> None:
    """Neither the path nor a header is logged, since a token may have been put in either."""
    address, caller = (scope.get("client") or ("",))[0], scope.get("caller")
    who = f"{caller.name} at {address}" if caller else address
    said = refusal.status_code, who, refusal.detail
    log.warning("answered %d to %s: %s", *said, extra={THROTTLE: refusal.status_code})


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

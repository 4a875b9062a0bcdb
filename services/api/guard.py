"""The middleware in front of every route.

It checks the host and origin, then the token and role, and then the caller's rate and size limits.
"""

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

from services.api import access as rules
from services.api.access import OPEN, PRICES_PATH, READ_METHODS, TELEMETRY_PATH, Access
from services.api.tokens import LOCAL, Caller
from services.runtime.logs import THROTTLE
from telemetry.frames import MAX_MESSAGE_BYTES

log = logging.getLogger("clearwell")

# A route may set any of these itself.
_SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_MIB = 2**20
MAX_COMMAND_BYTES = _MIB
MAX_PENDING_BYTES = 256 * _MIB  # of one caller's telemetry that is not yet answered
BURST_S = 10.0  # a burst may hold this many seconds of requests
COMMANDS_SHARE = 0.01  # of the rate limit, because each command may start a solve
# A body may take this long to arrive, plus the time that its size needs at this speed.
BODY_S, SLOWEST_BYTES_S = 30.0, 1000


class _RevokedError(Exception):
    """The token of an open stream has been revoked."""


class Guard:
    def __init__(self, app: ASGIApp, access: Access = OPEN) -> None:
        self._app, self._access = app, access
        # Only a valid token adds an entry, so unknown callers cannot make this grow.
        self._quotas: dict[Caller, _Quota] = defaultdict(lambda: _Quota(access))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        headers, send = Headers(scope=scope), _with_security_headers(send)
        with ExitStack() as counted:
            try:
                if caller := self._admit(scope, headers):
                    receive = _limit_body(receive, scope["path"], headers)
                    quota = self._quotas[caller]
                    counted.enter_context(quota.request(scope["method"], scope["path"], headers))
            except HTTPException as refusal:
                _log_refusal(scope, refusal)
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
        """Return the caller, or None for a public route. Raises HTTPException to refuse."""
        method, path = scope["method"], scope["path"]
        if fault := rules.origin_refusal(method, scope["scheme"], headers, self._access):
            raise HTTPException(403, fault)
        if path.endswith("\n"):  # the router ignores a final newline, but the access rules do not
            raise HTTPException(404, "Not Found")
        if rules.is_public(method, path):
            return None
        if not (caller := self._caller(headers)):
            raise self._unauthenticated(headers)
        scope["caller"] = caller
        if not rules.is_allowed(caller, method, path):
            raise HTTPException(403, f"a token with the role {caller.role} may not do this")
        return caller

    def _caller(self, headers: Headers) -> Caller | None:
        if not self._access.tokens:
            return LOCAL
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return self._access.tokens.caller(token.strip() if scheme.lower() == "bearer" else "")

    def _unauthenticated(self, headers: Headers) -> HTTPException:
        if self._access.tokens and self._access.tokens.fault:
            return HTTPException(503, "the service cannot read its tokens file; its log says why")
        why = "a token is needed, as `Authorization: Bearer TOKEN`"
        if "authorization" in headers:
            why = "the token is unknown, or has been revoked"
        return HTTPException(401, why, {"WWW-Authenticate": 'Bearer realm="clearwell"'})


def _with_security_headers(send: Send) -> Send:
    async def secured(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in _SECURITY_HEADERS.items():
                headers.setdefault(name, value)
        await send(message)

    return secured


def _log_refusal(scope: Scope, refusal: HTTPException) -> None:
    """Neither the path nor a header is logged, since a token may have been put in either."""
    address, caller = (scope.get("client") or ("",))[0], scope.get("caller")
    who = f"{caller.name} at {address}" if caller else address
    said = refusal.status_code, who, refusal.detail
    log.warning("answered %d to %s: %s", *said, extra={THROTTLE: refusal.status_code})


def _too_many(what: str, wait_s: float = 1) -> HTTPException:
    return HTTPException(429, what, {"Retry-After": str(math.ceil(wait_s))})


class TokenBucket:
    """A token-bucket rate limiter: `rate` requests a second, with bursts after a pause."""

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


class _Quota:
    """One caller's limits, which no other caller can use up.

    Feeds, reads and commands are counted separately, so that one kind cannot block another.
    """

    def __init__(self, access: Access) -> None:
        commands = max(access.rate * COMMANDS_SHARE, 1)
        rates = {"feeds": access.rate, "reads": access.rate, "commands": commands}
        self._buckets = {kind: TokenBucket(rate) for kind, rate in rates.items() if access.rate}
        self._max_streams, self._streams, self._pending = access.streams, 0, 0

    @contextmanager
    def request(self, method: str, path: str, headers: Headers) -> Iterator[None]:
        is_stream = method in READ_METHODS and path.endswith("/events")
        pending = _stated_size(headers, MAX_MESSAGE_BYTES) if path == TELEMETRY_PATH else 0
        bucket = self._buckets.get(kind := _kind(method, path))
        if bucket and (wait_s := bucket.take()):
            raise _too_many(f"over {bucket.rate:g} requests a second ({kind}); slow down", wait_s)
        if self._streams + is_stream > self._max_streams:
            raise _too_many(f"{self._streams} event streams are open; close one first", 5)
        if self._pending + pending > MAX_PENDING_BYTES:
            raise _too_many("too much telemetry is waiting to be stored; send less at once")
        self._streams, self._pending = self._streams + is_stream, self._pending + pending
        try:
            yield
        finally:
            self._streams, self._pending = self._streams - is_stream, self._pending - pending


def _limit_body(receive: Receive, path: str, headers: Headers) -> Receive:
    """Refuse a body that is too slow or too large. A stated size is checked before reading."""
    limit = MAX_MESSAGE_BYTES if path == TELEMETRY_PATH else MAX_COMMAND_BYTES
    too_large = HTTPException(413, f"the body is over {limit // _MIB} MiB; split it")
    if _stated_size(headers, limit) > limit:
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
        if size > limit:
            raise too_large
        return part

    return next_part


def _stated_size(headers: Headers, unknown: int) -> int:
    return unknown if "transfer-encoding" in headers else int(headers.get("content-length", 0))


def _kind(method: str, path: str) -> str:
    if method in READ_METHODS:
        return "reads"
    return "feeds" if path == TELEMETRY_PATH or PRICES_PATH.fullmatch(path) else "commands"

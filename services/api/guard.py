"""The one door to every route: host and origin, then token and role, then the limits."""

import logging
from asyncio import CancelledError
from collections import defaultdict
from contextlib import ExitStack

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from services.api.access import OPEN, Access, is_public, may
from services.api.limits import Allowance, bounded
from services.api.origins import foreign
from services.logs import SELDOM
from services.tokens import LOCAL, Caller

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
    log.warning("answered %d to %s: %s", *said, extra={SELDOM: refusal.status_code})

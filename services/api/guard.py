"""Loopback keeps other machines out, but not other sites' pages in the operator's browser."""

import re

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

_LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)


class Guard:
    """Refuses a foreign Host header, and any write that a page from elsewhere makes."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        fault = _fault(scope["method"], Headers(scope=scope)) if scope["type"] == "http" else None
        await (JSONResponse({"detail": fault}, 403) if fault else self._app)(scope, receive, send)


def _fault(method: str, headers: Headers) -> str | None:
    host = headers.get("host", "")
    if not _LOOPBACK.fullmatch(host):
        return "this service answers only to localhost and 127.0.0.1"
    if method in ("GET", "HEAD"):
        return None
    ours = headers.get("origin", f"http://{host}") == f"http://{host}"
    if not ours or headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        return "a page from another site may not write to this service"
    return None

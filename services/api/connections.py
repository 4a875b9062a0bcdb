"""A timeout for request headers. uvicorn has none, so silent clients could take every socket."""

import asyncio
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

HEADERS_S = 20.0  # long enough for a slow radio link
MAX_WAITING = 500  # half of the usual limit on open files


class _AwaitingHeaders:
    """Closes a connection whose headers are late, and the oldest if too many are waiting."""

    def __init__(self) -> None:
        self._timers: dict[H11Protocol, asyncio.TimerHandle] = {}

    def add(self, connection: H11Protocol) -> None:
        self.forget(connection)
        self._timers[connection] = connection.loop.call_later(HEADERS_S, self._close, connection)
        if len(self._timers) > MAX_WAITING:
            self._close(next(iter(self._timers)))

    def forget(self, connection: H11Protocol) -> None:
        if timer := self._timers.pop(connection, None):
            timer.cancel()

    def _close(self, connection: H11Protocol) -> None:
        self.forget(connection)
        if _is_idle(connection):
            connection.transport.close()


def protocol_with_timeouts() -> type[H11Protocol]:
    """Make the protocol class for one server."""
    waiting = _AwaitingHeaders()

    class WithTimeouts(H11Protocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            waiting.add(self)

        def on_response_complete(self) -> None:
            super().on_response_complete()
            waiting.add(self)

        def connection_lost(self, exc: Exception | None) -> None:
            waiting.forget(self)
            super().connection_lost(exc)

        def shutdown(self) -> None:
            # Closing TLS waits for the client's answer, which an idle client never sends.
            if self.scheme == "https" and _is_idle(self):
                self.transport.abort()
            else:
                super().shutdown()

    return WithTimeouts


def _is_idle(connection: H11Protocol) -> bool:
    return connection.cycle is None or connection.cycle.response_complete

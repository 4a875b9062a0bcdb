"""uvicorn waits for a request's headers for ever, so silent clients could take every socket."""

import asyncio
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

HEADERS_S = 20.0
MOST_WAITING = 500


def impatient_protocol() -> type[H11Protocol]:
    """For one server. It hangs up on those that have waited too long, or the longest of many."""
    waiting: dict[H11Protocol, asyncio.TimerHandle] = {}

    def forget(connection: H11Protocol) -> None:
        if timer := waiting.pop(connection, None):
            timer.cancel()

    def hang_up(connection: H11Protocol) -> None:
        forget(connection)
        if connection.cycle is None or connection.cycle.response_complete:
            connection.transport.close()

    def wait_for(connection: H11Protocol) -> None:
        forget(connection)
        waiting[connection] = connection.loop.call_later(HEADERS_S, hang_up, connection)
        if len(waiting) > MOST_WAITING:
            hang_up(next(iter(waiting)))

    class Impatient(H11Protocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            wait_for(self)

        def on_response_complete(self) -> None:
            super().on_response_complete()
            wait_for(self)

        def connection_lost(self, exc: Exception | None) -> None:
            forget(self)
            super().connection_lost(exc)

    return Impatient

"""Counts refused requests, whichever layer refuses them."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from services.metrics.recorder import Metrics


class CountRefusals:
    """Add it last, so that it is outside the guards."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def counted(message: Message) -> None:
            # A 503 from /readyz is an answer, and has a gauge of its own.
            if message.get("status", 0) >= 400 and scope["path"] != "/readyz":
                self._metrics.refused(message["status"])
            await send(message)

        try:
            await self._app(scope, receive, counted)
        except Exception:  # Starlette sends its 500 from further out
            self._metrics.refused(500)
            raise

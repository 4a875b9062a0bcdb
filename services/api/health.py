"""The health, readiness and metrics routes, which every kind of process serves."""

from collections.abc import Callable
from typing import Protocol

from fastapi import APIRouter, FastAPI, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST

from services.api.access import OPEN, Access
from services.api.guard import Guard
from services.runtime.metrics import CountRefusals, Metrics


class Vitals(Protocol):
    def text(self) -> bytes:
        """The metrics, for Prometheus."""

    def fault(self) -> str:
        """Why the process is not ready, or nothing."""


class _PlainText(Response):
    media_type = "text/plain"


def health_routes(metrics: Vitals, stopping: Callable[[], bool]) -> APIRouter:
    router = APIRouter()

    @router.get("/metrics", response_class=_PlainText)
    def scrape() -> Response:
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @router.get("/healthz")
    async def alive() -> dict[str, str]:
        return {"status": "alive"}

    @router.get("/readyz")
    async def ready() -> dict[str, str]:
        """503, with the reason, while the service cannot do its work."""
        if fault := "the service is stopping" if stopping() else metrics.fault():
            raise HTTPException(503, fault)
        return {"status": "ready"}

    return router


def create_health_app(
    metrics: Metrics, stopping: Callable[[], bool], access: Access = OPEN
) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.add_middleware(Guard, access)
    app.add_middleware(CountRefusals, metrics)
    app.include_router(health_routes(metrics, stopping))
    return app

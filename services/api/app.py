"""The routes."""

from collections.abc import Callable
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any
from uuid import uuid4

import msgspec
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect

from dispatch.plan import Plan
from services.api.events import events
from services.api.guard import Guard
from services.api.openapi import Bodies, Problem
from services.api.views import SiteBrief, SiteState, site_brief, site_state
from services.bus import BusError, Topic
from services.dispatcher.decision import Command
from services.dispatcher.setpoints import Setpoint
from services.journal import Journal
from services.messages import Receipt, Rejected
from services.metrics import Metrics
from telemetry.frames import Frame, split

MOST_BYTES = 8 * 2**20
MOST_FRAMES = 20_000
_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"


def create_app(journal: Journal, metrics: Metrics, stopping: Callable[[], bool]) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Clearwell", version=version("clearwell"), docs_url=None, redoc_url=None)
    bodies = Bodies()
    app.add_middleware(Guard)
    app.add_exception_handler(BusError, lambda _, error: _json(Problem(str(error)), 503))
    app.include_router(_telemetry_routes(journal, metrics, bodies), prefix="/api/v1")
    app.include_router(_site_routes(journal, stopping, bodies), prefix="/api/v1")
    app.include_router(_service_routes(journal, metrics, stopping))
    app.openapi().setdefault("components", {}).setdefault("schemas", {}).update(bodies.schemas)
    return app


async def _read_body(request: Request) -> bytes:
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BYTES:
                raise HTTPException(413, f"the body is over {MOST_BYTES // 2**20} MiB; split it")
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None
    return bytes(body)


Body = Annotated[bytes, Depends(_read_body)]


def _telemetry_routes(journal: Journal, metrics: Metrics, bodies: Bodies) -> APIRouter:
    router = APIRouter()

    @router.post("/telemetry", **bodies.of(Receipt, Frame | list[Frame], 202, refusal=Receipt))
    def send_telemetry(body: Body) -> Response:
        """Store a frame or a list of them. If any is rejected: 422, and the rest are kept."""
        batch = split(body)
        if len(batch) > MOST_FRAMES:
            raise HTTPException(413, f"the list has over {MOST_FRAMES:,} frames; split it")
        intake = journal.ingest(batch)
        metrics.ingested(intake)
        return _json(intake.receipt(), 422 if intake.refusals else 202)

    @router.get("/rejected", **bodies.of(list[Rejected]))
    def rejected() -> Response:
        """The last 100 rejected messages, oldest first."""
        return _json([msgspec.Raw(each) for each in journal.bus.newest(Topic.REJECTED, count=100)])

    return router


def _known_site(journal: Journal) -> Any:
    async def known(id: str) -> str:
        if id not in journal.sites:
            raise HTTPException(404, f"unknown site {id!r}")
        return id

    return Depends(known)


def _site_routes(journal: Journal, stopping: Callable[[], bool], bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), _known_site(journal)

    @router.get("/sites", **bodies.of(list[SiteBrief]))
    def sites() -> Response:
        return _json([site_brief(journal, name) for name in journal.sites])

    @router.get("/sites/{id}", **bodies.of(SiteBrief))
    def brief(name: str = site) -> Response:
        return _json(site_brief(journal, name))

    @router.get("/sites/{id}/state", **bodies.of(SiteState))
    def state(name: str = site) -> Response:
        return _json(site_state(journal, name))

    @router.get("/sites/{id}/plan", **bodies.of(Plan))
    def plan(name: str = site) -> Response:
        """The running plan. There is none (404) until one has followed the first frame."""
        if running := journal.memories[name].plan:
            return _json(running)
        why = "it is being made" if name in journal.snapshots else "no telemetry has come"
        raise HTTPException(404, f"there is no plan yet: {why}")

    @router.get("/sites/{id}/setpoints", **bodies.of(list[Setpoint]))
    def setpoints(name: str = site) -> Response:
        """All the setpoints of the running plan, by `seq`."""
        return _json(journal.memories[name].setpoints)

    @router.get("/sites/{id}/events", response_class=_EventStream)
    def stream(name: str = site) -> Response:
        """Events named `state`, `plan` and `setpoints`, with the bodies of those routes."""
        return _EventStream(events(journal, name, stopping), headers={"Cache-Control": "no-store"})

    @router.post("/sites/{id}/commands", **bodies.of(Command, Command, 202))
    def send_command(body: Body, name: str = site) -> Response:
        """Store a command, and answer with it. One with no `id` is given one."""
        command = _read_command(body)
        journal.command(name, command)
        return _json(command, 202)

    return router


def _service_routes(journal: Journal, metrics: Metrics, stopping: Callable[[], bool]) -> APIRouter:
    router = APIRouter()

    @router.get("/metrics", response_class=_PlainText)
    def scrape() -> Response:
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @router.get("/healthz")
    async def alive() -> dict[str, str]:
        return {"status": "alive"}

    @router.get("/readyz")
    async def ready() -> dict[str, str]:
        """503 while the service cannot store what it is sent."""
        if fault := "the service is stopping" if stopping() else journal.storage_fault:
            raise HTTPException(503, fault)
        return {"status": "ready"}

    for path, name, kind in (
        ("/", "status.html", "text/html"),
        ("/status.css", "status.css", "text/css"),
        ("/status.js", "status.js", "text/javascript"),
    ):
        router.add_api_route(path, _file(name, kind), include_in_schema=False)
    return router


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


class _PlainText(Response):
    media_type = "text/plain"


def _read_command(body: bytes) -> Command:
    try:
        command = msgspec.json.decode(body, type=Command)
    except (ValueError, RecursionError) as error:
        raise HTTPException(422, f'{error}; a command is like {{"action": "replan"}}') from None
    return msgspec.structs.replace(command, id=command.id or uuid4().hex)


def _file(name: str, kind: str) -> Callable[[], Response]:
    content = (files("services.api") / name).read_bytes()
    return lambda: Response(content, 200, {"Content-Security-Policy": _PAGE_POLICY}, kind)


def _json(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, media_type="application/json")

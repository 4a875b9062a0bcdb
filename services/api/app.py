"""The routes."""

from codecs import BOM_UTF8
from collections.abc import Callable
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any, TypeVar
from uuid import uuid4

import msgspec
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from dispatch.errors import InputError
from dispatch.plan import Plan
from services.api.events import events
from services.api.guard import Guard
from services.api.health import health_routes
from services.api.openapi import Bodies, Problem
from services.api.views import SiteBrief, SiteState, site_brief, site_state
from services.bus import BusError
from services.dispatcher.commands import Command, PriceList
from services.dispatcher.setpoints import Setpoint
from services.fleet import Front, check_command
from services.messages import Receipt, Rejected
from services.metrics import Metrics
from telemetry.frames import MOST_BYTES, Frame, split

T = TypeVar("T")

MOST_FRAMES = 20_000
_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"


def create_app(front: Front, metrics: Metrics, stopping: Callable[[], bool]) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Clearwell", version=version("clearwell"), docs_url=None, redoc_url=None)
    bodies = Bodies()
    app.add_middleware(Guard)
    app.add_exception_handler(BusError, lambda _, error: _json(Problem(str(error)), 503))
    app.add_exception_handler(InputError, lambda _, error: _json(Problem(str(error)), 422))
    app.include_router(_telemetry_routes(front, metrics, bodies), prefix="/api/v1")
    app.include_router(_site_routes(front, stopping, bodies), prefix="/api/v1")
    app.include_router(_command_routes(front, bodies), prefix="/api/v1")
    app.include_router(health_routes(metrics, stopping))
    app.include_router(_page_routes())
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


def _telemetry_routes(front: Front, metrics: Metrics, bodies: Bodies) -> APIRouter:
    router = APIRouter()

    @router.post("/telemetry", **bodies.of(Receipt, Frame | list[Frame], 202, refusal=Receipt))
    def send_telemetry(body: Body) -> Response:
        """Store a frame or a list of them. If any is rejected: 422, and the rest are kept."""
        batch = split(body)
        if len(batch) > MOST_FRAMES:
            raise HTTPException(413, f"the list has over {MOST_FRAMES:,} frames; split it")
        intake = front.ingest(batch)
        metrics.ingested(intake.tally)
        return _json(intake.receipt(), 422 if intake.refusals else 202)

    @router.get("/rejected", **bodies.of(list[Rejected]))
    def rejected() -> Response:
        """The last 100 rejected messages, oldest first."""
        return _json([msgspec.Raw(each) for each in front.rejected()])

    return router


def _known_site(front: Front) -> Any:
    def known(id: str) -> str:
        if id not in front.sites:
            raise HTTPException(404, f"unknown site {id!r}")
        front.check_loaded()
        return id

    return Depends(known)


def _site_routes(front: Front, stopping: Callable[[], bool], bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), _known_site(front)

    @router.get("/sites", **bodies.of(list[SiteBrief]))
    def sites() -> Response:
        front.check_loaded()
        return _json([site_brief(front, name) for name in front.sites])

    @router.get("/sites/{id}", **bodies.of(SiteBrief))
    def brief(name: str = site) -> Response:
        return _json(site_brief(front, name))

    @router.get("/sites/{id}/state", **bodies.of(SiteState))
    def state(name: str = site) -> Response:
        return _json(site_state(front, name))

    @router.get("/sites/{id}/plan", **bodies.of(Plan))
    def plan(name: str = site) -> Response:
        """The running plan. There is none (404) until one has followed the first frame."""
        if running := front.memories[name].plan:
            return _json(running)
        why = "it is being made" if name in front.snapshots else "no telemetry has come"
        raise HTTPException(404, f"there is no plan yet: {why}")

    @router.get("/sites/{id}/setpoints", **bodies.of(list[Setpoint]))
    def setpoints(name: str = site) -> Response:
        """All the setpoints of the running plan, by `seq`."""
        return _json(front.memories[name].setpoints)

    @router.get("/sites/{id}/events", response_class=_EventStream)
    def stream(name: str = site) -> Response:
        """Events named `state`, `plan` and `setpoints`, with the bodies of those routes."""
        return _EventStream(events(front, name, stopping), headers={"Cache-Control": "no-store"})

    return router


def _command_routes(front: Front, bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), _known_site(front)

    @router.post("/sites/{id}/commands", **bodies.of(Command, Command, 202))
    def send_command(body: Body, name: str = site) -> Response:
        """Store a command, and answer with it. One with no `id` is given one."""
        return store(name, _read(body, Command, '{"action": "replan"}'))

    @router.post("/sites/{id}/prices", **bodies.of(Command, PriceList, 202))
    def send_prices(body: Body, name: str = site) -> Response:
        """Store new energy prices, as a `prices` command."""
        example = '{"prices": [{"from": TIME, "until": TIME, "per_kwh": 0.12}]}'
        sent = _read(body, PriceList, example)
        return store(name, Command(id=sent.id, action="prices", prices=sent.prices))

    def store(name: str, command: Command) -> Response:
        check_command(front.sites[name], command)
        command = msgspec.structs.replace(command, id=command.id or uuid4().hex)
        front.command(name, command)
        return _json(command, 202)

    return router


def _page_routes() -> APIRouter:
    router = APIRouter()
    for path, name, kind in (
        ("/", "status.html", "text/html"),
        ("/status.css", "status.css", "text/css"),
        ("/status.js", "status.js", "text/javascript"),
    ):
        router.add_api_route(path, _file(name, kind), include_in_schema=False)
    return router


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


def _read(body: bytes, kind: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(BOM_UTF8), type=kind)
    except (ValueError, RecursionError) as error:
        raise HTTPException(422, f"{error}; the body is like {example}") from None


def _file(name: str, kind: str) -> Callable[[], Response]:
    content = (files("services.api") / name).read_bytes()
    return lambda: Response(content, 200, {"Content-Security-Policy": _PAGE_POLICY}, kind)


def _json(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, media_type="application/json")

"""Reading a site: its state, its plan and its setpoints."""

from collections.abc import Callable

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import StreamingResponse

from dispatch.plan import Plan
from services.api.events import events
from services.api.exchange import known_site, reply
from services.api.openapi import Bodies
from services.api.views import SiteBrief, SiteState, site_brief, site_state
from services.dispatcher.setpoints import Setpoint
from services.fleet import ApiBackend


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


def site_routes(backend: ApiBackend, stopping: Callable[[], bool], bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.get("/sites", **bodies.of(list[SiteBrief]))
    def sites() -> Response:
        backend.check_loaded()
        return reply([site_brief(backend, name) for name in backend.sites])

    @router.get("/sites/{id}", **bodies.of(SiteBrief))
    def brief(name: str = site) -> Response:
        return reply(site_brief(backend, name))

    @router.get("/sites/{id}/state", **bodies.of(SiteState))
    def state(name: str = site) -> Response:
        return reply(site_state(backend, name))

    @router.get("/sites/{id}/plan", **bodies.of(Plan))
    def plan(name: str = site) -> Response:
        """The running plan. There is none (404) until one has followed the first frame."""
        if running := backend.memories[name].plan:
            return reply(running)
        why = "it is being made" if name in backend.snapshots else "no telemetry has come"
        raise HTTPException(404, f"there is no plan yet: {why}")

    @router.get("/sites/{id}/setpoints", **bodies.of(list[Setpoint]))
    def setpoints(name: str = site) -> Response:
        """The standing setpoints, by `seq`: the running plan's, under any overrides."""
        return reply(backend.memories[name].setpoints)

    @router.get("/sites/{id}/events", response_class=_EventStream)
    def stream(name: str = site) -> Response:
        """`control`, `state`, `plan`, `setpoints` and `heartbeat`, with those routes' bodies."""
        return _EventStream(events(backend, name, stopping), headers={"Cache-Control": "no-store"})

    return router

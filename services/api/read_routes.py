"""The routes that read: a site's state and plan, who controls it, and the explanations."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from typing import Annotated, Literal

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import StreamingResponse
from msgspec.json import encode

from dispatch.errors import InputError
from dispatch.plan import Plan
from dispatch.site.calibrated import calibrated
from services.api import views
from services.api.access import Who
from services.api.bodies import BodySchemas, known_site, reply
from services.api.readers import Audience, audience
from services.api.spreadsheet import csv_text
from services.api.tokens import Role
from services.api.views import Heartbeat, SiteBrief, SiteControl, SiteOutline, SiteState
from services.dispatcher.alarm_state import Severity
from services.dispatcher.commands import Time
from services.dispatcher.controller_state import AuditEntry
from services.dispatcher.setpoints import Setpoint
from services.explain.alarms import AttentionItem
from services.explain.layout import Picture, layout
from services.explain.model_health import ModelHealth, model_health
from services.explain.pump_health import Health
from services.explain.reasons.changes import plan_changes
from services.explain.reasons.explanation import Explanation, explain_plan
from services.explain.savings import Today
from services.explain.trend import Trend, trend
from services.runtime.fleet import ApiBackend, Fleet

_POLL_S = 0.2
# The state is repeated even without a new frame, because its readings get older.
_STATE_REPEAT_S = 10.0
# The heartbeat is repeated even if it has stopped, to show that the stream is still open.
_HEARTBEAT_REPEAT_S = 1.5
Since = Annotated[str, Query(description="Only entries from this time on, with its UTC offset.")]
Limit = Annotated[int | None, Query(ge=1, le=10**9, description="Only this many of the newest.")]
_DEFAULT_LIMIT = 1000
_AUDIT_COLUMNS = (
    "number",
    "time",
    "site",
    "by",
    "action",
    "asset",
    "plan",
    "outcome",
    "message",
    "note",
)


class Me(msgspec.Struct):
    name: str
    role: Role


class _Csv(Response):
    media_type = "text/csv"


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


def site_routes(
    backend: ApiBackend, stopping: Callable[[], bool], bodies: BodySchemas
) -> APIRouter:
    """The state, plan and setpoints of each site, singly and as an event stream."""
    router, site, asked = APIRouter(), known_site(backend), audience(backend)

    @router.get("/sites", **bodies.of(list[SiteBrief]))
    def sites() -> Response:
        backend.check_loaded()
        return reply([views.site_brief(backend, name) for name in backend.sites])

    @router.get("/sites/{id}", **bodies.of(SiteBrief))
    def brief(name: str = site) -> Response:
        return reply(views.site_brief(backend, name))

    @router.get("/sites/{id}/state", **bodies.of(SiteState))
    def state(name: str = site, to: Audience = asked) -> Response:
        return reply(to.told(views.site_state(backend, name)))

    @router.get("/sites/{id}/plan", **bodies.of(Plan))
    def plan(name: str = site, to: Audience = asked) -> Response:
        """The running plan. There is none (404) until one has followed the first frame."""
        if running := backend.controller_states[name].plan:
            return reply(to.told(running))
        reason = "it is being made" if name in backend.snapshots else "no telemetry has come"
        raise HTTPException(404, f"there is no plan yet: {reason}")

    @router.get("/sites/{id}/setpoints", **bodies.of(list[Setpoint]))
    def setpoints(name: str = site) -> Response:
        """The current setpoints in order of `seq`: the running plan's, with any overrides."""
        return reply(backend.controller_states[name].setpoints)

    @router.get("/sites/{id}/outline", **bodies.of(SiteOutline))
    def site_outline(name: str = site) -> Response:
        """The pumps, valves and plants in the site's file, and how soon its data are stale."""
        return reply(views.outline(backend.sites[name]))

    @router.get("/sites/{id}/events", response_class=_EventStream)
    def stream(name: str = site, to: Audience = asked) -> Response:
        """`control`, `state`, `plan`, `setpoints` and `heartbeat`, with those routes' bodies."""
        events = _event_stream(backend, name, stopping, to)
        # Without the second header, nginx holds the events back until its buffer is full.
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return _EventStream(events, headers=headers)

    return router


async def _event_stream(
    fleet: Fleet, site: str, stopping: Callable[[], bool], to: Audience
) -> AsyncIterator[bytes]:
    """Server-sent events: everything at first, and then each value when it changes.

    Each event holds the newest value, so a slow reader skips ahead and no queue builds up.
    """
    snapshot, plan, seq, control, repeat_at, beat_at = None, None, 0, None, 0.0, 0.0
    while not stopping():
        newest, controller = fleet.snapshots.get(site), fleet.controller_states[site]
        proposal = controller.waiting and controller.waiting.id
        authority = controller.mode, controller.problem_version, proposal
        if newest is not snapshot or authority != control or time.monotonic() >= repeat_at:
            snapshot, repeat_at = newest, time.monotonic() + _STATE_REPEAT_S
            yield _event(b"state", to.told(views.site_state(fleet, site)))
        if authority != control:
            control = authority
            yield _event(b"control", views.site_control(fleet, site))
        if controller.plan and controller.plan.id != plan:
            plan = controller.plan.id
            yield _event(b"plan", to.told(controller.plan))
        if controller.seq != seq:
            seq = controller.seq
            yield _event(b"setpoints", controller.setpoints)
        if time.monotonic() >= beat_at:
            beat_at = time.monotonic() + _HEARTBEAT_REPEAT_S
            yield _event(b"heartbeat", views.site_heartbeat(fleet, site))
        await asyncio.sleep(_POLL_S)


def _event(name: bytes, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name, encode(data))


def control_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    """Who controls a site: the caller, mode, overrides, heartbeat and audit trail."""
    router, site, asked = APIRouter(), known_site(backend), audience(backend)

    @router.get("/me", **bodies.of(Me))
    async def me(caller: Who) -> Response:
        """The token's name and role. Where the service has no tokens: `local`, an operator."""
        return reply(Me(*caller))

    @router.get("/sites/{id}/control", **bodies.of(SiteControl))
    def control(name: str = site) -> Response:
        return reply(views.site_control(backend, name))

    @router.get("/sites/{id}/proposal", **bodies.of(Plan))
    def proposal(name: str = site, to: Audience = asked) -> Response:
        """The plan that waits for approval, or 404."""
        if plan := backend.controller_states[name].waiting:
            return reply(to.told(plan))
        raise HTTPException(404, "no plan waits for approval")

    @router.get("/sites/{id}/heartbeat", **bodies.of(Heartbeat))
    def heartbeat(name: str = site) -> Response:
        """A controller must ignore the setpoints while `alive` is false."""
        return reply(views.site_heartbeat(backend, name))

    @router.get("/sites/{id}/audit", **bodies.of(list[AuditEntry]))
    def audit(
        name: str = site, since: Since = "", limit: Limit = _DEFAULT_LIMIT, to: Audience = asked
    ) -> Response:
        """Who did what, oldest first."""
        return reply(to.told(_audit_entries(backend, name, since, limit)))

    @router.get("/sites/{id}/audit.csv", response_class=_Csv)
    def audit_sheet(
        name: str = site, since: Since = "", limit: Limit = None, to: Audience = asked
    ) -> Response:
        """The same for a spreadsheet, and by default all of it."""
        entries = msgspec.to_builtins(to.told(_audit_entries(backend, name, since, limit)))
        rows = ([entry[key] for key in _AUDIT_COLUMNS] for entry in entries)
        saved = {"Content-Disposition": 'attachment; filename="audit.csv"'}
        return _Csv(csv_text(_AUDIT_COLUMNS, rows).encode("utf-8-sig"), headers=saved)

    return router


def _audit_entries(
    backend: ApiBackend, site: str, since: str, limit: int | None
) -> list[AuditEntry]:
    if not since:
        return backend.audit(site, limit)
    try:
        # In a query, the + of an offset arrives as a space unless it was escaped.
        first = msgspec.convert(since[:19] + since[19:].replace(" ", "+"), Time)
    except msgspec.ValidationError:
        raise InputError("`since` must be a time like 2026-03-14T07:30:00Z") from None
    return [entry for entry in backend.audit(site, limit) if entry.time >= first]


def explain_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    """The site explained: its layout, trend, reasons, cost and what needs attention."""
    router, site, asked = APIRouter(), known_site(backend), audience(backend)

    @router.get("/sites/{id}/layout", **bodies.of(Picture))
    def picture(name: str = site) -> Response:
        """A map where the site's .inp file has coordinates, and else a schematic."""
        return reply(layout(backend.sites[name]))

    @router.get("/sites/{id}/why", **bodies.of(Explanation))
    def reasons(
        name: str = site, plan: Literal["running", "proposal"] = "running", to: Audience = asked
    ) -> Response:
        """The running plan in plain words, or the one that waits for approval. 404 with none."""
        controller = backend.controller_states[name]
        description = calibrated(backend.sites[name], controller.calibration)
        overrides = list(controller.overrides.values())
        if shown := controller.plan if plan == "running" else controller.waiting:
            changes = (
                controller.changes
                if plan == "running"
                else plan_changes(description, controller.plan, shown)
            )
            told = [to.told(each) for each in changes]
            return reply(to.made(explain_plan, description, shown, told, overrides))
        missing = "there is no plan yet" if plan == "running" else "no plan waits for approval"
        raise HTTPException(404, missing)

    @router.get("/sites/{id}/trend", **bodies.of(Trend))
    def past(name: str = site) -> Response:
        """The last 24 hours on the site's clock."""
        snapshot, ledger = backend.snapshots.get(name), backend.controller_states[name].ledger
        twin = snapshot.twin if snapshot else None
        return reply(trend(backend.sites[name], twin, ledger, backend.now(name)))

    @router.get("/sites/{id}/today", **bodies.of(Today))
    def cost_today(name: str = site, to: Audience = asked) -> Response:
        """What has been spent since local midnight, compared with local control."""
        return reply(to.made(backend.today, name))

    @router.get("/sites/{id}/attention", **bodies.of(list[AttentionItem]))
    def items(name: str = site, to: Audience = asked) -> Response:
        """What needs an operator now, worst first."""
        return reply(to.told(backend.alarms(name)))

    @router.get("/attention", **bodies.of(dict[str, Severity | None]))
    def worst() -> Response:
        """The worst severity at each site."""
        backend.check_loaded()
        found = {name: backend.alarms(name) for name in backend.sites}
        return reply({name: each[0].severity if each else None for name, each in found.items()})

    return router


def condition_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    """The condition of a site's pumps, and of its model."""
    router, site, asked = APIRouter(), known_site(backend), audience(backend)

    @router.get("/sites/{id}/pumps", **bodies.of(Health))
    def pumps(name: str = site, to: Audience = asked) -> Response:
        """Each pump's duty point, specific energy, efficiency and wear, with their sources."""
        return reply(to.made(backend.pumps, name))

    @router.get("/sites/{id}/model", **bodies.of(ModelHealth))
    def model(name: str = site, to: Audience = asked) -> Response:
        """How well the model predicts each tank, and what has been learnt of the real system."""
        return reply(to.made(model_health, backend.sites[name], backend.controller_states[name]))

    return router

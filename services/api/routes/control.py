"""Reading who steers a site: its mode and overrides, the heartbeat, and the audit trail."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response

from dispatch.errors import InputError
from dispatch.plan import Plan
from services.api.control import Heartbeat, SiteControl, site_control, site_heartbeat
from services.api.exchange import known_site, reply
from services.api.openapi import Bodies
from services.dispatcher.audit import AuditEntry
from services.dispatcher.commands import Time
from services.fleet import ApiBackend
from services.reports.sheets import csv_text

Since = Annotated[str, Query(description="Only entries from this time on, with its UTC offset.")]
Limit = Annotated[int | None, Query(ge=1, le=10**9, description="Only the newest so many.")]

SHOWN = 1000
_COLUMNS = ("number", "time", "site", "by", "action", "asset", "plan", "outcome", "message", "note")


class _Csv(Response):
    media_type = "text/csv"


def control_routes(backend: ApiBackend, bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.get("/sites/{id}/control", **bodies.of(SiteControl))
    def control(name: str = site) -> Response:
        return reply(site_control(backend, name))

    @router.get("/sites/{id}/proposal", **bodies.of(Plan))
    def proposal(name: str = site) -> Response:
        """The plan that waits for approval, or 404."""
        if plan := backend.memories[name].waiting:
            return reply(plan)
        raise HTTPException(404, "no plan waits for approval")

    @router.get("/sites/{id}/heartbeat", **bodies.of(Heartbeat))
    def heartbeat(name: str = site) -> Response:
        """Whatever obeys setpoints must drop them while `alive` is false."""
        return reply(site_heartbeat(backend, name))

    @router.get("/sites/{id}/audit", **bodies.of(list[AuditEntry]))
    def audit(name: str = site, since: Since = "", limit: Limit = SHOWN) -> Response:
        """Who did what, oldest first."""
        return reply(_entries(backend, name, since, limit))

    @router.get("/sites/{id}/audit.csv", response_class=_Csv)
    def audit_sheet(name: str = site, since: Since = "", limit: Limit = None) -> Response:
        """The same for a spreadsheet, and by default all of it."""
        entries = msgspec.to_builtins(_entries(backend, name, since, limit))
        text = csv_text(_COLUMNS, ([entry[key] for key in _COLUMNS] for entry in entries))
        saved = {"Content-Disposition": 'attachment; filename="audit.csv"'}
        return _Csv(text.encode("utf-8-sig"), headers=saved)

    return router


def _entries(backend: ApiBackend, site: str, since: str, limit: int | None) -> list[AuditEntry]:
    if not since:
        return backend.audit(site, limit)
    try:
        # In a query, the + of an offset arrives as a space unless it was escaped.
        first = msgspec.convert(since[:19] + since[19:].replace(" ", "+"), Time)
    except msgspec.ValidationError:
        raise InputError("`since` must be a time like 2026-03-14T07:30:00Z") from None
    return [entry for entry in backend.audit(site, limit) if entry.time >= first]

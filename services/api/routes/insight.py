"""A site in words and figures: its picture, its past, its reasons, and what needs an operator."""

from typing import Literal

from fastapi import APIRouter, HTTPException, Response

from services.api.exchange import known_site, reply
from services.api.openapi import Bodies
from services.fleet import ApiBackend
from services.insight.attention import attention
from services.insight.attention.items import Item, Severity
from services.insight.layout import layout
from services.insight.layout.picture import Picture
from services.insight.today import Today, today
from services.insight.trend import Trend, trend
from services.insight.why import Why, why
from services.insight.why.changes import changes


def insight_routes(backend: ApiBackend, bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.get("/sites/{id}/layout", **bodies.of(Picture))
    def picture(name: str = site) -> Response:
        """A map where the site's .inp file has coordinates, and else a schematic."""
        return reply(layout(backend.sites[name]))

    @router.get("/sites/{id}/why", **bodies.of(Why))
    def reasons(name: str = site, plan: Literal["running", "proposal"] = "running") -> Response:
        """The running plan in plain words, or the one that waits for approval. 404 with none."""
        memory, place = backend.memories[name], backend.sites[name]
        overrides = list(memory.overrides.values())
        if plan == "running" and memory.plan:
            return reply(why(place, memory.plan, memory.changes, overrides))
        if plan == "proposal" and (offer := memory.waiting):
            return reply(why(place, offer, changes(place, memory.plan, offer), overrides))
        missing = "there is no plan yet" if plan == "running" else "no plan waits for approval"
        raise HTTPException(404, missing)

    @router.get("/sites/{id}/trend", **bodies.of(Trend))
    def past(name: str = site) -> Response:
        """The last 24 hours on the site's clock."""
        snapshot, ledger = backend.snapshots.get(name), backend.memories[name].ledger
        twin = snapshot.twin if snapshot else None
        return reply(trend(backend.sites[name], twin, ledger, backend.now(name)))

    @router.get("/sites/{id}/today", **bodies.of(Today))
    def cost_today(name: str = site) -> Response:
        """What has been spent since local midnight, beside the site's own controls."""
        return reply(today(backend, name))

    @router.get("/sites/{id}/attention", **bodies.of(list[Item]))
    def items(name: str = site) -> Response:
        """What needs an operator now, worst first."""
        return reply(attention(backend, name))

    @router.get("/attention", **bodies.of(dict[str, Severity | None]))
    def worst() -> Response:
        """The worst severity at each site."""
        backend.check_loaded()
        found = {name: attention(backend, name) for name in backend.sites}
        return reply({name: each[0].severity if each else None for name, each in found.items()})

    return router

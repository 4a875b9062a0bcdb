"""Trying a plan out. Each question gets a solver process of its own, which ends with it."""

import asyncio
from collections.abc import Callable
from contextlib import closing

from fastapi import APIRouter, HTTPException, Request, Response

from dispatch.plan import Plan
from services.api.exchange import Body, decoded, known_site, reply
from services.api.openapi import Bodies
from services.dispatcher.authority.checks import check_command, check_until
from services.dispatcher.commands import WhatIf
from services.fleet import ApiBackend
from services.worker import Worker, WorkerError

LOOK_EVERY_S = 0.2


def what_if_routes(backend: ApiBackend, stopping: Callable[[], bool], bodies: Bodies) -> APIRouter:
    router, site, turn = APIRouter(), known_site(backend), asyncio.Lock()

    @router.post("/sites/{id}/what-if", **bodies.of(Plan, WhatIf))
    async def what_if(request: Request, body: Body, name: str = site) -> Response:
        """The plan that would follow these commands. It changes nothing, and is not kept."""
        asked = decoded(body, WhatIf, '{"commands": [], "demand_factor": 1.2}')
        for command in asked.commands:
            check_command(backend.sites[name], command)
            check_until(backend.sites[name], command, backend.now(name))
        if name not in backend.snapshots:
            raise HTTPException(409, "there is nothing to plan from: no telemetry has come")
        if turn.locked():
            raise HTTPException(429, "another what-if is being solved", {"Retry-After": "5"})
        async with turn:
            with closing(Worker()) as worker:
                solving = asyncio.create_task(
                    asyncio.to_thread(_solve, backend, name, asked, worker)
                )
                while not (await asyncio.wait([solving], timeout=LOOK_EVERY_S))[0]:
                    if stopping() or await request.is_disconnected():
                        worker.close()
                return reply(solving.result())

    return router


def _solve(backend: ApiBackend, site: str, asked: WhatIf, worker: Worker) -> Plan:
    from services.dispatcher.runtime.what_if import solve, supposing  # an idle API needs no planner

    try:
        return solve(backend, supposing(backend, site, asked.commands, asked.demand_factor), worker)
    except WorkerError as error:
        raise HTTPException(503, str(error)) from None

"""The routes that take input: telemetry, commands, prices, what-ifs and previews."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar
from uuid import uuid4

import msgspec
from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, HTTPException, Request, Response

from dispatch.plan import Plan
from services.api.access import Who
from services.api.bodies import Body, BodySchemas, decode_body, known_site, reply
from services.api.readers import Audience, audience
from services.dispatcher.assets import AssetKind, assets
from services.dispatcher.authority.outages import restore_frame
from services.dispatcher.commands import (
    TRIABLE,
    Command,
    PriceList,
    WhatIf,
    check_command,
    check_until,
)
from services.dispatcher.tasks import WorkerError
from services.explain.consequences import Preview
from services.runtime.fleet import ApiBackend
from services.runtime.messages import Receipt, Rejected
from services.runtime.metrics import Metrics
from services.runtime.worker import Worker
from telemetry.frames import MAX_FRAMES, Frame, split

T = TypeVar("T")

# Other telemetry requests wait without a thread, so a flood of frames cannot block commands.
_INGEST_THREADS = 4
_POLL_S = 0.2


def telemetry_routes(backend: ApiBackend, metrics: Metrics, bodies: BodySchemas) -> APIRouter:
    router, limiter = APIRouter(), CapacityLimiter(_INGEST_THREADS)

    @router.post("/telemetry", **bodies.of(Receipt, Frame | list[Frame], 202, refusal=Receipt))
    async def send_telemetry(body: Body) -> Response:
        """Store a frame or a list of them. If any is rejected: 422, and the rest are kept."""
        return await to_thread.run_sync(store, body, limiter=limiter)

    def store(body: bytes) -> Response:
        batch = split(body)
        if len(batch) > MAX_FRAMES:
            raise HTTPException(413, f"the list has over {MAX_FRAMES:,} frames; split it")
        intake = backend.ingest(batch)
        metrics.ingested(intake.counts)
        return reply(intake.receipt(), 422 if intake.refusals else 202)

    @router.get("/rejected", **bodies.of(list[Rejected]))
    def rejected() -> Response:
        """The last 100 rejected messages, oldest first."""
        return reply([msgspec.Raw(each) for each in backend.rejected()])

    return router


def command_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.post("/sites/{id}/commands", **bodies.of(Command, Command, 202))
    def send_command(body: Body, who: Who, name: str = site) -> Response:
        """Store a command, and answer with it. One with no `id` is given one.

        It gets 409 if its plan is not waiting for approval, or there is no override to remove.
        """
        return store(name, who.name, decode_body(body, Command, '{"action": "replan"}'))

    @router.post("/sites/{id}/prices", **bodies.of(Command, PriceList, 202))
    def send_prices(body: Body, who: Who, name: str = site) -> Response:
        """Store new energy prices, as a `prices` command."""
        example = '{"prices": [{"from": TIME, "until": TIME, "per_kwh": 0.12}]}'
        sent = decode_body(body, PriceList, example)
        return store(name, who.name, Command(id=sent.id, action="prices", prices=sent.prices))

    def store(name: str, by: str, command: Command) -> Response:
        _refuse_report(command)
        now, is_repeat = backend.now(name), command.id in backend.controller_states[name].commands
        check_command(backend.sites[name], command)
        if not is_repeat:  # a repeat was checked when it first came
            check_until(backend.sites[name], command, now)
        stamp = {"by": by, "time": datetime.fromtimestamp(now, UTC), "refused": ""}
        command = msgspec.structs.replace(command, id=command.id or uuid4().hex, **stamp)
        if command.action == "restore" and not is_repeat:
            command = tell_twin(name, command)
        if refusal := backend.command(name, command):
            raise HTTPException(409, refusal)
        return reply(command, 202)

    def tell_twin(name: str, restore: Command) -> Command:
        """Tell the twin of a restore, or else mark the command as refused.

        The twin comes first, since once the command is stored, a retry is only a repeat.
        """
        controller, twin = backend.controller_states[name], backend.twin(name)
        if refusal := backend.refusal(name, controller, restore):
            return msgspec.structs.replace(restore, refused=refusal[:1000])
        if frame := twin and restore_frame(backend.sites[name], controller, twin, restore):
            backend.ingest([msgspec.json.encode(frame)])
        return restore

    return router


def _refuse_report(command: Command) -> None:
    """A gateway's report is not audited, so with one an operator could hide an alarm."""
    if command.gateway:
        raise HTTPException(422, "only a gateway reports on itself, at /gateways")


def what_if_routes(
    backend: ApiBackend, stopping: Callable[[], bool], bodies: BodySchemas
) -> APIRouter:
    """Each what-if or preview gets its own solver process, which ends with the request."""
    router, site, asked = APIRouter(), known_site(backend), audience(backend)
    one_at_a_time, previews = asyncio.Lock(), asyncio.Lock()

    @router.post("/sites/{id}/what-if", **bodies.of(Plan, WhatIf))
    async def what_if(
        request: Request, body: Body, name: str = site, to: Audience = asked
    ) -> Response:
        """The plan that would follow these commands. It changes nothing, and is not kept.

        It gets 409 if one of them would be refused.
        """
        scenario = decode_body(body, WhatIf, '{"commands": [], "demand_factor": 1.2}')
        for command in scenario.commands:
            check_command(backend.sites[name], command)
            check_until(backend.sites[name], command, backend.now(name))
        _check_telemetry(backend, name)
        if one_at_a_time.locked():
            raise HTTPException(429, "another what-if is being solved", {"Retry-After": "5"})
        async with one_at_a_time:
            solve = partial(_solve, backend, name, scenario)
            return reply(to.told(await _in_worker(request, stopping, solve)))

    @router.get("/sites/{id}/assets", **bodies.of(dict[AssetKind, list[str]]))
    def asset_names(name: str = site) -> Response:
        """The names of all that an `outage` can take out of service, by kind."""
        return reply(assets(backend.sites[name]))

    @router.post("/sites/{id}/preview", **bodies.of(Preview, Command))
    async def preview(
        request: Request, body: Body, name: str = site, to: Audience = asked
    ) -> Response:
        """What would follow a command. It changes nothing. Previews wait for each other."""
        command = decode_body(body, Command, '{"action": "outage", "asset": "lift"}')
        if command.action not in TRIABLE:
            raise HTTPException(422, f"there is no preview of `{command.action}`")
        check_command(backend.sites[name], command)
        _check_telemetry(backend, name)
        async with previews:
            if stopping() or await request.is_disconnected():
                raise HTTPException(503, "the preview was given up")
            solve = partial(_preview, backend, name, command)
            return reply(to.told(await _in_worker(request, stopping, solve)))

    return router


def _check_telemetry(backend: ApiBackend, name: str) -> None:
    if name not in backend.snapshots:
        raise HTTPException(409, "there is nothing to plan from: no telemetry has come")


async def _in_worker(
    request: Request, stopping: Callable[[], bool], solve: Callable[[Worker], T]
) -> T:
    with closing(Worker()) as worker:
        solving = asyncio.create_task(asyncio.to_thread(solve, worker))
        while not (await asyncio.wait([solving], timeout=_POLL_S))[0]:
            if stopping() or await request.is_disconnected():
                worker.close()
        try:
            return solving.result()
        except WorkerError as error:
            raise HTTPException(503, str(error)) from None


def _solve(backend: ApiBackend, site: str, scenario: WhatIf, worker: Worker) -> Plan:
    from services.runtime import what_if  # an idle API needs no planner

    try:
        job = what_if.supposing(backend, site, scenario.commands, scenario.demand_factor)
    except what_if.RefusedError as error:
        raise HTTPException(409, str(error)) from None
    return what_if.solve(backend, job, worker)


def _preview(backend: ApiBackend, site: str, command: Command, worker: Worker) -> Preview:
    from services.runtime.preview import preview

    return preview(backend, site, command, worker)

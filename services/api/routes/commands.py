"""Taking in commands."""

from datetime import UTC, datetime
from uuid import uuid4

import msgspec
from fastapi import APIRouter, HTTPException, Response

from services.api.access import Who
from services.api.exchange import Body, decoded, known_site, reply
from services.api.openapi import Bodies
from services.dispatcher.authority.checks import check_command, check_until
from services.dispatcher.commands import Command, PriceList
from services.fleet import ApiBackend


def command_routes(backend: ApiBackend, bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.post("/sites/{id}/commands", **bodies.of(Command, Command, 202))
    def send_command(body: Body, who: Who, name: str = site) -> Response:
        """Store a command, and answer with it. One with no `id` is given one.

        It gets 409 if the plan that it names does not wait, or if there is nothing to lift.
        """
        return store(name, who.name, decoded(body, Command, '{"action": "replan"}'))

    @router.post("/sites/{id}/prices", **bodies.of(Command, PriceList, 202))
    def send_prices(body: Body, who: Who, name: str = site) -> Response:
        """Store new energy prices, as a `prices` command."""
        example = '{"prices": [{"from": TIME, "until": TIME, "per_kwh": 0.12}]}'
        sent = decoded(body, PriceList, example)
        return store(name, who.name, Command(id=sent.id, action="prices", prices=sent.prices))

    def store(name: str, by: str, command: Command) -> Response:
        now = backend.now(name)
        check_command(backend.sites[name], command)
        if command.id not in backend.memories[name].commands:  # it was in time when it first came
            check_until(backend.sites[name], command, now)
        stamp = {"by": by, "time": datetime.fromtimestamp(now, UTC), "refused": ""}
        command = msgspec.structs.replace(command, id=command.id or uuid4().hex, **stamp)
        if refusal := backend.command(name, command):
            raise HTTPException(409, refusal)
        return reply(command, 202)

    return router

"""Taking in commands."""

from uuid import uuid4

import msgspec
from fastapi import APIRouter, Response

from services.api.exchange import Body, decoded, known_site, reply
from services.api.openapi import Bodies
from services.dispatcher.commands import Command, PriceList
from services.fleet import Front, check_command


def command_routes(front: Front, bodies: Bodies) -> APIRouter:
    router, site = APIRouter(), known_site(front)

    @router.post("/sites/{id}/commands", **bodies.of(Command, Command, 202))
    def send_command(body: Body, name: str = site) -> Response:
        """Store a command, and answer with it. One with no `id` is given one."""
        return store(name, decoded(body, Command, '{"action": "replan"}'))

    @router.post("/sites/{id}/prices", **bodies.of(Command, PriceList, 202))
    def send_prices(body: Body, name: str = site) -> Response:
        """Store new energy prices, as a `prices` command."""
        example = '{"prices": [{"from": TIME, "until": TIME, "per_kwh": 0.12}]}'
        sent = decoded(body, PriceList, example)
        return store(name, Command(id=sent.id, action="prices", prices=sent.prices))

    def store(name: str, command: Command) -> Response:
        check_command(front.sites[name], command)
        command = msgspec.structs.replace(command, id=command.id or uuid4().hex)
        front.command(name, command)
        return reply(command, 202)

    return router

"""The routes by which gateways report their faults, and the console reads them."""

from uuid import uuid4

from fastapi import APIRouter, Response
from msgspec.structs import replace

from services.api.access import Who
from services.api.bodies import Body, BodySchemas, decode_body, known_site, reply
from services.dispatcher.commands import Command
from services.dispatcher.gateway_reports import GatewayReport
from services.explain.gateways import GatewayView
from services.runtime.fleet import ApiBackend


def gateway_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    router, site = APIRouter(), known_site(backend)

    @router.get("/sites/{id}/gateways", **bodies.of(list[GatewayView]))
    def gateways(name: str = site) -> Response:
        """Each gateway, with its faults."""
        return reply(backend.status(name).gateways)

    @router.post("/sites/{id}/gateways", **bodies.of(Command, GatewayReport, 202))
    def report_faults(body: Body, who: Who, name: str = site) -> Response:
        """Store a gateway's report, as a `gateway` command."""
        report = decode_body(body, GatewayReport, '{"protocol": "sql", "address": "historian"}')
        report = replace(report, received=backend.wall())
        command = Command(id=uuid4().hex, action="gateway", gateway=report, by=who.name)
        backend.command(name, command)
        return reply(command, 202)

    return router

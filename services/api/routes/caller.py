"""Telling a caller who it is."""

import msgspec
from fastapi import APIRouter, Response

from services.api.access import Who
from services.api.exchange import reply
from services.api.openapi import Bodies
from services.tokens import Role


class Me(msgspec.Struct):
    name: str
    role: Role


def caller_routes(bodies: Bodies) -> APIRouter:
    router = APIRouter()

    @router.get("/me", **bodies.of(Me))
    async def me(caller: Who) -> Response:
        """The token's name and role. Where the service has no tokens: `local`, an operator."""
        return reply(Me(*caller))

    return router

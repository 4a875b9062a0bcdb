"""What every route does: read a body, name a site, and reply in JSON."""

from codecs import BOM_UTF8
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import Depends, HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from services.api.openapi import Problem
from services.fleet import ApiBackend

T = TypeVar("T")


async def _read_body(request: Request) -> bytes:
    """The guard limits its size, and the time that it may take."""
    try:
        return await request.body()
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None


Body = Annotated[bytes, Depends(_read_body)]


def known_site(backend: ApiBackend) -> Any:
    def known(id: str) -> str:
        if id not in backend.sites:
            raise HTTPException(404, f"unknown site {id!r}")
        backend.check_loaded()
        return id

    return Depends(known)


def decoded(body: bytes, kind: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(BOM_UTF8), type=kind)
    except (ValueError, RecursionError) as error:
        raise HTTPException(422, f"{error}; the body is like {example}") from None


def bad_parameter(_: Request, error: Any) -> Response:
    """FastAPI's own refusal has a list for its `detail`, where all of ours have text."""
    causes = (f"`{each['loc'][-1]}`: {each['msg']}" for each in error.errors())
    return reply(Problem("; ".join(causes)), 422)


def reply(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, media_type="application/json")

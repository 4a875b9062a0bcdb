"""Request and response bodies: decoding, encoding, and their schemas for OpenAPI.

The bodies are msgspec structs, which FastAPI can neither encode nor describe by itself.
"""

from codecs import BOM_UTF8
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import Depends, HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from services.api.access import is_allowed, is_public
from services.api.tokens import ROLES, Caller
from services.runtime.fleet import ApiBackend

T = TypeVar("T")
_BEARER = {
    "type": "http",
    "scheme": "bearer",
    "description": "A token from `clearwell token`. A service on loopback may need none.",
}
_GUARD_RESPONSES = {
    "401": "No token, or one that is unknown or revoked",
    "403": "The token's role may not do this, or the host name or the origin is foreign",
    "429": "Too many requests; `Retry-After` says how many seconds to wait",
}


async def _read_body(request: Request) -> bytes:
    """The guard has already limited the body's size and duration."""
    try:
        return await request.body()
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None


Body = Annotated[bytes, Depends(_read_body)]


def known_site(backend: ApiBackend) -> Any:
    """A dependency that gives the site id of the path, or answers 404."""

    def known(id: str) -> str:
        if id not in backend.sites:
            raise HTTPException(404, f"unknown site {id!r}")
        backend.check_loaded()
        return id

    return Depends(known)


def decode_body(body: bytes, kind: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(BOM_UTF8), type=kind)
    except (ValueError, RecursionError) as error:
        raise HTTPException(422, f"{error}; the body is like {example}") from None


def bad_parameter(_: Request, error: Any) -> Response:
    """Give `detail` as text, like our other errors. FastAPI's own is a list."""
    causes = (f"`{each['loc'][-1]}`: {each['msg']}" for each in error.errors())
    return reply(ErrorBody("; ".join(causes)), 422)


def reply(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, media_type="application/json")


class ErrorBody(msgspec.Struct):
    """Why a request was refused."""

    detail: str


class BodySchemas:
    """Collects the schemas that routes refer to."""

    def __init__(self) -> None:
        self.schemas: dict[str, Any] = {}

    def of(
        self, answer: Any, request: Any = None, status: int = 200, refusal: Any = ErrorBody
    ) -> dict[str, Any]:
        """The keyword arguments that document a route's response and request."""
        responses = {
            status: {"description": "Done", **self._content(answer)},
            422: {"description": "Bad input", **self._content(refusal)},
        }
        extra = {"requestBody": {"required": True, **self._content(request)}} if request else None
        return {"status_code": status, "responses": responses, "openapi_extra": extra}

    def complete(self, document: dict[str, Any]) -> None:
        """Add the schemas, and the guard's security and errors, to the OpenAPI document."""
        problem = self._content(ErrorBody)
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                responses = operation["responses"]
                responses.setdefault("default", {"description": "Refused", **problem})
                if "HTTPValidationError" in str(responses.get("422")):
                    responses["422"] = {"description": "Bad input", **problem}
                if is_public(method.upper(), path):
                    continue
                operation["security"] = [{"bearer": []}]
                roles = [
                    role for role in ROLES if is_allowed(Caller("", role), method.upper(), path)
                ]
                operation["x-roles"] = roles
                for status, words in _GUARD_RESPONSES.items():
                    responses.setdefault(status, {"description": words, **problem})
        components = document.setdefault("components", {})
        schemas = components.get("schemas", {}) | self.schemas
        components["schemas"] = {k: v for k, v in schemas.items() if "ValidationError" not in k}
        components["securitySchemes"] = {"bearer": _BEARER}

    def _content(self, kind: Any) -> dict[str, Any]:
        (schema,), used = msgspec.json.schema_components(
            [kind], ref_template="#/components/schemas/{name}"
        )
        self.schemas |= used
        return {"content": {"application/json": {"schema": schema}}}

"""OpenAPI descriptions of msgspec bodies, which FastAPI cannot work out by itself."""

from typing import Any

import msgspec


class Problem(msgspec.Struct):
    """Why a request was refused."""

    detail: str


class Bodies:
    """Collects the schemas that routes refer to."""

    def __init__(self) -> None:
        self.schemas: dict[str, Any] = {}

    def of(
        self, answer: Any, request: Any = None, status: int = 200, refusal: Any = Problem
    ) -> dict[str, Any]:
        """A route's keyword arguments."""
        responses = {
            status: {"description": "Done", **self._content(answer)},
            422: {"description": "Bad input", **self._content(refusal)},
            "default": {"description": "Refused", **self._content(Problem)},
        }
        extra = {"requestBody": {"required": True, **self._content(request)}} if request else None
        return {"status_code": status, "responses": responses, "openapi_extra": extra}

    def _content(self, kind: Any) -> dict[str, Any]:
        (schema,), used = msgspec.json.schema_components(
            [kind], ref_template="#/components/schemas/{name}"
        )
        self.schemas |= used
        return {"content": {"application/json": {"schema": schema}}}

"""The page at `/`."""

from collections.abc import Callable
from importlib.resources import files

from fastapi import APIRouter, Response

_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"


def page_routes() -> APIRouter:
    router = APIRouter()
    for path, name, kind in (
        ("/", "status.html", "text/html"),
        ("/status.css", "status.css", "text/css"),
        ("/status.js", "status.js", "text/javascript"),
    ):
        router.add_api_route(path, _file(name, kind), include_in_schema=False)
    return router


def _file(name: str, kind: str) -> Callable[[], Response]:
    content = (files("services.api") / name).read_bytes()
    return lambda: Response(content, 200, {"Content-Security-Policy": _PAGE_POLICY}, kind)

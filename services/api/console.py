"""Serves the console's static files at `/`, and its catalogues of messages."""

from functools import cache
from hashlib import sha256
from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, HTTPException, Request, Response
from msgspec.json import encode

from dispatch.language import Language
from dispatch.language.messages import catalogue
from dispatch.language.readers import LOCALES

# With trusted types and no policy, the browser refuses to parse any string as markup or script.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_KINDS = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def page_routes() -> APIRouter:
    router = APIRouter(include_in_schema=False)
    contents = {
        file.name: file.read_bytes()
        for file in (files("services.console") / "static").iterdir()
        if PurePath(file.name).suffix in _KINDS
    }
    page = contents.pop("index.html")

    @router.get("/")
    async def index(request: Request) -> Response:
        return _file(request, page, _KINDS[".html"])

    @router.get("/console/{language}.json")
    def messages(request: Request, language: Language) -> Response:
        return _file(request, _messages(language), "application/json")

    @router.get("/console/{name}")
    async def part(request: Request, name: str) -> Response:
        if name not in contents:
            raise HTTPException(404, "the console has no such file")
        return _file(request, contents[name], _KINDS[PurePath(name).suffix])

    return router


@cache
def _messages(language: Language) -> bytes:
    return encode(catalogue("console", LOCALES[language]))


def _file(request: Request, content: bytes, kind: str) -> Response:
    """Browsers must revalidate each time, so that files of two releases are never mixed."""
    headers = {
        "Content-Security-Policy": _POLICY,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
        "ETag": f'"{sha256(content).hexdigest()[:16]}"',
    }
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return Response(content, 200, headers, kind)

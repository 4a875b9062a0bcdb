"""The HTTP application, put together from its routes."""

from collections.abc import Callable
from importlib.metadata import version

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError

from dispatch.errors import InputError
from services.api.access import OPEN, Access
from services.api.bodies import BodySchemas, ErrorBody, bad_parameter, reply
from services.api.console import page_routes
from services.api.gateway_routes import gateway_routes
from services.api.guard import Guard
from services.api.health import health_routes
from services.api.history_routes import history_routes
from services.api.read_routes import condition_routes, control_routes, explain_routes, site_routes
from services.api.readers import refusal_words
from services.api.shift_routes import shift_routes
from services.api.write_routes import command_routes, telemetry_routes, what_if_routes
from services.runtime.fleet import ApiBackend
from services.runtime.messages import BusError
from services.runtime.metrics import CountRefusals, Metrics


def create_app(
    backend: ApiBackend, metrics: Metrics, stopping: Callable[[], bool], access: Access = OPEN
) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Clearwell", version=version("clearwell"), docs_url=None, redoc_url=None)
    bodies = BodySchemas()

    def refuse(request: Request, error: Exception) -> Response:
        known = error if isinstance(error, HTTPException) else HTTPException(422, str(error))
        answer = reply(ErrorBody(refusal_words(backend, request, known.detail)), known.status_code)
        answer.headers.update(known.headers or {})
        return answer

    app.add_middleware(Guard, access)
    app.add_middleware(CountRefusals, metrics)
    app.add_exception_handler(BusError, lambda _, error: reply(ErrorBody(str(error)), 503))
    app.add_exception_handler(InputError, refuse)
    app.add_exception_handler(HTTPException, refuse)
    app.add_exception_handler(RequestValidationError, bad_parameter)
    for router in (
        telemetry_routes(backend, metrics, bodies),
        site_routes(backend, stopping, bodies),
        command_routes(backend, bodies),
        control_routes(backend, bodies),
        what_if_routes(backend, stopping, bodies),
        explain_routes(backend, bodies),
        shift_routes(backend, bodies),
        gateway_routes(backend, bodies),
        condition_routes(backend, bodies),
        history_routes(backend, bodies),
    ):
        app.include_router(router, prefix="/api/v1")
    app.include_router(health_routes(metrics, stopping))
    app.include_router(page_routes())
    bodies.complete(app.openapi())
    return app

"""The HTTP application, put together from its routes."""

from collections.abc import Callable
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError

from dispatch.errors import InputError
from services.api.access import OPEN, Access
from services.api.bodies import Bodies, Problem, bad_parameter, reply
from services.api.console import page_routes
from services.api.guard import Guard
from services.api.health import health_routes
from services.api.read_routes import (
    caller_routes,
    control_routes,
    insight_routes,
    outline_routes,
    site_routes,
)
from services.api.write_routes import command_routes, telemetry_routes, what_if_routes
from services.runtime.fleet import ApiBackend
from services.runtime.messages import BusError
from services.runtime.metrics import CountRefusals, Metrics


def create_app(
    backend: ApiBackend, metrics: Metrics, stopping: Callable[[], bool], access: Access = OPEN
) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Clearwell", version=version("clearwell"), docs_url=None, redoc_url=None)
    bodies = Bodies()
    app.add_middleware(Guard, access)
    app.add_middleware(CountRefusals, metrics)
    app.add_exception_handler(BusError, lambda _, error: reply(Problem(str(error)), 503))
    app.add_exception_handler(InputError, lambda _, error: reply(Problem(str(error)), 422))
    app.add_exception_handler(RequestValidationError, bad_parameter)
    app.include_router(telemetry_routes(backend, metrics, bodies), prefix="/api/v1")
    app.include_router(site_routes(backend, stopping, bodies), prefix="/api/v1")
    app.include_router(command_routes(backend, bodies), prefix="/api/v1")
    app.include_router(control_routes(backend, bodies), prefix="/api/v1")
    app.include_router(what_if_routes(backend, stopping, bodies), prefix="/api/v1")
    app.include_router(insight_routes(backend, bodies), prefix="/api/v1")
    app.include_router(caller_routes(bodies), prefix="/api/v1")
    app.include_router(outline_routes(backend, bodies), prefix="/api/v1")
    app.include_router(health_routes(metrics, stopping))
    app.include_router(page_routes())
    bodies.complete(app.openapi())
    return app

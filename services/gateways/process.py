"""A gateway as a process: its state file, its port for metrics, and the signals that stop it."""

import asyncio
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import httpx
from fastapi import FastAPI

from services.api.access import OPEN
from services.api.guard import Guard
from services.api.health import health_routes
from services.api.server import listen, serving, url_of
from services.gateways.connector import Connector
from services.gateways.core import Gateway
from services.gateways.health import Health
from services.gateways.state_file import StateFile, open_state_file

log = logging.getLogger("clearwell")


def run_gateway(
    connector: Connector,
    site: str,
    protocol: str,
    service: dict[str, Any],
    state: Path,
    port: int | None,
) -> None:
    """Run until SIGTERM or Ctrl-C. `service` holds the arguments of an httpx client."""
    health = Health(site, protocol)
    with ExitStack() as stack:
        state_file = stack.enter_context(open_state_file(state, site, protocol))
        if port is not None:
            listener = stack.enter_context(listen(port))
            url = url_of(listener)
            stack.enter_context(serving(partial(_health_app, health), listener))
            log.info("%s: metrics are at %s/metrics", site, url, extra={"url": url})
        # aiomqtt needs a selector loop, which on Windows is not the default.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_run(connector, service, state_file, health))


def _health_app(health: Health, stopping: Callable[[], bool]) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.add_middleware(Guard, OPEN)
    app.include_router(health_routes(health, stopping))
    return app


async def _run(
    connector: Connector, service: dict[str, Any], state_file: StateFile, health: Health
) -> None:
    async with httpx.AsyncClient(**service) as client:
        gateway = Gateway(connector, client, state_file, health)
        log.info("%s: linking %s to %s", health.site, connector.address, client.base_url)
        with _stopped_by_signals(gateway):
            await gateway.run()


@contextmanager
def _stopped_by_signals(gateway: Gateway) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        for each in (signal.SIGTERM, signal.SIGINT):
            before = signal.signal(each, lambda *_: loop.call_soon_threadsafe(gateway.stop))
            stack.callback(signal.signal, each, before)
        yield

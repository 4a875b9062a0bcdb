"""Run a gateway: its tasks, its reconnection with exponential backoff, its port and its signals."""

import asyncio
import random
import signal
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx
from fastapi import FastAPI

from services.api.access import OPEN
from services.api.guard import Guard
from services.api.health import health_routes
from services.api.server import listen, serving, url_of
from services.gateways.buffer import ReadingBuffer
from services.gateways.connector import Connector, ReadingSink
from services.gateways.health import Health
from services.gateways.orders import OrderSelector, OrderWriter, StateFile, open_state_file
from services.gateways.readings import GatewayClock
from services.gateways.reports import Reporter
from services.gateways.uplink import Uplink
from services.runtime.logs import log

FIRST_WAIT_S, LONGEST_WAIT_S = 0.5, 15.0
# At shutdown: the time to hand back the assets, and the time to send the last readings.
HAND_BACK_S, LAST_SEND_S = 8.0, 3.0


class GatewayRunner:
    def __init__(
        self, connector: Connector, client: httpx.AsyncClient, state_file: StateFile, health: Health
    ) -> None:
        self._connector, self._state_file, self._health = connector, state_file, health
        self._stopping = asyncio.Event()
        clock, selector = GatewayClock(), OrderSelector(state_file.reached)
        buffer = ReadingBuffer(health, state_file.file.with_suffix(".buffer"))
        self._sink = ReadingSink(clock, health, buffer, lambda new: self._uplink.send_prices(new))
        self._uplink = Uplink(client, self._sink, selector, connector.assets)
        self._reporter = Reporter(self._uplink, self._sink, connector.address)
        self._writer = OrderWriter(connector, selector, state_file, clock, health, self._stopping)
        health.buffered.set_function(self._sink.buffer.__len__)

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Returns after `stop`, once the assets are handed back or that has been given up."""
        with closing(self._sink.buffer):
            await first_of(self._serve(), self._sink.buffer.keep_saving())

    async def _serve(self) -> None:
        site, uplink = self._health.site, self._uplink
        for asset in sorted(self._state_file.held.difference(self._connector.assets)):
            why = f"{asset} was left with an order, and `writes` no longer lists it"
            self._health.set_fault("write", asset, f"{why}; list it for one run, to hand it back")
        await uplink.follow()  # the first readings need the site's clock
        with_service = (
            uplink.keep_following(),
            uplink.keep_sending(),
            self._reporter.keep_reporting(),
        )
        await first_of(self._keep_linked(), *with_service, self._time_up())
        if held := ", ".join(sorted(self._state_file.held)):
            log.error("%s: %s could not be handed back; the watchdog must do it", site, held)
        with suppress(TimeoutError):
            async with asyncio.timeout(LAST_SEND_S):
                await self._reporter.report_stop()
                await uplink.send()
        if waiting := len(self._sink.buffer):
            log.warning("%s: %d readings wait for the next start", site, waiting)

    async def _time_up(self) -> None:
        await self._stopping.wait()
        await asyncio.sleep(HAND_BACK_S if self._health.is_linked else 0)

    async def _keep_linked(self) -> None:
        wait, tick = FIRST_WAIT_S, self._sink.clock.tick
        while not self._stopping.is_set():
            began = tick()
            try:
                await self._stay_linked()
            except Exception as error:  # each library has errors of its own, and some have no text
                log.debug("the link failed", exc_info=True)
                why = str(error) or type(error).__name__
                self._health.set_fault("plant", "", f"no link to {self._connector.address}: {why}")
            if not self._stopping.is_set():
                wait = FIRST_WAIT_S if tick() - began > LONGEST_WAIT_S else wait
                await asyncio.sleep(wait * random.uniform(0.5, 1))
                wait = min(2 * wait, LONGEST_WAIT_S)

    async def _stay_linked(self) -> None:
        async with self._connector.connect(self._sink) as link:
            self._health.clear_fault("plant", "")
            log.info("%s: connected to %s", self._health.site, self._connector.address)
            self._health.is_linked = True
            try:
                await first_of(link.listen(), self._writer.drive(link))
            finally:
                self._health.is_linked = False


async def first_of(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run until one job ends or raises, and end the others."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # Before Python 3.12, `wait_for` in a library can swallow a cancellation.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=1)
        for task in tasks:
            _ = task.cancelled() or task.exception()  # or asyncio logs it as never retrieved
    for task in done:
        task.result()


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
    loop = asyncio.get_running_loop()
    async with httpx.AsyncClient(**service) as client:
        gateway = GatewayRunner(connector, client, state_file, health)
        log.info("%s: linking %s to %s", health.site, connector.address, client.base_url)
        with ExitStack() as stack:
            for each in (signal.SIGTERM, signal.SIGINT):
                before = signal.signal(each, lambda *_: loop.call_soon_threadsafe(gateway.stop))
                stack.callback(signal.signal, each, before)
            await gateway.run()

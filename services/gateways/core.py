"""A whole gateway: the uplink, and a connector that links again whenever its link is lost."""

import asyncio
import logging
import random
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import httpx

from services.gateways.clock import Clock
from services.gateways.connector import Connector, Inlet
from services.gateways.driver import Driver
from services.gateways.health import Health
from services.gateways.readings import Buffer
from services.gateways.state_file import StateFile
from services.gateways.steering import Steering
from services.gateways.uplink import Uplink

log = logging.getLogger("clearwell")

FIRST_WAIT_S, LONGEST_WAIT_S = 0.5, 15.0
HAND_BACK_S, LAST_SEND_S = 8.0, 3.0


class Gateway:
    def __init__(
        self, connector: Connector, client: httpx.AsyncClient, state_file: StateFile, health: Health
    ) -> None:
        self._connector, self._state_file, self._health = connector, state_file, health
        self._stopping = asyncio.Event()
        clock, steering = Clock(), Steering(state_file.reached)
        self._inlet = Inlet(clock, health, Buffer(self._overflow))
        self._uplink = Uplink(client, self._inlet, steering, connector.assets)
        self._driver = Driver(connector, steering, state_file, clock, health, self._stopping)
        health.buffered.set_function(self._inlet.buffer.__len__)

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Returns after `stop`, once the assets are handed back or that has been given up."""
        site, uplink = self._health.site, self._uplink
        for asset in sorted(self._state_file.held.difference(self._connector.assets)):
            said = f"{asset} was left with an order, and `writes` no longer lists it"
            self._health.fail("write", asset, f"{said}; list it for one run, to hand it back")
        await uplink.follow()  # so that the first readings find the site's clock known
        await first_of(
            self._keep_linked(), uplink.keep_following(), uplink.keep_sending(), self._time_up()
        )
        if held := ", ".join(sorted(self._state_file.held)):
            log.error("%s: %s could not be handed back; the watchdog must do it", site, held)
        with suppress(TimeoutError):
            async with asyncio.timeout(LAST_SEND_S):
                await uplink.send()
        if waiting := len(self._inlet.buffer):
            log.error("%s: %d readings never reached the service", site, waiting)

    async def _time_up(self) -> None:
        await self._stopping.wait()
        await asyncio.sleep(HAND_BACK_S if self._health.is_linked else 0)

    async def _keep_linked(self) -> None:
        wait, tick = FIRST_WAIT_S, self._inlet.clock.tick
        while not self._stopping.is_set():
            began = tick()
            try:
                await self._stay_linked()
            except Exception as error:  # each library has errors of its own, and some have no text
                log.debug("the link failed", exc_info=True)
                why = str(error) or type(error).__name__
                self._health.fail("plant", "", f"no link to {self._connector.address}: {why}")
            if not self._stopping.is_set():
                wait = FIRST_WAIT_S if tick() - began > LONGEST_WAIT_S else wait
                await asyncio.sleep(wait * random.uniform(0.5, 1))
                wait = min(2 * wait, LONGEST_WAIT_S)

    async def _stay_linked(self) -> None:
        async with self._connector.connect(self._inlet) as link:
            self._health.mend("plant", "")
            log.info("%s: connected to %s", self._health.site, self._connector.address)
            self._health.is_linked = True
            try:
                await first_of(link.listen(), self._driver.drive(link))
            finally:
                self._health.is_linked = False

    def _overflow(self, count: int) -> None:
        self._health.fail("buffer", "", "the buffer is full")
        self._health.lose("overflow", count, "the oldest readings are dropped")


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

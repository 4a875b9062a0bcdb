"""The interface that each protocol implements, and what the gateway provides to it."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from dispatch.site.schema import Site
from services.dispatcher.commands import PriceList
from services.dispatcher.setpoints import Setpoint
from services.gateways.buffer import ReadingBuffer
from services.gateways.health import Health
from services.gateways.readings import GatewayClock, TagSample

T = TypeVar("T")

# A source that keeps its own history waits while so many readings are in the buffer.
BACKLOG_READINGS = 10_000


class ConnectorSetup(NamedTuple):
    """The arguments of a connector. Its constructor raises InputError if they are invalid."""

    site: Site
    folder: Path  # of the site file
    password: str | None
    is_check: bool = False  # it must write nothing, and must not disturb a running gateway


class RefusedError(Exception):
    """One write failed, but the connection works. Any other error means a lost connection."""


class ServiceError(Exception):
    """The service gave no answer that can be used."""


class GatewayStatus(NamedTuple):
    steering: bool
    faults: list[str]
    write_fails: bool


@dataclass
class ReadingSink:
    """Where a connector puts its readings and reports its faults."""

    clock: GatewayClock
    health: Health
    buffer: ReadingBuffer
    send_prices: Callable[[PriceList], Awaitable[None]]  # raises ServiceError
    needs_anchor: bool = False  # whether to send an empty frame of the present time first
    has_history: bool = False  # whether old readings are a history, and not a simulation
    # A connector that polls sets this when it has read all that there is.
    polled: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, sample: TagSample, is_old: bool = False) -> None:
        """An old reading must not be in the first frame, which sets the site's clock."""
        self.needs_anchor |= is_old
        self.buffer.add(sample)

    async def room(self) -> None:
        """Wait until more history may be added, so that none of it overflows the buffer."""
        await asyncio.sleep(0)
        while len(self.buffer) >= BACKLOG_READINGS:
            await asyncio.sleep(0.05)


class PlantConnection(Protocol):
    """One connection to the plant. Writes are never queued: each is made at once, or fails."""

    async def listen(self) -> None:
        """Put readings into the sink, and raise when the connection is lost."""

    async def order(self, setpoint: Setpoint, is_valid: Callable[[], bool]) -> None:
        """Make sure that the plant has this order. It is called again at each heartbeat.

        After any wait, write only if `is_valid()`. Raises RefusedError.
        """

    async def hand_back(self, asset: str, seq: int) -> None:
        """Return the asset to local control. Raises RefusedError."""

    async def beat(self, count: int) -> None:
        """Reset the plant's watchdog. Raises RefusedError."""

    async def show(self, status: GatewayStatus) -> None:
        """Show the gateway's status to the control room, if the protocol allows it."""


class ReadOnlyConnection:
    """The base of a connection whose connector has no `assets`, and so is given no orders."""

    async def order(self, setpoint: Setpoint, is_valid: Callable[[], bool]) -> None:
        raise RefusedError("this gateway only reads")

    async def hand_back(self, asset: str, seq: int) -> None:
        raise RefusedError("this gateway only reads")

    async def beat(self, count: int) -> None:
        raise RefusedError("this gateway only reads")

    async def show(self, status: GatewayStatus) -> None:
        """There is no place to show it."""


class Connector(Protocol):
    address: str  # for the log
    assets: Collection[str]  # all that it may steer
    beat_s: float

    def connect(self, sink: ReadingSink) -> AbstractAsyncContextManager[PlantConnection]: ...


async def in_thread(work: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but a frozen database or file server cannot block the exit."""
    result = Future[T]()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)


def tags_in_tables(site: Site, listed: list[str]) -> list[str]:
    """The site's tags that a table gives. The scaling of any other may be for its register."""
    return listed or [name for name, tag in site.tags.items() if not tag.sources]

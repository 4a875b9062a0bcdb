"""The interface that each protocol implements, and what the gateway provides to it."""

from collections.abc import Callable, Collection
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from dispatch.site.schema import Site
from services.dispatcher.setpoints import Setpoint
from services.gateways.health import Health
from services.gateways.readings import GatewayClock, ReadingBuffer, TagSample


class ConnectorSetup(NamedTuple):
    """The arguments of a connector. Its constructor raises InputError if they are invalid."""

    site: Site
    folder: Path  # of the site file
    password: str | None


class RefusedError(Exception):
    """One write failed, but the connection works. Any other error means a lost connection."""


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
    needs_anchor: bool = False  # whether to send an empty frame of the present time first

    def add(self, sample: TagSample, is_old: bool = False) -> None:
        """An old reading must not be in the first frame, which sets the site's clock."""
        self.needs_anchor |= is_old
        self.buffer.add(sample)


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


class Connector(Protocol):
    address: str  # for the log
    assets: Collection[str]  # all that it may steer
    beat_s: float

    def connect(self, sink: ReadingSink) -> AbstractAsyncContextManager[PlantConnection]: ...

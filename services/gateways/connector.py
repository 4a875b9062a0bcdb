"""What a protocol must provide, and what the core gives it."""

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
    """What a connector is made from. It raises InputError if that will not do."""

    site: Site
    folder: Path  # of the site file
    password: str | None


class RefusedError(Exception):
    """The link stands, but one write did not take. Any other error counts as a lost link."""


class GatewayStatus(NamedTuple):
    steering: bool
    faults: list[str]
    write_fails: bool


@dataclass
class ReadingSink:
    """Where a connector puts what it reads, and what it finds wrong."""

    clock: GatewayClock
    health: Health
    buffer: ReadingBuffer
    needs_anchor: bool = False  # an empty frame, of the present time, ahead of the others

    def add(self, sample: TagSample) -> None:
        self.buffer.add(sample)

    def add_stored(self, sample: TagSample) -> None:
        """A site's first frame sets its clock, so an old reading alone would pass for fresh."""
        self.needs_anchor = True
        self.buffer.add(sample)


class PlantConnection(Protocol):
    """One connection. It keeps no write for later: each is made at once, or fails."""

    async def listen(self) -> None:
        """Put readings into the sink, and raise once the link is lost."""

    async def order(self, setpoint: Setpoint, is_valid: Callable[[], bool]) -> None:
        """See that this order stands. It is called again at each beat.

        After any wait, write only if `is_valid()`. Raises RefusedError.
        """

    async def hand_back(self, asset: str, seq: int) -> None:
        """See that the asset follows its own controls. Raises RefusedError."""

    async def beat(self, count: int) -> None:
        """Feed the plant's watchdog. Raises RefusedError."""

    async def show(self, status: GatewayStatus) -> None:
        """Tell the control room how the gateway is doing, where the protocol has a way."""


class Connector(Protocol):
    address: str  # for the log
    assets: Collection[str]  # all that it may steer
    beat_s: float

    def connect(self, sink: ReadingSink) -> AbstractAsyncContextManager[PlantConnection]: ...

"""The bus: topics of JSON messages, keyed by site."""

from collections.abc import Sequence
from datetime import UTC, datetime
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol

from msgspec import Struct
from msgspec.json import encode

from dispatch.site.operation import Mode
from telemetry.twin import Twin


class Topic(StrEnum):
    TELEMETRY = "telemetry"
    STATE = "state"
    TRIGGERS = "triggers"
    COMMANDS = "commands"
    PLANS = "plans"
    SETPOINTS = "setpoints"
    REJECTED = "rejected"
    MEMORY = "memory"  # the dispatcher's own
    HEARTBEAT = "heartbeat"
    AUDIT = "audit"


# Of these, only each site's newest message is kept, and it is kept for ever.
COMPACTED = (Topic.STATE, Topic.MEMORY, Topic.HEARTBEAT)
# The key of the memory that a site begins with, if a restore has left one.
ANY_SITE = ""


class Message(NamedTuple):
    topic: Topic
    site: str
    value: bytes


class BusError(Exception):
    """The bus could not store or read. Nothing may be acknowledged."""


class Bus(Protocol):
    def publish(self, messages: Sequence[Message]) -> None:
        """Store messages in order. They are durable on return; if not, raises BusError."""

    def newest(self, topic: Topic, site: str | None = None, count: int = 1) -> list[bytes]:
        """The last messages of a topic, for one site or for all, oldest first; -1 is all."""


REJECTED_BYTES_KEPT = 2**16
REJECTED_SHOWN = 100


class Snapshot(Struct, frozen=True, kw_only=True):
    """The message of the state topic."""

    v: Literal[1] = 1
    site: str
    lead_s: float  # of the site's clock over the wall clock
    twin: Twin
    unknown_tags: list[str] = []
    unknown_at: float = 0.0  # when the last of them came
    # Of the last frame taken in: its arrival, and on Kafka its place in the telemetry topic.
    received: float = 0.0
    offset: int | None = None

    def includes(self, offset: int | None, received: float) -> bool:
        """Whether that frame is taken in. Offsets alone begin again in a topic made anew."""
        if offset is None or self.offset is None:
            return False
        return offset <= self.offset and received <= self.received


class HeartbeatMessage(Struct, frozen=True, kw_only=True):
    """The message of the heartbeat topic. `time` is the site's clock, and `sent` is Unix time."""

    v: Literal[1] = 1
    site: str
    beat: int
    time: datetime
    mode: Mode
    seq: int
    lasts_s: float
    sent: float


class Rejected(Struct, frozen=True, kw_only=True):
    """The message of the rejected topic."""

    v: Literal[1] = 1
    site: str  # empty where the message is no frame of ours
    received: datetime
    reason: str
    message: str  # its beginning, if it was long


class RejectedItem(Struct, frozen=True):
    index: int  # in the list that was sent
    reason: str


class Receipt(Struct, frozen=True):
    """What became of the frames of one request. Those accepted are stored."""

    accepted: int
    rejected: list[RejectedItem]
    unknown_tags: list[str]


def rejected_message(site: str, reason: str, raw: bytes, wall: float) -> Message:
    rejected = Rejected(
        site=site,
        received=datetime.fromtimestamp(wall, UTC),
        reason=reason,
        message=raw[:REJECTED_BYTES_KEPT].decode(errors="backslashreplace"),
    )
    return Message(Topic.REJECTED, site, encode(rejected))

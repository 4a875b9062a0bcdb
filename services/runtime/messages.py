"""The topics of both hosts, and the messages that the service itself defines.

Every message is JSON, and its key is the site's id. `asyncapi` lists the type of each topic.
"""

from datetime import UTC, datetime
from enum import StrEnum
from typing import Literal, NamedTuple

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
    MEMORY = "memory"  # each site's ControllerState
    HEARTBEAT = "heartbeat"
    AUDIT = "audit"
    HISTORY = "history"


# These topics keep only the newest message of each site, and keep it for ever.
COMPACTED = (Topic.STATE, Topic.MEMORY, Topic.HEARTBEAT)
HISTORY_DAYS = 732
# A restore stores a controller state under this key, for sites that are not in the backup.
ANY_SITE = ""
REJECTED_BYTES_KEPT = 2**16
REJECTED_SHOWN = 100


class Message(NamedTuple):
    topic: Topic
    site: str
    value: bytes


class BusError(Exception):
    """The host could not store or read messages. The request must not be acknowledged."""


class Snapshot(Struct, frozen=True, kw_only=True):
    """The message of the state topic."""

    v: Literal[1] = 1
    site: str
    lead_s: float  # the site's clock minus the wall clock
    twin: Twin
    unknown_tags: list[str] = []
    unknown_at: float = 0.0  # when the last of them came
    # When the last applied frame arrived, and on Kafka its offset in the telemetry topic.
    received: float = 0.0
    offset: int | None = None

    def includes(self, offset: int | None, received: float) -> bool:
        """Whether that frame is already applied. Offsets restart if a topic is recreated."""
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
    site: str  # empty if the message names no known site
    received: datetime
    reason: str
    message: str  # its beginning, if it was long


class RejectedItem(Struct, frozen=True):
    index: int  # in the list that was sent
    reason: str


class Receipt(Struct, frozen=True):
    """The result of one telemetry request. The accepted frames are stored."""

    accepted: int
    rejected: list[RejectedItem]
    unknown_tags: list[str]


def rejected_message(site: str, reason: str, raw: bytes, wall: float) -> Message:
    beginning = raw[:REJECTED_BYTES_KEPT].decode(errors="backslashreplace")
    received = datetime.fromtimestamp(wall, UTC)
    rejected = Rejected(site=site, received=received, reason=reason, message=beginning)
    return Message(Topic.REJECTED, site, encode(rejected))

"""The bus: topics of JSON messages, keyed by site."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol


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

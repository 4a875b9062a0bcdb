"""What the service says of the telemetry that it takes in."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from telemetry.twin import Twin


class Snapshot(Struct, frozen=True, kw_only=True):
    """The message of the state topic."""

    v: Literal[1] = 1
    site: str
    lead_s: float  # of the site's clock over the wall clock
    twin: Twin


class Rejected(Struct, frozen=True, kw_only=True):
    """The message of the rejected topic."""

    v: Literal[1] = 1
    site: str  # empty where the message is no frame of ours
    received: datetime
    reason: str
    message: str  # its beginning, if it was long


class Refusal(Struct, frozen=True):
    index: int  # in the list that was sent
    reason: str


class Receipt(Struct, frozen=True):
    """What became of the frames of one request. Those accepted are on the disk."""

    accepted: int
    rejected: list[Refusal]
    unknown_tags: list[str]

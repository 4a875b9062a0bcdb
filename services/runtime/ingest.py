"""From raw messages to new states and what must be stored with them. Both hosts use it."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec.json import encode
from msgspec.structs import replace

from dispatch.site.schema import Site
from services.runtime.messages import (
    Message,
    Receipt,
    RejectedItem,
    Snapshot,
    Topic,
    rejected_message,
)
from telemetry.clock import receive
from telemetry.events import EventMessage
from telemetry.frames import Flaw, Frame, FrameError, read_frame
from telemetry.twin import Twin, arrival, unknown_tags

log = logging.getLogger("clearwell")

MAX_UNKNOWN_TAGS = 100
# Once no unknown tag has come for this long, their sender has been put right.
UNKNOWN_TAGS_KEPT_S = 86400


@dataclass
class IngestCounts:
    """What the metrics count, by site."""

    frames: Counter[str] = field(default_factory=Counter)
    readings: Counter[str] = field(default_factory=Counter)
    arrivals: Counter[tuple[str, str]] = field(default_factory=Counter)  # late or duplicate
    triggers: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind
    rejected: Counter[Flaw] = field(default_factory=Counter)
    lag_s: float = 0.0  # from the frames' arrival until they were stored

    def add(self, other: "IngestCounts") -> None:
        self.frames.update(other.frames)
        self.readings.update(other.readings)
        self.arrivals.update(other.arrivals)
        self.triggers.update(other.triggers)
        self.rejected.update(other.rejected)
        self.lag_s = max(self.lag_s, other.lag_s)


class IngestBatch:
    """The effect of one batch. None of it counts until its messages are stored."""

    def __init__(self, sites: Mapping[str, Site], before: Callable[[str], Snapshot | None]) -> None:
        self._sites, self._before, self._index = sites, before, -1
        self.snapshots: dict[str, Snapshot] = {}
        self.triggers: list[EventMessage] = []
        self.accepted: list[Message] = []
        self.rejected: list[Message] = []
        self.refusals: list[RejectedItem] = []
        self.counts = IngestCounts()
        self._unknown: set[str] = set()

    def read(self, raw: bytes, wall: float) -> Frame | None:
        """The batch's next message as a frame. If it is none, it is rejected."""
        self._index += 1
        try:
            return read_frame(raw, self._sites)
        except FrameError as error:
            self.reject("", error, raw, wall)
            return None

    def newest(self, site: str) -> Snapshot | None:
        return self.snapshots.get(site) or self._before(site)

    def apply(self, frame: Frame, raw: bytes, wall: float, offset: int | None = None) -> None:
        """Take a frame that arrived at `wall` into its site's state, or reject it."""
        last, raised = self.newest(frame.site), len(self.triggers)
        if self._advance(frame, raw, wall, offset):
            if (
                how := arrival(self._sites[frame.site], last.twin if last else None, frame)
            ) != "new":
                self.counts.arrivals[frame.site, how] += 1
            for trigger in self.triggers[raised:]:
                self.counts.triggers[frame.site, trigger.kind] += 1
            unknown = self._accept(frame, raw)
            self.counts.frames[frame.site] += 1
            self.counts.readings[frame.site] += len(frame.readings) - len(unknown)

    def screen(self, frame: Frame, raw: bytes, wall: float) -> None:
        """Judge a frame as `apply` would, but move only the site's clock, which is cheap."""
        if self._advance(replace(frame, readings={}), raw, wall, None):
            self._accept(frame, raw)

    def reject(self, site: str, error: FrameError, raw: bytes, wall: float) -> None:
        self.refusals.append(RejectedItem(self._index, str(error)))
        self.rejected.append(rejected_message(site, str(error), raw, wall))
        self.counts.rejected[error.flaw] += 1

    def state_messages(self) -> list[Message]:
        return [Message(Topic.STATE, site, encode(each)) for site, each in self.snapshots.items()]

    def trigger_messages(self) -> list[Message]:
        return [Message(Topic.TRIGGERS, each.site, encode(each)) for each in self.triggers]

    def receipt(self) -> Receipt:
        return Receipt(len(self.accepted), self.refusals, sorted(self._unknown)[:MAX_UNKNOWN_TAGS])

    def _advance(self, frame: Frame, raw: bytes, wall: float, offset: int | None) -> bool:
        site, last = self._sites[frame.site], self.newest(frame.site)
        lead, twin = (last.lead_s, last.twin) if last else (None, None)
        try:
            lead, twin, triggers = _receive(site, lead, twin, frame, wall)
        except FrameError as error:
            self.reject(site.id, error, raw, wall)
            return False
        except Exception as error:  # or one frame would stop its partition for good
            log.exception("%s: the twin failed on a frame", site.id)
            failure = FrameError(f"the twin failed on it: {error!r}", "twin_fault")
            self.reject(site.id, failure, raw, wall)
            return False
        last = last or Snapshot(site=site.id, lead_s=lead, twin=twin)
        named = last.unknown_tags if wall < last.unknown_at + UNKNOWN_TAGS_KEPT_S else []
        latest = max(last.received, wall)
        self.snapshots[site.id] = replace(
            last, lead_s=lead, twin=twin, unknown_tags=named, received=latest, offset=offset
        )
        self.triggers += triggers
        return True

    def _accept(self, frame: Frame, raw: bytes) -> list[str]:
        """Keep a frame for the telemetry topic, and note its unknown tags."""
        self.accepted.append(Message(Topic.TELEMETRY, frame.site, raw))
        if unknown := unknown_tags(self._sites[frame.site], frame):
            self._unknown.update(unknown)
            snapshot = self.snapshots[frame.site]
            named = sorted({tag[:200] for tag in unknown}.union(snapshot.unknown_tags))
            self.snapshots[frame.site] = replace(
                snapshot, unknown_tags=named[:MAX_UNKNOWN_TAGS], unknown_at=snapshot.received
            )
        return unknown


def _receive(
    site: Site, lead: float | None, twin: Twin | None, frame: Frame, wall: float
) -> tuple[float, Twin, list[EventMessage]]:
    """Each frame first closes the books, so books that cannot be closed would refuse them all."""
    try:
        return receive(site, lead, twin, frame, wall)
    except Exception as error:
        if twin is None or isinstance(error, FrameError):
            raise
        taken = receive(site, lead, twin.with_new_books(), frame, wall)
        log.exception("%s: the twin's water balances failed, and begin anew", site.id)
        return taken

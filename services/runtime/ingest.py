"""Apply a batch of raw frames to the twins, and collect the messages that the host must store."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec.json import encode
from msgspec.structs import replace

from dispatch.site.schema import Site
from services.explain.archive import twin_records
from services.runtime import messages
from services.runtime.logs import log
from services.runtime.messages import Message, Receipt, RejectedItem, Snapshot, Topic
from telemetry.clock import receive
from telemetry.events import EventMessage
from telemetry.frames import Frame, FrameError, RejectionKind, read_frame
from telemetry.twin import Twin, arrival, unknown_tags

MAX_UNKNOWN_TAGS = 100
# The list of unknown tags is cleared after a day without one: the sender has been corrected.
UNKNOWN_TAGS_KEPT_S = 86400


@dataclass
class IngestCounts:
    """What the metrics count, by site."""

    frames: Counter[str] = field(default_factory=Counter)
    readings: Counter[str] = field(default_factory=Counter)
    arrivals: Counter[tuple[str, str]] = field(default_factory=Counter)  # late or duplicate
    triggers: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind
    rejected: Counter[RejectionKind] = field(default_factory=Counter)
    lag_s: float = 0.0  # from the frames' arrival until they were stored

    def add(self, other: "IngestCounts") -> None:
        self.frames.update(other.frames)
        self.readings.update(other.readings)
        self.arrivals.update(other.arrivals)
        self.triggers.update(other.triggers)
        self.rejected.update(other.rejected)
        self.lag_s = max(self.lag_s, other.lag_s)


class IngestBatch:
    """The result of one batch. It takes effect only when the host has stored its messages.

    `before` gives a site's stored snapshot. Call `read` for each message, and then `apply` or
    `screen`.
    """

    def __init__(self, sites: Mapping[str, Site], before: Callable[[str], Snapshot | None]) -> None:
        self._sites, self._before, self._index = sites, before, -1
        self.snapshots: dict[str, Snapshot] = {}
        self.triggers: list[EventMessage] = []
        self.accepted: list[Message] = []
        self.rejected: list[Message] = []
        self.history: list[Message] = []
        self.refusals: list[RejectedItem] = []
        self.counts = IngestCounts()
        self._unknown: set[str] = set()

    def read(self, raw: bytes, wall: float) -> Frame | None:
        """Parse the next message of the batch. If it is not a valid frame, reject it."""
        self._index += 1
        try:
            return read_frame(raw, self._sites)
        except FrameError as error:
            self.reject("", error, raw, wall)
            return None

    def newest(self, site: str) -> Snapshot | None:
        return self.snapshots.get(site) or self._before(site)

    def apply(self, frame: Frame, raw: bytes, wall: float, offset: int | None = None) -> None:
        """Update the site's twin with a frame that arrived at `wall`, or reject the frame."""
        last, raised = self.newest(frame.site), len(self.triggers)
        if self._advance(frame, raw, wall, offset):
            self._archive(frame.site, last.twin if last else None)
            how = arrival(self._sites[frame.site], last.twin if last else None, frame)
            if how != "new":
                self.counts.arrivals[frame.site, how] += 1
            for trigger in self.triggers[raised:]:
                self.counts.triggers[frame.site, trigger.kind] += 1
            unknown = self._accept(frame, raw)
            self.counts.frames[frame.site] += 1
            self.counts.readings[frame.site] += len(frame.readings) - len(unknown)

    def screen(self, frame: Frame, raw: bytes, wall: float) -> None:
        """Accept or reject a frame as `apply` does, but update only the site's clock."""
        if self._advance(replace(frame, readings={}), raw, wall, None):
            self._accept(frame, raw)

    def reject(self, site: str, error: FrameError, raw: bytes, wall: float) -> None:
        self.refusals.append(RejectedItem(self._index, str(error)))
        self.rejected.append(messages.rejected_message(site, str(error), raw, wall))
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
        except Exception as error:  # one bad frame must not block its partition for ever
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

    def _archive(self, site: str, before: Twin | None) -> None:
        try:
            records = twin_records(self._sites[site], before, self.snapshots[site].twin)
        except Exception:  # control matters more than its history
            log.exception("%s: a day could not be added to the history", site)
        else:
            self.history += [Message(Topic.HISTORY, site, encode(each)) for each in records]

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
    """Update the twin. Reset a failed estimator, so that it cannot reject every frame."""
    try:
        return receive(site, lead, twin, frame, wall)
    except Exception as error:
        if twin is None or isinstance(error, FrameError):
            raise
        taken = receive(site, lead, twin.with_reset_estimator(), frame, wall)
        log.exception("%s: the twin's state estimator failed, and was reset", site.id)
        return taken

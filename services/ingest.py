"""From raw messages to new states and what must be stored with them. Pure."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

from msgspec.json import encode

from dispatch.site.schema import Site
from services.bus import Message, Topic
from services.messages import Receipt, Refusal, Rejected, Snapshot
from telemetry.clock import lead_after
from telemetry.frames import Frame, FrameError, read_frame
from telemetry.twin import Trigger, fold, unknown_tags

KEPT_BYTES = 2**16
TAGS_NAMED = 100


@dataclass
class Intake:
    """The effect of one batch. None of it counts until `messages` are stored."""

    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    unknown: dict[str, set[str]] = field(default_factory=dict)
    frames: Counter[str] = field(default_factory=Counter)
    readings: Counter[str] = field(default_factory=Counter)

    def receipt(self) -> Receipt:
        tags = sorted(set().union(*self.unknown.values()))
        return Receipt(self.frames.total(), self.refusals, tags[:TAGS_NAMED])


def take_in(
    sites: Mapping[str, Site], before: Mapping[str, Snapshot], batch: list[bytes], wall: float
) -> Intake:
    intake = Intake()
    for index, raw in enumerate(batch):
        site = ""
        try:
            frame = read_frame(raw, sites)
            site = frame.site
            last = intake.snapshots.get(site) or before.get(site)
            _take(intake, sites[site], last, frame, raw, wall)
        except FrameError as error:
            intake.refusals.append(Refusal(index, str(error)))
            intake.messages.append(_rejected(site, str(error), raw, wall))
    intake.messages += [Message(Topic.STATE, s.site, encode(s)) for s in intake.snapshots.values()]
    intake.messages += [Message(Topic.TRIGGERS, t.site, encode(t)) for t in intake.triggers]
    return intake


def _take(
    intake: Intake, site: Site, last: Snapshot | None, frame: Frame, raw: bytes, wall: float
) -> None:
    lead, twin = (last.lead_s, last.twin) if last else (None, None)
    lead = lead_after(lead, twin.time if twin else None, frame, wall)
    twin, triggers = fold(site, twin, frame)
    intake.snapshots[site.id] = Snapshot(site=site.id, lead_s=lead, twin=twin)
    intake.triggers += triggers
    intake.messages.append(Message(Topic.TELEMETRY, site.id, raw))
    unknown = unknown_tags(site, frame)
    intake.frames[site.id] += 1
    intake.readings[site.id] += len(frame.readings) - len(unknown)
    if unknown:
        intake.unknown.setdefault(site.id, set()).update(unknown)


def _rejected(site: str, reason: str, raw: bytes, wall: float) -> Message:
    rejected = Rejected(
        site=site,
        received=datetime.fromtimestamp(wall, UTC),
        reason=reason,
        message=raw[:KEPT_BYTES].decode(errors="backslashreplace"),
    )
    return Message(Topic.REJECTED, site, encode(rejected))

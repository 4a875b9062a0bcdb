"""Validation of readings: range check, rate-of-change check and detection of stuck sensors.

A bad value is stored and shown, but never used. An uncertain value is used.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatch.language import N_, english
from dispatch.units import HOUR
from telemetry.frames import Quality
from telemetry.site_model.ratings import Rating
from telemetry.tags import STALE_S, Point

# A jump is accepted as real when so many readings in a row agree with each other.
CONFIRMATIONS = 3
# A constant value does not prove a fault, but after this time it is marked uncertain.
FLAT_S = 6 * HOUR
# So many of its last moves show whether a level sensor is noisy.
MOVES_KEPT, MIN_MOVES = 48, 12
# A noisy sensor is stuck when it repeats its value so many times, over at least this time.
STUCK_REPEATS, STUCK_S = 6, 1800

ReadingFault = Literal["", "flagged", "range", "jump", "flat", "future", "empty"]
CurrentQuality = Quality | Literal["stale", "missing"]

FAULTS: dict[ReadingFault, str] = {
    "": "",
    "flagged": N_("is marked bad"),
    "range": N_("is out of range"),
    "jump": N_("changed faster than is possible"),
    "flat": N_("is stuck at one value"),
    "future": N_("was stamped in the future"),
    "empty": N_("came with no value"),
}


class LastAccepted(Struct, frozen=True, array_like=True, gc=False):
    """The last reading that was accepted, and how many readings in a row confirm a jump from it."""

    value: float
    time: float
    confirmations: int = 0


class PointValue(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """The newest reading of a point, in SI and Unix seconds."""

    value: float
    time: float
    quality: Quality
    flat_since: float = 0.0  # 0 if it differs from the reading before
    fault: ReadingFault = ""
    accepted: LastAccepted | None = None
    # Of a level: its last moves (+ up, - down, 0 no change), and the repeats since the last one.
    moves: str = ""
    repeats: int = 0
    # Noise has been seen. This is kept, since a level that moves fast hides its noise for hours.
    zigzags: bool = False


class LatestReadings(NamedTuple):
    """The newest value of each point, as seen at `time`."""

    time: float
    values: Mapping[str, PointValue]
    points: Mapping[str, Point]

    def usable(self, name: str) -> PointValue | None:
        """The value, unless it is missing, bad or stale. This is the one rule for all readers."""
        value = self.values.get(name)
        if value is None or value.quality == "bad":
            return None
        if value.time >= self.time:
            return value
        point = self.points.get(name)  # it may have left the site's file
        return value if point and self.time - value.time <= point.stale_s else None

    def status(self, name: str) -> PointValue | None:
        """The same, for a point that is sent on change. By default it never grows stale."""
        return self.usable(name)

    def running(self, rating: Rating) -> int:
        """The number of running pumps in a rating's station."""
        statuses = (self.status(f"{pump}.status") for pump in rating.station)
        return sum(int(status.value) for status in statuses if status)

    def rating_applies(self, rating: Rating) -> bool:
        """Whether a rating gives the flow, with the links beside its pump as they are now."""
        statuses = ((self.status(name), is_open) for name, is_open in rating.given)
        return rating.exact and all(not s or bool(s.value) == is_open for s, is_open in statuses)


def validate_reading(
    point: Point,
    value: float,
    time: float,
    quality: Quality,
    last: PointValue | None,
    may_rest: bool,
) -> PointValue:
    """A new reading with its quality and fault, given the point's `last` value.

    `quality` is what the source said. A value that `may_rest`, such as zero flow, is never stuck.
    """
    if quality == "bad":
        return PointValue(value, time, "bad", 0.0, "flagged", _last_accepted(last))
    if not point.low <= value <= point.high or (point.is_count and value % 1):
        return PointValue(value, time, "bad", 0.0, "range", _last_accepted(last))
    if last and point.rate < math.inf and (held := _jump_from(point, last, value, time)):
        return PointValue(value, time, "bad", 0.0, "jump", held)
    if last is None or value != last.value or may_rest:
        return PointValue(value, time, quality)
    since = last.flat_since or last.time
    if (last.fault, last.quality) == ("flat", "bad") or time - since >= (point.flat_s or math.inf):
        return _as_stuck(PointValue(value, time, quality, since))
    if point.flat_s is None and time - since >= FLAT_S:
        return PointValue(value, time, "uncertain", since, "flat")
    return PointValue(value, time, quality, since)


def _jump_from(point: Point, last: PointValue, value: float, time: float) -> LastAccepted | None:
    """The accepted reading from which `value` is a jump. None if it is plausible or confirmed."""
    before = _last_accepted(last)
    if before is None or _can_follow(point, before, value, time):
        return None
    # A tank that drains faster than was thought possible must not be rejected all the way down.
    goes_on = (value - last.value) * (last.value - before.value) > 0
    agrees = last.fault == "jump" and (goes_on or _can_follow(point, last, value, time))
    count = before.confirmations + 1 if agrees else 1
    return LastAccepted(before.value, before.time, count) if count < CONFIRMATIONS else None


def _can_follow(point: Point, before: LastAccepted | PointValue, value: float, time: float) -> bool:
    return abs(value - before.value) <= point.slack + point.rate * (time - before.time)


def _last_accepted(last: PointValue | None) -> LastAccepted | None:
    if last is None or last.fault == "future":
        return None
    return last.accepted if last.quality == "bad" else LastAccepted(last.value, last.time)


def check_noise(new: PointValue, last: PointValue | None) -> PointValue:
    """Record how a level moves. A sensor that shows noise and then repeats itself is stuck.

    At a tank's limit, where a value has no `flat_since`, the balance must confirm that.
    """
    if last is None:
        return new
    moves, has_moved = last.moves, new.value != last.value
    repeats = last.repeats + 1 if not has_moved and new.fault in ("", "flat") else 0
    if has_moved and "bad" not in (new.quality, last.quality):
        move = "+" if new.value > last.value else "-"
        moves = (f"{moves}0{move}" if last.flat_since else moves + move)[-MOVES_KEPT:]
    zigzags = last.zigzags or moves.endswith(("+-+", "-+-"))
    new = replace(new, moves=moves, repeats=repeats, zigzags=zigzags)
    is_repeating = new.flat_since and new.time - new.flat_since >= STUCK_S
    return _as_stuck(new) if is_repeating and has_lost_its_noise(new) else new


def has_lost_its_noise(level: PointValue) -> bool:
    """A coarse sensor repeats itself often, and that is no fault."""
    is_fine = len(level.moves) >= MIN_MOVES and level.moves.count("0") <= len(level.moves) / 8
    return level.repeats >= STUCK_REPEATS and level.zigzags and is_fine


def leaves_saturation(point: Point, new: PointValue, last: PointValue) -> bool:
    """Whether a level has kept one value at a tank's limit, and now moves on smoothly."""
    has_rested = last.repeats >= STUCK_REPEATS and not last.flat_since
    return has_rested and new.value != last.value and _can_follow(point, last, new.value, new.time)


def _as_stuck(value: PointValue) -> PointValue:
    return replace(value, quality="bad", fault="flat")


def empty_reading(last: PointValue, time: float) -> PointValue:
    """A reading of null. As in OPC, the last value is kept, with bad quality."""
    return PointValue(last.value, time, "bad", 0.0, "empty", _last_accepted(last))


def current_quality(value: PointValue | None, now: float, stale_s: float) -> CurrentQuality:
    """The quality of a value at `now`, by which time it may be stale."""
    if value is None:
        return "missing"
    return "stale" if value.quality != "bad" and now - value.time > stale_s else value.quality


def describe_fault(value: PointValue | None, now: float, stale_s: float = STALE_S) -> str:
    """What is wrong with a value, as the end of a sentence about it. Empty if nothing is."""
    quality = current_quality(value, now, stale_s)
    if value is None:
        return N_("has never been read")
    if quality == "stale":
        return english("is over {minutes:g} minutes old", minutes=stale_s / 60)
    if quality == "uncertain" and value.fault != "future":
        return N_("has not changed for hours") if value.fault else N_("is marked uncertain")
    return FAULTS[value.fault or ("flagged" if quality == "bad" else "")]

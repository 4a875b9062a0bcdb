"""Whether a reading can be believed, and if not, why."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatch.units import HOUR
from telemetry.frames import Quality
from telemetry.site_model.compartments import Gate
from telemetry.site_model.ratings import Rating
from telemetry.tags import STALE_S, Point

# So many readings in a row that agree with each other outweigh the one before a jump.
AGREEING = 3
# A steady value proves no fault, but after so long it is doubtful.
FLAT_S = 6 * HOUR
# A noisy sensor is known by its last moves, and is stuck after so many repeats over so long.
MOVES_KEPT, FEWEST_MOVES = 48, 12
STUCK_REPEATS, STUCK_S = 6, 1800

Fault = Literal["", "flagged", "range", "jump", "flat", "future", "empty"]
Trust = Quality | Literal["stale", "missing"]
USABLE: tuple[Trust, ...] = ("good", "uncertain")

FAULTS: dict[Fault, str] = {
    "": "",
    "flagged": "is marked bad",
    "range": "is out of range",
    "jump": "changed faster than it can",
    "flat": "is frozen",
    "future": "was stamped in the future",
    "empty": "came with no value",
}


class Believed(Struct, frozen=True, array_like=True, gc=False):
    """The last reading that was believed, and how many in a row have agreed against it."""

    value: float
    time: float
    against: int = 0


class Value(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """The newest reading of a point, in SI and Unix seconds."""

    value: float
    time: float
    quality: Quality
    flat_since: float = 0.0  # 0 if it differs from the reading before
    fault: Fault = ""
    believed: Believed | None = None
    # Of a level: its last moves (+ up, - down, 0 a rest), and how often it has repeated since.
    moves: str = ""
    repeats: int = 0
    # It has been seen to zigzag. A level that moves fast hides its noise for many hours.
    zigzags: bool = False


def judge(
    point: Point, value: float, time: float, quality: Quality, last: Value | None, may_rest: bool
) -> Value:
    """`quality` is the source's own. A value that `may_rest`, like zero flow, is never frozen."""
    if quality == "bad":
        return Value(value, time, "bad", 0.0, "flagged", _believed(last))
    if not point.low <= value <= point.high or (point.is_count and value % 1):
        return Value(value, time, "bad", 0.0, "range", _believed(last))
    if last and point.rate < math.inf and (held := _against(point, last, value, time)):
        return Value(value, time, "bad", 0.0, "jump", held)
    if last is None or value != last.value or may_rest:
        return Value(value, time, quality)
    since = last.flat_since or last.time
    if (last.fault, last.quality) == ("flat", "bad") or time - since >= (point.flat_s or math.inf):
        return frozen(Value(value, time, quality, since))
    if point.flat_s is None and time - since >= FLAT_S:
        return Value(value, time, "uncertain", since, "flat")
    return Value(value, time, quality, since)


def empty(last: Value, time: float) -> Value:
    """A reading of null. As in OPC, the last value stands beside the bad quality."""
    return Value(last.value, time, "bad", 0.0, "empty", _believed(last))


def with_moves(new: Value, last: Value | None) -> Value:
    """A sensor that shows noise cannot repeat itself for long, whatever the water does."""
    if last is None:
        return new
    moves, repeats = last.moves, last.repeats + 1 if new.flat_since else 0
    if new.value != last.value and "bad" not in (new.quality, last.quality):
        move = "+" if new.value > last.value else "-"
        moves = (moves + "0" * bool(last.repeats) + move)[-MOVES_KEPT:]
    zigzags = last.zigzags or moves.endswith(("+-+", "-+-"))
    stuck = repeats >= STUCK_REPEATS and new.time - new.flat_since >= STUCK_S
    if stuck and zigzags and _seldom_rests(moves):
        new = frozen(new)
    return replace(new, moves=moves, repeats=repeats, zigzags=zigzags)


def _seldom_rests(moves: str) -> bool:
    """A coarse sensor repeats itself often, and that is no fault."""
    return len(moves) >= FEWEST_MOVES and moves.count("0") <= len(moves) / 8


def frozen(value: Value) -> Value:
    return Value(value.value, value.time, "bad", value.flat_since, "flat")


def trust(value: Value | None, now: float, stale_s: float = STALE_S) -> Trust:
    if value is None:
        return "missing"
    return "stale" if value.quality != "bad" and now - value.time > stale_s else value.quality


def reason(value: Value | None, now: float, stale_s: float = STALE_S) -> str:
    """What is wrong with a value, as the end of a sentence about it. Empty if nothing is."""
    how = trust(value, now, stale_s)
    if value is None:
        return "has never been read"
    if how == "stale":
        return f"is over {stale_s / 60:g} minutes old"
    if how == "uncertain" and value.fault != "future":
        return "has not changed for hours" if value.fault else "is marked uncertain"
    return FAULTS[value.fault or ("flagged" if how == "bad" else "")]


def _believed(last: Value | None) -> Believed | None:
    if last is None or last.fault == "future":
        return None
    return last.believed if last.quality == "bad" else Believed(last.value, last.time)


def _against(point: Point, last: Value, value: float, time: float) -> Believed | None:
    """The reading that shows a new one to be a jump, unless enough others bear the new one out."""
    before = _believed(last)
    if before is None or _can_follow(point, before, value, time):
        return None
    # A tank that drains faster than was thought possible must not be doubted all the way down.
    goes_on = (value - last.value) * (last.value - before.value) > 0
    agrees = last.fault == "jump" and (goes_on or _can_follow(point, last, value, time))
    count = before.against + 1 if agrees else 1
    return Believed(before.value, before.time, count) if count < AGREEING else None


def _can_follow(point: Point, before: Believed | Value, value: float, time: float) -> bool:
    return abs(value - before.value) <= point.slack + point.rate * (time - before.time)


# Standard deviations, as shares of the flow.
METER_ERROR, PUMP_ERROR, GUESS_ERROR = 0.01, 0.08, 0.5


class GateFlow(NamedTuple):
    """In m³/s. A guess will carry a level, but no demand is inferred from it."""

    flow: float
    sigma: float
    is_guess: bool = False
    is_modelled: bool = False


SHUT = GateFlow(0.0, 0.0)


class Instant(NamedTuple):
    time: float
    values: Mapping[str, Value]
    points: Mapping[str, Point]

    def usable(self, name: str) -> Value | None:
        value = self.values.get(name)
        if value is None or value.quality == "bad":
            return None
        return value if self.time - value.time <= self.points[name].stale_s else None

    def status(self, name: str) -> Value | None:
        """A status stands until the next, as many are sent only when they change."""
        value = self.values.get(name)
        return value if value and value.quality != "bad" else None

    def running(self, rating: Rating) -> int:
        statuses = (self.status(f"{pump}.status") for pump in rating.station)
        return sum(int(status.value) for status in statuses if status)

    def holds(self, rating: Rating) -> bool:
        """Whether a rating settles the flow, as the links beside its pump stand now."""
        statuses = ((self.status(name), is_open) for name, is_open in rating.given)
        return rating.exact and all(not s or bool(s.value) == is_open for s, is_open in statuses)

    def flow_through(self, gate: Gate, ratio: float) -> GateFlow:
        """By a meter, or else by the status and the model. `ratio` is real over model flow."""
        status = self.status(gate.status) if gate.status else None
        for name in gate.meters:
            meter = self.usable(name)
            # A meter that was last read before a start or a stop tells of the time before it.
            if meter and not (status and meter.time < status.time and _differ(gate, meter, status)):
                return GateFlow(meter.value, METER_ERROR * abs(meter.value))
        if status and not status.value:
            return SHUT
        if gate.rating and (status or gate.status is None):
            flow = ratio * gate.rating.at(self.running(gate.rating))
            holds = self.holds(gate.rating)
            error = max(PUMP_ERROR, gate.rating.spread) if holds else GUESS_ERROR
            return GateFlow(flow, error * abs(flow), not holds, True)
        half = (gate.rating.at(1) if gate.rating else gate.most or 0.0) / 2
        return GateFlow(half, abs(half), True)


def _differ(gate: Gate, meter: Value, status: Value) -> bool:
    return (abs(meter.value) > 0.05 * (gate.most or 0.0)) != bool(status.value)

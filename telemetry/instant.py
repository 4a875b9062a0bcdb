"""A site's readings at one moment, and the flows through its gates that follow from them."""

from collections.abc import Mapping
from typing import NamedTuple

from telemetry.balance.compartments import Gate
from telemetry.quality import Value
from telemetry.ratings import Rating
from telemetry.tags import Point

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

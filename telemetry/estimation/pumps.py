"""Pump monitoring: the ratio of measured to rated flow, and the detection of trips."""

from typing import NamedTuple

from msgspec import Struct

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.site_model.compartments import TankGeometry, compartments
from telemetry.site_model.ratings import Rating, ratings
from telemetry.validation import LatestReadings

StatusChanges = list[tuple[float, int]]

# A pump may take this long to reach its flow.
RUN_UP_S = 60
# Below this share of its rated flow, a pump moves no water.
NO_FLOW_SHARE = 0.05
# A pump that was stopped for moving no water is tried again after this time: only a run can show
# that it has been repaired.
RETRY_S = 4 * HOUR
# The least running time with a meter before a drift is reported.
MIN_RUNNING_S = HOUR
# The least standard deviation of an hour's metered flow around the pump's usual one, as a share.
RATIO_SIGMA = 0.02
# A ratio this far from 1 is a drift. In a network, levels and demands move the flow too.
DRIFT, NETWORK_DRIFT = 0.04, 0.12


class FlowRatio(Struct, frozen=True, array_like=True, gc=False):
    """Real flow over rated flow, and the running time for which a meter has shown it."""

    value: float
    seconds: float
    drifts: bool


class Trip(Struct, frozen=True, array_like=True, gc=False):
    since: float
    signalled: bool  # by its fault signal, and not only by its lack of flow


class PumpPoints(NamedTuple):
    """The names of a pump's points, made once so that no frame has to."""

    name: str
    status: str
    flow: str
    power: str
    fault: str
    rating: Rating | None
    fills: list[TankGeometry]


def metered_ratio(
    pump: PumpPoints, history: dict[str, StatusChanges], now: LatestReadings, seconds: float
) -> tuple[float, float] | None:
    """Metered over rated flow and its variance, if the pump runs steadily at the end of a step."""
    rating, flow = pump.rating, now.usable(pump.flow)
    if not (rating and flow and _has_run_up(pump, history, now, flow.time)):
        return None
    model = rating.flows.get(now.running(rating)) if now.rating_applies(rating) else None
    if not model or flow.value <= 4 * NO_FLOW_SHARE * model or _tanks_are_full(pump, now):
        return None
    # The errors within an hour are alike, so its readings together count as one.
    return flow.value / model, max(rating.spread, RATIO_SIGMA) ** 2 * max(HOUR / seconds, 1.0)


def flow_ratio(
    site: Site, rating: Rating, old: FlowRatio | None, value: float, metered_s: float
) -> FlowRatio:
    """A pump's ratio after a step. A drift begins only while its meter is read."""
    old = old or FlowRatio(1.0, 0.0, False)
    total = min(old.seconds + metered_s, MIN_RUNNING_S)
    drift = max(NETWORK_DRIFT if site.network else DRIFT, 2.5 * rating.spread)
    is_far = abs(value - 1) > (drift / 2 if old.drifts else drift)  # hysteresis
    drifts = is_far and total >= MIN_RUNNING_S and (old.drifts or metered_s > 0)
    return FlowRatio(round(max(value, 0.0), 4), total, drifts)


def detect_trips(
    site: Site, trips: dict[str, Trip], history: dict[str, StatusChanges], now: LatestReadings
) -> dict[str, Trip]:
    """The pumps that signal a fault, or that run and move no water."""
    found = {}
    for pump in pump_points(site):
        old, fault = trips.get(pump.name), now.status(pump.fault)
        if fault and fault.value:
            found[pump.name] = Trip(old.since if old else fault.time, True)
            continue
        moves = _moves_water(pump, history, now)
        if moves is False:
            found[pump.name] = Trip(old.since if old else now.time, False)
        elif old and not old.signalled and not moves and now.time - old.since < RETRY_S:
            found[pump.name] = old
    return found


@per_site
def pump_points(site: Site) -> list[PumpPoints]:
    fills = {
        link.name: each.tanks
        for each in compartments(site).values()
        for link, sense in each.links
        if sense > 0
    }
    pumps = []
    for name in site.pumps:
        points = f"{name}.status", f"{name}.flow", f"{name}.power", f"{name}.fault"
        pumps.append(PumpPoints(name, *points, ratings(site).get(name), fills.get(name, [])))
    return pumps


def _moves_water(
    pump: PumpPoints, history: dict[str, StatusChanges], now: LatestReadings
) -> bool | None:
    """None if the readings cannot show it, as when the pump is off."""
    if pump.rating and (meter := now.usable(pump.flow)):
        moves = meter.value > NO_FLOW_SHARE * pump.rating.at(1)
    elif meter := now.usable(pump.power):
        moves = meter.value > 0
    else:
        return None
    if not _has_run_up(pump, history, now, meter.time):
        return None
    # With no tank ahead, a pump delivers only the demand, which may be zero.
    return moves or (None if not pump.fills or _tanks_are_full(pump, now) else False)


def _has_run_up(
    pump: PumpPoints, history: dict[str, StatusChanges], now: LatestReadings, at: float
) -> bool:
    status, changes = now.status(pump.status), history.get(pump.name)
    if not (status and status.value and changes):
        return False
    return at >= changes[-1][0] + (RUN_UP_S if len(changes) > 1 else 0)


def _tanks_are_full(pump: PumpPoints, now: LatestReadings) -> bool:
    """Whether every tank that it fills is full, which lowers its flow with no fault."""
    levels = ((tank, now.usable(tank.point)) for tank in pump.fills)
    return all(level and tank.is_full(level.value) for tank, level in levels)

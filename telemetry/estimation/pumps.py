"""What pumps really do: the flow that each gives beside the model's, and whether it has tripped."""

from typing import NamedTuple

from msgspec import Struct

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.site_model.compartments import Vessel, compartments
from telemetry.site_model.ratings import Rating, ratings
from telemetry.validation import Instant

Changes = list[tuple[float, int]]

RUN_UP_S = 60
# Of the model's flow: below this a pump moves no water.
DRY = 0.05
# A pump that was stopped for moving no water can show that it is mended only by running.
RETRY_S = 4 * HOUR
# Running time over which a ratio is averaged, and the least on which it is believed.
MEMORY_S, FEWEST_S = 6 * HOUR, HOUR
# A ratio this far from 1 is a drift. In a network, levels and demands move the flow too.
DRIFT, NETWORK_DRIFT = 0.04, 0.12


class Ratio(Struct, frozen=True, array_like=True, gc=False):
    """Real flow over model flow, and the running time that it was learnt in."""

    value: float
    seconds: float
    drifts: bool


class Trip(Struct, frozen=True, array_like=True, gc=False):
    since: float
    signalled: bool


class _Watched(NamedTuple):
    name: str
    status: str
    flow: str
    power: str
    fault: str
    rating: Rating | None
    fills: list[Vessel]


def with_ratios(
    site: Site, ratios: dict[str, Ratio], history: dict[str, Changes], now: Instant, seconds: float
) -> dict[str, Ratio]:
    """Learn from the pumps that run steadily at the end of a step."""
    ratios, least = dict(ratios), NETWORK_DRIFT if site.network else DRIFT
    for pump in _watched(site):
        rating, flow = pump.rating, now.usable(pump.flow)
        if not (rating and flow and _runs(pump, history, now, flow.time) and now.holds(rating)):
            continue
        model = rating.flows.get(now.running(rating))
        if model and flow.value > 4 * DRY * model and not _is_held_back(pump, now):
            old, span = ratios.get(pump.name, Ratio(1.0, 0.0, False)), min(seconds, HOUR)
            total = min(old.seconds + span, MEMORY_S)
            value = old.value + span / total * (flow.value / model - old.value)
            drift = max(least, 2.5 * rating.spread)
            drifts = total >= FEWEST_S and abs(value - 1) > (drift / 2 if old.drifts else drift)
            ratios[pump.name] = Ratio(round(value, 4), total, drifts)
    return ratios


def with_trips(
    site: Site, trips: dict[str, Trip], history: dict[str, Changes], now: Instant
) -> dict[str, Trip]:
    found = {}
    for pump in _watched(site):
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
def _watched(site: Site) -> list[_Watched]:
    fills = {
        g.name: b.vessels for b in compartments(site).values() for g, way in b.gates if way > 0
    }
    return [
        _Watched(
            name,
            f"{name}.status",
            f"{name}.flow",
            f"{name}.power",
            f"{name}.fault",
            ratings(site).get(name),
            fills.get(name, []),
        )
        for name in site.pumps
    ]


def _moves_water(pump: _Watched, history: dict[str, Changes], now: Instant) -> bool | None:
    """None where nothing tells, as when it is idle."""
    if pump.rating and (meter := now.usable(pump.flow)):
        moves = meter.value > DRY * pump.rating.at(1)
    elif meter := now.usable(pump.power):
        moves = meter.value > 0
    else:
        return None
    if not _runs(pump, history, now, meter.time):
        return None
    # With no tank ahead, a pump gives only what is drawn, and that may be nothing.
    return moves or (None if not pump.fills or _is_held_back(pump, now) else False)


def _runs(pump: _Watched, history: dict[str, Changes], now: Instant, at: float) -> bool:
    status, changes = now.status(pump.status), history.get(pump.name)
    if not (status and status.value and changes):
        return False
    return at >= changes[-1][0] + (RUN_UP_S if len(changes) > 1 else 0)


def _is_held_back(pump: _Watched, now: Instant) -> bool:
    """Whether every tank ahead is full."""
    levels = ((vessel, now.usable(vessel.point)) for vessel in pump.fills)
    return all(level and vessel.is_full(level.value) for vessel, level in levels)

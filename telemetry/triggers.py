"""Reasons to plan again at once, as far as readings alone can show them."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from msgspec import Struct

from dispatch.site.schema import Site
from telemetry.balance.books import Books
from telemetry.instant import Instant
from telemetry.pumps import Trip
from telemetry.quality import reason
from telemetry.tags import Point

# A capacity that has moved by this share since it was last announced is announced again.
CAPACITY_STEP = 0.1


class Trigger(Struct, frozen=True, kw_only=True):
    """A reason to plan again at once."""

    v: Literal[1] = 1
    site: str
    time: datetime
    kind: str
    asset: str
    message: str


class Event(NamedTuple):
    kind: str
    asset: str
    message: str

    def at(self, site: Site, time: float) -> Trigger:
        return Trigger(site=site.id, time=datetime.fromtimestamp(time, UTC), **self._asdict())


def sensor_event(point: Point, now: Instant, lost: bool) -> Event:
    why = reason(now.values.get(point.name), now.time, point.stale_s) if lost else "is known again"
    is_level = point.quantity == "level"
    kind = f"{'level' if is_level else 'sensor'}_{'lost' if lost else 'back'}"
    return Event(
        kind, point.asset, f"the {point.quantity} of {'tank ' * is_level}{point.asset} {why}"
    )


def trip_events(before: dict[str, Trip], after: dict[str, Trip]) -> Iterator[Event]:
    for pump, trip in after.items():
        if pump not in before:
            sign = "signals a fault" if trip.signalled else "runs and moves no water"
            yield Event("pump_trip", pump, f"pump {pump} {sign}")
    for pump in before:
        if pump not in after:
            yield Event("pump_back", pump, f"pump {pump} may run again")


def drift_and_surge_events(site: Site, before: Books, after: Books) -> Iterator[Event]:
    for pump, ratio in after.ratios.items():
        if ratio.drifts and not (pump in before.ratios and before.ratios[pump].drifts):
            said = f"pump {pump} gives {100 * ratio.value:.0f} % of the model's flow"
            yield Event("pump_drift", pump, said)
    for name, account in after.accounts.items():
        old, new = before.accounts[name].excess if name in before.accounts else None, account.excess
        if new and new.is_surge and not (old and old.is_surge):
            zones, began = ", ".join(new.zones), datetime.fromtimestamp(new.since, site.zone_info)
            said = f"has been {1e3 * new.flow:,.1f} L/s above normal since {began:%H:%M}"
            yield Event("demand_surge", zones, f"the demand of {zones} {said}")
        elif old and new and new.announced > old.announced:
            zones, said = ", ".join(new.zones), f"{1e3 * new.flow:,.1f} L/s above normal"
            yield Event("demand_surge", zones, f"the demand of {zones} has grown to {said}")
        elif old and old.is_surge and not (new and new.is_surge):
            zones = ", ".join(old.zones)
            yield Event("demand_normal", zones, f"the surge in the demand of {zones} is over")


def available(asset: str, now: Instant) -> float | None:
    """What a source or plant can give. A capacity stands until the next, as a status does."""
    told = (now.status(f"{asset}.capacity"), now.usable(f"{asset}.inflow"))
    return min((max(each.value, 0.0) for each in told if each), default=None)


def stated_capacity(site: Site, asset: str) -> float | None:
    """Of a source or plant, by the site file."""
    return site.plants[asset].capacity if asset in site.plants else site.sources[asset].max_flow


def capacity_event(site: Site, asset: str, announced: float | None, flow: float) -> Event | None:
    most = stated_capacity(site, asset)
    if announced is None:  # with no stated limit, only a first reading of 0 is a loss
        announced = most if most is not None else (flow or 1.0)
    if most is not None:
        announced, flow = min(announced, most), min(flow, most)
    if abs(flow - announced) <= CAPACITY_STEP * announced:
        return None
    kind = "capacity_lost" if flow < announced else "capacity_back"
    return Event(kind, asset, f"{asset} can give {1e3 * flow:.4g} L/s")

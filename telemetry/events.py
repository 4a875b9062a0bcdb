"""Events: the reasons for which a site is planned again.

`EventKind` lists every kind, with its effect on planning. The twin raises the events that readings
alone can show, with the functions below. The dispatcher raises the others.
"""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from enum import Flag, StrEnum, auto
from typing import Literal

from msgspec import Struct

from dispatch.language import N_, english
from dispatch.plan import Event
from dispatch.site.schema import Site
from telemetry.estimation.estimator import EstimatorState
from telemetry.estimation.pumps import Trip
from telemetry.tags import Point
from telemetry.validation import LatestReadings, describe_fault

# A capacity is announced again when it has changed by this share since it was last announced.
CAPACITY_STEP = 0.1
# A reservoir leaves a drought band only this share above it, so that waves raise no events.
BAND_DEADBAND = 0.005
# An inflow is announced again once it has moved by this share of the year's mean.
INFLOW_STEP = 0.2


class Effect(Flag):
    """What a kind of event means for planning, beyond a review of the running plan."""

    NONE = 0
    # It is answered at once. Other events that closely follow a plan wait for the next one.
    URGENT = auto()
    # A cheaper plan may be very unlike the running one, so the solver runs, with no warm start.
    FULL_SOLVE = auto()
    # The problem itself has changed. The running plan is replaced, even if it still holds.
    NEW_PROBLEM = auto()
    # It is nothing new to an operator who has just rejected a plan, so no new plan is offered.
    ROUTINE = auto()
    # The next plan is offered even if it is like one that an operator has just rejected.
    CANCELS_REJECTION = auto()
    # The dispatcher may find it in a frame by itself. Response time then counts from that frame.
    FROM_FRAME = auto()


class EventKind(StrEnum):
    """The values are stored and published, so they never change.

    Messages hold a kind as a plain string, so that a kind from a later release can still be read.
    """

    effect: Effect

    def __new__(cls, value: str, effect: Effect = Effect.NONE) -> "EventKind":
        kind = str.__new__(cls, value)
        kind._value_, kind.effect = value, effect
        return kind

    # The clock, and the dispatcher's own work.
    FIRST_PLAN = "first", Effect.FROM_FRAME
    TIMER = "timer", Effect.ROUTINE
    RETRY = "retry", Effect.ROUTINE
    CLOCK_SET_BACK = "clock"
    REOPTIMISE = "second_look", Effect.FULL_SOLVE  # after a fast re-plan
    APPROVED_PLAN_FAILED = "handed_back", Effect.URGENT
    SITE_FILE_CHANGED = "site_file", Effect.URGENT | Effect.FULL_SOLVE

    # Commands.
    REPLAN_COMMAND = "operator", Effect.URGENT | Effect.NEW_PROBLEM | Effect.CANCELS_REJECTION
    OVERRIDE = "override", Effect.URGENT | Effect.NEW_PROBLEM | Effect.CANCELS_REJECTION
    OVERRIDE_ENDED = "override_ended", Effect.URGENT | Effect.FULL_SOLVE
    OUTAGE = (
        "outage",
        Effect.URGENT | Effect.NEW_PROBLEM | Effect.FULL_SOLVE | Effect.CANCELS_REJECTION,
    )
    OUTAGE_BEGINS = "outage_begins", Effect.URGENT
    POWER_LIMIT = (
        "power_limit",
        Effect.URGENT | Effect.NEW_PROBLEM | Effect.FULL_SOLVE | Effect.CANCELS_REJECTION,
    )
    POWER_LIMIT_ENDED = "power_limit_ended", Effect.ROUTINE
    MODE_CHANGED = "mode", Effect.URGENT | Effect.NEW_PROBLEM
    NEW_PRICES = "prices", Effect.URGENT | Effect.FULL_SOLVE
    ASSET_RESTORED = "restore", Effect.URGENT | Effect.FULL_SOLVE
    APPROVAL = "approval", Effect.URGENT
    REJECTION = "rejection", Effect.URGENT | Effect.ROUTINE

    # Deviations from the running plan.
    LEVEL_DEVIATION = "level_strays", Effect.ROUTINE | Effect.FROM_FRAME
    ORDER_IGNORED = "order_ignored", Effect.FROM_FRAME
    STOPPED_AT_FULL_TANK = "pump_stops", Effect.FROM_FRAME

    # Equipment.
    PUMP_TRIP = "pump_trip", Effect.FROM_FRAME
    PUMP_BACK = "pump_back", Effect.FULL_SOLVE
    PUMP_DRIFT = "pump_drift"
    CAPACITY_LOST = "capacity_lost", Effect.FROM_FRAME
    CAPACITY_BACK = "capacity_back", Effect.FULL_SOLVE
    BACK_IN_SERVICE = "back_in_service", Effect.FULL_SOLVE

    # Sensors. A site is unobservable while some level can be neither read nor estimated.
    LEVEL_LOST = "level_lost"
    LEVEL_BACK = "level_back"
    SENSOR_LOST = "sensor_lost"
    SENSOR_BACK = "sensor_back"
    UNOBSERVABLE = "blind"
    OBSERVABLE = "sighted", Effect.FROM_FRAME

    # Demand and supply.
    DEMAND_SURGE = "demand_surge"
    DEMAND_NORMAL = "demand_normal"
    DROUGHT_BAND_CHANGED = "band_change", Effect.NEW_PROBLEM
    INFLOW_CHANGED = "inflow_change", Effect.NEW_PROBLEM
    RAW_WATER_CHANGED = "raw_water", Effect.NEW_PROBLEM | Effect.FULL_SOLVE


_EFFECTS = {kind.value: kind.effect for kind in EventKind}


def effect_of(*events: Event) -> Effect:
    """The effects of these events together. A kind that this release does not know has none."""
    effect = Effect.NONE
    for event in events:
        effect |= _EFFECTS.get(event.kind, Effect.NONE)
    return effect


def has_trip(events: Iterable[Event]) -> bool:
    return any(event.kind == EventKind.PUMP_TRIP for event in events)


class EventMessage(Struct, frozen=True, kw_only=True):
    """An event of the twin's, with its site and time. It calls for a review of the plan."""

    v: Literal[1] = 1
    site: str
    time: datetime
    kind: str
    asset: str
    message: str


def as_message(event: Event, site: Site, time: float) -> EventMessage:
    moment = datetime.fromtimestamp(time, UTC)
    return EventMessage(
        site=site.id, time=moment, kind=event.kind, asset=event.asset, message=event.message
    )


def sensor_event(point: Point, now: LatestReadings, lost: bool) -> Event:
    fault = describe_fault(now.values.get(point.name), now.time, point.stale_s)
    why = fault if lost else N_("is known again")
    if point.quantity == "level":
        kind = EventKind.LEVEL_LOST if lost else EventKind.LEVEL_BACK
        said = english("the level of tank {asset} {why}", asset=point.asset, why=why)
    else:
        kind = EventKind.SENSOR_LOST if lost else EventKind.SENSOR_BACK
        said = english(
            "the {quantity} of {asset} {why}", quantity=point.quantity, asset=point.asset, why=why
        )
    return Event(kind, point.asset, said)


def trip_events(before: dict[str, Trip], after: dict[str, Trip]) -> Iterator[Event]:
    for pump, trip in after.items():
        if pump not in before:
            sign = (
                N_("pump {pump} signals a fault")
                if trip.signalled
                else N_("pump {pump} runs and moves no water")
            )
            yield Event(EventKind.PUMP_TRIP, pump, sign.format(pump=pump))
    for pump in before:
        if pump not in after:
            yield Event(EventKind.PUMP_BACK, pump, english("pump {pump} may run again", pump=pump))


def drift_and_surge_events(
    site: Site, before: EstimatorState, after: EstimatorState
) -> Iterator[Event]:
    for pump, ratio in after.ratios.items():
        if ratio.drifts and not (pump in before.ratios and before.ratios[pump].drifts):
            said = english(
                "pump {pump} gives {percent:.0f} % of the model's flow",
                pump=pump,
                percent=100 * ratio.value,
            )
            yield Event(EventKind.PUMP_DRIFT, pump, said)
    for name, balance in after.balances.items():
        old, new = before.balances[name].cusum if name in before.balances else None, balance.cusum
        if new and new.is_surge and not (old and old.is_surge):
            zones, began = ", ".join(new.zones), datetime.fromtimestamp(new.since, site.zone_info)
            said = english(
                "the demand of {assets} has been {flow} above normal since {since:%H:%M}",
                assets=zones,
                flow=f"{1000.0 * new.flow:,.1f} L/s",
                since=began,
            )
            yield Event(EventKind.DEMAND_SURGE, zones, said)
        elif old and new and new.announced > old.announced:
            zones = ", ".join(new.zones)
            said = english(
                "the demand of {assets} has grown to {flow} above normal",
                assets=zones,
                flow=f"{1000.0 * new.flow:,.1f} L/s",
            )
            yield Event(EventKind.DEMAND_SURGE, zones, said)
        elif old and old.is_surge and not (new and new.is_surge):
            zones = ", ".join(old.zones)
            said = english("the surge in the demand of {assets} is over", assets=zones)
            yield Event(EventKind.DEMAND_NORMAL, zones, said)


def available(asset: str, now: LatestReadings) -> float | None:
    """What a source or plant can give. A capacity reading is valid until the next one."""
    told = (now.status(f"{asset}.capacity"), now.usable(f"{asset}.inflow"))
    return min((max(each.value, 0.0) for each in told if each), default=None)


def stated_capacity(site: Site, asset: str) -> float | None:
    """The capacity of a source or plant, as the site file states it."""
    return site.plants[asset].capacity if asset in site.plants else site.sources[asset].max_flow


def capacity_event(site: Site, asset: str, announced: float | None, flow: float) -> Event | None:
    most = stated_capacity(site, asset)
    if announced is None:  # with no stated limit, only a first reading of 0 is a loss
        announced = most if most is not None else (flow or 1.0)
    if most is not None:
        announced, flow = min(announced, most), min(flow, most)
    if abs(flow - announced) <= CAPACITY_STEP * announced:
        return None
    kind = EventKind.CAPACITY_LOST if flow < announced else EventKind.CAPACITY_BACK
    return Event(
        kind,
        asset,
        english("{asset} can give {flow}", asset=asset, flow=f"{1000.0 * flow:.4g} L/s"),
    )


def drought_stage(site: Site, name: str, announced: int | None, now: LatestReadings) -> int | None:
    """The stage of rationing to announce. It stays as it was while the level is not known."""
    if (read := now.usable(f"{name}.storage" if site.network else f"{name}.level")) is None:
        return announced
    reservoir = site.reservoirs[name]
    filled = read.value if site.network else site.tanks[name].filled(read.value)
    month = datetime.fromtimestamp(now.time, site.zone_info).month - 1
    found = reservoir.stage(filled, month)
    if announced is None or found >= announced:
        return found
    return min(reservoir.stage(filled - BAND_DEADBAND, month), announced)


def band_event(site: Site, name: str, before: int, after: int) -> Event:
    said = (
        N_("reservoir {asset} has fallen: {band}")
        if after > before
        else N_("reservoir {asset} has risen: {band}")
    )
    band = site.reservoirs[name].stage_name(after)
    return Event(EventKind.DROUGHT_BAND_CHANGED, name, said.format(asset=name, band=band))


def inflow_event(site: Site, name: str, announced: float | None, flow: float) -> Event | None:
    usual = abs(sum(site.reservoirs[name].inflow)) / 12
    if announced is None or abs(flow - announced) <= INFLOW_STEP * max(usual, abs(announced)):
        return None
    said = english(
        "the inflow of reservoir {reservoir} is {flow}",
        reservoir=name,
        flow=f"{1000.0 * flow:,.0f} L/s",
    )
    return Event(EventKind.INFLOW_CHANGED, name, said)

"""The twin: all that is known of a site, as a pure fold over its frames."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.site.schema import Site
from telemetry.frames import Frame, Quality, Reading
from telemetry.tags import Point, points
from telemetry.totals import Totals, opened, with_flow, with_power

# Starts are counted by the day. The cap keeps a chattering contact from growing the state.
HISTORY_S = 2 * 86400
MOST_CHANGES = 200

Changes = list[tuple[float, int]]


class Value(Struct, frozen=True, array_like=True, gc=False):
    """The newest reading of a point, in SI and Unix seconds."""

    value: float
    time: float
    quality: Quality


class Twin(Struct, frozen=True, kw_only=True):
    v: Literal[1] = 1
    time: float  # of the newest frame
    values: dict[str, Value] = {}
    # When each switched asset changed, and how many pumps ran from then on.
    history: dict[str, Changes] = {}
    totals: Totals


class Trigger(Struct, frozen=True, kw_only=True):
    """A reason to plan again at once."""

    v: Literal[1] = 1
    site: str
    time: datetime
    kind: str
    asset: str
    message: str


def fold(site: Site, twin: Twin | None, frame: Frame) -> tuple[Twin, list[Trigger]]:
    """Take in a frame. A reading no newer than its point's last one changes nothing."""
    time, table = frame.time.timestamp(), points(site)
    twin = twin or Twin(time=time, totals=opened(site, None, time))
    values, history, totals = dict(twin.values), twin.history, opened(site, twin.totals, time)
    triggers: list[Trigger] = []
    draws = False
    for tag, reading in frame.readings.items():
        point = table.get(tag)
        if point is None or ((last := values.get(point.name)) and last.time >= time):
            continue
        new = values[point.name] = _value(site, point, reading, time)
        if point.quantity == "level":
            if last is not None and (last.quality == "bad") != (new.quality == "bad"):
                triggers.append(_sensor_trigger(site, point.asset, new))
        elif point.quantity == "flow":
            if last is not None and last.quality != "bad":
                totals = with_flow(site, totals, point.asset, last.value, last.time, time)
        elif point.quantity != "pressure":
            draws = True
            if point.quantity == "status" and new.quality != "bad":
                history = _with_status(history, point.asset, new)
    if draws:
        totals = with_power(site, totals, _power_drawn(site, values), time)
    newest = max(twin.time, time)
    return replace(twin, time=newest, values=values, history=history, totals=totals), triggers


def unknown_tags(site: Site, frame: Frame) -> list[str]:
    """The tags of a frame that the fold can make nothing of."""
    table = points(site)
    return [tag for tag in frame.readings if tag not in table]


def _value(site: Site, point: Point, reading: float | Reading, time: float) -> Value:
    quality: Quality = "good"
    if isinstance(reading, Reading):
        quality = reading.quality
        reading = reading.value
    possible = _is_possible(site, point, reading)
    return Value(float(reading * point.scale), time, quality if possible else "bad")


def _is_possible(site: Site, point: Point, reading: float) -> bool:
    if point.quantity == "status":
        most = site.pumps[point.asset].count if point.asset in site.pumps else 1
        return reading % 1 == 0 and 0 <= reading <= most
    if point.quantity == "level":  # a tank can overflow, but not by half its height
        height = site.tanks[point.asset].max_level
        return -0.5 * height <= reading <= 1.5 * height
    return True


def _with_status(history: dict[str, Changes], asset: str, status: Value) -> dict[str, Changes]:
    changes = history.get(asset, [])
    if changes and changes[-1][1] == status.value:
        return history
    # The last of the old changes stays, to tell how the asset stood before the first recent one.
    old = sum(time < status.time - HISTORY_S for time, _ in changes)
    kept = [*changes[max(old - 1, 0) :], (status.time, int(status.value))]
    return history | {asset: kept[-MOST_CHANGES:]}


def _power_drawn(site: Site, values: dict[str, Value]) -> dict[str, float]:
    """Each station's metered power, or else the least that its running pumps can draw."""
    drawn = {}
    for name, pump in site.pumps.items():
        power, status = values.get(f"{name}.power"), values.get(f"{name}.status")
        known = status if status and status.quality != "bad" else None
        if known and not known.value and not (power and power.time > known.time):
            continue
        if power and power.quality != "bad":
            drawn[name] = power.value
        elif known and not site.network:
            duties = pump.duties().items()
            drawn[name] = min((w for (n, _), (_, w) in duties if n == known.value), default=0.0)
    return drawn


def _sensor_trigger(site: Site, tank: str, level: Value) -> Trigger:
    lost = level.quality == "bad"
    return Trigger(
        site=site.id,
        time=datetime.fromtimestamp(level.time, UTC),
        kind="level_lost" if lost else "level_back",
        asset=tank,
        message=f"the level of tank {tank} is {'marked bad' if lost else 'known again'}",
    )

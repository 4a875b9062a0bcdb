"""What each steered asset should do now, beside what it does.

What cannot be seen counts as due, because only a person can check it.
"""

from collections import defaultdict
from datetime import datetime
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatch.site.schema import Site, per_site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import silence_limit_s
from services.dispatcher.maintenance import closed_by_hand
from services.dispatcher.orders import moment_of
from services.dispatcher.setpoints import Setpoint, in_force
from telemetry.estimates import readings_at
from telemetry.tags import points
from telemetry.twin import Twin
from telemetry.validation import LatestReadings

# A flow follows its advice within this share of it, which allows for the error of a meter.
FLOW_TOLERANCE = 0.05
# A meter in a shut main may show this share of the main's highest planned flow, or this flow.
ZERO_SHARE, ZERO_LPS = 0.01, 0.01

Status = Literal["differs", "unknown", "follows", "local"]
_ORDER: tuple[Status, ...] = ("differs", "unknown", "follows", "local")


class Advice(Struct, frozen=True, kw_only=True):
    """`advised` is null under local control, and `actual` is null with no usable reading.

    `setting` is a pump's relative speed or a valve's setting. No tag reports it. `by_hand` marks
    a link that an outage closes and that takes no setpoints, so a person must close it.
    """

    asset: str
    kind: Literal["pump", "valve", "plant", "main"]
    advised: float | None
    actual: float | None
    unit: Literal["pumps", "open", "L/s"]
    due: bool
    status: Status
    setting: float | None = None
    since: datetime | None = None  # the start of the setpoint in force, or of the outage
    by_hand: bool = False


class _Comparison(NamedTuple):
    unit: Literal["pumps", "open", "L/s"]
    advised: float | None
    actual: float | None
    agrees: bool


def advice(site: Site, controller: ControllerState, twin: Twin | None, now: float) -> list[Advice]:
    """An item for each steered asset. What differs comes first, and then what is unknown."""
    # A status is sent on change and never grows stale, but after a silence it may have changed.
    is_live = twin is not None and now - twin.time <= silence_limit_s(site)
    readings = readings_at(site, twin, now) if twin and is_live else LatestReadings(now, {}, {})
    setpoints, highest = (
        in_force(controller.setpoints, moment_of(now)),
        defaultdict[str, float](int),
    )
    for each in controller.setpoints:
        highest[each.asset] = max(highest[each.asset], abs(each.value))
    begun = (each for each in controller.outages if each.has_begun and each.fits(site))
    closed = {name: each.start for each in begun for name in closed_by_hand(site, each)}
    found = []
    for asset in dict.fromkeys([*site.switched, *site.valves, *site.plants, *highest, *closed]):
        if f"{asset}.flow" not in points(site):  # it has left the site's file
            continue
        setpoint, zero = setpoints.get(asset), max(ZERO_SHARE * highest[asset], ZERO_LPS)
        advised = 0.0 if asset in closed else setpoint.value if setpoint else None
        if asset in site.switched or asset in site.pumps:
            compared = _compare_switch(site, readings, asset, advised)
        else:
            compared = _compare_flow(site, readings, asset, advised, zero)
        item = _item(site, asset, setpoint, compared)
        found.append(replace(item, since=closed[asset], by_hand=True) if asset in closed else item)
    # Of the unknown, a start matters more than a stop.
    return sorted(
        found, key=lambda each: (_ORDER.index(each.status), each.due and not each.advised)
    )


def _item(site: Site, asset: str, setpoint: Setpoint | None, compared: _Comparison) -> Advice:
    unit, advised, actual, agrees = compared
    status: Status = "unknown" if actual is None else "follows" if agrees else "differs"
    kinds: dict[Literal["pump", "valve", "plant"], bool] = {
        "pump": asset in site.pumps,
        "valve": asset in site.valves,
        "plant": asset in site.plants,
    }
    return Advice(
        asset=asset,
        kind=next((kind for kind, fits in kinds.items() if fits), "main"),
        advised=advised,
        actual=actual,
        unit=unit,
        due=advised is not None and status != "follows",
        status="local" if advised is None else status,
        setting=setpoint.setting if setpoint else None,
        since=setpoint.at if setpoint else None,
    )


def _compare_switch(
    site: Site, readings: LatestReadings, asset: str, advised: float | None
) -> _Comparison:
    actual = status.value if (status := readings.status(f"{asset}.status")) else None
    unit: Literal["pumps", "open"] = "pumps" if asset in site.pumps else "open"
    return _Comparison(unit, advised, actual, actual == advised)


def _compare_flow(
    site: Site, readings: LatestReadings, asset: str, advised: float | None, zero: float
) -> _Comparison:
    """A valve that cannot throttle is only open or shut, whatever flow it passes."""
    valve, status = site.valves.get(asset), readings.status(f"{asset}.status")
    is_on_off = bool(valve and valve.max_flow and not valve.throttles)
    meters = (readings.usable(f"{name}.flow") for name in _meters(site).get(asset, [asset]))
    meter = next(filter(None, meters), None)
    if status and not status.value and not (meter and meter.time >= status.time):
        actual = 0.0
    elif meter:
        actual = round(1e3 * meter.value, 4) + 0.0
    elif status and (is_on_off or not advised):
        wanted = None if advised is None else float(advised > 0)
        return _Comparison("open", wanted, 1.0, wanted == 1)
    else:
        return _Comparison("L/s", advised, None, False)
    if advised is None:
        agrees = False
    elif is_on_off:
        agrees = (actual > zero) == (advised > 0)
    else:
        agrees = abs(actual - advised) <= max(FLOW_TOLERANCE * abs(advised), zero)
    return _Comparison("L/s", advised, actual, agrees)


@per_site
def _meters(site: Site) -> dict[str, list[str]]:
    """A link's own meter, and that of a source or a zone which has no other link."""
    links = {**site.pipes, **site.valves, **site.pumps}
    ends = [node for link in links.values() for node in (link.start, link.end)]
    sole = {node for node in (*site.sources, *site.zones) if ends.count(node) == 1}
    return {name: [name, *({e.start, e.end} & sole)] for name, e in links.items()}

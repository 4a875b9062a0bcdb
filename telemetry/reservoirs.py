"""When a reservoir passes into another band of its drought rules, or its inflow moves."""

from datetime import datetime

from dispatch.plan import Event
from dispatch.site.schema import Site
from telemetry.events import EventKind
from telemetry.instant import Instant

# A reservoir is out of a band only this far above it, so that waves on the limit say nothing.
CLEAR = 0.005
# An inflow is announced again once it has moved by this share of the year's mean.
INFLOW_STEP = 0.2


def stage(site: Site, name: str, announced: int | None, now: Instant) -> int | None:
    """The stage of rationing to announce. It stays as it was while the level is not known."""
    if (level := now.usable(f"{name}.level")) is None:
        return announced
    reservoir, filled = site.reservoirs[name], site.tanks[name].filled(level.value)
    month = datetime.fromtimestamp(now.time, site.zone_info).month - 1
    found = reservoir.stage(filled, month)
    if announced is None or found >= announced:
        return found
    return min(reservoir.stage(filled - CLEAR, month), announced)


def band_event(site: Site, name: str, before: int, after: int) -> Event:
    reservoir = site.reservoirs[name]
    way = "fallen" if after > before else "risen"
    return Event(
        EventKind.DROUGHT_BAND_CHANGED,
        name,
        f"reservoir {name} has {way}: {reservoir.stage_name(after)}",
    )


def inflow_event(site: Site, name: str, announced: float | None, flow: float) -> Event | None:
    usual = abs(sum(site.reservoirs[name].inflow)) / 12
    if announced is None or abs(flow - announced) <= INFLOW_STEP * max(usual, abs(announced)):
        return None
    return Event(
        EventKind.INFLOW_CHANGED, name, f"the inflow of reservoir {name} is {1e3 * flow:,.0f} L/s"
    )

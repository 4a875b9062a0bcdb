"""What the twin says of a given moment: how far each value is trusted, and a state to plan from."""

from datetime import UTC, datetime
from math import isfinite
from typing import Literal, NamedTuple

from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.units import HOUR
from telemetry.estimation.demand import norm_at, normal_volumes
from telemetry.estimation.estimator import close_books, expected_draw
from telemetry.estimation.levels import Gauge, carry
from telemetry.estimation.pumps import RETRY_S
from telemetry.estimation.water_balance import unmetered, unseen_doubt
from telemetry.events import available
from telemetry.history.totals import totals_at, with_flow
from telemetry.site_model.compartments import Vessel, compartments, vessels
from telemetry.site_model.zones import zone_names
from telemetry.tags import STALE_S, points
from telemetry.twin import Twin
from telemetry.validation import Instant, reason

# Ripple on a full or an empty tank, which is not a level out of bounds.
RIPPLE_M = 0.05
# An estimate whose standard deviation is this share of the tank's range is no knowledge.
BLIND = 0.2


class Level(NamedTuple):
    """In metres. `age_s` counts from the last good reading, and `why` is empty for a sound one."""

    value: float
    sigma: float
    measured: bool
    age_s: float | None
    why: str


class Demand(NamedTuple):
    """In m³/s: by a meter, by the last hour's balance, or else what is normal for the hour."""

    flow: float
    source: Literal["measured", "inferred", "normal"]
    age_s: float | None


def levels(site: Site, twin: Twin, now: float) -> dict[str, Level]:
    """Each tank's reading, or else its estimate. One that was never read has its file's level."""
    instant, found = instant_at(site, twin, now), {}
    # A slow sensor may be in order, and its level still better carried than held.
    read = {
        name: value
        for name, vessel in vessels(site).items()
        if (value := instant.usable(vessel.point)) and now - value.time <= STALE_S
    }
    gauges = {} if len(read) == len(site.tanks) else _carried(site, twin, now)
    for name, vessel in vessels(site).items():
        why = reason(twin.values.get(vessel.point), now, instant.points[vessel.point].stale_s)
        why = why or ("" if name in read else "is between two readings")
        why = why and f"the level of tank {name} {why}"
        if value := read.get(name):
            age = max(now - value.time, 0.0)
            found[name] = Level(_without_ripple(vessel, value.value), 0.0, True, age, why)
        elif gauge := gauges.get(name):
            found[name] = Level(gauge.level, gauge.sigma, False, max(now - gauge.read, 0.0), why)
        else:
            why = why if vessel.point in twin.values else f"tank {name} has no level reading"
            found[name] = Level(site.tanks[name].level, vessel.range, False, None, why)
    return found


def blind_tanks(site: Site, twin: Twin, now: float) -> list[str]:
    """A sentence for each tank whose level is neither measured nor fairly estimated."""
    found = levels(site, twin, now)
    return [found[n].why for n, v in vessels(site).items() if found[n].sigma > BLIND * v.range]


def demands(site: Site, twin: Twin, now: float) -> dict[str, Demand]:
    instant, found = instant_at(site, twin, now), {}
    for zone in zone_names(site):
        history = twin.learners.get(zone)
        if zone in site.zones and (meter := instant.usable(f"{zone}.flow")):
            found[zone] = Demand(meter.value, "measured", max(now - meter.time, 0.0))
        elif history and now - history.end <= 2 * HOUR and isfinite(last := history.flows[-1]):
            found[zone] = Demand(float(last), "inferred", max(now - history.end, 0.0))
        else:
            found[zone] = Demand(
                norm_at(site, zone, history, int(now // HOUR)).mean, "normal", None
            )
    return found


def out_of_service(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The pumps that have tripped, and since when."""
    instant = instant_at(site, twin, now)

    def still_runs(pump: str) -> bool:
        status = instant.status(f"{pump}.status")
        return bool(status and status.value)

    return {
        pump: trip.since
        for pump, trip in twin.trips.items()
        if pump in site.pumps and (trip.signalled or now - trip.since < RETRY_S or still_runs(pump))
    }


def pump_ratios(site: Site, twin: Twin) -> dict[str, float]:
    """Real flow over model flow, for the pumps that have drifted."""
    return {
        n: each.value for n, each in twin.books.ratios.items() if each.drifts and n in site.pumps
    }


def availability(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The most that sources and plants can give in m³/s, where telemetry tells."""
    instant = instant_at(site, twin, now)
    flows = {name: available(name, instant) for name in (*site.sources, *site.plants)}
    return {name: flow for name, flow in flows.items() if flow is not None}


def inflows(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The natural inflow of reservoirs in m³/s, where telemetry tells."""
    instant = instant_at(site, twin, now)
    return {n: flow.value for n in site.reservoirs if (flow := instant.usable(f"{n}.inflow"))}


def surges(twin: Twin) -> dict[str, float]:
    """The m³/s that zones draw above their norm, while a surge lasts."""
    return {
        zone: account.excess.flow / len(account.excess.zones)
        for account in twin.books.accounts.values()
        if account.excess and account.excess.is_surge
        for zone in account.excess.zones
    }


def state_at(site: Site, twin: Twin, now: float) -> State:
    totals, flows, instant = totals_at(site, twin.totals, now), {}, instant_at(site, twin, now)
    for name in dict.fromkeys([*site.sources, *site.plants]):
        if flow := instant.usable(f"{name}.flow"):
            totals = with_flow(site, totals, name, flow.value, flow.time, now)
            flows[name] = max(flow.value, 0.0)
    return State(
        time=_whole_second(now),
        levels={name: level.value for name, level in levels(site, twin, now).items()},
        history={
            name: [Change(_whole_second(time), running) for time, running in twin.history[name]]
            for name in site.switched
            if name in twin.history
        },
        flows={name: flow for name, flow in flows.items() if name in site.plants},
        today=totals.today,
        this_month=totals.this_month,
        peaks=totals.peaks,
    )


def instant_at(site: Site, twin: Twin, now: float) -> Instant:
    """The twin's readings, as old as they are at `now`."""
    return Instant(now, twin.values, points(site))


def _carried(site: Site, twin: Twin, now: float) -> dict[str, Gauge]:
    """The gauges at the newest frame, and from there on with every flow as it was then."""
    then, seconds = instant_at(site, twin, twin.time), now - twin.time
    books = close_books(site, twin.books, twin.history, then, at_once=True)
    gauges = dict(books.gauges)
    for name, compartment in compartments(site).items() if seconds > 0 else ():
        account = books.accounts[name]
        mean = sum(
            normal_volumes(site, zone, books.learners.get(zone), twin.time, now)[0]
            for zone in unmetered(compartment, then)
        )
        draw, doubt = expected_draw(account, mean, seconds)
        doubt += account.sigma * seconds + unseen_doubt(compartment, seconds)
        gauges |= carry(compartment, gauges, account.flow * seconds - draw, doubt, None)
    return gauges


def _without_ripple(vessel: Vessel, level: float) -> float:
    within = vessel.within(level)
    return within if abs(within - level) <= RIPPLE_M else level


def _whole_second(time: float) -> datetime:
    return datetime.fromtimestamp(time // 1, UTC)

"""Queries on the twin: levels, demands and equipment at a given time, and the planning state."""

from collections.abc import Iterator
from datetime import UTC, datetime
from math import isfinite
from typing import Literal, NamedTuple

from dispatch.evaluation.raw_water import affected
from dispatch.language import english
from dispatch.site.schema import Site
from dispatch.state import Change, State
from dispatch.units import HOUR
from telemetry.estimation.demand import normal_demand
from telemetry.estimation.estimator import STEP_S, predict_levels, update_estimator
from telemetry.estimation.levels import LevelEstimate
from telemetry.estimation.pumps import RETRY_S
from telemetry.events import available
from telemetry.history.silences import with_silences_ended
from telemetry.history.totals import totals_at, with_flow
from telemetry.site_model.compartments import TankGeometry, tank_geometries
from telemetry.site_model.zones import zone_names
from telemetry.tags import STALE_S, points
from telemetry.twin import Twin
from telemetry.validation import LatestReadings, describe_fault

# A reading this far beyond a limit is a wave on a full or an empty tank, and is clipped.
LEVEL_RIPPLE_M = 0.05
# A level whose standard deviation is above this share of the tank's range counts as unknown.
UNOBSERVABLE_SHARE = 0.2


class TankLevel(NamedTuple):
    """In metres. `age_s` counts from the last good reading. `why` says what is wrong.

    A level is `measured` while its reading is usable. Its sigma is 0 if it is that very reading.
    """

    value: float
    sigma: float
    measured: bool
    age_s: float | None
    why: str


class ZoneDemand(NamedTuple):
    """In m³/s: from a meter, from the last hour's balance, or else the hour's normal demand."""

    flow: float
    source: Literal["measured", "inferred", "normal"]
    age_s: float | None


def levels(site: Site, twin: Twin, now: float) -> dict[str, TankLevel]:
    """Each tank's reading, or else its estimate. One that was never read has the site's level."""
    readings, found, tanks = readings_at(site, twin, now), {}, tank_geometries(site)
    read = {name: value for name, tank in tanks.items() if (value := readings.usable(tank.point))}
    # A slow sensor is sound, but its reading is carried on by the filter once it is left behind.
    behind = max(twin.time - STEP_S, now - STALE_S - 1)
    current = {name for name, value in read.items() if value.time > behind}
    estimates = {} if len(current) == len(tanks) else _predicted_levels(site, twin, now)
    for name, tank in tanks.items():
        why = describe_fault(twin.values.get(tank.point), now, readings.points[tank.point].stale_s)
        why = why and english("the level of tank {asset} {why}", asset=name, why=why)
        if value := read.get(name):
            age, carried = max(now - value.time, 0.0), estimates.get(name)
            if name in current or carried is None:
                found[name] = TankLevel(_without_ripple(tank, value.value), 0.0, True, age, why)
            else:
                why = why or english("the level of tank {tank} is between two readings", tank=name)
                found[name] = TankLevel(carried.level, carried.sigma, True, age, why)
        elif estimate := estimates.get(name):
            age = max(now - estimate.read, 0.0)
            found[name] = TankLevel(estimate.level, estimate.sigma, False, age, why)
        else:
            why = (
                why
                if tank.point in twin.values
                else english("tank {tank} has no level reading", tank=name)
            )
            found[name] = TankLevel(site.tanks[name].level, tank.range, False, None, why)
    return found


def unobservable_tanks(site: Site, twin: Twin, now: float) -> list[str]:
    """A sentence for each tank whose level is neither measured nor estimated well enough."""
    found, tanks = levels(site, twin, now), tank_geometries(site)
    return [found[n].why for n in tanks if found[n].sigma > UNOBSERVABLE_SHARE * tanks[n].range]


def demands(site: Site, twin: Twin, now: float) -> dict[str, ZoneDemand]:
    readings, found = readings_at(site, twin, now), {}
    for zone in zone_names(site):
        history = twin.demand_histories.get(zone)
        if zone in site.zones and (meter := readings.usable(f"{zone}.flow")):
            found[zone] = ZoneDemand(meter.value, "measured", max(now - meter.time, 0.0))
        elif history and now - history.end <= 2 * HOUR and isfinite(last := history.flows[-1]):
            found[zone] = ZoneDemand(float(last), "inferred", max(now - history.end, 0.0))
        else:
            normal = normal_demand(site, zone, history, int(now // HOUR))
            found[zone] = ZoneDemand(normal.mean, "normal", None)
    return found


def out_of_service(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The pumps that have tripped, and since when."""
    readings = readings_at(site, twin, now)

    def still_runs(pump: str) -> bool:
        status = readings.status(f"{pump}.status")
        return bool(status and status.value)

    return {
        pump: trip.since
        for pump, trip in twin.trips.items()
        if pump in site.pumps and (trip.signalled or now - trip.since < RETRY_S or still_runs(pump))
    }


def pump_ratios(site: Site, twin: Twin) -> dict[str, float]:
    """Measured flow over rated flow, for the pumps that have drifted."""
    ratios = twin.estimator.ratios
    return {n: ratio.value for n, ratio in ratios.items() if ratio.drifts and n in site.pumps}


def availability(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The flow in m³/s that sources and plants can give, where telemetry reports it."""
    readings = readings_at(site, twin, now)
    # The inflow of a reservoir is not what it can give.
    assets = (name for name in (*site.sources, *site.plants) if name not in site.reservoirs)
    flows = {name: available(name, readings) for name in assets}
    return {name: flow for name, flow in flows.items() if flow is not None}


def inflows(site: Site, twin: Twin, now: float) -> dict[str, float]:
    """The natural inflow of reservoirs in m³/s, where telemetry reports it."""
    readings = readings_at(site, twin, now)
    return {n: flow.value for n in site.reservoirs if (flow := readings.usable(f"{n}.inflow"))}


def storage(site: Site, twin: Twin) -> dict[str, float]:
    """The share that each reservoir of an .inp site holds, by its last good reading."""
    told = {name: twin.values.get(f"{name}.storage") for name in site.stored_sources}
    good = {n: each.accepted if each.quality == "bad" else each for n, each in told.items() if each}
    return {name: min(read.value, 1.0) for name, read in good.items() if read}


def raw_water_notes(site: Site, twin: Twin, now: float) -> Iterator[str]:
    """What a plan assumes of each reading of quality that is unusual, or is not known now."""
    readings = readings_at(site, twin, now)
    for name, each in site.raw_water.items():
        if (known := twin.raw_water.get(name)) is None:
            yield english(
                "There is no reading of {text}, so the stated doses and capacities are assumed.",
                text=name,
            )
        elif not readings.usable(f"{name}.reading"):
            last = each.in_words(known.value)
            yield english(
                "The reading of {text} is lost, so its last value, {value}, is assumed.",
                text=name,
                value=last,
            )
        elif affected(site, {}, {name: known.value}):
            yield english(
                "The reading of {text} is assumed to stay at {value}.",
                text=name,
                value=each.in_words(known.value),
            )


def surges(twin: Twin) -> dict[str, float]:
    """The demand of each zone above its normal demand, in m³/s, while a surge lasts."""
    cusums = (balance.cusum for balance in twin.estimator.balances.values())
    lasting = (cusum for cusum in cusums if cusum and cusum.is_surge)
    return {zone: cusum.flow / len(cusum.zones) for cusum in lasting for zone in cusum.zones}


def state_at(site: Site, twin: Twin, now: float) -> State:
    """The initial state for a plan that begins at `now`."""
    totals, flows, readings = totals_at(site, twin.totals, now), {}, readings_at(site, twin, now)
    then = readings_at(site, twin, twin.time)
    totals = with_silences_ended(site, totals, twin.estimator, then, at_once=True)
    for name in dict.fromkeys([*site.sources, *site.plants]):
        if flow := readings.usable(f"{name}.flow"):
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
        raw_water={n: each.value for n, each in twin.raw_water.items() if n in site.raw_water},
    )


def readings_at(site: Site, twin: Twin, now: float) -> LatestReadings:
    """The twin's readings, as old as they are at `now`."""
    return LatestReadings(now, twin.values, points(site))


def _predicted_levels(site: Site, twin: Twin, now: float) -> dict[str, LevelEstimate]:
    """The estimates at the newest frame, predicted on to `now` with every flow held constant."""
    then, seconds = readings_at(site, twin, twin.time), now - twin.time
    estimator = update_estimator(site, twin.estimator, twin.history, then, at_once=True)
    return predict_levels(site, estimator, then, now) if seconds > 0 else estimator.estimates


def _without_ripple(tank: TankGeometry, level: float) -> float:
    within = tank.within(level)
    return within if abs(within - level) <= LEVEL_RIPPLE_M else level


def _whole_second(time: float) -> datetime:
    return datetime.fromtimestamp(time // 1, UTC)

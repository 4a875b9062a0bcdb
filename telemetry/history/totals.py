"""Running totals for contracts and tariffs: volumes by day and month, and peak power."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatch.clock import midnights
from dispatch.site.nodes import Plant, Source
from dispatch.site.schema import Site, per_site
from telemetry.estimation.water_balance import LONGEST_GAP_S
from telemetry.validation import LatestReadings


class Silence(Struct, frozen=True, array_like=True, gc=False):
    """A meter is silent since this time, when it read `flow` and the tanks held `stored`."""

    since: float
    flow: float
    stored: float | None
    is_whole: bool = False  # the whole site fell silent


class Totals(Struct, frozen=True):
    """Volumes by source or plant, and peaks by tariff. Times are Unix seconds."""

    day_began: float
    day_ends: float
    month_began: float
    today: dict[str, float]
    this_month: dict[str, float]
    peaks: dict[str, float]
    # By tariff: when its demand interval began, and the joules since.
    intervals: dict[str, tuple[float, float]] = {}
    silences: dict[str, Silence] = {}  # whose volumes are not yet counted


def totals_at(site: Site, totals: Totals | None, time: float) -> Totals:
    """The totals, reset if `time` lies in a later local day or billing month."""
    if totals and time < totals.day_ends:
        return totals
    day, next_day = midnights(site, datetime.fromtimestamp(time, UTC), 0)[:2]
    in_month = day if day.day >= site.billing_day else day.replace(day=1) - timedelta(days=1)
    month_began = in_month.replace(day=site.billing_day).timestamp()
    sellers: dict[str, Source | Plant] = {**site.sources, **site.plants}
    if totals is None:  # the site file gives what came before the first frame
        bought = {name: each.contract.bought for name, each in sellers.items() if each.contract}
        peaks = {name: tariff.peak_so_far for name, tariff in site.tariffs.items()}
    elif month_began > totals.month_began:
        bought, peaks = dict.fromkeys(sellers, 0.0), dict.fromkeys(site.tariffs, 0.0)
    else:
        bought, peaks = totals.this_month, totals.peaks
    running = (totals.intervals, totals.silences) if totals else ({}, {})
    return Totals(day.timestamp(), next_day.timestamp(), month_began, {}, bought, peaks, *running)


def with_flow(
    site: Site, totals: Totals, asset: str, flow: float, since: float, until: float
) -> Totals:
    """Add a flow that was constant from one reading to the next."""
    if flow <= 0 or (asset not in site.sources and asset not in site.plants):
        return totals

    def counted(so_far: dict[str, float], began: float) -> dict[str, float]:
        return so_far | {asset: so_far.get(asset, 0.0) + flow * max(until - max(since, began), 0)}

    return replace(
        totals,
        today=counted(totals.today, totals.day_began),
        this_month=counted(totals.this_month, totals.month_began),
    )


def with_power(site: Site, totals: Totals, then: LatestReadings, until: float) -> Totals:
    """Hold the power of `then` up to `until`, and raise each tariff's peak to its interval means.

    As in a utility's meter, the intervals follow the clock. A long silence counts for nothing.
    """
    if until - then.time > LONGEST_GAP_S:
        return totals
    peaks, intervals = totals.peaks, {}
    for tariff, pumps in _pumps_by_tariff(site).items():
        power, length = (
            sum(_power(pump, then) for pump in pumps),
            site.tariffs[tariff].demand_interval,
        )
        began, energy = totals.intervals.get(tariff, (0.0, 0.0))
        time = max(then.time, totals.month_began)
        while time < until:
            if not began <= time < began + length:
                began, energy = time - (time - totals.day_began) % length, 0.0
            ends = min(began + length, until)
            energy, time = energy + power * (ends - time), ends
            if energy / length > peaks.get(tariff, 0.0):
                peaks = peaks | {tariff: energy / length}
        intervals[tariff] = began, energy
    return replace(totals, peaks=peaks, intervals=intervals)


class _Station(NamedTuple):
    power: str
    status: str
    lowest: dict[float, float]  # its lowest power, by the number of pumps that run


@per_site
def _pumps_by_tariff(site: Site) -> dict[str, list[_Station]]:
    found: dict[str, list[_Station]] = {}
    for name, pump in site.pumps.items():
        if (tariff := site.tariff_of(name)) is not None:
            duties = [] if site.network else pump.duties().items()
            powers = sorted(((power, count) for (count, _), (_, power) in duties), reverse=True)
            lowest: dict[float, float] = {count: power for power, count in powers}
            found.setdefault(tariff, []).append(_Station(f"{name}.power", f"{name}.status", lowest))
    return found


def _power(station: _Station, now: LatestReadings) -> float:
    """Its metered power, or else the lowest power of its running pumps.

    Unlike `Consumption`, it never takes a mean: a peak that is too high would stay for the month.
    """
    power, status = now.usable(station.power), now.status(station.status)
    if status and not status.value and not (power and power.time > status.time):
        return 0.0
    if power:
        return max(power.value, 0.0)
    return station.lowest.get(status.value, 0.0) if status else 0.0

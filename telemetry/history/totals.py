"""Running totals for contracts and tariffs: volumes by day and month, and peak power."""

from datetime import UTC, datetime, timedelta

from msgspec import Struct
from msgspec.structs import replace

from dispatch.clock import midnights
from dispatch.site.nodes import Plant, Source
from dispatch.site.schema import Site
from telemetry.validation import PointValue


class Totals(Struct, frozen=True):
    """Volumes by source or plant, and peaks by tariff. Times are Unix seconds."""

    day_began: float
    day_ends: float
    month_began: float
    today: dict[str, float]
    this_month: dict[str, float]
    peaks: dict[str, float]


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
    return Totals(day.timestamp(), next_day.timestamp(), month_began, {}, bought, peaks)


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


def with_power(site: Site, totals: Totals, drawn: dict[str, float], time: float) -> Totals:
    """Raise each tariff's peak to what its pumps draw together."""
    if time < totals.month_began:
        return totals
    together: dict[str, float] = {}
    for pump, power in drawn.items():
        if (tariff := site.tariff_of(pump)) is not None:
            together[tariff] = together.get(tariff, 0.0) + power
    higher = {name: power for name, power in together.items() if power > totals.peaks.get(name, 0)}
    return replace(totals, peaks=totals.peaks | higher) if higher else totals


def power_drawn(site: Site, values: dict[str, PointValue]) -> dict[str, float]:
    """Each station's metered power, or else the lowest power of its running pumps.

    Unlike `Consumption`, it never takes a mean: a peak that is too high would stay for the month.
    """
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

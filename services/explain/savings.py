"""Today's cost and saving: what a site has spent since midnight, compared with the baseline.

The cost comes from meters and estimates. The baseline is the same day under local control, which
`baseline` simulates. Both are corrected for stored water, and leave out the demand charge.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.evaluation.bill import tiered
from dispatch.language import N_, _, translated
from dispatch.plan import Plan
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.units import HOUR, KWH
from services.dispatcher.ledger import BaselineDay, Ledger
from services.explain.stored_water import UNSOUND_BASELINE, Comparison, RunCost, added_m3
from services.explain.unmetered import rating_errors
from services.explain.words import duration, listed, money, volume
from telemetry import estimates
from telemetry.estimation.pumps import StatusChanges
from telemetry.history.totals import totals_at
from telemetry.history.trend import (
    QUARTER_S,
    UNPRICED,
    TrendBuffer,
    consumption,
    trend_rows,
    valid_trend,
)
from telemetry.site_model.zones import zone_names
from telemetry.tags import STALE_S
from telemetry.twin import Twin

# A meter that was read for this share of the time is assumed to have the same mean in the rest.
METERED_SHARE = 0.8
# Before this, a saving would only show which of the two runs has pumped first.
SAVING_AFTER_S = 3 * HOUR


class Projection(Struct, frozen=True):
    """The whole day, if the running plan is followed until midnight."""

    cost: float
    baseline_cost: float
    saving: float


class Today(Struct, frozen=True, kw_only=True):
    """`baseline_cost` is what local control would pay to leave as much water in the tanks."""

    since: datetime
    until: datetime
    currency: str
    cost: float | None = None
    baseline_cost: float | None = None
    energy_kwh: float | None = None
    complete: bool = False
    note: str
    saving: float | None = None  # a share of the baseline's cost of the water supplied
    stored_m3: float | None = None  # the water added to the tanks, beyond the baseline's
    stored_worth: float | None = None  # its worth, which is a part of `baseline_cost`
    # `saving` swings with who has pumped first, so this is the figure to judge a day by.
    projected: Projection | None = None


class Count(Struct, frozen=True, kw_only=True):
    """What was measured from midnight, or from the end of a long silence, up to `until`.

    It needs no twin, so that the history can keep it. Times are Unix seconds.
    """

    since: float
    until: float
    currency: str
    energy_j: float
    joules: dict[str, list[float]]  # by tariff, between each two of `edges`
    water_m3: dict[str, float]  # by metered source, plant or pipe
    water_cost: dict[str, float]
    added_m3: float  # to the tanks
    supplied_m3: float | None
    switches: dict[str, StatusChanges]  # from the last one before `since`
    modelled: list[str]  # the pumps with no power meter

    @property
    def edges(self) -> Array:
        return _quarters(self.since, self.until)


def cost_today(
    site: Site, twin: Twin | None, ledger: Ledger | None, now: float, plan: Plan | None = None
) -> Today:
    """With the running `plan`, the day is also projected to midnight."""
    midnight = totals_at(site, twin.totals if twin else None, now).day_began
    buffer = valid_trend(site, twin.trend) if twin else None
    if twin is None or buffer is None or buffer.since < midnight:
        note = _("Too little telemetry has come today.")
        return Today(since=_utc(midnight), until=_utc(midnight), currency=site.currency, note=note)
    count = count_of(site, twin, buffer)
    energy, cost = bill(site, count, ledger)
    today = partial(Today, since=_utc(count.since), until=_utc(count.until), energy_kwh=energy)
    if not (ledger and ledger.baseline) or ledger.key[0] != buffer.since or np.isnan(cost):
        return today(currency=site.currency, note=_why_no_comparison(site, buffer, ledger))
    baseline, currency = ledger.baseline, site.currency if ledger.is_priced else "kWh"
    compared = compare(count, cost, baseline)
    stored = count.added_m3 - float(np.interp(count.until, baseline.times, baseline.stored_m3))
    gaps = _gap_notes(site, twin, buffer, now, midnight)
    if unmetered := _unmetered_water(site, count):
        gaps.append(
            _("Water at {assets} is not metered, and is left out.", assets=listed(unmetered))
        )
    remarks = [*_stored_water_notes(stored, compared, currency), *_method_notes(site, twin)]
    saving = compared.saving if twin.time - buffer.since >= SAVING_AFTER_S else None
    return today(
        currency=currency,
        cost=round(cost, 3),
        baseline_cost=round(compared.theirs.billed + compared.worth_more, 3),
        complete=not gaps,
        note=" ".join([*gaps, *remarks]),
        saving=None if saving is None else round(saving, 4),
        stored_m3=round(stored, 1),
        stored_worth=round(compared.worth_more, 3),
        projected=_projected(site, twin, count, cost, ledger, plan) if plan else None,
    )


def count_of(site: Site, twin: Twin, buffer: TrendBuffer) -> Count:
    rows, sums = trend_rows(site, buffer), buffer.day + buffer.quarter
    within, passed = rows.times > buffer.since, twin.time - buffer.since
    spans, tariffs = np.diff(np.append(buffer.since, rows.times[within])), len(rows.powers)
    meters = zip(
        consumption(site).flows, sums.amounts[tariffs:], sums.seconds[tariffs:], strict=True
    )
    water = {
        name: amount * passed / seconds if seconds else 0.0
        for name, amount, seconds in meters
        if seconds >= METERED_SHARE * passed
    }
    return Count(
        since=buffer.since,
        until=twin.time,
        currency=site.currency,
        energy_j=sum(sums.amounts[:tariffs]),
        joules={
            tariff: np.append(np.nan_to_num(powers[within]) * spans, rest).round().tolist()
            for (tariff, powers), rest in zip(
                rows.powers.items(), buffer.quarter.amounts, strict=False
            )
        },
        water_m3=water,
        water_cost={name: _charge(site, twin, name, m3, passed) for name, m3 in water.items()},
        added_m3=_added_m3(site, twin, buffer),
        supplied_m3=_supplied_m3(site, twin, buffer.since),
        switches={
            name: changes[max(sum(time <= buffer.since for time, _ in changes) - 1, 0) :]
            for name, changes in twin.history.items()
        },
        modelled=[name for name in site.pumps if f"{name}.power" not in twin.values],
    )


def bill(site: Site, count: Count, ledger: Ledger | None) -> tuple[float, float]:
    """The kWh, and the cost with each quarter at its own price. That is NaN if a price is unknown.

    Pumps with no power meter are counted as the calibration has them.
    """
    ledger, edges = ledger or Ledger(key=(0, 0, 0)), count.edges
    more = rating_errors(site, count.switches, count.modelled, ledger.ratings, "power", edges, {})
    added = [(site.tariff_of(n) or UNPRICED, power * np.diff(edges)) for n, power in more.items()]
    energy = count.energy_j + sum(float(joules.sum()) for _, joules in added)
    parts = [*((tariff, np.array(joules)) for tariff, joules in count.joules.items()), *added]
    cost = sum(float(joules @ ledger.prices(tariff, edges[:-1])) for tariff, joules in parts)
    return round(energy / KWH, 3), cost / KWH + sum(count.water_cost.values())


def compare(count: Count, cost: float, baseline: BaselineDay) -> Comparison:
    """A count that has cost so much, and the same hours under local control."""
    so_far = partial(np.interp, count.until, baseline.times)
    parts = [baseline.water_cost[name] for name in count.water_cost if name in baseline.water_cost]
    billed = sum(float(so_far(part)) for part in (baseline.energy_cost, *parts))
    return Comparison(
        RunCost(cost, count.added_m3 * baseline.price_per_m3),
        RunCost(billed, float(so_far(baseline.stored_m3)) * baseline.price_per_m3),
        baseline.unsound and f"{UNSOUND_BASELINE}: {baseline.unsound}",
    )


def _projected(
    site: Site, twin: Twin, count: Count, cost: float, ledger: Ledger, plan: Plan
) -> Projection | None:
    """The day so far, and then the plan up to midnight. None if the plan cannot say."""
    baseline, outcome = ledger.baseline, plan.outcome
    assert baseline
    now, midnight = count.until, baseline.times[-1]
    times = plan.start.timestamp() + np.array(outcome.times_s)
    if (
        not (baseline.drawn_m3 and len(times) and times[-1] >= midnight)
        or outcome.unsound
        or outcome.levels_m.keys() != site.tanks.keys()
        or ledger.is_priced != (plan.objective == "cost")
        or midnight - count.since < SAVING_AFTER_S
    ):
        return None
    ahead = np.diff(times.clip(now, midnight))

    def rest_of(total: list[float]) -> float:
        return total[-1] - float(np.interp(now, baseline.times, total))

    for pump, kw in outcome.power_kw.items():
        tariff = site.tariff_of(pump) or UNPRICED if pump in site.pumps else UNPRICED
        prices = outcome.prices_per_kwh.get(tariff) or ledger.prices(
            tariff, times[:-1].clip(now, midnight)
        )
        cost += float(ahead @ np.multiply(kw, prices)) / HOUR
    for name, m3 in count.water_m3.items():
        if name in outcome.flows_m3s:
            m3 += float(ahead @ np.abs(outcome.flows_m3s[name]))
            cost += _charge(site, twin, name, m3, midnight - count.since) - count.water_cost[name]
        elif name in baseline.water_cost:  # a plan does not list the flows of pipes
            cost += rest_of(baseline.water_cost[name])
    levels = {n: np.interp([now, midnight], times, each) for n, each in outcome.levels_m.items()}
    added = added_m3(site, levels)
    whole = compare(replace(count, until=midnight, added_m3=count.added_m3 + added), cost, baseline)
    # The plan and the baseline have each their own forecast. Both must supply the same water.
    drawn = sum(float(ahead @ flow) for n, flow in outcome.flows_m3s.items() if n in site.sources)
    more_m3 = drawn - added - rest_of(baseline.drawn_m3) + rest_of(baseline.stored_m3)
    billed = whole.theirs.billed + more_m3 * baseline.price_per_m3
    whole = whole._replace(theirs=whole.theirs._replace(billed=billed))
    if np.isnan(cost) or whole.saving is None:
        return None
    return Projection(round(cost, 3), round(billed + whole.worth_more, 3), round(whole.saving, 4))


def _quarters(since: float, until: float) -> Array:
    marks = QUARTER_S * np.arange(since // QUARTER_S + 1, until / QUARTER_S)
    return np.array([since, *marks, until])


def _charge(site: Site, twin: Twin, name: str, m3: float, seconds: float) -> float:
    before = bought_before(site, twin, name)
    return float(water_cost(site, name, np.array([m3]), np.array([seconds]), before)[0])


def _unmetered_water(site: Site, count: Count) -> list[str]:
    # A huge volume shows whether a flow has a price at all, whatever its first tiers cost.
    huge, seconds = np.array([1e9]), np.array([count.until - count.since])
    unmetered = (name for name in consumption(site).flows if name not in count.water_m3)
    return [name for name in unmetered if water_cost(site, name, huge, seconds, 0.0)[0]]


def _added_m3(site: Site, twin: Twin, buffer: TrendBuffer) -> float:
    levels = estimates.levels(site, twin, twin.time)
    pairs = zip(site.tanks, buffer.opening, strict=True)
    return added_m3(site, {name: [first or 0.0, levels[name].value] for name, first in pairs})


def _supplied_m3(site: Site, twin: Twin, since: float) -> float | None:
    """The zones' estimated demand. An hour that is not known is filled in from its neighbours."""
    hours = np.arange(since // HOUR, twin.time / HOUR)
    seconds, volume = np.diff([since, *(HOUR * hours[1:]), twin.time]), 0.0
    for zone in zone_names(site) if len(hours) else ():
        history = twin.demand_histories.get(zone)
        if history is None or not (known := np.isfinite(flows := history.flows)).any():
            return None
        recorded = history.end // HOUR + np.arange(-len(flows), 0)
        volume += float(seconds @ np.interp(hours, recorded[known], flows[known]))
    return round(volume, 1)


def _utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)


# --- The cost of water, for both sides of the comparison ---


def water_cost(site: Site, name: str, volumes: Array, seconds: Array, before: float) -> Array:
    """What a source, plant or pipe charges for `volumes` that pass in `seconds`.

    `before` is what its contract had counted already.
    """
    if name in site.plants:
        price, contract = site.plants[name].price, site.plants[name].contract
    elif name in site.sources:
        price, contract = site.sources[name].fee, site.sources[name].contract
    else:
        price, contract = site.pipes[name].cost, None
    if contract is None:
        return price * volumes
    if contract.per == "period":  # only the day's volume is kept, so it is spread evenly
        periods = np.maximum(seconds / site.planning.period, 1.0)
        return price * volumes + periods * tiered(contract.tiers, volumes / periods)
    counted = tiered(contract.tiers, np.append(before + volumes, before))
    return np.asarray(price * volumes + counted[:-1] - counted[-1])


def bought_before(site: Site, twin: Twin, name: str) -> float:
    """What a monthly contract had counted by midnight."""
    seller = site.plants.get(name) or site.sources.get(name)
    if not (seller and seller.contract and seller.contract.per == "month"):
        return 0.0
    return twin.totals.this_month.get(name, 0.0) - twin.totals.today.get(name, 0.0)


# --- Notes on what the figures leave out or assume ---


def _why_no_comparison(site: Site, buffer: TrendBuffer, ledger: Ledger | None) -> str:
    if unread := [n for n, level in zip(site.tanks, buffer.opening, strict=True) if level is None]:
        tanks = listed(unread, "tank")
        return _("There is no comparison: the count began with no level for {tanks}.", tanks=tanks)
    if ledger and ledger.fault and ledger.key[0] == buffer.since:
        return _("There is no comparison: {reason}.", reason=translated(ledger.fault))
    return _("The day under local control has not been simulated yet.")


def _gap_notes(
    site: Site, twin: Twin, buffer: TrendBuffer, now: float, midnight: float
) -> list[str]:
    def clock(time: float) -> str:
        return f"{datetime.fromtimestamp(time, site.zone_info):%H:%M}"

    reported = twin.values.keys()
    unreported = [n for n in site.pumps if not reported & {f"{n}.status", f"{n}.power"}]
    applies = {
        _("It counts only from {clock}.", clock=clock(buffer.since)): buffer.since > midnight + 60,
        _("It ends at {clock}, with the last telemetry.", clock=clock(twin.time)): now - twin.time
        > STALE_S,
        _(
            "For {span} no telemetry came, and the last readings are assumed to have held.",
            span=duration(buffer.unseen_s),
        ): buffer.unseen_s,
        _(
            "Nothing is known of {pumps}, so the cost is too low.", pumps=listed(unreported, "pump")
        ): unreported,
    }
    return [words for words, does in applies.items() if does]


def _method_notes(site: Site, twin: Twin) -> list[str]:
    now = estimates.readings_at(site, twin, twin.time)
    modelled = [n for n in site.pumps if now.status(f"{n}.status") and not now.usable(f"{n}.power")]
    charged = any(tariff.demand_charge for tariff in site.tariffs.values())
    applies = {
        _(
            "The power of {pumps} is modelled, not metered.", pumps=listed(modelled, "pump")
        ): modelled,
        _("The month's demand charge is left out."): charged,
        _("Local control does not ration, so it may deliver more water."): site.rations,
    }
    return [words for words, does in applies.items() if does]


def _stored_water_notes(more_m3: float, compared: Comparison, currency: str) -> Iterator[str]:
    if abs(more_m3) >= 1 and compared.worth_more:
        message = (
            N_(
                "The baseline includes {worth} for {volume} more put in the tanks than under "
                "local control."
            )
            if more_m3 > 0
            else N_(
                "The baseline is lowered by {worth} for {volume} less put in the tanks than "
                "under local control."
            )
        )
        worth = money(abs(compared.worth_more), currency)
        yield _(message, worth=worth, volume=volume(abs(more_m3), ",.0f"))
    if compared.withheld:
        yield compared.withheld
    elif compared.ours.stored_worth:
        paid = money(compared.theirs.cost, currency)
        yield _(
            "The saving is a share of the {paid} that local control pays for the water supplied.",
            paid=paid,
        )

"""Today's cost and saving: what a site has spent since midnight, compared with the baseline.

The cost comes from meters and estimates. The baseline is the same day under local control, which
`baseline` simulates. Both are corrected for stored water, and leave out the demand charge.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

import numpy as np
from msgspec import Struct

from dispatch.evaluation.bill import tiered
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.units import HOUR, KWH
from services.dispatcher.ledger import Ledger
from services.explain.stored_water import UNSOUND_BASELINE, Comparison, RunCost, added_m3
from services.explain.unmetered import corrections
from services.explain.words import duration, listed, money, more_or_less
from telemetry import estimates
from telemetry.history.totals import totals_at
from telemetry.history.trend import (
    QUARTER_S,
    UNPRICED,
    TrendBuffer,
    consumption,
    trend_rows,
    valid_trend,
)
from telemetry.tags import STALE_S
from telemetry.twin import Twin

# A meter that was read for this share of the time is assumed to have the same mean in the rest.
METERED_SHARE = 0.8
# Before this, a saving would only show which of the two runs has pumped first.
SAVING_AFTER_S = 3 * HOUR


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


def cost_today(site: Site, twin: Twin | None, ledger: Ledger | None, now: float) -> Today:
    midnight = totals_at(site, twin.totals if twin else None, now).day_began
    buffer = valid_trend(site, twin.trend) if twin else None
    if twin is None or buffer is None or buffer.since < midnight:
        note = "Too little telemetry has come today."
        return Today(since=_utc(midnight), until=_utc(midnight), currency=site.currency, note=note)
    sums = buffer.day + buffer.quarter
    more_j, more_cost = _calibration_adds(site, twin, buffer, ledger) if ledger else (0.0, 0.0)
    energy = round((sum(sums.amounts[: len(consumption(site).tariffs)]) + more_j) / KWH, 3)
    today = partial(Today, since=_utc(buffer.since), until=_utc(twin.time), energy_kwh=energy)
    spent = _energy_cost(site, buffer, ledger) + more_cost if ledger else np.nan
    if not (ledger and ledger.baseline) or ledger.key[0] != buffer.since or np.isnan(spent):
        return today(currency=site.currency, note=_why_no_comparison(site, buffer, ledger))
    baseline, currency = ledger.baseline, site.currency if ledger.is_priced else "kWh"
    water, unmetered = _water_costs(site, twin, buffer)
    parts = [baseline.water_cost[name] for name in water if name in baseline.water_cost]
    so_far = partial(np.interp, twin.time, baseline.times)
    billed = sum(float(so_far(part)) for part in (baseline.energy_cost, *parts))
    added, baseline_added = _added_m3(site, twin, buffer), float(so_far(baseline.stored_m3))
    cost, stored = spent + sum(water.values()), added - baseline_added
    compared = Comparison(
        RunCost(cost, added * baseline.price_per_m3),
        RunCost(billed, baseline_added * baseline.price_per_m3),
        baseline.unsound and f"{UNSOUND_BASELINE}: {baseline.unsound}",
    )
    gaps = _gap_notes(site, twin, buffer, now, midnight)
    if unmetered:
        gaps.append(f"Water at {listed(unmetered)} is not metered, and is left out.")
    remarks = [*_stored_water_notes(stored, compared, currency), *_method_notes(site, twin)]
    saving = compared.saving if twin.time - buffer.since >= SAVING_AFTER_S else None
    return today(
        currency=currency,
        cost=round(cost, 3),
        baseline_cost=round(billed + compared.worth_more, 3),
        complete=not gaps,
        note=" ".join([*gaps, *remarks]),
        saving=None if saving is None else round(saving, 4),
        stored_m3=round(stored, 1),
        stored_worth=round(compared.worth_more, 3),
    )


def _energy_cost(site: Site, buffer: TrendBuffer, ledger: Ledger) -> float:
    """Each quarter of an hour at its own price. NaN if a price is not known."""
    rows, cost = trend_rows(site, buffer), 0.0
    within = rows.times > buffer.since
    edges = np.append(buffer.since, rows.times[within])
    for (tariff, powers), rest in zip(rows.powers.items(), buffer.quarter.amounts, strict=False):
        joules = np.append(np.nan_to_num(powers[within]) * np.diff(edges), rest)
        cost += float(joules @ ledger.prices(tariff, edges)) / KWH
    return cost


def _calibration_adds(
    site: Site, twin: Twin, buffer: TrendBuffer, ledger: Ledger
) -> tuple[float, float]:
    """The energy and the cost that the calibration adds, for pumps with no power meter."""
    marks = QUARTER_S * np.arange(buffer.since // QUARTER_S + 1, twin.time / QUARTER_S)
    edges, energy, cost = np.array([buffer.since, *marks, twin.time]), 0.0, 0.0
    for pump, power in corrections(site, twin, ledger.ratings, "power", edges).items():
        joules = power * np.diff(edges)
        energy += float(joules.sum())
        cost += float(joules @ ledger.prices(site.tariff_of(pump) or UNPRICED, edges[:-1])) / KWH
    return energy, cost


def _water_costs(site: Site, twin: Twin, buffer: TrendBuffer) -> tuple[dict[str, float], list[str]]:
    """The cost of each metered flow, and the priced flows that have no meter."""
    sums, passed = buffer.day + buffer.quarter, twin.time - buffer.since
    costs, unmetered = {}, []
    for place, name in enumerate(consumption(site).flows, len(consumption(site).tariffs)):
        seconds = sums.seconds[place]
        is_metered = seconds >= METERED_SHARE * passed
        volume = sums.amounts[place] * passed / seconds if seconds and is_metered else 0.0
        before = bought_before(site, twin, name)
        # A huge volume shows whether the flow has a price at all, whatever its first tiers cost.
        cost, of_any = water_cost(site, name, np.array([volume, 1e9]), np.array([passed]), before)
        if is_metered:
            costs[name] = float(cost)
        elif of_any:
            unmetered.append(name)
    return costs, unmetered


def _added_m3(site: Site, twin: Twin, buffer: TrendBuffer) -> float:
    levels = estimates.levels(site, twin, twin.time)
    pairs = zip(site.tanks, buffer.opening, strict=True)
    return added_m3(site, {name: [first or 0.0, levels[name].value] for name, first in pairs})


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
        return f"There is no comparison: the count began with no level for {tanks}."
    if ledger and ledger.fault and ledger.key[0] == buffer.since:
        return f"There is no comparison: {ledger.fault}."
    return "The day under local control has not been simulated yet."


def _gap_notes(
    site: Site, twin: Twin, buffer: TrendBuffer, now: float, midnight: float
) -> list[str]:
    def clock(time: float) -> str:
        return f"{datetime.fromtimestamp(time, site.zone_info):%H:%M}"

    reported = twin.values.keys()
    unreported = [n for n in site.pumps if not reported & {f"{n}.status", f"{n}.power"}]
    applies = {
        f"It counts only from {clock(buffer.since)}.": buffer.since > midnight + 60,
        f"It ends at {clock(twin.time)}, with the last telemetry.": now - twin.time > STALE_S,
        f"For {duration(buffer.unseen_s)} no telemetry came, and the last readings "
        "are assumed to have held.": buffer.unseen_s,
        f"Nothing is known of {listed(unreported, 'pump')}, so the cost is too low.": unreported,
    }
    return [words for words, does in applies.items() if does]


def _method_notes(site: Site, twin: Twin) -> list[str]:
    now = estimates.readings_at(site, twin, twin.time)
    modelled = [n for n in site.pumps if now.status(f"{n}.status") and not now.usable(f"{n}.power")]
    charged = any(tariff.demand_charge for tariff in site.tariffs.values())
    applies = {
        f"The power of {listed(modelled, 'pump')} is modelled, not metered.": modelled,
        "The month's demand charge is left out.": charged,
        "Local control does not ration, so it may deliver more water.": site.rations,
    }
    return [words for words, does in applies.items() if does]


def _stored_water_notes(more_m3: float, compared: Comparison, currency: str) -> Iterator[str]:
    if abs(more_m3) >= 1 and compared.worth_more:
        verb = "includes" if more_m3 > 0 else "is lowered by"
        worth, volume = money(abs(compared.worth_more), currency), more_or_less(more_m3)
        yield f"The baseline {verb} {worth} for {volume} put in the tanks than under local control."
    if compared.withheld:
        yield compared.withheld
    elif compared.ours.stored_worth:
        paid = money(compared.theirs.cost, currency)
        yield f"The saving is a share of the {paid} that local control pays for the water supplied."

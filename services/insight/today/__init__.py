"""What a site has spent since midnight, beside what its own controls would have spent."""

from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from dispatch.site.schema import Site
from dispatch.units import HOUR, KWH
from services.dispatcher.ledger import Ledger
from services.insight.today import notes
from services.insight.today.water_cost import bought_before, water_cost
from services.runtime.fleet import Fleet
from services.stored_water import Comparison, Spent, added_m3
from services.words import listed
from telemetry import estimates
from telemetry.history.totals import totals_at
from telemetry.history.trend import Diary, consumption, diary_of, rows_of
from telemetry.twin import Twin

# A meter that was read for this share of the time is taken to have gone on alike in the rest.
METERED = 0.8
# Any sooner, a saving only tells whose pumps happen to be running.
SAVING_AFTER_S = 3 * HOUR


class Today(Struct, frozen=True, kw_only=True):
    """`baseline_cost` is what the own controls would pay to leave as much water in the tanks."""

    since: datetime
    until: datetime
    currency: str
    cost: float | None = None
    baseline_cost: float | None = None
    energy_kwh: float | None = None
    complete: bool = False
    note: str
    saving: float | None = None  # a share of what they pay for the water supplied, once known
    stored_m3: float | None = None  # how much more has been added to the tanks than they would add
    stored_worth: float | None = None  # which is a part of `baseline_cost`


def today(fleet: Fleet, site: str) -> Today:
    snapshot, ledger = fleet.snapshots.get(site), fleet.controller_states[site].ledger
    return cost_today(
        fleet.sites[site], snapshot.twin if snapshot else None, ledger, fleet.now(site)
    )


def cost_today(site: Site, twin: Twin | None, ledger: Ledger | None, now: float) -> Today:
    midnight = totals_at(site, twin.totals if twin else None, now).day_began
    diary = diary_of(site, twin.diary) if twin else None
    if twin is None or diary is None or diary.since < midnight:
        said = "Too little telemetry has come today."
        return Today(since=_utc(midnight), until=_utc(midnight), currency=site.currency, note=said)
    since, until, sums = _utc(diary.since), _utc(twin.time), diary.day + diary.quarter
    energy = round(sum(sums.amounts[: len(consumption(site).tariffs)]) / KWH, 3)
    spent = _energy_cost(site, twin, diary, ledger) if ledger else np.nan
    if ledger is None or ledger.baseline is None or ledger.key[0] != diary.since or np.isnan(spent):
        said = notes.why_not(site, diary, ledger)
        return Today(since=since, until=until, currency=site.currency, energy_kwh=energy, note=said)
    own, currency = ledger.baseline, site.currency if ledger.is_priced else "kWh"
    water, unmetered = _water_costs(site, twin, diary)
    parts = own.energy_cost, *(own.water_cost.get(name, [0.0] * len(own.times)) for name in water)
    billed = sum(float(np.interp(twin.time, own.times, part)) for part in parts)
    added = _added_m3(site, twin, diary), float(np.interp(twin.time, own.times, own.stored_m3))
    cost, stored = spent + sum(water.values()), added[0] - added[1]
    compared = Comparison(
        Spent(cost, added[0] * own.price_per_m3), Spent(billed, added[1] * own.price_per_m3)
    )
    gaps = notes.gaps(site, twin, diary, now, midnight)
    gaps += [f"Water at {listed(unmetered)} is not metered, and is left out."] * bool(unmetered)
    remarks = [*notes.stored_water(stored, compared, currency), *notes.method(site, twin)]
    saving = compared.saving if twin.time - diary.since >= SAVING_AFTER_S else None
    return Today(
        since=since,
        until=until,
        currency=currency,
        cost=round(cost, 3),
        baseline_cost=round(billed + compared.worth_more, 3),
        energy_kwh=energy,
        complete=not gaps,
        note=" ".join([*gaps, *remarks]),
        saving=None if saving is None else round(saving, 4),
        stored_m3=round(stored, 1),
        stored_worth=round(compared.worth_more, 3),
    )


def _energy_cost(site: Site, twin: Twin, diary: Diary, ledger: Ledger) -> float:
    """Each quarter of an hour at its own price. NaN if a price is not known."""
    rows, cost = rows_of(site, diary), 0.0
    within = rows.times > diary.since
    edges = np.append(diary.since, rows.times[within])
    for (tariff, powers), rest in zip(rows.powers.items(), diary.quarter.amounts, strict=False):
        joules = np.append(np.nan_to_num(powers[within]) * np.diff(edges), rest)
        cost += float(joules @ ledger.prices(tariff, edges)) / KWH
    return cost


def _water_costs(site: Site, twin: Twin, diary: Diary) -> tuple[dict[str, float], list[str]]:
    """By meter; and the priced flows that have none."""
    sums, passed, skipped = (
        diary.day + diary.quarter,
        twin.time - diary.since,
        consumption(site).tariffs,
    )
    costs, unmetered = {}, []
    for place, name in enumerate(consumption(site).flows, len(skipped)):
        seconds = sums.seconds[place]
        is_metered = seconds >= METERED * passed
        volume = sums.amounts[place] * passed / seconds if seconds and is_metered else 0.0
        before = bought_before(site, twin, name)
        # A huge volume shows whether the flow has a price at all, whatever its first tiers cost.
        cost, of_any = water_cost(site, name, np.array([volume, 1e9]), np.array([passed]), before)
        if is_metered:
            costs[name] = float(cost)
        elif of_any:
            unmetered.append(name)
    return costs, unmetered


def _added_m3(site: Site, twin: Twin, diary: Diary) -> float:
    levels = estimates.levels(site, twin, twin.time)
    pairs = zip(site.tanks, diary.opening, strict=True)
    return added_m3(site, {name: [first or 0.0, levels[name].value] for name, first in pairs})


def _utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)

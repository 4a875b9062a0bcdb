"""What a site has spent since midnight, beside what its own controls would have spent."""

from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from dispatch.inputs.units import KWH
from dispatch.site.schema import Site
from services.fleet import Fleet
from services.insight.ledger import Ledger, OwnDay
from services.insight.spending import bought_before, held_m3, water_cost
from services.insight.words import duration, listed, money
from services.plant.verdict import MOST_CORRECTION
from telemetry import present
from telemetry.diary import Diary, diary_of, page
from telemetry.draws import draws
from telemetry.instant import Instant
from telemetry.tags import STALE_S, points
from telemetry.totals import opened
from telemetry.twin import Twin

# A meter that was read for this share of the time is taken to have gone on alike in the rest.
METERED = 0.8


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
    saving: float | None = None  # a share of `baseline_cost`, once it can be told
    stored_m3: float | None = None  # how much more has been added to the tanks than they would add
    stored_worth: float | None = None  # which is a part of `baseline_cost`


def today(fleet: Fleet, site: str) -> Today:
    snapshot, ledger = fleet.snapshots.get(site), fleet.memories[site].ledger
    return reckoned(fleet.sites[site], snapshot.twin if snapshot else None, ledger, fleet.now(site))


def reckoned(site: Site, twin: Twin | None, ledger: Ledger | None, now: float) -> Today:
    midnight = opened(site, twin.totals if twin else None, now).day_began
    diary = diary_of(site, twin.diary) if twin else None
    if twin is None or diary is None or diary.since < midnight:
        said = "Too little telemetry has come today."
        return Today(since=_utc(midnight), until=_utc(midnight), currency=site.currency, note=said)
    since, until, sums = _utc(diary.since), _utc(twin.time), diary.day + diary.quarter
    energy = round(sum(sums.amounts[: len(draws(site).tariffs)]) / KWH, 3)
    spent = _energy_cost(site, twin, diary, ledger) if ledger else np.nan
    if ledger is None or ledger.own is None or ledger.key[0] != diary.since or np.isnan(spent):
        said = _why_not(site, diary, ledger)
        return Today(since=since, until=until, currency=site.currency, energy_kwh=energy, note=said)
    own, currency = ledger.own, site.currency if ledger.is_priced else "kWh"
    water, unmetered = _water_costs(site, twin, diary)
    parts = own.energy_cost, *(own.water_cost.get(name, [0.0] * len(own.times)) for name in water)
    billed = sum(float(np.interp(twin.time, own.times, part)) for part in parts)
    stored = _stored_more(site, twin, diary, own)
    cost, worth = spent + sum(water.values()), stored * own.price_per_m3
    is_swamped = abs(worth) > MOST_CORRECTION * abs(billed) or billed + worth <= 0
    gaps = _gaps(site, twin, diary, now, midnight)
    gaps += [f"Water at {listed(unmetered)} is not metered, and is left out."] * bool(unmetered)
    remarks = [_stored_words(stored, worth, currency, is_swamped), *_method(site, twin)]
    return Today(
        since=since,
        until=until,
        currency=currency,
        cost=round(cost, 3),
        baseline_cost=round(billed + worth, 3),
        energy_kwh=energy,
        complete=not gaps,
        note=" ".join(filter(None, [*gaps, *remarks])),
        saving=None if is_swamped else round(1 - cost / (billed + worth), 4),
        stored_m3=round(stored, 1),
        stored_worth=round(worth, 3),
    )


def _energy_cost(site: Site, twin: Twin, diary: Diary, ledger: Ledger) -> float:
    """Each quarter of an hour at its own price. NaN if a price is not known."""
    rows, cost = page(site, diary), 0.0
    within = rows.times > diary.since
    edges = np.append(diary.since, rows.times[within])
    for (tariff, powers), rest in zip(rows.powers.items(), diary.quarter.amounts, strict=False):
        joules = np.append(np.nan_to_num(powers[within]) * np.diff(edges), rest)
        cost += float(joules @ ledger.prices(tariff, edges)) / KWH
    return cost


def _water_costs(site: Site, twin: Twin, diary: Diary) -> tuple[dict[str, float], list[str]]:
    """By meter; and the priced flows that have none."""
    sums, passed, skipped = diary.day + diary.quarter, twin.time - diary.since, draws(site).tariffs
    costs, unmetered = {}, []
    for place, name in enumerate(draws(site).flows, len(skipped)):
        seconds = sums.seconds[place]
        is_metered = seconds >= METERED * passed
        volume = sums.amounts[place] * passed / seconds if seconds and is_metered else 0.0
        before = bought_before(site, twin, name)
        cost, of_any = water_cost(site, name, np.array([volume, 1e9]), np.array([passed]), before)
        if is_metered:
            costs[name] = float(cost)
        elif of_any:
            unmetered.append(name)
    return costs, unmetered


def _stored_more(site: Site, twin: Twin, diary: Diary, own: OwnDay) -> float:
    levels = present.levels(site, twin, twin.time)
    pairs = zip(site.tanks, diary.opening, strict=True)
    first, last = held_m3(site, {n: [a or 0.0, levels[n].value] for n, a in pairs}) + np.zeros(2)
    return float(last - first - np.interp(twin.time, own.times, own.stored_m3))


def _why_not(site: Site, diary: Diary, ledger: Ledger | None) -> str:
    if unread := [n for n, level in zip(site.tanks, diary.opening, strict=True) if level is None]:
        return (
            f"There is no comparison: the count began with no level for {listed(unread, 'tank')}."
        )
    if ledger and ledger.fault and ledger.key[0] == diary.since:
        return f"There is no comparison: {ledger.fault}."
    return "The day under the site's own controls has not been worked out yet."


def _gaps(site: Site, twin: Twin, diary: Diary, now: float, midnight: float) -> list[str]:
    def clock(time: float) -> str:
        return f"{datetime.fromtimestamp(time, site.zone_info):%H:%M}"

    heard = twin.values.keys()
    unheard = [n for n in site.pumps if not heard & {f"{n}.status", f"{n}.power"}]
    applies = {
        f"It counts only from {clock(diary.since)}.": diary.since > midnight + 60,
        f"It ends at {clock(twin.time)}, with the last telemetry.": now - twin.time > STALE_S,
        f"For {duration(diary.unseen_s)} no telemetry came, and the last readings "
        "are taken to have held.": diary.unseen_s,
        f"Nothing is known of {listed(unheard, 'pump')}, so the cost is too low.": unheard,
    }
    return [words for words, does in applies.items() if does]


def _method(site: Site, twin: Twin) -> list[str]:
    now = Instant(twin.time, twin.values, points(site))
    modelled = [n for n in site.pumps if now.status(f"{n}.status") and not now.usable(f"{n}.power")]
    charged = any(tariff.demand_charge for tariff in site.tariffs.values())
    applies = {
        f"The power of {listed(modelled, 'pump')} is modelled, not metered.": modelled,
        "The month's demand charge is left out.": charged,
        "The own controls do not ration, so they may deliver more water.": site.rations,
    }
    return [words for words, does in applies.items() if does]


def _stored_words(stored: float, worth: float, currency: str, is_swamped: bool) -> str:
    if abs(stored) < 1 or not worth:
        return ""
    more, verb = ("more", "includes") if stored > 0 else ("less", "is lowered by")
    said = f"The baseline {verb} {money(abs(worth), currency)} for {abs(stored):,.0f} m³ {more}"
    doubt = " That weighs too much to state a saving yet." * is_swamped
    return f"{said} put in the tanks than the own controls would have.{doubt}"


def _utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)

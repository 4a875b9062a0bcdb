"""Cost and saving by day, week and month, in the way that `savings` compares today.

A period's saving comes from the sums of its days. So water that is stored on one day and used on
the next cancels out, and a day whose own saving is withheld still counts in its week.
"""

from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from itertools import groupby
from math import isnan
from typing import NamedTuple

from msgspec import Struct, field

from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.ledger import Ledger
from services.explain.archive import Archive
from services.explain.history import LedgerOf
from services.explain.savings import SAVING_AFTER_S, Count, bill, compare
from services.explain.stored_water import Comparison, RunCost

# A baseline that was last simulated longer ago has guessed too much of the day's demand.
BASELINE_LASTS_S = 3 * HOUR


class PeriodCost(Struct, frozen=True, kw_only=True):
    """The figures from one local `date` to the `last`. Each is null where it is not known.

    `cost` is for all `hours` with telemetry, and `compared_cost` for the `compared_hours`, which
    have a baseline. `baseline_cost` is what local control would pay in those to leave as much
    water in the tanks, and so includes `stored_worth`. `volume_m3` is what the zones drew.
    """

    first: date = field(name="date")
    last: date
    hours: float
    energy_kwh: float
    volume_m3: float | None
    cost: float | None
    compared_hours: float
    compared_cost: float | None = None
    baseline_cost: float | None = None
    stored_worth: float | None = None
    saved: float | None = None
    saving: float | None = None  # a share of the baseline's cost of the water supplied
    ongoing: bool = False


class Savings(Struct, frozen=True):
    """Weeks begin on Monday. A day that is `ongoing` has no saving, and is in no sum."""

    currency: str
    days: list[PeriodCost]
    weeks: list[PeriodCost]
    months: list[PeriodCost]
    total: PeriodCost | None


class _Billed(NamedTuple):
    day: date
    measured: Count
    energy_kwh: float
    cost: float | None
    compared: Comparison | None
    is_open: bool


def savings(
    site: Site, archive: Archive, ledger_of: LedgerOf, since: float, until: float
) -> Savings:
    """Every count that the period touches is taken whole."""
    counts = [d.count for d in archive.days if d.count.until > since and d.count.since < until]
    ledgers = [ledger_of(count) for count in counts]
    is_priced = any(each.is_priced for each in ledgers) if ledgers else bool(site.tariffs)
    billed = [
        _billed(site, count, ledger, is_priced, count.since == archive.open_since)
        for count, ledger in zip(counts, ledgers, strict=True)
    ]
    today = {each.day for each in billed if each.is_open}
    ended = [each for each in billed if each.day not in today]
    return Savings(
        currency=site.currency if is_priced else "kWh",
        days=_grouped(billed, lambda day: day),
        weeks=_grouped(ended, lambda day: day - timedelta(days=day.weekday())),
        months=_grouped(ended, lambda day: day.replace(day=1)),
        total=_summed(ended) if ended else None,
    )


def _billed(site: Site, count: Count, ledger: Ledger, is_priced: bool, is_open: bool) -> _Billed:
    energy_kwh, cost = bill(site, count, ledger)
    day = datetime.fromtimestamp(count.since, site.zone_info).date()
    # Amounts in another unit must not be added to these.
    if isnan(cost) or ledger.is_priced != is_priced or count.currency != site.currency:
        return _Billed(day, count, energy_kwh, None, None, is_open)
    compared, baseline = None, ledger.baseline
    if baseline and not baseline.unsound and HOUR * ledger.key[1] > count.until - BASELINE_LASTS_S:
        compared = compare(count, cost, baseline)
    return _Billed(day, count, energy_kwh, cost, compared, is_open)


def _grouped(billed: list[_Billed], period: Callable[[date], date]) -> list[PeriodCost]:
    return [_summed(list(each)) for _, each in groupby(billed, lambda each: period(each.day))]


def _summed(billed: list[_Billed]) -> PeriodCost:
    pairs = [each.compared for each in billed if each.compared]
    compared_s = _seconds([each for each in billed if each.compared])
    is_open, figures = any(each.is_open for each in billed), {}
    if pairs:
        ours, theirs = (
            RunCost(sum(run.billed for run in runs), sum(run.stored_worth for run in runs))
            for runs in ([each.ours for each in pairs], [each.theirs for each in pairs])
        )
        both = Comparison(ours, theirs)
        saving = None if is_open or compared_s < SAVING_AFTER_S else both.saving
        figures = {
            "compared_cost": round(ours.billed, 3),
            "baseline_cost": round(theirs.billed + both.worth_more, 3),
            "stored_worth": round(both.worth_more, 3),
            "saved": None if saving is None else round(theirs.cost - ours.cost, 3),
            "saving": None if saving is None else round(saving, 4),
        }
    return PeriodCost(
        first=billed[0].day,
        last=billed[-1].day,
        hours=round(_seconds(billed) / HOUR, 2),
        energy_kwh=round(sum(each.energy_kwh for each in billed), 3),
        volume_m3=_total([each.measured.supplied_m3 for each in billed]),
        cost=_total([each.cost for each in billed]),
        compared_hours=round(compared_s / HOUR, 2),
        ongoing=is_open,
        **figures,
    )


def _seconds(billed: list[_Billed]) -> float:
    return sum(each.measured.until - each.measured.since for each in billed)


def _total(amounts: Sequence[float | None]) -> float | None:
    """None if a part is not known, since the sum would look whole."""
    return None if None in amounts else round(sum(filter(None, amounts)), 3)

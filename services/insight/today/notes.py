"""What today's figures leave out or assume, in sentences."""

from collections.abc import Iterator
from datetime import datetime

from dispatch.site.schema import Site
from services.dispatcher.ledger import Ledger
from services.stored_water import Comparison
from services.words import duration, listed, money
from telemetry import estimates
from telemetry.history.trend import Diary
from telemetry.tags import STALE_S
from telemetry.twin import Twin


def why_not(site: Site, diary: Diary, ledger: Ledger | None) -> str:
    if unread := [n for n, level in zip(site.tanks, diary.opening, strict=True) if level is None]:
        return (
            f"There is no comparison: the count began with no level for {listed(unread, 'tank')}."
        )
    if ledger and ledger.fault and ledger.key[0] == diary.since:
        return f"There is no comparison: {ledger.fault}."
    return "The day under the site's own controls has not been worked out yet."


def gaps(site: Site, twin: Twin, diary: Diary, now: float, midnight: float) -> list[str]:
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


def method(site: Site, twin: Twin) -> list[str]:
    now = estimates.instant_at(site, twin, twin.time)
    modelled = [n for n in site.pumps if now.status(f"{n}.status") and not now.usable(f"{n}.power")]
    charged = any(tariff.demand_charge for tariff in site.tariffs.values())
    applies = {
        f"The power of {listed(modelled, 'pump')} is modelled, not metered.": modelled,
        "The month's demand charge is left out.": charged,
        "The own controls do not ration, so they may deliver more water.": site.rations,
    }
    return [words for words, does in applies.items() if does]


def stored_water(more_m3: float, compared: Comparison, currency: str) -> Iterator[str]:
    if abs(more_m3) >= 1 and compared.worth_more:
        more, verb = ("more", "includes") if more_m3 > 0 else ("less", "is lowered by")
        yield (
            f"The baseline {verb} {money(abs(compared.worth_more), currency)} for "
            f"{abs(more_m3):,.0f} m³ {more} put in the tanks than the own controls would have."
        )
    if compared.is_swamped:
        yield "The water in the tanks weighs too much to state a saving yet."
    elif compared.saving is not None and compared.ours.stored_worth:
        yield (
            f"The saving is a share of the {money(compared.theirs.cost, currency)} "
            "that the own controls pay for the water supplied."
        )

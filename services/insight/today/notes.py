"""What today's figures leave out or assume, in sentences."""

from datetime import datetime

from dispatch.site.schema import Site
from services.insight.ledger import Ledger
from services.words import duration, listed, money
from telemetry import estimates
from telemetry.diary import Diary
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


def stored_words(stored: float, worth: float, currency: str, is_swamped: bool) -> str:
    if abs(stored) < 1 or not worth:
        return ""
    more, verb = ("more", "includes") if stored > 0 else ("less", "is lowered by")
    said = f"The baseline {verb} {money(abs(worth), currency)} for {abs(stored):,.0f} m³ {more}"
    doubt = " That weighs too much to state a saving yet." * is_swamped
    return f"{said} put in the tanks than the own controls would have.{doubt}"

"""The energy prices for a plan, when some were sent to the running service by command."""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.series import Steps
from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from dispatch.units import DAY, KWH
from services.dispatcher.commands import Price

# Tomorrow's prices come at about noon, so until then the horizon includes hours with no price.
# Those hours repeat a price from up to so many days earlier.
REPEAT_DAYS = 2
MAX_PRICES_KEPT = 4000


def merged_prices(known: list[Price], new: list[Price]) -> list[Price]:
    """All prices in time order. Where they overlap, the new ones replace the known ones."""
    new = sorted(new, key=lambda each: each.start)
    edges = [None, *(time for each in new for time in (each.start, each.end)), None]
    gaps = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a != b]
    left = [
        replace(old, start=max(old.start, a or old.start), end=min(old.end, b or old.end))
        for old in known
        for a, b in gaps
        if (a is None or a < old.end) and (b is None or old.start < b)
    ]
    return sorted([*left, *new], key=lambda each: each.start)[:MAX_PRICES_KEPT]


def usable_prices(sent: list[Price], now: float) -> list[Price]:
    """Those that a plan may still use."""
    return [each for each in sent if each.end.timestamp() > now - REPEAT_DAYS * DAY]


def prices_over(
    site: Site, sent: list[Price], given: Prices | None, start: datetime, seconds: float
) -> Steps | None:
    """The price for all pumps over a horizon, or None if each pump keeps its own tariff.

    Each moment takes the first that exists of: the price `sent` for it, the price `given` at the
    start of the service, the price sent for a day or two earlier, and the mean of the tariffs.
    Raises InputError if no sent price applies, and `given` does not cover the horizon.
    """
    begins, ends = start.timestamp(), start.timestamp() + seconds
    slots = np.array([(p.start.timestamp(), p.end.timestamp(), p.per_kwh / KWH) for p in sent])
    if not any(a < ends and begins - REPEAT_DAYS * DAY < b for a, b, _ in slots):
        return given.over(start, seconds) if given else None
    cuts = np.concatenate([slots[:, :2].ravel() + n * DAY for n in range(REPEAT_DAYS + 1)])
    if given and given.span:
        cuts = np.append(cuts, [time.timestamp() for time in given.span])
    cuts = np.union1d([begins, ends], cuts[(begins < cuts) & (cuts < ends)])
    parts = [_price_between(site, slots, given, a, b) for a, b in pairwise(cuts.tolist())]
    return Steps(*np.concatenate([[part.times, part.values] for part in parts], axis=1))


def _price_between(
    site: Site, slots: np.ndarray, given: Prices | None, begins: float, ends: float
) -> Steps:
    start = datetime.fromtimestamp(begins, UTC)
    for days in range(REPEAT_DAYS + 1):
        then = begins - days * DAY
        for _, _, price in slots[(slots[:, 0] <= then) & (then < slots[:, 1])]:
            return _mean([Steps.constant(price)], begins, ends)
        with suppress(InputError):
            if given:
                return _mean([given.over(start, ends - begins)], begins, ends)
    if not site.tariffs:  # a site with no tariff counts 1 for a kWh, which is not a real price
        return _mean([Steps.constant(float(slots[:, 2].mean()))], begins, ends)
    tariffs = [site.tariff_of(pump) for pump in site.pumps] or [None]
    return _mean([Forecast().price(site, t, start, ends - begins) for t in tariffs], begins, ends)


def _mean(series: list[Steps], begins: float, ends: float) -> Steps:
    times = np.concatenate([each.times for each in series])
    times = np.union1d([begins], times[(begins < times) & (times < ends)])
    return Steps(times, np.mean([each.at(times) for each in series], axis=0))

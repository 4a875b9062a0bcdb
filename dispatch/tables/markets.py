"""What the exports of some electricity markets leave unsaid, since their users know it."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

from dispatch.tables.headings import words
from dispatch.tables.table import RawTable


@dataclass(frozen=True)
class _Market:
    sign: str  # a word in its titles or headings
    # One word is weak evidence, so the market's clock holds only for sites in this region.
    region: str
    clock: str
    prices: tuple[str, ...] = ()  # the names of its last columns, if it writes no headings


_MARKETS = [
    _Market("rrp", "Australia/", "Etc/GMT-10"),  # AEMO keeps standard time all year
    _Market("hoep", "America/", "Etc/GMT+5"),  # and so does IESO
    _Market("pld", "America/", "America/Sao_Paulo"),
    _Market("omie", "Europe/", "Europe/Madrid"),
    _Market("marginalpdbc", "Europe/", "Europe/Madrid", ("Portugal", "Spain")),
]
# Wholesale prices that go by these names are always by the MWh.
BY_THE_MWH = re.compile(r"\b(rrp|hoep|pld|lb?mps?|spp|settlement point price|marginalpdbc)\b")


def with_conventions(table: RawTable, site_zone: tzinfo) -> tuple[RawTable, tzinfo]:
    """A table of dated prices, and the zone that holds if neither it nor the user names one."""
    said = {word for text in (*table.titles, *table.headings) for word in words(text).split()}
    if not (market := next((each for each in _MARKETS if each.sign in said), None)):
        return table, site_zone
    if market.prices and not table.has_header:
        count = len(market.prices)
        last = zip(table.columns[-count:], market.prices, strict=False)
        named = [replace(c, heading=f"{c.heading} ({name})", name=name) for c, name in last]
        table = replace(table, columns=table.columns[:-count] + named)
    return table, ZoneInfo(market.clock) if str(site_zone).startswith(market.region) else site_zone

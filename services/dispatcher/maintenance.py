"""Operators' outages and power limits, as they are stored, and the orders that an outage holds.

An asset that is out stays out until a person returns it. Its expected end only informs the plans:
no order starts it, even after that time.
"""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from msgspec import Struct, field

from dispatch.language import N_, english
from dispatch.site.layout import steered
from dispatch.site.schema import Site
from services.dispatcher.assets import AssetKind, assets, isolating_links
from services.dispatcher.overrides import Override, with_followers

_NEVER = datetime(9000, 1, 1, tzinfo=UTC)


class AssetOutage(Struct, frozen=True, kw_only=True):
    """`until` is the expected end. With `running`, so many of a station's pumps stay in service."""

    id: str
    kind: AssetKind
    asset: str
    start: datetime = field(name="from")
    until: datetime | None = None
    running: int | None = None
    # Only a person turns it false again, so a clock that goes back returns no asset to service.
    has_begun: bool = False
    was_planned: bool = False  # it was entered before its start
    is_overdue: bool = False
    by: str = ""
    note: str = ""

    def fits(self, site: Site) -> bool:
        if self.kind == "pump":
            return self.asset in site.pumps and (self.running or 0) < site.pumps[self.asset].count
        return self.asset in assets(site)[self.kind]

    def in_words(self, site: Site) -> str:
        if self.running:
            words = (
                N_(
                    "station {asset} keeps {running} of its pumps from {start}, probably until "
                    "{until}"
                )
                if self.until
                else N_(
                    "station {asset} keeps {running} of its pumps from {start}, with no known end"
                )
            )
        elif self.until:
            words = N_("{kind} {asset} is out of service from {start}, probably until {until}")
        else:
            words = N_("{kind} {asset} is out of service from {start}, with no known end")
        start, until = local_time(site, self.start), self.until and local_time(site, self.until)
        return words.format(
            kind=self.kind, asset=self.asset, running=self.running, start=start, until=until
        )


class PowerLimit(Struct, frozen=True, kw_only=True):
    """The most that all pumps together may draw for a period. It ends by itself."""

    id: str
    power_kw: float
    start: datetime = field(name="from")
    until: datetime
    has_ended: bool = False
    by: str = ""
    note: str = ""

    def in_words(self, site: Site) -> str:
        start, until = local_time(site, self.start), local_time(site, self.until)
        return english(
            "the pumps may draw {power:g} kW from {start} until {until}",
            power=self.power_kw,
            start=start,
            until=until,
        )


def local_time(site: Site, time: datetime) -> str:
    return f"{time.astimezone(site.zone_info):%a %d %b %H:%M}"


def tanks_out(outages: Iterable[AssetOutage]) -> set[str]:
    """They may be drained, and their sensors removed, so their levels mean nothing."""
    return {each.asset for each in outages if each.kind == "tank" and each.has_begun}


def held_links(site: Site, outage: AssetOutage) -> list[str]:
    """Those of its assets that take setpoints. People must close the others."""
    names = isolating_links(site, outage.kind, outage.asset)
    names += [outage.asset] * (outage.kind == "plant" and not site.network)
    told = {*site.switched, *site.valves, *steered(site)}
    return [name for name in names if name in told]


def closed_by_hand(site: Site, outage: AssetOutage) -> list[str]:
    """The links that isolate it and take no setpoints. A plant that is stopped needs none."""
    held = held_links(site, outage)
    if outage.kind == "plant" and outage.asset in held:
        return []
    return [name for name in isolating_links(site, outage.kind, outage.asset) if name not in held]


def holds(
    site: Site, outages: Iterable[AssetOutage], moment: datetime
) -> Iterator[tuple[datetime, Override]]:
    """What outages do to the setpoints, and from when. Of two for an asset, the later counts."""
    own = [
        (moment if each.has_begun else each.start, Override(name, "out", each.running, _NEVER))
        for each in outages
        for name in held_links(site, each)
    ]
    for begins, hold in own:
        yield from ((begins, follower) for follower in with_followers(site, [hold])[1:])
    yield from own

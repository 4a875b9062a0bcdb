"""What a plan starts from."""

from datetime import datetime
from typing import Self

from msgspec import Struct

from dispatch.site.schema import Site


class Change(Struct, frozen=True):
    """From `time` on, so many of a station's pumps ran, or a valve was open (1) or shut (0)."""

    time: datetime
    running: int


class Forced(Struct, frozen=True):
    """At least so many of a station's pumps must run, from a plan's start until a time."""

    until: datetime
    running: int


class Closure(Struct, frozen=True):
    """A link of an .inp file that no plan switches, and that is isolated for a time."""

    link: str
    start: datetime
    end: datetime


class PowerCap(Struct, frozen=True):
    """The most that all pumps together may draw for a time."""

    start: datetime
    end: datetime
    watts: float


class State(Struct, frozen=True):
    """A site at one moment, in SI."""

    time: datetime
    levels: dict[str, float]
    # Oldest first. The first entry tells how the asset was found, and is no start or stop.
    # An asset with no history is planned as if its day repeats.
    history: dict[str, list[Change]] = {}
    # What each plant treats now, for its ramp limit.
    flows: dict[str, float] = {}
    # What each source or plant has passed so far in the local day, and in the billing month.
    today: dict[str, float] = {}
    this_month: dict[str, float] = {}
    # The highest power drawn on each tariff in the billing month.
    peaks: dict[str, float] = {}
    # Levels to end at, in place of the site's own rule.
    targets: dict[str, float] = {}
    # A time before the end by which tanks should be at their targets too, so that a receding
    # horizon cannot put the refill off for ever. Missing it breaks no limit.
    refill_by: datetime | None = None
    # Metres that a plan keeps above each tank's reserve where it can, for what is not known.
    margins: dict[str, float] = {}
    # And metres that it keeps below each tank's top.
    headroom: dict[str, float] = {}
    # Pumps that an operator has forced on. Those forced off have an outage.
    forced: dict[str, Forced] = {}
    closures: list[Closure] = []
    power_caps: list[PowerCap] = []
    # In live service the state is the result of earlier plans, so it does not show what is normal.
    live: bool = False
    # The readings of raw-water quality. They last, unless a forecast says otherwise.
    raw_water: dict[str, float] = {}
    # The share of its capacity that each reservoir of an .inp site holds, where that is reported.
    storage: dict[str, float] = {}

    @classmethod
    def initial(cls, site: Site, time: datetime) -> Self:
        """The site as its file describes it."""
        return cls(time, {name: tank.level for name, tank in site.tanks.items()})

    def running(self, asset: str) -> int | None:
        changes = self.history.get(asset)
        return changes[-1].running if changes else None

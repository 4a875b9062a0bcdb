"""The options that several commands take, and what they do to a site."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from dispatch.errors import InputError

if TYPE_CHECKING:
    from dispatch.site.schema import Site

SiteFile = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write JSON, CSV files and report.html here.")
]
Start = Annotated[
    str | None,
    Option(
        metavar="TIME", help="When to begin, in the site's local time: 2026-03-14T06:00, or now."
    ),
]


@dataclass(frozen=True)
class LimitOptions:
    HEADING = "Limits"

    max_starts: Annotated[
        int | None, Option(min=0, metavar="N", help="The most starts of each pump in a day.")
    ] = None
    min_pressure: Annotated[
        list[str] | None,
        Option(metavar="NODE=M", help="A node's least pressure, in metres. May be repeated."),
    ] = None
    no_full_tanks: Annotated[
        bool, Option("--no-full-tanks", help="Keep every tank below its highest level.")
    ] = False
    reserve: Annotated[
        float | None,
        Option(metavar="SHARE", help="The share of each tank's range to keep, 0 to 1."),
    ] = None
    end: Annotated[
        Literal["start", "own"] | None,
        Option(
            help="With start, tanks end no lower than they start. With own, they may end as low "
            "as the site's own controls leave them."
        ),
    ] = None

    def apply(self, site: "Site") -> "Site":
        """The site under these limits, which override those of single assets too."""
        planning: dict[str, Any] = {}
        if self.max_starts is not None:
            if self.max_starts < 0 or self.max_starts % 1:
                raise InputError("--max-starts is a whole number, 0 or more")
            site = _without(site, "pumps", "max_starts")
            planning["max_starts"] = int(self.max_starts)
        if self.reserve is not None:
            if not 0 <= self.reserve <= 1:
                raise InputError("--reserve is a share from 0 to 1, such as 0.2")
            site = _without(site, "tanks", "reserve")
            planning["reserve"] = self.reserve
        if self.end is not None:
            if self.end not in ("start", "own"):
                raise InputError(f"--end is start or own, not {self.end!r}")
            site = _without(site, "tanks", "end_level")
            planning["end"] = self.end
        if self.no_full_tanks:
            planning["full_tanks"] = False
        if self.min_pressure:
            planning["min_pressure"] = site.planning.min_pressure | _floors(site, self.min_pressure)
        return site.with_planning(**planning)


def check_time_limit(seconds: float | None, most: float = math.inf) -> None:
    if seconds is not None and not 0 < seconds < most:
        below = "" if most == math.inf else f" and below {most:,.0f}"
        raise InputError(f"--time-limit is a number of seconds above 0{below}")


def start_time(site: "Site", written: str | None) -> datetime:
    """The time that `--start` names; by default, the last at which the site's patterns began."""
    from dispatch.clock import week_start

    if written is None:
        return week_start(site, datetime.now(UTC)).astimezone(UTC)
    return local_moment(written, site.zone_info, "--start")


def local_moment(written: str, zone: tzinfo, flag: str) -> datetime:
    """The time, in UTC, that an option names by a local clock."""
    from dispatch.site.quantities import moment

    if written == "now":
        return datetime.now(UTC).replace(second=0, microsecond=0)
    try:
        given = moment(written).replace(microsecond=0)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    local = given.replace(tzinfo=given.tzinfo or zone)
    # A bare date is the day's first moment, even where the clocks change at midnight.
    if len(written) > len("2026-03-14") and local.utcoffset() != local.replace(fold=1).utcoffset():
        raise InputError(f"{flag}: the clocks change at {written}; add its offset from UTC")
    return local.astimezone(UTC)


def _without(site: "Site", section: str, key: str) -> "Site":
    assets = {n: each.model_copy(update={key: None}) for n, each in getattr(site, section).items()}
    return site.model_copy(update={section: assets})


def _floors(site: "Site", pairs: list[str]) -> dict[str, float]:
    if not site.network:
        raise InputError("--min-pressure needs a site with an .inp file")
    from dispatch.site.epanet_import import outline
    from dispatch.site.mistakes import unknown

    junctions = [n for n in outline(site.network).nodes if n not in site.tanks | site.sources]
    floors = {}
    for pair in pairs:
        node, _, metres = pair.rpartition("=")
        try:
            floors[node] = float(metres)
        except ValueError:
            floors[node] = math.nan
        if not node or not math.isfinite(floors[node]):
            raise InputError(f"--min-pressure takes NODE=METRES, such as J12=20.5, not {pair!r}")
        for mistake in unknown((), node, "junction", junctions):
            raise InputError(f"--min-pressure: {mistake}", site.network)
    return floors

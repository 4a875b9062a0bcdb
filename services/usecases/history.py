"""Reads a historian's export, and matches its columns to a site's points."""

import math
from pathlib import Path

from dispatch.errors import InputError
from dispatch.site.mistakes import unknown
from dispatch.site.scada import USUAL_UNITS, Tag
from dispatch.site.schema import Site
from dispatch.tables.options import TableOptions
from dispatch.tables.reading import announce
from dispatch.tables.timeseries import TimeSeries, read_series
from services.simulator.replay import Recording, to_recording
from services.usecases.inputs import parse_local_time
from telemetry.tags import points


def read_history(
    site: Site,
    history: Path,
    options: TableOptions,
    tags: list[str],
    since: str | None,
    until: str | None,
) -> tuple[Recording, list[str]]:
    """The rows between two local times, and warnings about the file. A tag is COLUMN=POINT."""
    first = timestamp(site, since, "--from", -math.inf)
    last = timestamp(site, until, "--until", math.inf)
    series = read_series(history, timezone=site.zone_info, options=options)
    recording = to_recording(_with_tags(site, series, tags), series, first, last)
    announce(series.reading({m.heading: _unit(m.tag) for m in recording.matches if m.tag}))
    return recording, [*series.warnings]


def timestamp(site: Site, text: str | None, flag: str, default: float) -> float:
    return default if text is None else parse_local_time(text, site.zone_info, flag).timestamp()


def _unit(tag: Tag) -> str:
    unit = tag.unit or USUAL_UNITS.get(tag.quantity, "")
    return unit if (tag.scale, tag.offset) == (1, 0) else f"{unit} after scaling"


def _with_tags(site: Site, series: TimeSeries, pairs: list[str]) -> Site:
    tags = dict(site.tags)
    for pair in pairs:
        column, _, point = pair.rpartition("=")
        if not column:
            raise InputError(f"--tag takes COLUMN=POINT, such as LT1=tower.level, not {pair!r}")
        names = dict.fromkeys(each.name for each in points(site).values())
        for mistake in unknown((), point, "point", names):
            raise InputError(f"--tag: {mistake}")
        tags[series.find(column)] = Tag(measures=point)
    return site.model_copy(update={"tags": tags}) if pairs else site

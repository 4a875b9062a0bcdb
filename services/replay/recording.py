"""A historian's export as frames of a site."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from dispatch.errors import InputError
from dispatch.inputs.local_time import to_seconds
from dispatch.inputs.timeseries import TimeSeries
from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.site.tags import Tag
from telemetry.frames import LARGEST, Frame, Reading
from telemetry.matching import Column, Match, match_columns
from telemetry.tags import STALE_S

# A column is stale once it is this many of its usual steps late.
STALE_STEPS = 1.5


@dataclass(frozen=True)
class Recording:
    site: Site  # with a tag for each matched column
    matches: list[Match]
    times: Array
    columns: dict[str, Array]  # the matched ones, with NaN where a row has no value

    def frames(self) -> Iterator[Frame]:
        rows = np.clip(np.column_stack(list(self.columns.values())), -LARGEST, LARGEST)
        for time, row in zip(self.times.tolist(), rows, strict=True):
            cells = zip(self.columns, row.tolist(), strict=True)
            readings: dict[str, float | Reading] = {t: x for t, x in cells if not math.isnan(x)}
            yield Frame(
                site=self.site.id, time=datetime.fromtimestamp(time, UTC), readings=readings
            )


def record(
    site: Site, series: TimeSeries, since: float = -math.inf, until: float = math.inf
) -> Recording:
    """The rows from `since` to before `until`. Raises InputError if nothing can be replayed."""
    headings = [Column(name, series.names[name], series.units[name]) for name in series.names]
    matches = match_columns(site, headings)
    if not any(each.tag for each in matches):
        said = "; ".join(f"{each.heading!r} {each.how}" for each in matches[:3])
        advice = "name one with --tag COLUMN=ASSET.QUANTITY, or under `tags` in a site file"
        raise InputError(f"no column is matched to the site: {said}; {advice}", series.path)
    times = to_seconds(series.frame.index)  # type: ignore[arg-type]
    rows = (times >= since) & (times < until)
    if not rows.any():
        first, last = (datetime.fromtimestamp(t, site.zone_info) for t in (times[0], times[-1]))
        span = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
        raise InputError(f"has no row in the span asked for; it runs from {span}", series.path)
    columns = {m.heading: series.frame[m.heading].to_numpy(float) for m in matches if m.tag}
    tags = {m.heading: _paced(m.tag, times, columns[m.heading]) for m in matches if m.tag}
    kept = {heading: values[rows] for heading, values in columns.items()}
    return Recording(site.model_copy(update={"tags": tags}), matches, times[rows], kept)


def _paced(tag: Tag, times: Array, values: Array) -> Tag:
    """An export is often thinner than the live feed, and that makes no reading stale."""
    steps = np.diff(times[~np.isnan(values)])
    usual = STALE_STEPS * float(np.median(steps)) if len(steps) else 0.0
    return tag.model_copy(update={"stale_after": max(tag.stale_after or STALE_S, usual)})

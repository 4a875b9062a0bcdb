"""Local time: where a site's days, months, periods and patterns begin."""

from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from typing import get_args

import numpy as np

from dispatch.series import Array, Steps
from dispatch.site.operation import Outage, Pattern, Weekday
from dispatch.site.schema import Site
from dispatch.units import DAY

WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)


def week_start(site: Site, moment: datetime) -> datetime:
    """The last time, up to `moment`, at which the site's patterns began: an .inp file's time 0."""
    local = moment.astimezone(site.zone_info) - timedelta(seconds=site.start_clock)
    day = local.date() - timedelta(days=(local.weekday() - WEEKDAYS.index(site.first_day)) % 7)
    return datetime.combine(day, time(), site.zone_info) + timedelta(seconds=site.start_clock)


def pattern_time(site: Site, moment: datetime) -> int:
    """Seconds on the wall clock since the patterns began."""
    # Two times in one zone subtract as wall-clock times, which is what people's habits follow.
    return round((moment.astimezone(site.zone_info) - week_start(site, moment)).total_seconds())


def pattern_steps(site: Site, pattern: Pattern, start: datetime, seconds: float) -> Steps:
    """A pattern's multipliers over a stretch of time."""
    step = pattern.step or DAY / len(pattern.values)
    began = week_start(site, start)
    first = int((pattern_time(site, start) + pattern.shift) // step)
    counts = np.arange(first, first + int((seconds + DAY / 12) // step) + 2)
    times = [(began + timedelta(seconds=n * step - pattern.shift)).timestamp() for n in counts]
    return rising_steps(np.array(times), np.array(pattern.values)[counts % len(pattern.values)])


def daily_steps(site: Site, clock_s: list[int], start: datetime, seconds: float) -> Steps:
    """Which of some rising times of day has passed last, over a stretch of time."""
    days = midnights(site, start - timedelta(days=1), seconds + DAY)
    times = [(day + timedelta(seconds=each)).timestamp() for day in days for each in clock_s]
    return rising_steps(np.array(times), np.tile(np.arange(len(clock_s), dtype=float), len(days)))


def rising_steps(times: Array, values: Array) -> Steps:
    """Steps at wall-clock times, less those that a change of the clocks skips."""
    kept = times < np.minimum.accumulate(np.append(times[1:], np.inf)[::-1])[::-1]
    return Steps(times[kept], values[kept])


def midnights(site: Site, start: datetime, seconds: float) -> list[datetime]:
    """The local midnights from the one before `start` to the first after the stretch."""
    first = start.astimezone(site.zone_info).date()
    days = range(int(seconds // DAY) + 3)
    return [datetime.combine(first + timedelta(days=n), time(), site.zone_info) for n in days]


def day_edges(site: Site, start: datetime, seconds: float) -> Array:
    """A stretch cut at local midnights, in seconds from its start."""
    return _cut(site, start, seconds, lambda _: True)


def month_edges(site: Site, start: datetime, seconds: float) -> Array:
    """A stretch cut where billing months begin, in seconds from its start."""
    return _cut(site, start, seconds, lambda day: day.day == site.billing_day)


def whole_days(seconds: float) -> Array:
    """A stretch cut into 24 hours at a time."""
    return np.append(np.arange(0.0, seconds, DAY), seconds)


def outage_span(site: Site, outage: Outage, start: datetime) -> tuple[float, float]:
    """When an outage begins and ends, in seconds from `start`."""
    begins, ends = (
        (when if when.tzinfo else when.replace(tzinfo=site.zone_info)).astimezone(UTC) - start
        for when in (outage.start, outage.end)
    )
    return begins.total_seconds(), ends.total_seconds()


def period_edges(site: Site, start: datetime, seconds: float, step: float | None = None) -> Array:
    """A stretch cut into periods or steps that keep to the local clock. The first may be short."""
    days = [day.timestamp() - start.timestamp() for day in midnights(site, start, seconds)]
    cuts = [np.arange(a, b, step or site.planning.period) for a, b in pairwise(days)]
    return _within(np.concatenate(cuts), seconds)


def _cut(site: Site, start: datetime, seconds: float, at: Callable[[datetime], bool]) -> Array:
    days = filter(at, midnights(site, start, seconds))
    return _within(np.array([day.timestamp() - start.timestamp() for day in days]), seconds)


def _within(cuts: Array, seconds: float) -> Array:
    cuts = np.round(cuts)
    return np.concatenate([[0.0], cuts[(cuts > 0) & (cuts < seconds)], [seconds]])

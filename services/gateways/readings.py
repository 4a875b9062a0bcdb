"""Readings on their way to the service: their values and their timestamps."""

import math
import re
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import UNSET

from telemetry.clock import LIVE_S
from telemetry.frames import MAX_READING, Frame, Quality, Reading

# A recorded time that is further ahead than this comes from a wrong clock or time zone.
MAX_AHEAD_S = 300.0
# An unchanged value is sent again this often, or three times within its tag's `stale_after`.
REPEAT_VALUE_S = 60.0
# The twin ignores a reading that is no newer than its tag's last.
_JUST_AFTER_S = 1e-3
# A smaller step back of the site's clock is only a slow reply. It must not revive an expired order.
_JITTER_S = 10.0
# The plant counts as simulated for this long after a timestamp that is far from the wall clock.
_SIMULATED_FOR_S = 300.0
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)


class TagSample(NamedTuple):
    time: float  # in Unix seconds
    tag: str
    value: float
    quality: Quality = "good"


def number(raw: object) -> float | None:
    """A raw value as a number that an instrument could give, or None."""
    if isinstance(raw, str):
        text = raw.strip().lower()
        raw = float(text) if _NUMBER.fullmatch(text) else {"true": 1, "false": 0}.get(text)
    return float(raw) if isinstance(raw, int | float) and abs(raw) <= MAX_READING else None


def is_clock_set(seconds: float) -> bool:
    """Whether a time comes from a clock that has been set: from 2000 to 2999."""
    return 946_684_800 <= seconds < 32_503_680_000


def frames_of(site: str, samples: Iterable[TagSample], past: float = -math.inf) -> list[Frame]:
    """A frame for each source time, oldest first. Those before `past` are marked as backfill."""
    by_time: dict[float, dict[str, float | bool | Reading]] = {}
    for at, tag, value, quality in samples:
        by_time.setdefault(at, {})[tag] = value if quality == "good" else Reading(value, quality)
    return [
        Frame(
            site=site,
            time=datetime.fromtimestamp(at, UTC),
            readings=by_time[at],
            backfill=at < past or UNSET,
        )
        for at in sorted(by_time)
    ]


class _Last(NamedTuple):
    sample: TagSample
    sent: float  # on the monotonic clock
    is_live: bool


class ValueRepeater:
    """Repeats unchanged values from a source that reports by exception, so they stay fresh.

    `now` is the timestamp that a new reading would get, and `tick` is the monotonic clock.
    """

    def __init__(self, stale_s: dict[str, float]) -> None:
        self._every_s = {tag: min(REPEAT_VALUE_S, each / 3) for tag, each in stale_s.items()}
        self._last: dict[str, _Last] = {}

    def changed(self, sample: TagSample, is_live: bool, now: float, tick: float) -> TagSample:
        """Record a new value. Move its time after the tag's last, or the twin would ignore it."""
        last = self._last.get(sample.tag)
        if last and sample.time <= last.sample.time <= now + REPEAT_VALUE_S:
            sample = sample._replace(time=last.sample.time + _JUST_AFTER_S)
        self._last[sample.tag] = _Last(sample, tick, is_live)
        return sample

    def repeats(self, now: float, tick: float) -> list[TagSample]:
        """The values to send again. Call it only after a keep-alive from the source."""
        due = [
            sample._replace(time=now)
            for tag, (sample, sent, is_live) in self._last.items()
            if is_live
            and max(now - sample.time, tick - sent) >= self._every_s.get(tag, REPEAT_VALUE_S)
        ]
        self._last |= {sample.tag: _Last(sample, tick, True) for sample in due}
        return due


class GatewayClock:
    """The site's clock: the time that the service last gave, plus the time that has passed."""

    def __init__(
        self, wall: Callable[[], float] = time.time, tick: Callable[[], float] = time.monotonic
    ) -> None:
        self.tick, self._wall = tick, wall
        self.uncertainty_s = 0.0  # the true time may be this much later than `now`
        self._offset: float | None = None
        self._simulated_until = -math.inf

    def set(self, site_time: float, asked: float) -> None:
        """Set the clock from a reply. `asked` is the monotonic time of its request."""
        tick = self.tick()
        offset, self.uncertainty_s = site_time - tick, tick - asked
        if self._offset is None or not offset < self._offset < offset + _JITTER_S:
            self._offset = offset

    def now(self) -> float:
        return self._wall() if self._offset is None else self.tick() + self._offset

    def observe(self, source_time: float) -> None:
        if abs(source_time - self._wall()) > LIVE_S:
            self._simulated_until = self.tick() + _SIMULATED_FOR_S

    def stamp(self) -> float:
        """The timestamp for a reading that has none.

        A simulated plant needs the site's clock. A live plant gets the wall clock: frames set the
        site's clock, so timestamps taken from that clock would preserve any error in it.
        """
        return self.now() if self.tick() < self._simulated_until else self._wall()

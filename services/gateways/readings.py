"""Readings on their way to the service: what counts as one, and how they wait and become frames."""

import re
from collections import deque
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from telemetry.frames import LARGEST, Frame, Quality, Reading

MOST_WAITING = 500_000
REPEAT_S = 60.0
# The twin ignores a reading that is no newer than its tag's last.
_JUST_AFTER_S = 1e-3
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)


class Sample(NamedTuple):
    time: float  # in Unix seconds
    tag: str
    value: float
    quality: Quality = "good"


def number(raw: object) -> float | None:
    """A raw value as a number that an instrument could give, or None."""
    if isinstance(raw, str):
        text = raw.strip().lower()
        raw = float(text) if _NUMBER.fullmatch(text) else {"true": 1, "false": 0}.get(text)
    return float(raw) if isinstance(raw, int | float) and abs(raw) <= LARGEST else None


def is_set(time: float) -> bool:
    """Whether a time comes from a clock that has been set: from 2000 to 2999."""
    return 946_684_800 <= time < 32_503_680_000


def frames_of(site: str, samples: Iterable[Sample]) -> list[Frame]:
    """A frame for each source time, oldest first."""
    by_time: dict[float, dict[str, float | bool | Reading]] = {}
    for time, tag, value, quality in samples:
        by_time.setdefault(time, {})[tag] = value if quality == "good" else Reading(value, quality)
    return [
        Frame(site=site, time=datetime.fromtimestamp(time, UTC), readings=by_time[time])
        for time in sorted(by_time)
    ]


class Buffer:
    """What the service has not yet stored. When it is full, the oldest readings go."""

    def __init__(self, dropped: Callable[[int], None], size: int = MOST_WAITING) -> None:
        self._dropped, self._size = dropped, size
        self._waiting: deque[Sample] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, sample: Sample) -> None:
        self._waiting.append(sample)
        self._trim()

    def take(self, most: int) -> list[Sample]:
        return [self._waiting.popleft() for _ in range(min(most, len(self)))]

    def put_back(self, samples: list[Sample]) -> None:
        self._waiting.extendleft(reversed(samples))
        self._trim()

    def _trim(self) -> None:
        if len(self) > self._size:
            self._dropped(len(self.take(len(self) - self._size)))


class _Last(NamedTuple):
    sample: Sample
    sent: float  # on the monotonic clock
    is_live: bool


class Unchanged:
    """Keeps values from going stale where a source reports only changes.

    `now` is the time that a new reading would be stamped with, and `tick` is monotonic.
    """

    def __init__(self, stale_s: dict[str, float]) -> None:
        self._every_s = {tag: min(REPEAT_S, each / 3) for tag, each in stale_s.items()}
        self._last: dict[str, _Last] = {}

    def changed(self, sample: Sample, is_live: bool, now: float, tick: float) -> Sample:
        """The newest value must count, even if a repeat overtook it or its time stood still."""
        last = self._last.get(sample.tag)
        if last and sample.time <= last.sample.time <= now + REPEAT_S:
            sample = sample._replace(time=last.sample.time + _JUST_AFTER_S)
        self._last[sample.tag] = _Last(sample, tick, is_live)
        return sample

    def repeats(self, now: float, tick: float) -> list[Sample]:
        """What to send again, given proof that the source would have told of any change."""
        due = [
            sample._replace(time=now)
            for tag, (sample, sent, is_live) in self._last.items()
            if is_live and max(now - sample.time, tick - sent) >= self._every_s.get(tag, REPEAT_S)
        ]
        self._last |= {sample.tag: _Last(sample, tick, True) for sample in due}
        return due

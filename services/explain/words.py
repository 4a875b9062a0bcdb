"""Times, amounts and lists in short words for an operator."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dispatch.units import DAY, HOUR

MAX_NAMES_LISTED = 4


class LocalTimes(NamedTuple):
    """Writes seconds from `start` as local times. A time on another day names that day."""

    start: datetime
    zone: ZoneInfo

    def time(self, at_s: float) -> datetime:
        return self.start + timedelta(seconds=round(at_s))

    def __call__(self, at_s: float, seen_from: float = 0.0) -> str:
        """With `seen_from`, the day is left out if it is that of a time just named."""
        local, known = (self.time(s).astimezone(self.zone) for s in (at_s, seen_from))
        if local.date() == known.date():
            return f"{local:%H:%M}"
        return f"{local:%a %H:%M}" if at_s < 6 * DAY else f"{local.day} {local:%b %H:%M}"

    def about(self, at_s: float, seen_from: float = 0.0) -> str:
        """To the nearest ten minutes, but never before `seen_from`."""
        begins = self.start.timestamp()
        return self(max(round((begins + at_s) / 600) * 600 - begins, seen_from), seen_from)

    def span(self, from_s: float, until_s: float) -> str:
        if until_s - from_s < 600:
            return f"at {self(from_s)}"
        return f"from {self(from_s)} to {self(until_s, from_s)}"


def duration(seconds: float) -> str:
    if seconds >= 2 * DAY:
        return f"{seconds / DAY:.0f} days"
    hours, minutes = divmod(round(seconds / 60), round(HOUR / 60))
    parts = [f"{number} {unit}" for number, unit in ((hours, "h"), (minutes, "min")) if number]
    return " ".join(parts) or f"{seconds:.0f} s"


def money(amount: float, currency: str) -> str:
    return f"{round(amount, 2) + 0.0:,.2f} {currency}".strip()


def figure(amount: float) -> str:
    """Three significant figures, with no exponent."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{round(amount, 6) + 0.0:.3g}"


def listed(names: Sequence[str], noun: str = "") -> str:
    """Such as `tanks 1, 2 and 3`."""
    if len(names) > MAX_NAMES_LISTED:
        names = [*names[: MAX_NAMES_LISTED - 1], f"{len(names) - MAX_NAMES_LISTED + 1} more"]
    if len(names) < 2:
        return " ".join([noun, *names]).strip()
    return f"{noun and noun + 's '}{', '.join(names[:-1])} and {names[-1]}"


def counted(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'' if number == 1 else 's'}"


def more_or_less(volume_m3: float) -> str:
    return f"{abs(volume_m3):,.0f} m³ {'more' if volume_m3 > 0 else 'less'}"


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].removesuffix('.')}."

"""Times, amounts and lists in short words for an operator, in the reader's language and units."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dispatch.language import N_, _, formats, reader, translated
from dispatch.language.formats import money
from dispatch.language.formats import number as figure
from dispatch.site.schema import Site
from dispatch.units import DAY

__all__ = ["figure", "money"]

MAX_NAMES_LISTED = 4
_NOUNS = {
    "tank": (N_("tank {names}"), N_("tanks {names}")),
    "pump": (N_("pump {names}"), N_("pumps {names}")),
}


class LocalTimes(NamedTuple):
    """Writes seconds from `start` as local times. A time on another day names that day."""

    start: datetime
    zone: ZoneInfo

    def time(self, at_s: float) -> datetime:
        return self.start + timedelta(seconds=round(at_s))

    def __call__(self, at_s: float, seen_from: float = 0.0) -> str:
        """With `seen_from`, the day is left out if it is that of a time just named."""
        local, known = (self.time(s).astimezone(self.zone) for s in (at_s, seen_from))
        clock = f"{local:%H:%M}"
        if local.date() == known.date():
            return clock
        day = formats.dated(local, "%a" if at_s < 6 * DAY else "%-d %b")
        return _("{day} {clock}", day=day, clock=clock)

    def about(self, at_s: float, seen_from: float = 0.0) -> str:
        """To the nearest ten minutes, but never before `seen_from`."""
        begins = self.start.timestamp()
        return self(max(round((begins + at_s) / 600) * 600 - begins, seen_from), seen_from)

    def span(self, from_s: float, until_s: float) -> str:
        if until_s - from_s < 600:
            return _("at {clock}", clock=self(from_s))
        return _("from {begins} to {ends}", begins=self(from_s), ends=self(until_s, from_s))


def duration(seconds: float) -> str:
    if seconds >= 2 * DAY:
        return _("{count} days", count=round(seconds / DAY))
    return formats.duration(seconds)


def volume(m3: float, spec: str = "") -> str:
    return formats.measure(m3, "volume", spec)


def height(metres: float) -> str:
    return formats.measure(metres, "length", ".2f")


def listed(assets: Sequence[str], noun: str = "") -> str:
    """Such as `tanks 1, 2 and 3`, by their display names."""
    names = [formats.name(each) for each in assets]
    if len(names) > MAX_NAMES_LISTED:
        more = len(names) - MAX_NAMES_LISTED + 1
        names[MAX_NAMES_LISTED - 1 :] = [_("{others} more", others=more)]
    words = formats.listed(names)
    return _(_NOUNS[noun][len(names) > 1], names=words) if noun else words


def counted(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'' if number == 1 else 's'}"


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].removesuffix('.')}."


def retold(text: str, site: Site) -> str:
    """The reader's version of stored text, which may be clauses that were made into sentences."""

    assets = (*site.names, *site.pumps, *site.valves, *site.plants, *site.sources, *site.tanks)

    def one(words: str) -> str:
        if not words.endswith("."):
            return translated(words)
        # The first letter is a capital only for the sentence, unless it belongs to a name.
        is_name = any(words.startswith(f"{asset} ") for asset in assets)
        clause = (words if is_name else words[:1].lower() + words[1:]).removesuffix(".")
        return translated(words) if (told := translated(clause)) == clause else sentence(told)

    if reader().is_default:
        return text
    # Two flows that share one unit must each be converted.
    text = re.sub(r"(?<=\d)(?= of its [\d,.]+ L/s)", " L/s", text)
    return " ".join(map(one, re.split(r"(?<=\.) (?![a-z])", text)))

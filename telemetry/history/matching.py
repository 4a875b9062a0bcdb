"""Matches the columns of a historian's export to points, by the site's tags or by heading."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dispatch.site.scada import Quantity, Tag, units_of
from dispatch.site.schema import Site
from dispatch.units import spelt_as
from telemetry.tags import points

_WORDS: dict[Quantity, str] = {
    "level": "l lvl lev level lt li depth",
    "status": "s st status state run running on open",
    "flow": "f q flow flowrate ft fi",
    "pressure": "p pres press pressure pt pi",
    "power": "p pw pwr power kw",
    "fault": "fault trip tripped",
    "capacity": "capacity",
    "inflow": "inflow",
}
_KINDS = {"tank", "reservoir", "pump", "valve", "pipe", "link", "node", "junction", "zone"}


class ColumnHeading(NamedTuple):
    heading: str
    name: str  # without the unit
    unit: str  # as written, or empty


class ColumnMatch(NamedTuple):
    """`how` says what it was matched by or, if there is no `tag`, why it was not matched."""

    heading: str
    tag: Tag | None
    how: str


def match_columns(site: Site, columns: list[ColumnHeading]) -> list[ColumnMatch]:
    """A column is left out if it could be two points, or if another column is the same point."""
    named = defaultdict(list)
    for point in {point.name: point for point in points(site).values()}.values():
        named[_key(_words(point.asset)), point.quantity].append(point.name)
    cases = Counter(tag.casefold() for tag in site.tags)
    folded = {n.casefold(): tag for n, tag in site.tags.items() if cases[n.casefold()] == 1}
    found = [_with_unit(_match(site, column, folded, named), column) for column in columns]
    # Of several columns for one point, only one that the site's tags name can be the right one.
    by_tag = Counter(m.tag.measures for m in found if m.tag and m.how == "tag")
    by_any = Counter(m.tag.measures for m in found if m.tag)
    for place, (heading, tag, how) in enumerate(found):
        if tag and (by_tag if how == "tag" else by_any)[tag.measures] > 1:
            found[place] = ColumnMatch(heading, None, f"another column is {tag.measures} too")
    return found


def _match(
    site: Site,
    column: ColumnHeading,
    folded: dict[str, Tag],
    named: dict[tuple[str, Quantity], list[str]],
) -> ColumnMatch:
    for text in (column.heading, column.name):
        if text in site.tags:
            return ColumnMatch(column.heading, site.tags[text], "tag")
        if text in points(site):
            return ColumnMatch(column.heading, Tag(measures=text), "name")
    if tag := folded.get(column.heading.casefold()) or folded.get(column.name.casefold()):
        return ColumnMatch(column.heading, tag, "tag")
    meant = sorted({name for key in _interpretations(column.name) for name in named.get(key, [])})
    if column.unit and len(meant) > 1:
        meant = [n for n in meant if _unit(column.unit, n.rpartition(".")[2])] or meant
    if len(meant) == 1:
        return ColumnMatch(column.heading, Tag(measures=meant[0]), "heading")
    why = f"could be {' or '.join(meant)}" if meant else "names no asset and quantity of the site"
    return ColumnMatch(column.heading, None, why)


def _interpretations(name: str) -> Iterator[tuple[str, Quantity]]:
    """Each way to read a heading as an asset with a quantity before or after it."""
    words = _words(name)
    for word, rest in ((words[0], words[1:]), (words[-1], words[:-1])) if len(words) > 1 else ():
        for quantity in (each for each, known in _WORDS.items() if word in known.split()):
            yield _key(rest), quantity
            if rest[0] in _KINDS:
                yield _key(rest[1:]), quantity


def _with_unit(match: ColumnMatch, column: ColumnHeading) -> ColumnMatch:
    tag = match.tag
    # A tag's own unit or scaling overrules the heading, and a status has no unit.
    if not tag or not column.unit or tag.unit or (tag.scale, tag.offset) != (1, 0):
        return match
    if tag.quantity in ("status", "fault"):
        return match
    if unit := _unit(column.unit, tag.quantity):
        return match._replace(tag=tag.model_copy(update={"unit": unit}))
    return ColumnMatch(match.heading, None, f"{column.unit!r} is no unit of {tag.quantity}")


def _unit(written: str, quantity: str) -> str | None:
    return spelt_as(written, units_of(quantity))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def _key(words: list[str]) -> str:
    """`PU-1` is `PU1`, but `1.2` is not `12`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))

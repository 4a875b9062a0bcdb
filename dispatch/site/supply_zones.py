"""The supply zones of an .inp site, found from the links that bound them.

The network is cut at every link that a zone names, and at those that are always closed. A zone is
the part that all of its links touch. Of two such parts, it is the one farther from the sources.
"""

import math
from collections.abc import Collection, Iterator
from itertools import count

from dispatch.graph import adjacency, components, reachable
from dispatch.site.mistakes import Mistake, unknown
from dispatch.site.schema import Site

# Customers in no named zone count too, so each part that has some becomes a zone.
UNNAMED = "other customers"


class Partition:
    """A network in parts. Each part is known by its first node, and a source is a part alone."""

    def __init__(
        self,
        site: Site,
        ends: dict[str, tuple[str, str]],
        closed: Collection[str],
        customers: Collection[str],
    ) -> None:
        self._site, self._ends, self._customers = site, ends, set(customers)
        named = {link for zone in site.supply_zones.values() for link in zone.valves}
        shut = set(closed) - set(site.switched) - named
        usable = {name: both for name, both in ends.items() if name not in shut}
        cuts = {n for n, both in usable.items() if n in named or site.sources.keys() & both}
        nodes = (node for both in ends.values() for node in both)
        inside = [both for name, both in usable.items() if name not in cuts]
        self.parts = {part[0]: part for part in components(nodes, inside)}
        self._part_of = {node: first for first, part in self.parts.items() for node in part}
        # The parts at the two ends of each link at which the network is cut.
        self.crossings = {name: self._sides(name) for name in usable if name in cuts}
        self._depths = reachable(site.sources, adjacency(self.crossings.values(), directed=False))

    def zones(self) -> dict[str, str]:
        """The part of each zone: the named ones, and then the others that have customers."""
        found = {name: self._candidates(name)[0] for name in self._site.supply_zones}
        names = (UNNAMED if n == 1 else f"{UNNAMED} {n}" for n in count(1))
        for part in self.parts:
            if part not in found.values() and self.customers(part):
                found[next(name for name in names if name not in found)] = part
        return found

    def customers(self, part: str) -> list[str]:
        return [node for node in self.parts[part] if node in self._customers]

    def mistakes(self) -> Iterator[Mistake]:
        taken: dict[str, str] = {}
        for name, zone in self._site.supply_zones.items():
            place = ("supply_zones", name, "valves")
            if missing := [link for link in zone.valves if link not in self._ends]:
                yield from (m for link in missing for m in unknown(place, link, "link", self._ends))
            elif inner := [link for link in zone.valves if len(set(self._sides(link))) == 1]:
                yield Mistake(
                    place,
                    f"water can pass around {inner[0]!r}; name every link that bounds the zone, "
                    "or move this one to `rota.valves`",
                )
            elif not (parts := self._candidates(name)):
                yield Mistake(place, "do not all touch one part of the network; make two zones")
            elif not self.customers(parts[0]):
                yield Mistake(place, f"bound the part around {parts[0]!r}, which has no demand")
            elif (other := taken.setdefault(parts[0], name)) != name:
                cause = (
                    f"bound the same part as those of zone {other!r}; name one more of its links"
                )
                yield Mistake(place, cause)

    def _candidates(self, zone: str) -> list[str]:
        """The likeliest first. If both are as far from the sources, the first link's end wins."""
        first, *others = map(self._sides, self._site.supply_zones[zone].valves)
        common = [part for part in reversed(first) if all(part in each for each in others)]
        return sorted(common, key=lambda part: -self._depths.get(part, math.inf))

    def _sides(self, link: str) -> tuple[str, str]:
        start, end = self._ends[link]
        return self._part_of[start], self._part_of[end]

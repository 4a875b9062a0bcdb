"""Level rules lie within their tanks, and leave no link with two controls or with none."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dispatch.graph import components
from dispatch.site.links import LevelRule
from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.schema import Site
from dispatch.site.triggers import Levels, Triggers

if TYPE_CHECKING:
    from dispatch.site.network_file import NetworkFile


def mistakes(site: Site, inp: "NetworkFile | None") -> Iterator[Mistake]:
    for name, pump in site.pumps.items():
        if pump.rule:
            yield from _levels(("pumps", name, "rule"), pump.rule, site, pump.rule.tank)
    for name, triggers in site.local_control.items():
        yield from unknown(("local_control", name), name, "pump or switched link", site.switched)
        yield from _triggers(("local_control", name), triggers, site)
    if inp and site.local_control:
        yield from _on_the_network(site, inp)


def _triggers(place: KeyPath, triggers: Triggers, site: Site) -> Iterator[Mistake]:
    yield from unknown((*place, "tank"), triggers.tank, "tank", site.tanks)
    for tank, levels in triggers.low_levels.items():
        here: KeyPath = (*place, "low_levels", tank)
        yield from unknown(here, tank, "tank", site.tanks)
        yield from _levels(here, levels, site, tank)
        if tank == triggers.tank:
            yield Mistake(here, "is the link's own `tank`, whose levels are under `periods`")
    if triggers.low_levels and not site.network:
        yield Mistake((*place, "low_levels"), "is for the links of an .inp file")
    for position, period in enumerate(triggers.periods):
        here = (*place, "periods", position)
        yield from _levels(here, period, site, triggers.tank)
        if any(each.start == period.start for each in triggers.periods[:position]):
            yield Mistake(here, "begins at the same time as an earlier period")


def _levels(place: KeyPath, rule: LevelRule | Levels, site: Site, name: str) -> Iterator[Mistake]:
    if rule.on_below >= rule.off_above:
        yield Mistake((*place, "on_below"), "must be below `off_above`")
    if tank := site.tanks.get(name):
        for key, level in (("on_below", rule.on_below), ("off_above", rule.off_above)):
            if not tank.min_level - 1e-6 <= level <= tank.max_level + 1e-6:
                yield Mistake((*place, key), f"{level:g} m is outside the levels of {name}")


def _on_the_network(site: Site, inp: "NetworkFile") -> Iterator[Mistake]:
    from dispatch.site.network_file import with_interlocks

    interlocks = with_interlocks(site, inp).interlocks
    tied = [each.links for each in interlocks if each.rule in ("together", "opposite")]
    pairs = [(links[0], other) for links in tied for other in links[1:]]
    leaders = {link: group[0] for group in components(site.local_control, pairs) for link in group}
    for name in site.local_control:
        if leaders[name] != name:
            cause = f"is interlocked with {leaders[name]}, whose levels already switch it"
            yield Mistake(("local_control", name), cause)
    for links in inp.ruled_together:
        if (taken := links & leaders.keys()) and (left := links - taken):
            cause = (
                f"replaces a rule of the network file that also controls {min(left)}; "
                "split that rule, or give that link levels too"
            )
            yield Mistake(("local_control", leaders[min(taken)]), cause)

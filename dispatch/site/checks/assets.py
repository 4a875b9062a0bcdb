"""The values of each source, plant and tank agree with one another."""

from collections.abc import Iterator
from itertools import pairwise

from dispatch.site.mistakes import Mistake, Place
from dispatch.site.nodes import Contract, Tank
from dispatch.site.schema import Site

_SIZES = ("area", "diameter", "volume", "volume_curve")


def mistakes(site: Site) -> Iterator[Mistake]:
    for name, source in site.sources.items():
        yield from _contract(("sources", name, "contract"), source.contract)
    for name, plant in site.plants.items():
        yield from _contract(("plants", name, "contract"), plant.contract)
        yield from above(("plants", name), plant, "min_flow", "capacity")
    for name, tank in site.tanks.items():
        yield from _tank_levels(("tanks", name), tank, site.network is not None)
        if not site.network:
            yield from _tank_size(("tanks", name), tank)


def above(place: Place, section: object, low: str, high: str) -> Iterator[Mistake]:
    """A mistake if the value of one key is above that of another."""
    least, most = getattr(section, low), getattr(section, high)
    if least is not None and most is not None and least > most:
        yield Mistake((*place, low), f"is above `{high}`")


def _contract(place: Place, contract: Contract | None) -> Iterator[Mistake]:
    if contract is None:
        return
    floor = 0.0
    for position, tier in enumerate(contract.tiers):
        here, is_last = (*place, "tiers", position), position == len(contract.tiers) - 1
        if is_last and tier.up_to is not None:
            yield Mistake(here, "the last tier takes no `up_to`: it prices all that is beyond")
        elif not is_last and tier.up_to is None:
            yield Mistake(here, "needs `up_to`, as only the last tier has no end")
        elif tier.up_to is not None and tier.up_to <= floor:
            yield Mistake(here, f"is out of order: `up_to` must be above {floor:g} m3")
        floor = max(floor, tier.up_to or 0.0)
    if contract.bought and contract.per != "month":
        yield Mistake((*place, "bought"), "counts only in a contract with `per: month`")


def _tank_levels(place: Place, tank: Tank, is_imported: bool) -> Iterator[Mistake]:
    low, high = tank.min_level, tank.max_level
    if low >= high and not is_imported:
        yield Mistake((*place, "min_level"), f"{low:g} m must be below `max_level`, {high:g} m")
        return
    for key, level in (("level", tank.level), ("end_level", tank.end_level)):
        if level is not None and not low - 1e-6 <= level <= high + 1e-6:
            cause = f"{level:g} m is outside the tank's levels, {low:g} m to {high:g} m"
            yield Mistake((*place, key), cause)


def _tank_size(place: Place, tank: Tank) -> Iterator[Mistake]:
    sizes = [key for key in _SIZES if getattr(tank, key) is not None]
    if not sizes:
        yield Mistake(place, "needs a size: `area`, `diameter`, `volume` or `volume_curve`")
    elif len(sizes) > 1:
        yield Mistake((*place, sizes[1]), f"is a second size beside `{sizes[0]}`; give only one")
    elif (curve := tank.volume_curve) is not None:
        if len(curve) < 2 or any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(curve)):
            cause = "needs two or more points, rising in both level and volume"
            yield Mistake((*place, "volume_curve"), cause)
        elif curve[0][0] > tank.min_level or curve[-1][0] < tank.max_level:
            yield Mistake((*place, "volume_curve"), "must reach from `min_level` to `max_level`")
    elif not getattr(tank, sizes[0]):
        yield Mistake((*place, sizes[0]), "should be greater than 0")

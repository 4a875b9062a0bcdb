"""Values that follow a pattern, a reading of the raw water, or the month, have what they need."""

from collections.abc import Collection, Iterator
from itertools import pairwise

from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.nodes import Curves, Plant, Source
from dispatch.site.schema import Site


def mistakes(site: Site) -> Iterator[Mistake]:
    for name, source in site.sources.items():
        yield from _price_pattern(site, ("sources", name, "price_pattern"), source)
    for name, plant in site.plants.items():
        place = ("plants", name)
        yield from _price_pattern(site, (*place, "price_pattern"), plant)
        yield from _curves(site, (*place, "capacity_by"), plant.capacity_by)
        if plant.capacity_by and plant.capacity is None:
            yield Mistake((*place, "capacity_by"), "needs `capacity`, for when there is no reading")
        for chemical, each in plant.recipe.items():
            yield from _curves(site, (*place, "recipe", chemical, "dose_by"), each.dose_by)
    yield from _seasons(site)


def _price_pattern(site: Site, place: KeyPath, seller: Source | Plant) -> Iterator[Mistake]:
    yield from unknown(place, seller.price_pattern, "pattern", site.patterns)
    if (pattern := site.patterns.get(seller.price_pattern or "")) and min(pattern.values) < 0:
        yield Mistake(place, "has a negative value, and water has no negative price")


def _curves(site: Site, place: KeyPath, curves: Curves) -> Iterator[Mistake]:
    for name, curve in curves.items():
        yield from unknown((*place, name), name, "raw-water reading", site.raw_water)
        if len(curve) < 2 or any(b[0] <= a[0] for a, b in pairwise(curve)):
            yield Mistake((*place, name), "needs two or more points, with rising readings")


def _seasons(site: Site) -> Iterator[Mistake]:
    if not site.drought:
        return
    pipes = [*site.pipes, *(n for each in site.drought.alternatives.values() for n in each.pipes)]
    priced = [*site.sources, *site.plants, *pipes]
    metered = [*priced, *site.pumps, *site.valves]
    takers: dict[str, tuple[str, Collection[str]]] = {
        "demand": ("zone", [*site.zones, *site.supply_zones]),
        "weight": ("zone or reservoir", [*site.zones, *site.supply_zones, *site.reservoirs]),
        "min_flow": ("source, plant or link", metered),
        "max_flow": ("source, plant or link", metered),
        "cost": ("source, plant or pipe", priced),
    }
    for name, seasons in site.seasons.items():
        place = ("drought", "seasons", name)
        for key, (kind, names) in takers.items():
            if getattr(seasons, key) is not None:
                yield from unknown((*place, key), name, kind, names)
        pairs = zip(seasons.min_flow or (), seasons.max_flow or (), strict=False)
        if any(low > high for low, high in pairs):
            yield Mistake((*place, "min_flow"), "is above `max_flow` in some month")

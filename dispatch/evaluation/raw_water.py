"""What the quality of the raw water does to each plant, and that in words."""

from collections.abc import Iterator, Mapping

from dispatch.site.nodes import Plant
from dispatch.site.schema import Site

# A smaller change of a plant's price or capacity, as a share of it, counts as none.
PRICE_DEADBAND, CAPACITY_DEADBAND = 0.1, 0.05

Readings = Mapping[str, float]


def changes_price(plant: Plant, before: Readings, after: Readings) -> bool:
    old, new = plant.price_at(before), plant.price_at(after)
    return abs(new - old) > PRICE_DEADBAND * max(old, new)


def changes_capacity(plant: Plant, before: Readings, after: Readings) -> bool:
    old, new = plant.capacity_at(before), plant.capacity_at(after)
    return plant.capacity is not None and abs(new - old) > CAPACITY_DEADBAND * plant.capacity


def affected(site: Site, before: Readings, after: Readings) -> list[str]:
    """The plants whose price or capacity differs between two sets of readings."""
    return [
        name
        for name, plant in site.plants.items()
        if changes_price(plant, before, after) or changes_capacity(plant, before, after)
    ]


def corners(site: Site, name: str) -> list[float]:
    """The values of a reading at which some plant states a dose or a capacity, in order."""
    return sorted({at for plant in site.plants.values() for at in plant.corners(name)})


def severity(site: Site, name: str, reading: float) -> tuple[float, float]:
    """A key that sorts readings from best to worst: by the capacity lost, and then by price."""
    plants, readings = site.plants.values(), {name: reading}
    capacity = sum(each.capacity_at(readings) for each in plants if each.capacity_by)
    return -capacity, sum(each.price_at(readings) for each in plants)


def effects(site: Site, readings: Readings) -> Iterator[str]:
    """A sentence for each price and capacity that a reading takes away from the stated one."""
    for name in (name for name in site.raw_water if name in readings):
        alone, value = {name: readings[name]}, site.raw_water[name].in_words(readings[name])
        for title, plant in site.plants.items():
            if changes_price(plant, {}, alone):
                yield (
                    f"With {name} at {value}, treatment at plant {title} costs "
                    f"{plant.price_at(alone):.3g} {site.currency}/m³ instead of {plant.price:.3g}."
                )
            if changes_capacity(plant, {}, alone):
                yield (
                    f"With {name} at {value}, plant {title} can treat "
                    f"{1e3 * plant.capacity_at(alone):,.0f} L/s "
                    f"instead of {1e3 * plant.capacity_at({}):,.0f} L/s."
                )

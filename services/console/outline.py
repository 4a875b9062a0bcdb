"""What the console needs from a site's file."""

from msgspec import Struct

from dispatch.site.schema import Site
from telemetry.tags import STALE_S, points


class PumpOutline(Struct):
    count: int
    tariff: str | None


class PlantOutline(Struct):
    capacity_lps: float | None


class Outline(Struct):
    """Telemetry is stale after `stale_after_s` of silence. `example` has a tag for each level."""

    pumps: dict[str, PumpOutline]
    valves: list[str]
    plants: dict[str, PlantOutline]
    rations: bool
    horizon_s: float
    replan_every_s: float
    stale_after_s: float
    example: dict[str, float]


def outline(site: Site) -> Outline:
    levels = {f"{name}.level": round(tank.level, 2) for name, tank in site.tanks.items()}
    return Outline(
        pumps={n: PumpOutline(pump.count, site.tariff_of(n)) for n, pump in site.pumps.items()},
        valves=list(site.valves),
        plants={
            name: PlantOutline(None if plant.capacity is None else 1e3 * plant.capacity)
            for name, plant in site.plants.items()
        },
        rations=site.rations,
        horizon_s=site.planning.horizon,
        replan_every_s=site.planning.replan_every,
        stale_after_s=max((points(site)[tag].stale_s for tag in levels), default=STALE_S),
        example=levels,
    )

"""What a site draws at a moment: power on each tariff, and the flows that are shown or paid for."""

from typing import NamedTuple

from dispatch.site.schema import Site
from telemetry.cache import per_site
from telemetry.instant import Instant
from telemetry.ratings import Rating, ratings

UNPRICED = "energy"  # a plan's name for the tariff of pumps that have none


class _Motor(NamedTuple):
    status: str
    power: str
    tariff: int
    rating: Rating | None


class Consumption:
    """Its values come in the order of `tariffs` and then of `flows`."""

    def __init__(self, site: Site) -> None:
        on = {name: site.tariff_of(name) or UNPRICED for name in site.pumps}
        self.tariffs = list(dict.fromkeys(on.values()))
        bought = [name for name, each in site.sources.items() if each.fee or each.contract]
        carried = [name for name, pipe in site.pipes.items() if pipe.cost]
        self.flows = list(dict.fromkeys([*site.plants, *bought, *carried]))
        places = {name: plant.at for name, plant in site.plants.items() if plant.at}
        self._meters = [(f"{name}.flow", f"{places.get(name, name)}.flow") for name in self.flows]
        self._motors = [
            _Motor(f"{n}.status", f"{n}.power", self.tariffs.index(t), ratings(site).get(n))
            for n, t in on.items()
        ]

    def at(self, now: Instant) -> list[float | None]:
        """In W and m³/s. A flow with no usable meter is None."""
        powers = [0.0] * len(self.tariffs)
        for motor in self._motors:
            powers[motor.tariff] += _power(motor, now)
        meters = (now.usable(own) or now.usable(other) for own, other in self._meters)
        return [*powers, *(abs(meter.value) if meter else None for meter in meters)]


consumption = per_site(Consumption)


def _power(motor: _Motor, now: Instant) -> float:
    """By its meter, unless that was last read before a start or a stop; else by the model."""
    meter, status = now.usable(motor.power), now.status(motor.status)
    if meter and (
        status is None or meter.time >= status.time or (meter.value > 0) == bool(status.value)
    ):
        return max(meter.value, 0.0)
    if status and status.value and motor.rating:
        return motor.rating.power_at(now.running(motor.rating))
    return 0.0

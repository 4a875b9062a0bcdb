"""Big-M values: volumes that no plan can exceed, for the constraints that a binary turns off."""

from pyomo.repn.standard_repn import generate_standard_repn

from dispatch.model.formulation import Formulation
from dispatch.trace import Meter


def most_water(m: Formulation) -> float:
    """All that a site can use and hold over the horizon."""
    wanted = sum(abs(volume) for volumes in m.demand.values() for volume in volumes)
    wanted += sum(zone.storage for zone in m.site.zones.values())
    return wanted + sum(float(tank.volume_at(tank.max_level)) for tank in m.site.tanks.values())


def most_passed(m: Formulation, meter: Meter, begins: float, ends: float) -> float:
    """The most that can pass a source's or a plant's meter in a span."""
    linear = generate_standard_repn(m.passed_between(meter, begins, ends), quadratic=False)
    most, everything = float(linear.constant), most_water(m)
    for weight, variable in zip(linear.linear_coefs, linear.linear_vars, strict=True):
        furthest = variable.ub if weight > 0 else variable.lb
        most += abs(weight) * everything if furthest is None else weight * furthest
    if m.site.network:
        return most
    plant, source = m.site.plants.get(meter.name), m.site.sources.get(meter.name)
    rate = plant.capacity if plant else source.max_flow if source else None
    return min(most, everything, everything if rate is None else rate * (ends - begins))

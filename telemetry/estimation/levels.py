"""Each tank's level as the water balance carries it, from one good reading to the next."""

from msgspec import Struct

from telemetry.site_model.compartments import Compartment, Vessel
from telemetry.validation import Instant, Value

SENSOR_M = 0.01
# As shares of a tank's range: how far its level must have moved under an unchanged reading for
# that reading to be set aside, and then to be called frozen.
SUSPECT, FROZEN = 0.02, 0.05
FROZEN_S = 1800


class Gauge(Struct, frozen=True, array_like=True, gc=False):
    level: float
    sigma: float  # 0 for a level that has just been read
    read: float  # the time of the reading that it is carried from
    # All that the balance has said that it rose, whether or not it was measured.
    risen: float = 0.0


def carry(
    compartment: Compartment,
    gauges: dict[str, Gauge],
    net: float,
    doubt: float,
    now: Instant | None,
) -> dict[str, Gauge]:
    """The compartment's gauges once `net` ± `doubt` m³ have come in, and with any new readings."""
    fresh = (
        {v.name: _fresh_reading(v, gauges.get(v.name), now) for v in compartment.vessels}
        if now
        else {}
    )
    # What the measured tanks have not taken is in the others, which rise and fall together.
    taken = {
        v.name: v.volume(new.value) - v.volume(gauges[v.name].level)
        for v in compartment.vessels
        if (new := fresh.get(v.name)) and v.name in gauges and not gauges[v.name].sigma
    }
    rest = net - sum(taken.values())
    open_area = sum(v.area for v in compartment.vessels if v.name not in taken)
    carried = {}
    for vessel in compartment.vessels:
        name, old, new = vessel.name, gauges.get(vessel.name), fresh.get(vessel.name)
        area = open_area + vessel.area * (name in taken)
        share = (rest + taken.get(name, 0.0)) * vessel.area / area
        level = vessel.after(old.level, share) if old else 0.0
        risen = old.risen + level - old.level if old else 0.0
        if new:
            carried[name] = Gauge(new.value, 0.0, new.time, risen)
        elif old:
            # Tanks that are carried together may in truth part ways.
            apart = abs(level - old.level) * (1 - vessel.area / area) / 2
            sigma = min((old.sigma or SENSOR_M) + doubt / area + apart, vessel.range)
            carried[name] = Gauge(vessel.within(level), sigma, old.read, risen)
    return carried


def stored(
    compartment: Compartment, gauges: dict[str, Gauge], now: Instant, within_s: float
) -> float | None:
    """The volume in a compartment's tanks, if all of them have just been read."""
    volume = 0.0
    for vessel in compartment.vessels:
        value, gauge = now.usable(vessel.point), gauges.get(vessel.name)
        if value is None or gauge is None or now.time - value.time > within_s:
            return None
        if abs(gauge.level - value.value) > SUSPECT * vessel.range:
            return None
        volume += vessel.volume(value.value)
    return volume


def may_spill(compartment: Compartment, gauges: dict[str, Gauge]) -> bool:
    """Whether every tank is full, so that what comes in need not have been drawn."""
    return bool(compartment.vessels) and all(
        each.name in gauges and each.is_full(gauges[each.name].level)
        for each in compartment.vessels
    )


def is_frozen(vessel: Vessel, gauge: Gauge | None, value: Value) -> bool:
    """Whether the water must have moved since a reading last changed."""
    if gauge is None or value.time - value.flat_since < FROZEN_S or gauge.read < value.flat_since:
        return False
    return abs(gauge.level - value.value) > FROZEN * vessel.range + 2 * gauge.sigma


def _fresh_reading(vessel: Vessel, gauge: Gauge | None, now: Instant) -> Value | None:
    """A repeated value may be a frozen one, so the level is carried on from the first."""
    value = now.values.get(vessel.point)
    if value is None or value.quality == "bad" or (gauge and value.time <= gauge.read):
        return None
    return None if gauge and 0 < value.flat_since <= gauge.read else value

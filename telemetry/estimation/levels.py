"""Tank levels by dead reckoning: the mass balance predicts each from its last good reading."""

from msgspec import Struct

from telemetry.site_model.compartments import Compartment, TankGeometry
from telemetry.validation import STUCK_S, LatestReadings, PointValue

LEVEL_SENSOR_SIGMA_M = 0.01
# As shares of a tank's range: how far the estimate must move away from a constant reading before
# that reading is not used for demand, and before the sensor is called stuck.
SUSPECT_SHARE, STUCK_SHARE = 0.02, 0.05


class LevelEstimate(Struct, frozen=True, array_like=True, gc=False):
    level: float
    sigma: float  # 0 for a level that has just been read
    read: float  # the time of the reading that it is predicted from
    # The rise in this hour by the balance alone, whether or not the level was measured.
    risen: float = 0.0


def predict_levels(
    compartment: Compartment,
    estimates: dict[str, LevelEstimate],
    net: float,
    net_sigma: float,
    now: LatestReadings | None,
) -> dict[str, LevelEstimate]:
    """The level estimates of a compartment after a net inflow of `net` ± `net_sigma` m³.

    A tank with a new reading in `now` takes that value, with no error. For the others,
    level += share of net / area, and the standard deviation grows by net_sigma / area.
    """
    tanks = compartment.tanks
    fresh = {t.name: _fresh_reading(t, estimates.get(t.name), now) for t in tanks} if now else {}
    # The volume that did not go into the measured tanks is in the others, which move together.
    taken = {
        t.name: t.volume(new.value) - t.volume(estimates[t.name].level)
        for t in tanks
        if (new := fresh.get(t.name)) and t.name in estimates and not estimates[t.name].sigma
    }
    rest = net - sum(taken.values())
    open_area = sum(t.area for t in tanks if t.name not in taken)
    predicted = {}
    for tank in tanks:
        name, old, new = tank.name, estimates.get(tank.name), fresh.get(tank.name)
        area = open_area + tank.area if name in taken else open_area
        share = (rest + taken.get(name, 0.0)) * tank.area / area
        level = tank.after(old.level, share) if old else 0.0
        risen = old.risen + level - old.level if old else 0.0
        if new:
            predicted[name] = LevelEstimate(new.value, 0.0, new.time, risen)
        elif old:
            # Tanks that are predicted together may in fact move apart.
            apart = abs(level - old.level) * (1 - tank.area / area) / 2
            sigma = min((old.sigma or LEVEL_SENSOR_SIGMA_M) + net_sigma / area + apart, tank.range)
            predicted[name] = LevelEstimate(tank.within(level), sigma, old.read, risen)
    return predicted


def stored_volume(
    compartment: Compartment,
    estimates: dict[str, LevelEstimate],
    now: LatestReadings,
    within_s: float,
) -> float | None:
    """The volume in a compartment's tanks, if all of them have just been read."""
    volume = 0.0
    for tank in compartment.tanks:
        value, estimate = now.usable(tank.point), estimates.get(tank.name)
        if value is None or estimate is None or now.time - value.time > within_s:
            return None
        if abs(estimate.level - value.value) > SUSPECT_SHARE * tank.range:
            return None
        volume += tank.volume(value.value)
    return volume


def may_spill(compartment: Compartment, estimates: dict[str, LevelEstimate]) -> bool:
    """Whether every tank is full, so that inflow may have overflowed and is not demand."""
    return bool(compartment.tanks) and all(
        each.name in estimates and each.is_full(estimates[each.name].level)
        for each in compartment.tanks
    )


def is_stuck(tank: TankGeometry, estimate: LevelEstimate | None, value: PointValue) -> bool:
    """Whether the balance shows that the level has moved since the reading last changed."""
    since = value.flat_since
    if estimate is None or value.time - since < STUCK_S or estimate.read < since:
        return False
    return abs(estimate.level - value.value) > STUCK_SHARE * tank.range + 2 * estimate.sigma


def _fresh_reading(
    tank: TankGeometry, estimate: LevelEstimate | None, now: LatestReadings
) -> PointValue | None:
    """A new reading. A repeated value may be stuck, so prediction goes on from the first one."""
    value = now.values.get(tank.point)
    if value is None or value.quality == "bad" or (estimate and value.time <= estimate.read):
        return None
    return None if estimate and 0 < value.flat_since <= estimate.read else value

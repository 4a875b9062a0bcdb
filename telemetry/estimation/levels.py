"""Level estimates, and the rule by which a sensor that was ruled out is believed again."""

from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.units import HOUR
from telemetry.site_model.compartments import AT_LIMIT_SHARE, Compartment, TankGeometry
from telemetry.tags import LEVEL_SLACK
from telemetry.validation import LatestReadings, PointValue

LEVEL_SENSOR_SIGMA_M = 0.01
# A reading no older than this, half a step, gives the volume at the end of the step.
FRESH_S = 150
# A reading that stays this near to an earlier one has not moved.
STILL_M = 5 * LEVEL_SENSOR_SIGMA_M
# A burst may empty a tank in this time. A faster fall is believed when it goes on for so many more
# readings.
BURST_S, FURTHER_FALLS = 4 * HOUR, 2
# A reading agrees with the estimate within so many standard deviations.
AGREEMENT_SIGMAS = 3


class LevelEstimate(Struct, frozen=True, array_like=True, gc=False):
    level: float
    sigma: float  # 0 for a level that has just been read
    read: float  # the time of the last reading that was believed
    risen: float = 0.0  # not used; stored twins have it


class Suspect(Struct, frozen=True, array_like=True, gc=False):
    """A level sensor that is not believed, and what it read when it was ruled out."""

    fault: Literal["jump", "flat"]
    value: float
    falls: int = 0  # the readings in a row that have fallen since
    is_cleared: bool = False  # the filter starts again from its next reading


def reviewed(
    tank: TankGeometry,
    suspect: Suspect,
    new: PointValue,
    last: PointValue,
    estimate: LevelEstimate | None,
    age_s: float,
) -> Suspect:
    """A suspect after a new reading. `age_s` is the age of the estimate.

    Repeating a value proves nothing, even if the estimate comes to meet it. So the reading must
    move, and then agree with the estimate, whose growing sigma admits every live sensor in the end.
    A sensor that seemed stuck need only move on smoothly, and a fall that goes on is a burst.
    """
    step = new.value - last.value
    if suspect.is_cleared and suspect.falls and step < -STILL_M:
        return suspect
    if suspect.is_cleared:
        return Suspect("jump", new.value, is_cleared=new.fault != "jump")
    if estimate is None:
        return Suspect("jump", new.value, is_cleared=True)
    slack = LEVEL_SLACK * tank.range + burst_fall_m(tank, age_s)
    has_moved = abs(new.value - suspect.value) > 2 * STILL_M
    agrees = abs(new.value - estimate.level) <= slack + AGREEMENT_SIGMAS * estimate.sigma
    is_smooth = abs(step) <= slack
    if has_moved and (agrees or (suspect.fault == "flat" and is_smooth)):
        return Suspect(suspect.fault, new.value, is_cleared=True)
    falls = suspect.falls + 1 if step < -STILL_M and last.value < estimate.level else 0
    suspect = suspect if is_smooth else Suspect("jump", new.value)
    return replace(suspect, falls=falls, is_cleared=falls >= FURTHER_FALLS)


def burst_fall_m(tank: TankGeometry, seconds: float) -> float:
    return tank.range * max(seconds, 0.0) / BURST_S


def is_near_limit(tank: TankGeometry, level: float) -> int:
    """1 at the top, -1 at the bottom, and else 0. It allows for a sensor's offset and noise."""
    near = min(_tolerance_m(tank), tank.range / 4)
    return (level >= tank.high - near) - (level <= tank.low + near)


def fresh_level(
    tank: TankGeometry, estimates: dict[str, LevelEstimate], now: LatestReadings
) -> float | None:
    """A level that has just been read, unless it stands still while its estimate moves away."""
    value, estimate = now.usable(tank.point), estimates.get(tank.name)
    if value is None or estimate is None or now.time - value.time > FRESH_S:
        return None
    is_left = estimate.sigma and abs(estimate.level - value.value) > _tolerance_m(tank)
    return None if is_left else value.value


def _tolerance_m(tank: TankGeometry) -> float:
    return max(AT_LIMIT_SHARE * tank.range, 2 * STILL_M)


def stored_volume(
    compartment: Compartment, estimates: dict[str, LevelEstimate], now: LatestReadings
) -> float | None:
    """The volume in a compartment's tanks, if all of them have just been read."""
    volume = 0.0
    for tank in compartment.tanks:
        if (level := fresh_level(tank, estimates, now)) is None:
            return None
        volume += tank.volume(level)
    return volume


def may_spill(compartment: Compartment, estimates: dict[str, LevelEstimate]) -> bool:
    """Whether every tank is full, so that inflow may have overflowed and is not demand."""
    return bool(compartment.tanks) and all(
        each.name in estimates and is_near_limit(each, estimates[each.name].level) > 0
        for each in compartment.tanks
    )

"""How a tank's level really moves in an hour, beside what the water balance says.

The balance cannot tell how tanks share a district's water, nor when a pump switched between two
readings. Pressures, flows and the other levels can, and a fit learns how while the sensor works.
"""

import math

from msgspec import Struct

from dispatch.inputs.units import DAY, HOUR
from telemetry.basins import Basin, Vessel
from telemetry.instant import Instant
from telemetry.regression import Fit

MOST_PRESSURES = MOST_NEIGHBOURS = 2
FEWEST_HOURS = 48
# The weight of the newest hour in a mean error.
NEWEST = 0.02


class Habit(Struct, frozen=True, array_like=True, gc=False):
    """`level`, `sigma` and `seen` are as the hour began, and `seen` is empty if a clue was lost."""

    points: list[str]
    level: float
    sigma: float
    seen: list[float]
    fit: Fit | None = None
    # Mean squares of the errors in an hour, each taken before its sample was learnt.
    error: float = 0.0
    balance_error: float = 0.0


def clue_points(basin: Basin, vessel: Vessel, now: Instant) -> list[str]:
    """The levels and pressures that a tank's fit goes by."""
    others = [each.point for each in basin.vessels if each is not vessel]
    alive = [
        [name for name in names if name in now.values and now.time - now.values[name].time < DAY]
        for names in (others, basin.pressures)
    ]
    return alive[0][:MOST_NEIGHBOURS] + alive[1][:MOST_PRESSURES]


def turn_hour(
    habit: Habit | None,
    points: list[str],
    seen: list[float],
    level: float,
    sigma: float,
    balance: tuple[float, float] | None,
) -> Habit:
    """Learn from a measured level (`sigma` is 0), or put a carried one right.

    `balance` is the hour's rise by the water balance, and its demand as a depth, if both are known.
    """
    if habit is None or habit.points != points:
        return Habit(points, level, sigma, seen)
    fit, error, balance_error = habit.fit, habit.error, habit.balance_error
    if balance and seen and len(habit.seen) == len(seen):
        started = seen[0] - habit.seen[0]
        switching = [abs(started), habit.level * abs(started)]
        clues = [1.0, habit.level, *balance, *switching, *habit.seen, *seen]
        fit = fit if fit and fit.size == len(clues) + 1 else Fit.blank(len(clues))
        plain = habit.level + balance[0]
        if not sigma and not habit.sigma:
            weight = max(NEWEST, 3 / (fit.samples + 3))
            error += weight * ((plain + fit.predict(clues) - level) ** 2 - error)
            balance_error += weight * ((plain - level) ** 2 - balance_error)
            fit = fit.learn(clues, level - plain)
        elif sigma and fit.samples >= FEWEST_HOURS and error < balance_error:
            level = plain + fit.predict(clues)
            # One hour's error is partly the next one's too.
            sigma = math.sqrt(habit.sigma**2 + habit.sigma * math.sqrt(error) + error) + 1e-4
    return Habit(points, level, sigma, seen, fit, error, balance_error)


def clues_now(
    basin: Basin, vessel: Vessel, points: list[str], flows: list[float], now: Instant
) -> list[float]:
    """The flows in, out and within, as depths in an hour, and the points. Empty if one is lost."""
    read = [value.value for name in points if (value := now.usable(name))]
    if len(read) < len(points):
        return []
    sums = {1: 0.0} | {sense: 0.0 for _, sense in basin.gates}
    for (_, sense), flow in zip(basin.gates, flows, strict=True):
        sums[sense] += flow * HOUR / vessel.area
    return [round(clue, 4) for clue in (*sums.values(), *read)]

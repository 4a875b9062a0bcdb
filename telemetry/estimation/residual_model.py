"""How a tank's level really moves in an hour, beside what the water balance says.

The balance cannot tell how tanks share a district's water, nor when a pump switched between two
readings. Pressures, flows and the other levels can, and a fit learns how while the sensor works.
"""

import math
from functools import cache
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dispatch.units import DAY, HOUR
from telemetry.estimation.levels import SENSOR_M
from telemetry.site_model.compartments import Compartment, Vessel
from telemetry.validation import Instant

MOST_PRESSURES = MOST_NEIGHBOURS = 2
FEWEST_HOURS = 48
# The weight of the newest hour in a mean error.
NEWEST = 0.03
# An hour that is this many times further from the balance than usual teaches nothing.
WILD = 6


# The weight that samples keep at each new one: of hourly samples, half is gone in a month.
KEPT = 0.999
# Keeps the weight of a clue that has never varied at zero.
RIDGE = 0.03


class Fit(Struct, frozen=True, array_like=True, gc=False):
    """The upper triangle of R in the samples' QR factors, which holds up in single precision."""

    size: int
    samples: int
    packed: bytes

    @classmethod
    def blank(cls, clues: int) -> Self:
        return cls(clues + 1, 0, bytes(4 * len(_upper(clues + 1))))

    def predict(self, clues: list[float]) -> float:
        # In the normal equations one huge sample would drown the ridge, and leave them singular.
        rows = np.concatenate([self._factor(), _ridge(self.size)])
        return float(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0] @ clues)

    def learn(self, clues: list[float], outcome: float) -> "Fit":
        rows = np.concatenate([KEPT**0.5 * self._factor(), [[*clues, outcome]]])
        upper = np.linalg.qr(rows, mode="raw")[0].T.take(_upper(self.size))
        return Fit(self.size, self.samples + 1, upper.astype("<f4").tobytes())

    def _factor(self) -> NDArray[np.float64]:
        factor = np.zeros(self.size**2)
        factor[_upper(self.size)] = np.frombuffer(self.packed, "<f4")
        return factor.reshape(self.size, self.size)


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


def clue_points(compartment: Compartment, vessel: Vessel, now: Instant) -> list[str]:
    """The levels and pressures that a tank's fit goes by."""
    others = [each.point for each in compartment.vessels if each is not vessel]
    alive = [
        [name for name in names if name in now.values and now.time - now.values[name].time < DAY]
        for names in (others, compartment.pressures)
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
    new = replace(habit, level=level, sigma=sigma, seen=seen)
    if not (balance and seen and len(habit.seen) == len(seen)):
        return new
    # A pump that started or stopped in the hour did so sooner from one level than from another.
    switched = abs(seen[0] - habit.seen[0])
    clues = [1.0, habit.level, *balance, switched, habit.level * switched, *habit.seen, *seen]
    fit = habit.fit if habit.fit and habit.fit.size == len(clues) + 1 else Fit.blank(len(clues))
    plain = habit.level + balance[0]
    if not sigma:
        return new if habit.sigma else _taught(new, fit, clues, level - plain)
    if fit.samples < FEWEST_HOURS or habit.error >= habit.balance_error:
        return new
    # One hour's error is partly the next one's too.
    variance = habit.sigma**2 + habit.sigma * math.sqrt(habit.error) + habit.error
    return replace(new, level=plain + fit.predict(clues), sigma=max(math.sqrt(variance), SENSOR_M))


def _taught(habit: Habit, fit: Fit, clues: list[float], missed: float) -> Habit:
    """`missed` is by how much the balance alone missed the level."""
    is_settled = fit.samples >= FEWEST_HOURS
    most = WILD**2 * habit.balance_error + SENSOR_M**2 if is_settled else math.inf
    is_wild = missed**2 >= most
    # Of a settled fit, every fifth hour tells well enough how good it is.
    if is_wild or not is_settled or fit.samples % 5 == 0:
        weight = max(NEWEST, 3 / (fit.samples + 3))
        ours, plain = min((fit.predict(clues) - missed) ** 2, most), min(missed**2, most)
        habit = replace(
            habit,
            error=habit.error + weight * (ours - habit.error),
            balance_error=habit.balance_error + weight * (plain - habit.balance_error),
        )
    return habit if is_wild else replace(habit, fit=fit.learn(clues, missed))


def clues_now(
    compartment: Compartment, vessel: Vessel, points: list[str], flows: list[float], now: Instant
) -> list[float]:
    """The flows in, out and within, as depths in an hour, and the points. Empty if one is lost."""
    read = [value.value for name in points if (value := now.usable(name))]
    if len(read) < len(points):
        return []
    sums = {1: 0.0} | {sense: 0.0 for _, sense in compartment.gates}
    for (_, sense), flow in zip(compartment.gates, flows, strict=True):
        sums[sense] += flow * HOUR / vessel.area
    return [round(clue, 4) for clue in (*sums.values(), *read)]


@cache
def _upper(size: int) -> NDArray[np.intp]:
    return np.flatnonzero(np.triu(np.ones((size, size))))


@cache
def _ridge(size: int) -> NDArray[np.float64]:
    return RIDGE * np.eye(size)

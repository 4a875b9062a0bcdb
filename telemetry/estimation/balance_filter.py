"""The extended Kalman filter of one compartment: what it does with each reading of a level.

Two tests keep a sensor that lies out of the estimate. The innovation gate rejects a reading that is
too far from the prediction. A reading that stands still is not used, so that its innovations add up
as in a CUSUM, and the sensor is stuck when their sum is too large.
"""

import math
from collections.abc import Container

import numpy as np
from msgspec import Struct

from dispatch.units import DAY, HOUR
from telemetry.estimation.kalman import Gaussian
from telemetry.estimation.levels import (
    LEVEL_SENSOR_SIGMA_M,
    STILL_M,
    LevelEstimate,
    Suspect,
    burst_fall_m,
    is_near_limit,
    may_spill,
)
from telemetry.estimation.process_model import Boundary, ProcessModel, StepInput
from telemetry.site_model.compartments import TankGeometry
from telemetry.tags import LEVEL_SLACK
from telemetry.validation import STUCK_S, PointValue, has_lost_its_noise

# Standard deviations of the innovation. The gate is wide, since to reject a sound sensor is costly.
OUTLIER_SIGMAS, GATE_SIGMAS = 3, 6
# The same for a stuck sensor: if it repeats one value exactly, and if it could well be sound.
REPEATING_SIGMAS, STANDING_SIGMAS = 2.5, 3
# A learnt variance follows the data over this time, and stays within these multiples of its prior.
ADAPTATION_S, LEAST_VARIANCE, MOST_VARIANCE = DAY, 0.1, 25.0
# Between frames that are further apart than this, a pump may have started and stopped.
SHORTEST_RUN_S = 600
# A virtual sensor is preferred, since its error is measured and the filter's is only modelled.
VIRTUAL_SENSOR_ODDS = 30.0
# A float valve may hold a tank this far below its top, as a share of its range.
FLOAT_VALVE_SHARE = 0.15


class FilterState(Struct, frozen=True, array_like=True, gc=False):
    shape: int  # of its `ProcessModel`
    packed: bytes  # its `Gaussian`
    variances: list[float]  # those that are learnt
    used: dict[str, tuple[float, float]]  # for each tank, the last reading used and its time


class BalanceFilter:
    """A filter at work on one step. With no stored state, it starts from the level estimates."""

    def __init__(
        self, model: ProcessModel, state: FilterState | None, estimates: dict[str, LevelEstimate]
    ) -> None:
        self.model, self._tanks = model, model.compartment.tanks
        self._variances, self._rates = model.variances.copy(), [0.0] * len(self._tanks)
        self._held: list[int] = []
        self._boundary, self._gap_s = Boundary(), 0.0
        self.estimates = {t.name: estimates[t.name] for t in self._tanks if t.name in estimates}
        if state and state.shape == model.shape:
            self._belief = Gaussian.unpacked(len(model.means), state.packed)
            self._variances[model.adaptive], self._used = state.variances, dict(state.used)
            return
        self._belief = Gaussian(model.means.copy(), np.diag(model.variances))
        self._used = {name: (each.level, each.read) for name, each in self.estimates.items()}
        for place, tank in enumerate(self._tanks):
            unread = LevelEstimate((tank.low + tank.high) / 2, tank.range, 0.0)
            start = self.estimates.get(tank.name, unread)
            self._reset(place, start.level, start.sigma)

    def state(self) -> FilterState:
        learnt = self._variances[self.model.adaptive].round(6).tolist()
        return FilterState(self.model.shape, self._belief.packed(), learnt, self._used)

    def predict(self, step: StepInput, readings: dict[str, PointValue]) -> None:
        """Advance by a step, at whose end are these new `readings`, by tank."""
        model, belief = self.model, self._belief
        self._boundary, self._gap_s = model.boundary(step), step.gap_s
        self._held = [n for n in range(len(self._tanks)) if self._is_held(n, readings)]
        if step.seconds <= 0:
            return
        # Expectation-maximisation: a variance moves towards the mean square of its state.
        at, weight = model.adaptive, min(step.seconds, HOUR) / ADAPTATION_S
        squares, prior = belief.mean[at] ** 2 + belief.covariance[at, at], model.variances[at]
        learnt = self._variances[at] + weight * (squares - self._variances[at])
        self._variances[at] = learnt.clip(LEAST_VARIANCE * prior, MOST_VARIANCE * prior)
        usual = np.where(model.reverts, model.means, belief.mean)
        belief.relax(usual, self._variances, np.exp(-step.seconds / model.memories_s))
        if self._tanks:
            self._rates = (model.predict(belief, step, self._held) / step.seconds).tolist()
            self._keep_within_limits(readings, step.silent_s > 0)

    def correct(
        self,
        readings: dict[str, PointValue],
        time: float,
        trusted: Container[str] = (),
        saturating: Container[str] = (),
    ) -> dict[str, Suspect]:
        """Use new readings, and return those that are ruled out. The `trusted` are not tested."""
        belief, suspects, moved, standing = self._belief, {}, [], []
        for place, tank in enumerate(self._tanks):
            if (reading := readings.get(tank.name)) is None:
                continue
            if tank.name not in self._used or tank.name in trusted or place in self._held:
                self._reset(place, reading.value, 0.0)
                self._used[tank.name] = reading.value, reading.time
            elif self._stands(place, reading):
                standing.append((place, tank, reading))
            elif self._is_ruled_out(place, reading, time):
                suspects[tank.name] = Suspect("jump", reading.value)
            else:
                moved.append((place, tank, reading))
        for place, tank, reading in moved:
            since = self._rates[place] * (time - reading.time)
            variance = (tank.area * LEVEL_SENSOR_SIGMA_M) ** 2 + (since / 2) ** 2
            belief.measure(place, tank.volume(reading.value) + since, variance, OUTLIER_SIGMAS)
            self._used[tank.name] = reading.value, reading.time
        for place, tank, reading in standing:
            if self._is_stuck(place, reading, tank.name in saturating):
                suspects[tank.name] = Suspect("flat", reading.value)
        self._publish({n: each for n, each in readings.items() if n not in suspects}, time)
        return suspects

    def fuse(self, place: int, level: float, sigma: float) -> None:
        """Use the virtual sensor of a tank whose level has not been read."""
        tank = self._tanks[place]
        volume, variance = tank.volume(tank.within(level)), (tank.area * sigma) ** 2
        self._belief.intersect(place, volume, variance, VIRTUAL_SENSOR_ODDS)
        level, sigma = self._level(place)
        read = self.estimates[tank.name].read
        self.estimates[tank.name] = LevelEstimate(tank.within(level), sigma, read)

    def measure_factor(self, link: str, ratio: float, variance: float, is_first: bool) -> None:
        """A meter's first reading replaces the prior, which would pull it towards the rating."""
        if is_first:
            self._belief.reset(self.model.factors[link], ratio, variance)
        else:
            self._belief.measure(self.model.factors[link], ratio, variance, math.inf)

    def factor(self, link: str) -> tuple[float, float]:
        """The variance of a link's flow factor, and the factor."""
        state = self.model.factors[link]
        return self._belief.variance(state), float(self._belief.mean[state])

    def _publish(self, believed: dict[str, PointValue], time: float) -> None:
        for place, tank in enumerate(self._tanks):
            reading, old = believed.get(tank.name), self.estimates.get(tank.name)
            if reading and self._used[tank.name][1] == reading.time == time:
                self.estimates[tank.name] = LevelEstimate(reading.value, 0.0, time)
            elif read := reading.time if reading else old and old.read:
                level, sigma = self._level(place)
                self.estimates[tank.name] = LevelEstimate(tank.within(level), sigma, read)

    def _level(self, place: int) -> tuple[float, float]:
        """A tank's level, and the standard deviation of its difference from a reading."""
        tank = self._tanks[place]
        sigma = math.hypot(self._belief.variance(place) ** 0.5 / tank.area, LEVEL_SENSOR_SIGMA_M)
        return tank.level(float(self._belief.mean[place])), min(sigma, tank.range)

    def _reset(self, place: int, level: float, sigma: float) -> None:
        tank = self._tanks[place]
        variance = (tank.area * max(sigma, LEVEL_SENSOR_SIGMA_M)) ** 2
        self._belief.reset(place, tank.volume(level), variance)

    def _is_held(self, place: int, readings: dict[str, PointValue]) -> bool:
        """Whether a tank stays full or empty, and the balance cannot say that it should not.

        An inflow may keep all tanks full, and a pump with no meter may have failed. Another tank
        may hold a level too, but then the sensor must show life.
        """
        tank, boundary = self._tanks[place], self._boundary
        reading, used = readings.get(tank.name), self._used.get(tank.name)
        if not (reading and used and (side := is_near_limit(tank, reading.value))):
            return False
        if is_near_limit(tank, used[0]) != side:
            return False
        if boundary.is_open or (len(self._tanks) > 1 and reading.value != used[0]):
            return True
        if side < 0:
            return boundary.is_assumed
        return boundary.is_fed and may_spill(self.model.compartment, self.estimates)

    def _keep_within_limits(self, readings: dict[str, PointValue], is_silent: bool) -> None:
        """What a full or an empty tank cannot take goes to the others, or is lost."""
        belief, shares = self._belief, self.model.shares.copy()
        for place, tank in enumerate(self._tanks):
            low, high = self._limits(tank, readings.get(tank.name))
            volume, sigma = float(belief.mean[place]), belief.variance(place) ** 0.5
            over = volume - min(max(volume, tank.volume(low)), tank.volume(high))
            if over:
                shares[place] = 0.0
                belief.mean[: len(shares)] += over * shares / (shares.sum() or 1.0)
            belief.mean[place] = volume - over
            # The far end of the two-sigma interval moves on, so a tank that stays full is known.
            sigma -= 0.0 if is_silent else abs(over) / 2
            belief.narrow(place, tank.area * min(max(sigma / tank.area, STILL_M / 2), tank.range))

    def _limits(self, tank: TankGeometry, reading: PointValue | None) -> tuple[float, float]:
        """The file's, widened to the last reading. A tank that stands near its top is full."""
        last = self._used.get(tank.name, (tank.low, 0.0))[0]
        repeats = reading is not None and reading.value == last
        is_full = repeats and last > tank.high - FLOAT_VALVE_SHARE * tank.range
        return min(tank.low, last), last if is_full else max(tank.high, last)

    def _stands(self, place: int, reading: PointValue) -> bool:
        """Whether a reading has not moved, and so may be stuck.

        One that shows noise is doubted only in a tank that is alone and has no inflow. Flows in and
        out may cancel, and another tank may hold a level. An open pipe with no meter may hold any.
        """
        last = self._used[self._tanks[place].name][0]
        if self._boundary.is_open:
            return False
        must_fall = len(self._tanks) == 1 and not self._boundary.is_fed
        return reading.value == last or (must_fall and abs(reading.value - last) <= STILL_M)

    def _is_ruled_out(self, place: int, reading: PointValue, time: float) -> bool:
        """The innovation gate. It allows for a burst, and for inflows that no frame shows."""
        tank, (level, sigma) = self._tanks[place], self._level(place)
        # A tank that fills shuts its inlet, and that may turn all the inflow to another.
        others = (each for each in self._tanks if each is not tank and each.name in self.estimates)
        is_turned = any(is_near_limit(each, self.estimates[each.name].level) for each in others)
        unseen = self._boundary.capacity * max(
            self._gap_s - (0 if is_turned else SHORTEST_RUN_S), 0
        )
        unseen += abs(self._rates[place]) * (time - reading.time)
        gate = LEVEL_SLACK * tank.range + GATE_SIGMAS * sigma + unseen / tank.area
        fall = burst_fall_m(tank, reading.time - self.estimates[tank.name].read)
        return not (self.model.is_reservoir or -gate - fall <= reading.value - level <= gate)

    def _is_stuck(self, place: int, reading: PointValue, saturates: bool) -> bool:
        """The less sound a reading looks, the less proof is asked of the balance."""
        tank, (level, sigma) = self._tanks[place], self._level(place)
        (last, since), allowed = self._used[tank.name], LEVEL_SLACK * tank.range
        if reading.value != last:
            allowed += STANDING_SIGMAS * sigma + STILL_M
        elif saturates or not has_lost_its_noise(reading):
            allowed = math.hypot(allowed, REPEATING_SIGMAS * sigma)
        return abs(level - reading.value) > allowed and reading.time - since >= STUCK_S

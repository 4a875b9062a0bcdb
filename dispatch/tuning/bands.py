"""The levels that the tanks must keep, and those that tuning aims for. An entry a tank."""

import numpy as np
from numpy.typing import NDArray

from dispatch.audit.violations import AT_LIMIT_M, LEVEL_M
from dispatch.inputs.units import HOUR
from dispatch.problem import CLEARANCE_M, Problem
from dispatch.series import Array
from dispatch.site.nodes import Tank

AT_BRIM_M = 2e-4


def _mean_area(tank: Tank) -> float:
    """EPANET allows a tank whose lowest level is its highest, and that too has an area."""
    height = max(tank.max_level - tank.min_level, AT_LIMIT_M)
    return float(tank.volume_at(tank.max_level) - tank.volume_at(tank.max_level - height)) / height


class Bands:
    def __init__(self, problem: Problem, must_not_fill: NDArray[np.bool_]) -> None:
        site, tanks = problem.site, problem.site.tanks
        self.must_not_fill = must_not_fill
        self.checkpoints = problem.checkpoints
        self.floors = np.array([tank.min_level for tank in tanks.values()])
        self.tops = np.array([tank.max_level for tank in tanks.values()])
        self.reserves = np.array([site.reserve_level(name) for name in tanks])
        self.targets = np.array([problem.targets.get(name, -np.inf) for name in tanks])
        self.areas = np.array([_mean_area(tank) for tank in tanks.values()])
        lows, highs = np.array([problem.working_levels(name) for name in tanks]).reshape(-1, 2).T
        self.lows = np.maximum(lows, self.floors + CLEARANCE_M)
        highs = np.maximum(np.minimum(highs, self.tops - CLEARANCE_M), self.targets)
        self.highs = np.where(
            must_not_fill, np.minimum(highs, self.tops - 3 * AT_LIMIT_M), self.tops
        )
        # A tank that is shut off gets limits that its level cannot meet.
        off = np.isin(list(tanks), problem.shut_off)
        self.floors[off] = self.reserves[off] = self.lows[off] = -1.0
        self.tops[off] = self.highs[off] = self.tops[off] + 1.0
        self.targets[off] = -np.inf

    def outside(self, times: Array, levels: Array, leeway: float = 0.0) -> Array:
        """How far and how long each tank is outside its aims, in metres."""
        beyond = np.maximum(self.lows - levels[1:], levels[1:] - self.highs)
        beyond = np.maximum(beyond - leeway, 0.0)
        return np.asarray(beyond.max(axis=0) + np.diff(times) @ beyond / (6 * HOUR))

    def short(self, times: Array, levels: Array, leeway: float = 0.0) -> Array:
        """How far each tank is below its target: a row for each checkpoint, the end last."""
        steps = np.searchsorted(times, self.checkpoints).clip(max=len(times) - 1)
        return np.asarray(np.maximum(self.targets - levels[steps] - leeway, 0.0))

    def meets_a_wall(self, levels: Array) -> bool:
        """Whether a tank comes to its floor, or to a brim that it must not."""
        empty = levels[1:].min(axis=0) <= self.floors + AT_BRIM_M
        full = levels[1:].max(axis=0) >= self.tops - AT_BRIM_M
        return bool((empty | (self.must_not_fill & full)).any())

    def faults(self, levels: Array) -> int:
        lowest, highest = levels[1:].min(axis=0), levels[1:].max(axis=0)
        broken = (lowest <= self.floors + 2 * AT_LIMIT_M) | (lowest < self.reserves - LEVEL_M)
        broken |= self.must_not_fill & (highest >= self.tops - 2 * AT_LIMIT_M)
        return int(broken.sum() + (self.targets - levels[-1] > LEVEL_M).sum())

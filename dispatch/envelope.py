"""The operating envelope of an .inp site: what its local control shows to be normal.

A plan stays inside it, unless the user allows more. `simulation/epanet/baseline.py` derives it, and
`evaluation/limits.py` checks it. A mass-balance model states all of its limits, and has none.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dispatch.schedule import Setting
from dispatch.series import Array, Steps
from dispatch.trace import Meter, Trace

# Pressure is lost altogether long before the −10⁸ m that EPANET can give.
WORST_MARGIN_M = -5.0
_NO_VALUES = partial(np.empty, 0)


@dataclass(frozen=True)
class PressureLimits:
    """For customers and named junctions, in metres. Each array has one value for each node."""

    nodes: list[str] = field(default_factory=list)  # district by district
    district_starts: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    low: Array = field(default_factory=_NO_VALUES)
    high: Array = field(default_factory=_NO_VALUES)
    usual_low: Array = field(default_factory=_NO_VALUES)  # the lowest under local control
    # What local control already denies a customer: time below `low`, and a share of its demand.
    low_s: Array = field(default_factory=_NO_VALUES)
    undelivered: Array = field(default_factory=_NO_VALUES)
    # The search aims inside the limits, for full supply and for a margin against demand error.
    aim_low: Array = field(default_factory=_NO_VALUES)
    aim_high: Array = field(default_factory=_NO_VALUES)
    # For each node with a `low_s`, when local control leaves it dry. Only then has it no aim.
    dry_times: Array = field(default_factory=_NO_VALUES)  # seconds from the plan's start
    is_dry: NDArray[np.bool_] = field(default_factory=lambda: np.empty((0, 0), bool))

    def margins(self, times: Array, pressures: Array) -> Array:
        """How far the worst node of each district is inside its aim, with a row for each time.

        The first half of the columns is for the minimum pressures, and the second for the maximum.
        """
        if not self.nodes:
            return np.empty((len(times), 0))
        above = pressures - self.aim_low.astype(pressures.dtype)
        if self.is_dry.size:
            is_dry = self.is_dry[np.searchsorted(self.dry_times, times, side="right") - 1]
            above[:, self.low_s > 0] = np.where(is_dry, np.inf, above[:, self.low_s > 0])
        below = self.aim_high.astype(pressures.dtype) - pressures
        worst = [np.minimum.reduceat(each, self.district_starts, axis=1) for each in (above, below)]
        return np.asarray(np.hstack(worst, dtype=float).clip(WORST_MARGIN_M, 1e3))


@dataclass(frozen=True)
class Envelope:
    pressures: PressureLimits = field(default_factory=PressureLimits)
    # What each switched pipe or valve may be told.
    settings: dict[str, list[Setting]] = field(default_factory=dict)
    # Ties and sources that local control never uses. They stay shut unless supply needs them.
    emergency: list[Meter] = field(default_factory=list)
    emergency_settings: dict[str, list[Setting]] = field(default_factory=dict)
    emergency_allowed: bool = False
    # Pumps that local control does not run. A plan may use them, and then names them.
    standby: list[str] = field(default_factory=list)
    # What already happens under local control, and is not held against a plan.
    no_head_s: dict[str, float] = field(default_factory=dict)
    unbalanced_s: float = 0.0
    # 1 in the hours in which a high demand could bring a pump to its shut-off head, so that it
    # moves no water. Live plans avoid them where they can. Times count from the plan's start.
    stall_hours: dict[str, Steps] = field(default_factory=dict)
    # Tanks behind links that stay closed, whose levels no plan can change.
    isolated: list[str] = field(default_factory=list)

    def near_shut_off(self, trace: Trace) -> Array:
        """How many pumps run in one of their stall hours, in each step."""
        runs = (h.means(trace.times) * (trace.power[n] > 0) for n, h in self.stall_hours.items())
        return np.asarray(sum(runs, np.zeros(len(trace.times) - 1)))

    def choices(self, valve: str) -> list[Setting]:
        extra = self.emergency_settings.get(valve, []) if self.emergency_allowed else []
        return [*self.settings[valve], *extra]

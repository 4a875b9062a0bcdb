"""What happened in a simulation, whichever simulator ran it."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.schedule import Schedule
from dispatch.series import Array

STEP_S = 300  # the longest step of either simulator
Rate = Array | NDArray[np.bool_]  # of a state that is true or false, the integral is its duration


class Meter(NamedTuple):
    """A flow that can be priced or limited. EPANET lets a node and a link share an id.

    A source's or a tank's flow is all that leaves it, a plant's is what it treats, a zone's is
    what it is served, and a link's is negative when it runs backwards.
    """

    kind: Literal["source", "plant", "tank", "zone", "link"]
    name: str


@dataclass(frozen=True)
class Trace:
    """`levels` are taken at each of `times`; all else holds from one time to the next."""

    start: datetime
    times: Array  # strictly rising seconds from the start, the first being 0
    levels: dict[str, Array]
    flows: dict[Meter, Array]
    power: dict[str, Array]
    # What each switched asset was told, by a schedule or by local control.
    schedule: Schedule
    # Demand that a zone did not get. It is negative while households fill their tanks.
    shortfall: dict[str, Array] = field(default_factory=dict)
    # 1 while a pump is on and moves no water, and while it moves water but adds no head.
    dead_head: dict[str, Array] = field(default_factory=dict)
    no_head: dict[str, Array] = field(default_factory=dict)
    # The rest comes from EPANET alone. Columns are the nodes of the envelope's pressure limits.
    pressures: Array | None = None  # at each of `times`
    demands: Array | None = None  # read only where a limit needs them
    deficits: Array | None = None  # what pressure-driven demand does not deliver
    unbalanced: Array | None = None  # 1 while EPANET finds no balanced solution
    imbalance: dict[str, Array] = field(default_factory=dict)  # inflow that a tank does not store
    stalled: list[str] = field(default_factory=list)  # constant-power pumps that lost their flow

    @property
    def lost(self) -> Array:
        """The flow that vanishes in the tanks. It is negative where water appears."""
        return np.asarray(sum(self.imbalance.values(), np.zeros(len(self.times) - 1)))

    def total(self, rate: Rate) -> float:
        """The integral of a flow or a power over the whole run."""
        return float(rate @ np.diff(self.times))

    def totals(self, rate: Rate, edges: Array) -> Array:
        """A flow or a power summed over time between edges, in seconds from the start."""
        so_far = np.concatenate([[0.0], np.cumsum(rate * np.diff(self.times))])
        return np.diff(np.interp(edges, self.times, so_far))

    def volumes(self, meter: Meter, edges: Array) -> Array:
        """What passes a meter between edges, as a single row."""
        return self.totals(self.flows[meter], edges)[None]

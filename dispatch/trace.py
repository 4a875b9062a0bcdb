"""What happened in a simulation, whichever simulator ran it."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np

from dispatch.schedule import Schedule
from dispatch.series import Array

STEP_S = 300  # the longest step of either simulator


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
    # What each switched asset was told, by a schedule or by its own controls.
    schedule: Schedule
    # Demand that a written-out zone did not get. It is negative while households fill tanks.
    shortfall: dict[str, Array] = field(default_factory=dict)
    # Pressure, for the nodes that have a least pressure and came near it or were asked for.
    pressures: dict[str, Array] = field(default_factory=dict)
    # 1 while a pump is on and moves no water.
    dead_head: dict[str, Array] = field(default_factory=dict)
    # 1 while EPANET finds no balanced solution.
    unbalanced: Array | None = None

    def totals(self, rate: Array, edges: Array) -> Array:
        """A flow or a power summed over time between edges, in seconds from the start."""
        so_far = np.concatenate([[0.0], np.cumsum(rate * np.diff(self.times))])
        return np.diff(np.interp(edges, self.times, so_far))

    def volumes(self, meter: Meter, edges: Array) -> Array:
        """What passes a meter between edges, as a single row."""
        return self.totals(self.flows[meter], edges)[None]

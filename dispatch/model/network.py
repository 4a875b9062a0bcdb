"""A site's pumps and switched links as the MILP sees them: modes with known flows and power.

A written-out site states its modes; an EPANET site has them tabulated. Every array has one value
for each period.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dispatch.schedule import Setting
from dispatch.series import Array
from dispatch.trace import Meter


@dataclass(frozen=True)
class Effect:
    """What something adds to the inflow of nodes, to metered flows, and to the power of pumps."""

    inflow: dict[str, Array] = field(default_factory=dict)
    flow: dict[Meter, Array] = field(default_factory=dict)
    power: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Mode:
    settings: dict[str, Setting]  # for each asset of its group
    effect: Effect
    allowed: NDArray[np.bool_]


@dataclass(frozen=True)
class Group:
    """Switched assets that act on each other, and share each period among their modes."""

    name: str
    modes: list[Mode]


@dataclass(frozen=True)
class Slope:
    """The effect of each m³ by which a tank's mean volume in a period is above a reference."""

    reference: Array
    effect: Effect


@dataclass(frozen=True)
class InletValve:
    """The effect of each m³/s, up to `most`, that a full tank's inlet valve refuses."""

    most: Array
    effect: Effect


@dataclass(frozen=True)
class Network:
    edges: Array  # of the periods, in seconds from the start
    groups: list[Group]
    # Like pumps of an .inp file are planned as a count, under the first one's name.
    like_pumps: dict[str, list[str]] = field(default_factory=dict)
    # The rest is what hydraulics add: flows that no mode causes, and their change with levels.
    background: Effect = field(default_factory=Effect)
    slopes: dict[str, Slope] = field(default_factory=dict)
    inlet_valves: dict[str, InletValve] = field(default_factory=dict)

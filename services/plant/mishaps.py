"""What can go wrong with the simulated plant and its instruments."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from msgspec import Struct

Kind = Literal["pump-trip", "silence", "frozen-sensor", "burst", "solver-killed"]


class Mishap(Struct, frozen=True):
    """`asset` is the pump that trips, the zone that bursts, or the tank whose sensor freezes."""

    kind: Kind
    asset: str
    start: datetime
    end: datetime
    flow_m3s: float = 0.0  # what a burst loses


def under_way(mishaps: Iterable[Mishap], kind: Kind, moment: datetime) -> list[Mishap]:
    return [each for each in mishaps if each.kind == kind and each.start <= moment < each.end]

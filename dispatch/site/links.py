"""The links of a site: pipes, valves and pump stations."""

import numpy as np
from pydantic import Field

from dispatch.series import Array
from dispatch.site import quantities
from dispatch.site.quantities import Section

WATER_WEIGHT = 1000 * 9.81  # ρ·g, in N/m³


class Link(Section):
    start: str = Field(alias="from")
    """The node that the water leaves."""
    end: str = Field(alias="to")
    """The node that it enters."""


class Pipe(Link):
    """A gravity main. Both directions of a two-way main share its capacity."""

    capacity: quantities.Flow | None = None
    """Its maximum flow. Unlimited if left out."""
    two_way: bool = False
    """Whether water may also run from `to` to `from`."""
    cost: quantities.WaterPrice = 0.0
    """The price of each m³ carried."""


class Valve(Link):
    """Shut, or open at a flow between two limits. On an .inp file, any switched link."""

    min_flow: quantities.Flow = 0.0
    """Its minimum flow when open."""
    max_flow: quantities.Flow | None = None
    """Its maximum flow. Unlimited if left out."""
    throttles: bool = True
    """If not, a rota opens it fully, at `max_flow`, for a part of each of its shifts."""


class PumpMode(Section):
    """What a station delivers and draws with so many pumps running at one speed."""

    running: int = Field(default=1, ge=1)
    """How many of the station's pumps run."""
    speed: quantities.Ratio | None = None
    """Their share of full speed."""
    flow: quantities.Flow
    """The flow of all of them together."""
    head: quantities.Length | None = None
    """The lift, if it is not the station's."""
    power: quantities.Power | None = None
    """The electric power of all of them together, in place of a head."""


class LevelRule(Section):
    """The local control that runs a station when no plan does."""

    tank: str
    """The tank whose level it watches."""
    on_below: quantities.Length
    """The level at which it starts."""
    off_above: quantities.Length
    """The level at which it stops."""


class Pump(Link):
    """`count` identical pumps: each one's `flow` and `head` or `power`, or else `modes`.

    On an .inp file it is a single pump, whose modes EPANET works out at each of its `speeds`.
    """

    count: int = Field(default=1, ge=1, le=50)
    """How many identical pumps stand in parallel."""
    flow: quantities.Flow | None = None
    """The flow of each pump."""
    head: quantities.Length | None = None
    """The lift, from which the power follows."""
    power: quantities.Power | None = None
    """The electric power of each pump, in place of a head."""
    efficiency: quantities.Share = Field(default=0.75, gt=0)
    """The wire-to-water efficiency."""
    modes: list[PumpMode] = []
    """The ways in which the station can run, in place of one flow."""
    speeds: list[quantities.Ratio] = []
    """On an .inp file, the shares of full speed that it may run at."""
    min_flow: quantities.Flow | None = None
    """On an .inp file, the lowest flow of its operating range."""
    max_flow: quantities.Flow | None = None
    """On an .inp file, the highest flow of its operating range."""
    tariff: str | None = None
    """Its electricity meter. Needed where the site has several."""
    max_starts: int | None = Field(default=None, ge=0)
    """The maximum number of starts of each pump in a day."""
    min_run: quantities.Duration | None = None
    """The minimum run time, from a start to a stop."""
    min_rest: quantities.Duration | None = None
    """The minimum off time, from a stop to a start."""
    start_cost: quantities.StartPrice | None = None
    """What a start must save, such as 2 EUR/start. It is not part of a plan's cost."""
    rule: LevelRule | None = None
    """Its local control: the baseline of a plan, and the last fallback."""

    def duties(self) -> dict[tuple[int, float | None], tuple[float, float]]:
        """(pumps running, speed) → (flow, power), in a mass-balance model."""
        if self.modes:
            return {(m.running, m.speed): (m.flow, self._power_of(m)) for m in self.modes}
        flow, power = self.flow or 0.0, self._power_of(self)
        return {(n, None): (n * flow, n * power) for n in range(1, self.count + 1)}

    def is_out_of_range(self, flow: Array) -> Array:
        """1 for each flow that is outside its operating range, and 0 for the others."""
        is_high = flow > (np.inf if self.max_flow is None else self.max_flow)
        return (is_high | (flow < (self.min_flow or -np.inf))).astype(float)

    def _power_of(self, duty: "Pump | PumpMode") -> float:
        if duty.power is not None:
            return duty.power
        return WATER_WEIGHT * (duty.head or self.head or 0.0) * (duty.flow or 0.0) / self.efficiency

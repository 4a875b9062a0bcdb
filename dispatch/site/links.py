"""What carries water from one node to another."""

from pydantic import Field

from dispatch.site.quantities import (
    Duration,
    Flow,
    Length,
    Power,
    Ratio,
    Section,
    Share,
    WaterPrice,
)

WATER_WEIGHT = 1000 * 9.81  # ρ·g, in N/m³


class Link(Section):
    start: str = Field(alias="from")
    end: str = Field(alias="to")


class Pipe(Link):
    """A gravity main. Both directions of a two-way main share its capacity."""

    capacity: Flow | None = None
    two_way: bool = False
    cost: WaterPrice = 0.0


class Valve(Link):
    """Shut, or open at a flow between two limits. On an .inp file, any switched link."""

    min_flow: Flow = 0.0
    max_flow: Flow | None = None


class PumpMode(Section):
    """What a station delivers and draws with so many pumps running at one speed."""

    running: int = Field(default=1, ge=1)
    speed: Ratio | None = None
    flow: Flow
    head: Length | None = None
    power: Power | None = None


class LevelRule(Section):
    """The local control that runs a station when no plan does."""

    tank: str
    on_below: Length
    off_above: Length


class Pump(Link):
    """A station of `count` like pumps: each one's `flow` and `head` or `power`, or else `modes`.

    On an .inp file it is a single pump, whose modes EPANET works out at each of its `speeds`.
    """

    count: int = Field(default=1, ge=1, le=50)
    flow: Flow | None = None
    head: Length | None = None
    power: Power | None = None
    efficiency: Share = Field(default=0.75, gt=0)
    modes: list[PumpMode] = []
    speeds: list[Ratio] = []
    tariff: str | None = None
    max_starts: int | None = Field(default=None, ge=0)
    min_run: Duration | None = None
    min_rest: Duration | None = None
    rule: LevelRule | None = None

    def duties(self) -> dict[tuple[int, float | None], tuple[float, float]]:
        """(pumps running, speed) → (flow, power), for a written-out station."""
        if self.modes:
            return {(m.running, m.speed): (m.flow, self._power_of(m)) for m in self.modes}
        flow, power = self.flow or 0.0, self._power_of(self)
        return {(n, None): (n * flow, n * power) for n in range(1, self.count + 1)}

    def _power_of(self, duty: "Pump | PumpMode") -> float:
        if duty.power is not None:
            return duty.power
        return WATER_WEIGHT * (duty.head or self.head or 0.0) * (duty.flow or 0.0) / self.efficiency

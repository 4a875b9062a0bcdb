"""A plan as it is stored and published. Its keys carry their units."""

from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from dispatch.schedule import FlowOrder, Schedule

Status = Literal["verified", "relaxed", "fallback"]


class Violation(Struct, frozen=True):
    """A limit that does not hold: which, on what, when it is first broken, and by how much."""

    limit: str
    asset: str
    time: datetime
    amount: float
    unit: str
    message: str


class Event(Struct, frozen=True):
    """A reason to plan again, such as the timer, an operator's command or a pump trip."""

    kind: str
    asset: str
    message: str


class Ration(Struct, frozen=True):
    """A reservoir under drought rules: its band, how full it is, and what may be drawn from it."""

    band: str
    filled: float
    allowed_m3_day: float | None


class Costs(Struct, frozen=True):
    energy: float = 0.0
    demand_charge: float = 0.0
    water: float = 0.0  # fees and contracts
    treatment: float = 0.0
    conveyance: float = 0.0

    @property
    def total(self) -> float:
        return self.energy + self.demand_charge + self.water + self.treatment + self.conveyance


class Outcome(Struct, frozen=True):
    """What a replay shows. Levels stand at `times_s`; other series are means between them."""

    costs: Costs
    energy_kwh: float
    times_s: list[int]
    levels_m: dict[str, list[float]]
    flows_m3s: dict[str, list[float]]  # of sources and plants
    power_kw: dict[str, list[float]]
    prices_per_kwh: dict[str, list[float]]  # by tariff
    turnover: dict[str, float]  # what leaves each tank in a day, over its capacity
    water_age_h: dict[str, float] = {}
    # Over the horizon, for each zone of a mass-balance model.
    demand_m3: dict[str, float] = {}
    shortfall_m3: dict[str, float] = {}
    # At the nodes nearest to their limits: the pressure nearest to a limit between two samples.
    pressures_m: dict[str, list[float]] = {}
    lost_m3: float = 0.0  # water that vanishes in the simulation, or appears if negative
    unsound: str = ""  # why this run cannot be trusted
    starts: dict[str, int] = {}  # by station, over all of its pumps


class Alternative(Struct, frozen=True):
    """Another schedule that keeps every limit."""

    starts: int
    cost: float


class LevelBand(Struct, frozen=True):
    """A tank's reserve, the levels that a plan keeps it between where it can, and its end level."""

    reserve: float
    low: float
    high: float
    target: float | None


class BindingConstraint(Struct, frozen=True):
    """A limit that a plan reaches but does not break, and when. `value` is in SI."""

    limit: str
    asset: str
    from_s: int
    until_s: int
    value: float


class Rationale(Struct, frozen=True):
    """What the reasons for a plan are made from. It comes from the same replay as its outcome."""

    bands: dict[str, LevelBand] = {}  # in metres
    running: dict[str, int] = {}  # just before the plan, where that is known
    pumped: dict[str, list[FlowOrder]] = {}  # each pump's mean flow from switch to switch
    binding: list[BindingConstraint] = field(default=[], name="tight")
    pressure_limits_m: dict[str, tuple[float | None, float | None]] = {}  # lowest and highest
    raw_water: dict[str, float] = {}  # the readings of quality at its start


class Plan(Struct, frozen=True, kw_only=True):
    v: Literal[1] = 1
    id: str
    site: str
    start: datetime
    horizon_s: int
    status: Status
    cause: str = ""  # why it was made, or why it is a fallback
    causes: list[Event] = []
    continues: str = ""  # the id of the plan whose schedule it keeps
    objective: Literal["cost", "energy"]  # with no tariff, `cost` counts kWh
    currency: str
    cost: float
    baseline_cost: float  # of local control, from the same state
    seconds: float
    gap: float | None = None  # how far the cost may be above the least possible, where proven
    violations: list[Violation]
    notes: list[str] = []
    rations: dict[str, Ration] = {}
    emergency_supplies: list[str] = []  # ties and sources that it uses because supply needs them
    start_costs: dict[str, float] = {}  # what the search asked each pump's start to save
    fewer_starts: Alternative | None = None
    schedule: Schedule
    outcome: Outcome
    baseline: Outcome
    rationale: Rationale = field(default=Rationale(), name="grounds")

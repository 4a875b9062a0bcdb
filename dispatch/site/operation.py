"""How a site is run: patterns, tariffs, outages and the limits on its plans."""

from typing import Any, Literal

from pydantic import Field, model_validator

from dispatch.inputs.units import DAY, HOUR
from dispatch.site.quantities import (
    ClockTime,
    Duration,
    EnergyPrice,
    Moment,
    Number,
    Power,
    PowerPrice,
    Pressure,
    Section,
    Share,
    SignedFlow,
    Volume,
)

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class Pattern(Section):
    """Multipliers that repeat. With no `step` they share one day equally."""

    values: list[Number] = Field(min_length=1)
    step: Duration | None = Field(default=None, ge=1)
    shift: Duration = 0.0

    @model_validator(mode="before")
    @classmethod
    def _allow_list(cls, written: Any) -> Any:
        return {"values": written} if isinstance(written, list) else written


class Rate(Section):
    """A price that holds from a time of day until the next rate begins."""

    start: ClockTime = Field(alias="from")
    price: EnergyPrice
    days: list[Weekday] = []


class Tariff(Section):
    """One electricity meter: time-of-use `rates`, or a `price` times an optional `pattern`."""

    rates: list[Rate] = []
    price: EnergyPrice | None = None
    pattern: str | None = None
    demand_charge: PowerPrice = 0.0
    peak_so_far: Power = 0.0


class Outage(Section):
    """An asset out of service; of a station, `count` pumps. Times with no offset are local."""

    asset: str
    start: Moment = Field(alias="from")
    end: Moment = Field(alias="until")
    count: int | None = Field(default=None, ge=1)


class FlowLimit(Section):
    """Bounds on a weighted sum of flows: on its mean in each period, or on its volume in a day."""

    flows: dict[str, Number] = Field(min_length=1)
    min_flow: SignedFlow | None = None
    max_flow: SignedFlow | None = None
    min_daily: Volume | None = None
    max_daily: Volume | None = None


class Planning(Section):
    """The shape of a plan, and the limits that hold wherever an asset sets none of its own."""

    horizon: Duration = DAY
    period: Duration = HOUR
    replan_every: Duration = HOUR
    time_limit: Duration | None = None
    reserve: Share = 0.1
    end: Literal["start", "own"] = "start"
    free_start: bool = False
    full_tanks: bool = True
    max_starts: int | None = Field(default=None, ge=0)
    min_run: Duration = 0.0
    min_rest: Duration = 0.0
    min_pressure: dict[str, Pressure] = {}

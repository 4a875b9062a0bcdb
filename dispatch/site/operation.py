"""How a site is run: patterns, tariffs, outages, the limits on plans, and control authority."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from dispatch.site import quantities
from dispatch.site.quantities import Section
from dispatch.units import DAY, HOUR

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class Pattern(Section):
    """Multipliers that repeat. With no `step` they share one day equally."""

    values: list[quantities.Number] = Field(min_length=1)
    """One multiplier for each step."""
    step: quantities.Duration | None = Field(default=None, ge=1)
    """How long each value holds."""
    shift: quantities.Duration = 0.0
    """How far into the pattern the site's week begins."""

    @model_validator(mode="before")
    @classmethod
    def _allow_list(cls, written: Any) -> Any:
        return {"values": written} if isinstance(written, list) else written


class Rate(Section):
    """A price that holds from a time of day until the next rate begins."""

    start: quantities.ClockTime = Field(alias="from")
    """The local time of day at which it begins."""
    price: quantities.EnergyPrice
    """The price of energy. It may be negative."""
    days: list[Weekday] = []
    """The days on which it begins. Every day, if left out."""


class Tariff(Section):
    """One electricity meter: time-of-use `rates`, or a `price` times an optional `pattern`."""

    rates: list[Rate] = []
    """Prices by the time of day."""
    price: quantities.EnergyPrice | None = None
    """One price, in place of rates."""
    pattern: str | None = None
    """The name of a pattern that multiplies the price."""
    demand_charge: quantities.PowerPrice = 0.0
    """The price of raising the billing month's highest power."""
    demand_interval: quantities.Duration = Field(default=900.0, ge=60, le=86400)
    """The time over which power is averaged for the demand charge."""
    peak_so_far: quantities.Power = 0.0
    """The highest power so far in the billing month."""


class Outage(Section):
    """An asset out of service; of a station, `count` pumps. Times with no offset are local."""

    asset: str
    """A source, plant, pump, pipe or valve."""
    start: quantities.Moment = Field(alias="from")
    """When it begins, such as 2026-03-14 07:30."""
    end: quantities.Moment = Field(alias="until")
    """When it ends."""
    count: int | None = Field(default=None, ge=1)
    """How many of a station's pumps are out. All, if left out."""


class FlowLimit(Section):
    """Bounds on a weighted sum of flows: on its mean in each period, or on its volume in a day."""

    flows: dict[str, quantities.Number] = Field(min_length=1)
    """The weight of each source, plant or link in the sum."""
    min_flow: quantities.SignedFlow | None = None
    """The minimum mean of the sum in each period."""
    max_flow: quantities.SignedFlow | None = None
    """The maximum mean of the sum in each period."""
    min_daily: quantities.Volume | None = None
    """The minimum volume in 24 hours."""
    max_daily: quantities.Volume | None = None
    """The maximum volume in 24 hours."""


class Interlock(Section):
    """Pumps or switched links whose states depend on each other."""

    links: list[str] = Field(min_length=2)
    """Their names."""
    rule: Literal["together", "opposite", "exclusive", "independent"]
    """All on or all off; one on while the other is off; at most one on; or no interlock."""

    def is_broken(self, one: NDArray[np.bool_], other: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """When two of its links, each on or off, do not keep the rule."""
        breaks = {"together": one != other, "opposite": one == other, "exclusive": one & other}
        return np.asarray(breaks.get(self.rule, np.zeros_like(one)))


class Planning(Section):
    """The horizon of a plan, and the default limits for assets that set none."""

    horizon: quantities.Duration = DAY
    """How far ahead a plan looks."""
    period: quantities.Duration = HOUR
    """The step of the model. Pumps may switch within one."""
    replan_every: quantities.Duration = HOUR
    """How often the service plans again."""
    min_saving: quantities.Share = 0.01
    """The share of its cost that a new plan must save to replace a running one that holds."""
    time_limit: quantities.Duration | None = None
    """The time for one plan. By default it grows with the number of pumps."""
    reserve: quantities.Share = 0.1
    """The share of each tank's range of levels that a plan keeps in it."""
    margin: quantities.Share = Field(default=0.0, lt=0.5)
    """The share of each tank's range that plans keep from its reserve and its top, if they can."""
    end: Literal["start", "own"] = "start"
    """Tanks end no lower than they `start`; `own` also allows what local control leaves."""
    free_start: bool = False
    """Whether the plan chooses the starting levels of a mass-balance model."""
    full_tanks: bool = True
    """Whether a tank may reach its highest level."""
    max_starts: int | None = Field(default=None, ge=0)
    """The maximum number of starts of each pump in a day."""
    min_run: quantities.Duration | None = None
    """The minimum run time of each pump. If left out, 30 min unless a limit needs less."""
    min_rest: quantities.Duration | None = None
    """The minimum off time of each pump. If left out, 30 min unless a limit needs less."""
    start_cost: quantities.StartPrice | None = None
    """What a start of each pump must save. By default, the cost of some minutes of its running."""
    switch_step: quantities.Duration | None = None
    """Pumps and switched links switch only at its multiples on the clock, such as 30 min."""
    service_pressure: quantities.Pressure = Field(default=14.0, ge=0)
    """The pressure that each customer of an .inp file keeps, unless local control gives less."""
    max_pressure_rise: quantities.Pressure = Field(default=20.0, ge=0)
    """How far a customer's pressure may rise above its highest under local control."""
    min_pressure: dict[str, quantities.Pressure] = {}
    """The minimum pressure at single junctions, in place of `service_pressure`."""
    max_pressure: dict[str, quantities.Pressure] = {}
    """The maximum pressure at single junctions, in place of `max_pressure_rise`."""
    allow: list[str] = []
    """Links and sources of an .inp file that plans may use, although local control never does."""


# From the least authority to the most.
Mode = Literal["advisory", "approve-first", "automatic"]


class Control(Section):
    """The authority of the running service."""

    mode: Mode = "advisory"
    """The mode at the start, and the highest that an operator may choose."""
    orders_last: quantities.Duration = Field(default=3 * HOUR, ge=600)
    """The setpoint timeout: how long orders stay valid unless the dispatcher renews them."""
    heartbeat_lasts: quantities.Duration = Field(default=30.0, ge=3, le=HOUR)
    """The heartbeat timeout, after which the dispatcher counts as failed."""

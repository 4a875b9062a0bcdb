"""What a SCADA tag measures, and how its raw values are read."""

from typing import Any, Literal

from pydantic import Field, model_validator

from dispatch.inputs.units import UNITS
from dispatch.site.gateways import NodeId, Topic
from dispatch.site.quantities import Duration, Number, Section

Quantity = Literal["level", "status", "flow", "pressure", "power", "fault", "capacity", "inflow"]

USUAL_UNITS: dict[str, str] = {
    "level": "m",
    "status": "",
    "flow": "L/s",
    "pressure": "m",
    "power": "kW",
    "fault": "",
    "capacity": "L/s",
    "inflow": "L/s",
}


def units_of(quantity: str) -> dict[str, float]:
    """The units that a quantity may come in, and their sizes in SI. % is of a tank's height."""
    if quantity == "level":
        return UNITS["length"] | {"%": 0.01}
    if quantity in ("status", "fault"):
        return UNITS["number"]
    return UNITS.get(quantity, UNITS["flow"])


class Tag(Section):
    """A SCADA tag. Its reading is the raw value times `scale` plus `offset`, in `unit`."""

    measures: str
    """An asset and a quantity, such as tower.level."""
    unit: str | None = None
    """By default m, L/s or kW. A level may be in % of the tank's `max_level`."""
    scale: Number = 1.0
    """What each raw value is multiplied by."""
    offset: Number = 0.0
    """What is added to it then."""
    min: Number | None = None
    """The lowest reading that can be true, in `unit`."""
    max: Number | None = None
    """The highest reading that can be true, in `unit`."""
    max_rate: Number | None = Field(default=None, gt=0)
    """The most that it can change in a minute, in `unit`."""
    stale_after: Duration | None = Field(default=None, gt=0)
    """How long a reading counts. By default, 30 minutes."""
    flat_after: Duration | None = Field(default=None, gt=0)
    """How long it can keep exactly one value before it counts as frozen."""
    node: NodeId | None = None
    """The OPC UA node that gives it, such as ns=2;s=Tower.Level."""
    topic: Topic | None = None
    """The MQTT topic that gives it."""
    field: str | None = Field(default=None, min_length=1)
    """The key of its value in that topic's JSON objects; by default `value`."""

    @model_validator(mode="before")
    @classmethod
    def _allow_text(cls, written: Any) -> Any:
        return {"measures": written} if isinstance(written, str) else written

    @property
    def asset(self) -> str:
        return self.measures.rpartition(".")[0]

    @property
    def quantity(self) -> str:
        return self.measures.rpartition(".")[2]

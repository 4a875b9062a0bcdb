"""The types of a site file's values. Each is written with its unit and held in SI."""

import re
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dispatch.inputs.units import HOUR, to_si


class Section(BaseModel):
    """A mapping in a site file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _written_as(kind: str) -> Any:
    return BeforeValidator(partial(to_si, kind=kind), json_schema_input_type=str | float)


def _seconds_after_midnight(written: object) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(written))
    if not match:
        raise ValueError(f"{written!r} is not a time of day, such as 07:30")
    return int(match[1]) * HOUR + int(match[2]) * 60


Length = Annotated[float, Field(ge=0), _written_as("length")]
Pressure = Annotated[float, _written_as("pressure")]
Area = Annotated[float, Field(gt=0), _written_as("area")]
Volume = Annotated[float, Field(ge=0), _written_as("volume")]
Flow = Annotated[float, Field(ge=0), _written_as("flow")]
SignedFlow = Annotated[float, _written_as("flow")]
Ramp = Annotated[float, Field(gt=0), _written_as("ramp")]
Duration = Annotated[float, Field(ge=0), _written_as("duration")]
Power = Annotated[float, Field(ge=0), _written_as("power")]
Dose = Annotated[float, Field(ge=0), _written_as("dose")]
Share = Annotated[float, Field(ge=0, le=1), _written_as("share")]
Ratio = Annotated[float, Field(ge=0), _written_as("share")]
EnergyPrice = Annotated[float, _written_as("energy price")]
WaterPrice = Annotated[float, Field(ge=0), _written_as("water price")]
PowerPrice = Annotated[float, Field(ge=0), _written_as("power price")]
MassPrice = Annotated[float, Field(ge=0), _written_as("mass price")]
ClockTime = Annotated[int, BeforeValidator(_seconds_after_midnight, json_schema_input_type=str)]

"""The types of a site file's values. Each is written with its unit and held in SI."""

import re
from datetime import datetime
from functools import partial
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    model_validator,
)
from pydantic_core.core_schema import no_info_before_validator_function

from dispatch.units import HOUR, UNITS, to_si


class Section(BaseModel):
    """A mapping in a site file."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, written: Any) -> Any:
        """A heading with nothing under it, as when its lines are commented out, says nothing."""
        if not isinstance(written, dict):
            return {} if written in ("", None) else written
        return {k: v for k, v in written.items() if v not in ("", None) or not cls._is_heading(k)}

    @classmethod
    def _is_heading(cls, key: str) -> bool:
        field = cls.model_fields.get(key)
        return field is not None and isinstance(field.default, dict | list | Section)


def _written_as(kind: str) -> Any:
    """The annotation that reads a quantity, and describes it to an editor."""
    written = {"type": ["number", "string"] if "" in UNITS[kind] else "string", "title": kind}
    return GetPydanticSchema(
        lambda source, handler: no_info_before_validator_function(
            partial(to_si, kind=kind), handler(source)
        ),
        lambda *_: dict(written),
    )


def _seconds_after_midnight(written: object) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(written))
    if not match:
        raise ValueError(f"{written!r} is not a time of day, such as 07:30")
    return int(match[1]) * HOUR + int(match[2]) * 60


def moment(written: object) -> datetime:
    # Left to itself, pydantic takes a bare number for seconds since 1970.
    text = written.isoformat() if isinstance(written, datetime) else written
    if not isinstance(text, str) or not re.match(r"\d{4}-\d\d-\d\d", text):
        raise ValueError(f"{written!r} is not a date and time, such as 2026-03-14 07:30")
    read = datetime.fromisoformat(re.sub(r"[ T](\d:)", r" 0\1", text))
    if not 1970 < read.year < 3000:
        raise ValueError(f"the year {read.year} is out of range")
    return read


Number = Annotated[float, _written_as("number")]
Length = Annotated[float, Field(ge=0), _written_as("length")]
Height = Annotated[float, _written_as("length")]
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
LengthPrice = Annotated[float, Field(ge=0), _written_as("length price")]
StartPrice = Annotated[float, Field(ge=0), _written_as("start price")]
HousePrice = Annotated[float, Field(ge=0), _written_as("house price")]
MassPrice = Annotated[float, Field(ge=0), _written_as("mass price")]
ClockTime = Annotated[int, BeforeValidator(_seconds_after_midnight, json_schema_input_type=str)]
Moment = Annotated[datetime, BeforeValidator(moment, json_schema_input_type=str)]

"""A site's holidays: dates, and the public holidays of a country or region."""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from importlib.resources import files
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

_REGION = re.compile(r"([A-Za-z]{2,3})(?:-(\w+))?")


@dataclass(frozen=True)
class _AnyOf:
    calendars: list[Container[date]]

    def __contains__(self, day: object) -> bool:
        return any(day in each for each in self.calendars)


def holiday_dates(entries: Iterable[str]) -> Container[date]:
    """The days that entries such as `IT`, `DE-BY` and `2026-11-03` name. Raises ValueError."""
    return _AnyOf([_calendar(entry) for entry in entries])


@lru_cache(maxsize=1024)
def _calendar(entry: str) -> Container[date]:
    if region := _REGION.fullmatch(entry):
        import holidays  # slow to import, and most sites need none

        try:
            return holidays.country_holidays(region[1].upper(), region[2] and region[2].upper())
        except NotImplementedError:
            raise ValueError(f"no holidays are known for {entry!r}; list their dates") from None
    try:
        return {date.fromisoformat(entry)}
    except ValueError:
        forms = "a date, such as 2026-11-03, nor a country or region, such as IT or DE-BY"
        raise ValueError(f"{entry!r} is neither {forms}") from None


def _checked(entry: str) -> str:
    _calendar(entry)
    return entry


def _as_list(written: object) -> object:
    return [written] if isinstance(written, str) else written


Holidays = Annotated[
    list[Annotated[str, AfterValidator(_checked)]],
    BeforeValidator(_as_list, json_schema_input_type=list[str] | str),
]


def country_of(zone: str) -> str | None:
    """The country in which a time zone lies, if its holidays are known."""
    lines = files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8").splitlines()
    rows = (line.split("\t") for line in lines if not line.startswith("#"))
    country = next((row[0] for row in rows if row[2] == zone), None)
    try:
        return country and _checked(country)
    except ValueError:
        return None

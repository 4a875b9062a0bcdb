"""The readings of raw-water quality that a user gives to one plan: a value, or a table in time."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from dispatch.errors import InputError
from dispatch.evaluation.raw_water import effects, severity
from dispatch.series import Steps
from dispatch.site.mistakes import unknown
from dispatch.site.schema import Site
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.reading import announce
from dispatch.tables.table import MemoryTable

Given: TypeAlias = float | tuple[Path | MemoryTable, TableOptions]


class RawWaterInputs(NamedTuple):
    now: dict[str, float]
    forecast: dict[str, Steps]
    notes: list[str]
    files: list[Path]


def parse_pairs(pairs: Iterable[str]) -> dict[str, Given]:
    """Each is NAME=VALUE or NAME=FILE."""
    given: dict[str, Given] = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        if not text or name in given:
            raise InputError(f"--raw-water takes NAME=VALUE or NAME=FILE, once each, not {pair!r}")
        try:
            given[name] = float(text)
        except ValueError:
            given[name] = Path(text), NO_OPTIONS
    return given


def read_raw_water(site: Site, given: Mapping[str, Given], start: datetime) -> RawWaterInputs:
    """The notes tell what the worst readings of the horizon do. Raises InputError."""
    found, worst = RawWaterInputs({}, {}, [], []), {}
    for name, each in given.items():
        for mistake in unknown((), name, "raw-water reading", site.raw_water):
            raise InputError(f"--raw-water: {mistake}")
        if isinstance(each, tuple):
            found.forecast[name], warnings = _forecast(site, name, *each, start.timestamp())
            found.notes.extend(warnings)
            found.files.extend(file for file in each[:1] if isinstance(file, Path))
            values = found.forecast[name].values.tolist()
        else:
            found.now[name], values = each, [each]
        _check_range(site, name, values)
        worst[name] = max((severity(site, name, value), value) for value in values)[1]
    found.notes.extend(effects(site, worst))
    return found


def _check_range(site: Site, name: str, values: list[float]) -> None:
    """The same range as for the reading's tag."""
    from telemetry.tags import points

    point = points(site)[f"{name}.reading"]
    for value in values:
        if not (math.isfinite(value) and point.low <= value <= point.high):
            span = f"{point.low:g} to {point.high:g}"
            raise InputError(f"--raw-water: {name} should be from {span}, not {value:g}")


def _forecast(
    site: Site, name: str, source: Path | MemoryTable, options: TableOptions, start: float
) -> tuple[Steps, list[str]]:
    """The rows within the horizon. Each holds until the next, and the last for ever."""
    from dispatch.tables.timeseries import read_series  # pandas is slow to import

    table = read_series(source, timezone=site.zone_info, options=options).without_placeholders()
    heading = next(iter(table.names)) if len(table.names) == 1 else table.find(name)
    unit, wanted = table.units[heading], site.raw_water[name].unit
    if unit and wanted and unit.lower() != wanted.lower():
        raise InputError(f"{heading!r} is in {unit}, but the site counts in {wanted}", table.path)
    announce(table.reading({heading: unit or wanted or ""}))
    values, (begins, ends) = table.frame[heading].to_numpy(float), table.intervals()
    kept = ~np.isnan(values) & (ends > start) & (begins < start + site.planning.horizon)
    if not kept.any() or begins[kept][0] > start:
        cause = f"has no value of {name} for the plan's start; add one, or move it with --start"
        raise InputError(cause, table.path)
    return Steps(begins[kept], values[kept]), table.warnings

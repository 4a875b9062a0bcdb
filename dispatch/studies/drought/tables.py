"""Monthly inflows from users' tables, which may be daily. Importing this loads pandas."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dispatch.errors import InputError
from dispatch.language import english
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import MONTH_S
from dispatch.studies.drought.policies import Inflow, Record
from dispatch.tables.options import TableOptions
from dispatch.tables.reading import announce
from dispatch.tables.timeseries import TimeSeries, read_series
from dispatch.units import DAY, UNITS, spelt_as

# A month's mean needs readings on this share of its days.
_LEAST_COVERAGE = 0.8
_FLOWS = UNITS["flow"] | {f"{unit}/month": size / MONTH_S for unit, size in UNITS["volume"].items()}


def inflow_files(site: Site, given: Sequence[str]) -> dict[str, Path]:
    """Each of `given` is RESERVOIR=FILE, a table of all the rest, or a folder of their tables."""
    pairs = [each.partition("=") for each in given]
    files = {name: Path(file) for name, _, file in pairs if file and name in site.reservoirs}
    rest = [Path(name + sign + file) for name, sign, file in pairs if name not in files]
    if len(rest) > 1:
        names = ", ".join(site.reservoirs)
        raise InputError(f"--inflows: name each file's reservoir ({names}), as in NAME=FILE")
    for name in site.reservoirs:
        if name not in files:
            if not rest:
                raise InputError(f"--inflows: no file is named for the reservoir {name}")
            files[name] = _in_folder(rest[0], name) if rest[0].is_dir() else rest[0]
    return files


def read_record(
    site: Site, files: dict[str, Path], options: TableOptions, unit: str | None = None
) -> tuple[Record, list[str]]:
    """The record, and notes on how it was read."""
    tables = {
        file: read_series(file, options=options).without_placeholders()
        for file in dict.fromkeys(files.values())
    }
    record, notes = {}, [warning for table in tables.values() for warning in table.warnings]
    readers: dict[tuple[Path, str], str] = {}
    for name, reservoir in site.reservoirs.items():
        table, is_alone = tables[files[name]], list(files.values()).count(files[name]) == 1
        if is_alone and len(table.names) == 1:
            heading = next(iter(table.names))
        else:
            heading = _heading(table, name, reservoir.column, is_alone)
        if (other := readers.setdefault((files[name], heading), name)) != name:
            cause = f"{heading!r} cannot be the inflow of both {other} and {name}"
            raise InputError(f"{cause}; name a folder, or NAME=FILE for each", files[name])
        if not (written := unit or table.units[heading]):
            notes.append(
                english("{file} states no unit, so it is read as m³/s.", file=files[name].name)
            )
        announce(table.reading({heading: written or "m3/s"}))
        record[name] = _monthly(table, heading, _size(written or "m3/s", table))
    return record, list(dict.fromkeys(notes))


def _in_folder(folder: Path, name: str) -> Path:
    found = sorted(each for each in folder.iterdir() if each.stem.lower().endswith(name.lower()))
    if len(found) != 1:
        cause = f"has {len(found)} files whose names end in {name!r}; use --inflows {name}=FILE"
        raise InputError(cause, folder)
    return found[0]


def _heading(table: TimeSeries, name: str, column: str | None, is_alone: bool) -> str:
    named = [heading for heading, own in table.names.items() if own.lower() == name.lower()]
    if named and not is_alone:
        return named[0]
    if column:
        try:
            return table.find(column)
        except InputError:
            if not named:
                raise
    try:
        return table.find(name)
    except InputError as error:
        cause = f"{error.cause}; name its heading with `column` under the reservoir {name}"
        raise InputError(cause, table.path) from None


def _size(unit: str, table: TimeSeries) -> float:
    if known := spelt_as(unit, _FLOWS):
        return _FLOWS[known]
    cause = f"{unit!r} is not a unit of flow; give --inflow-unit, such as m3/s or hm3/month"
    raise InputError(cause, table.path)


def _monthly(table: TimeSeries, heading: str, size: float) -> Inflow:
    values = table.frame[heading].dropna() * size
    if values.empty:
        raise InputError(f"has no values under {heading!r}", table.path)
    local = pd.DatetimeIndex(table.walls[values.index])
    months = np.asarray(12 * local.year + local.month - 1)
    means = values.groupby(months).mean()
    steps = np.diff(local.to_numpy("datetime64[s]")).astype(float)
    step_days = np.median(steps) / DAY if len(steps) else 31
    if step_days < 27:
        days = pd.Series(local.day).groupby(months).nunique()
        means = means.where(days >= np.floor(_LEAST_COVERAGE * 28 / max(step_days, 1)))
    first = int(months.min())
    flows = means.reindex(range(first, int(months.max()) + 1))
    usual = flows.groupby(flows.index % 12).mean().reindex(range(12)).fillna(flows.mean())
    return Inflow(first, flows.to_numpy(float), usual.to_numpy(float), table.path)

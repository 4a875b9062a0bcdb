"""A forecast for each column of a user's table. Importing this loads pandas."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.tables.timeseries import TimeSeries
from dispatch.units import DAY, HOUR, UNITS
from telemetry.forecast.demand import DemandForecast, forecast
from telemetry.forecast.history import MEMORY_HOURS
from telemetry.forecast.profile import Calendar

_Mask = NDArray[np.bool_]

_LEAST_COVER = 0.6  # of an hour, for its mean to count


@dataclass(frozen=True)
class ColumnForecast:
    """A series in its file's unit. `before` and `after` are its hours on each side of the start."""

    heading: str
    name: str
    unit: str
    outlook: DemandForecast
    before: Array
    after: Array


class _UnfitError(Exception):
    """Why a column cannot be forecast."""


def forecast_columns(
    table: TimeSeries, start: datetime, hours: int, calendar: Calendar
) -> tuple[list[ColumnForecast], list[str]]:
    """The forecasts, from rows that had ended by `start`, and what the user should know of them."""
    edges = start.timestamp() + HOUR * np.arange(hours + 1.0)
    index, columns, notes = table.frame.index, [], []
    is_earlier = np.asarray(index <= start if table.closing else index < start)
    for heading in table.frame.columns:
        try:
            past, step = _past(table, heading, is_earlier, edges[0])
        except _UnfitError as unfit:
            notes.append(f"{heading!r} {unfit}.")
            continue
        name, unit = table.names[heading], table.units[heading]
        outlook = forecast(past, edges[0], edges, calendar)
        after = hourly_means(*_rows(table, heading, ~is_earlier), edges)
        columns.append(ColumnForecast(heading, name, unit, outlook, past, after))
        notes += [f"{heading!r} {each}." for each in _cautions(past, step, unit)]
    if not columns:
        first, last = (f"{index[n].astimezone(calendar.zone):%Y-%m-%d %H:%M}" for n in (0, -1))
        cause = f"has nothing to forecast from: its rows run from {first} to {last}, and {notes[0]}"
        raise InputError(cause.removesuffix("."), table.path)
    return columns, notes


def hourly_means(begins: Array, ends: Array, values: Array, edges: Array) -> Array:
    """The mean of rows over each hour, or NaN where they cover too little of it."""
    if not len(values):
        return np.full(len(edges) - 1, np.nan)
    # Summed piece by piece: in a running total, one extreme value would swamp all later ones.
    cuts = np.union1d(edges, np.clip(np.append(begins, ends), edges[0], edges[-1]))
    row = np.searchsorted(begins, cuts[:-1], side="right") - 1
    hour = np.searchsorted(edges, cuts[:-1], side="right") - 1
    seconds = np.diff(cuts) * ((row >= 0) & (cuts[:-1] < ends[row]))
    covered, sums = (np.bincount(hour, each) for each in (seconds, seconds * values[row]))
    return np.where(covered >= _LEAST_COVER * HOUR, sums / np.maximum(covered, 1), np.nan)


def _rows(table: TimeSeries, heading: str, chosen: _Mask) -> tuple[Array, Array, Array]:
    """When a column's own rows begin and end, and their values."""
    chosen = chosen & np.isfinite(table.frame[heading].to_numpy())
    if chosen.sum() < 2:
        return np.empty(0), np.empty(0), np.empty(0)
    own = replace(table, frame=table.frame[[heading]][chosen], lengths=table.lengths[chosen])
    begins, ends = own.intervals()
    # A historian stores a value when it changes, so a short silence is no gap.
    if table.closing:
        begins[1:] = np.where(np.diff(ends) <= HOUR, ends[:-1], begins[1:])
    else:
        ends[:-1] = np.where(np.diff(begins) <= HOUR, begins[1:], ends[:-1])
    return begins, ends, own.frame[heading].to_numpy()


def _past(table: TimeSeries, heading: str, chosen: _Mask, start: float) -> tuple[Array, float]:
    """Hourly means up to `start`, and the seconds that a row usually lasts."""
    begins, ends, values = _rows(table, heading, chosen)
    # A long row that reaches past the start would include values from after it.
    kept = (ends <= start) | (ends - begins < HOUR / 2)
    begins, ends, values = begins[kept], ends[kept], values[kept]
    if not len(values):
        raise _UnfitError("has no history before --at")
    rises = np.diff(values)
    if (rises > 0).sum() > max(24, 200 * (rises < 0).sum()):
        raise _UnfitError("only rises, like a meter's running total, and is not a demand")
    hours = MEMORY_HOURS + max(int((start - ends[-1]) // HOUR), 0)
    past = hourly_means(begins, ends, values, start + HOUR * np.arange(-hours, 1.0))
    if np.isnan(past).all():
        raise _UnfitError("has no whole hour of history before --at")
    return past, float(np.median(ends - begins))


def _cautions(past: Array, step: float, unit: str) -> Iterator[str]:
    known = np.flatnonzero(~np.isnan(past))
    silent, minutes = len(past) - 1 - known[-1], f"{step / 60:,.0f} min"
    if silent * HOUR >= DAY:
        yield f"has no value in the last {silent:,} hours"
    if len(known) * HOUR < 7 * DAY:
        yield f"has only {len(known)} hours of history, so its forecast and band are rough"
    if step > 1.5 * HOUR:
        yield f"has a row every {minutes}, so its hourly shape is unknown"
    if unit in UNITS["volume"] and abs(step - HOUR) > 60:
        yield f"is forecast in {unit} per row of {minutes}, not per hour"

"""Forecasts each series in a table of past demand."""

from collections.abc import Container
from dataclasses import replace
from datetime import date
from pathlib import Path

from dispatch.errors import InputError
from dispatch.site.holidays import country_of, holiday_dates
from dispatch.tables.options import TableOptions
from dispatch.tables.reading import announce
from dispatch.tables.table import MemoryTable
from dispatch.tables.timeseries import read_series
from services.reports.forecast import ForecastReport
from services.usecases.inputs import parse_local_time
from telemetry.forecast.columns import forecast_columns
from telemetry.forecast.profile import Calendar

_MAX_HOURS = 31 * 24


def forecast_history(
    history: Path | MemoryTable,
    options: TableOptions,
    at: str,
    hours: int,
    holidays: list[str] | None,
    band: float,
    only: list[str] | None = None,
) -> ForecastReport:
    """Forecast `hours` from the local time `at`, using only the rows before it.

    `band` is the coverage of the prediction interval, and `only` selects columns.
    """
    if not 0 < band < 1:
        raise InputError("--band is a share between 0 and 1, such as 0.9")
    if hours not in range(1, _MAX_HOURS + 1):
        raise InputError(f"--hours is a whole number from 1 to {_MAX_HOURS}")
    dates, holiday_note = _holidays(holidays, options.timezone.key if options.timezone else None)
    series = read_series(history, options=options).without_placeholders()
    if only:
        series = replace(series, frame=series.frame[list(dict.fromkeys(map(series.find, only)))])
    announce(series.reading())
    zone = options.timezone or series.timezone
    start = parse_local_time(at, zone, "--at")
    columns, notes = forecast_columns(series, start, hours, Calendar(zone, dates))
    notes = [holiday_note, *series.warnings, *notes]
    return ForecastReport(history.name, start, zone, columns, band, notes)


def _holidays(given: list[str] | None, zone: str | None) -> tuple[Container[date], str]:
    """Return the holidays, and a note that says where they come from."""
    entries = [entry for each in given or [] for entry in each.replace(",", " ").split()]
    entries = [entry for entry in entries if entry.lower() != "none"]
    if not given and zone and (country := country_of(zone)):
        note = f"Holidays are those of {country}, where {zone} lies; --holidays names others."
        return holiday_dates([country]), note
    if not entries:
        return (), "No day of the forecast is treated as a holiday; --holidays names them."
    try:
        return holiday_dates(entries), f"Holidays: {', '.join(entries)}."
    except ValueError as error:
        raise InputError(f"--holidays: {error}") from None

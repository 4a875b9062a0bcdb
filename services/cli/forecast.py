"""`clearwell forecast`: the coming hours of each series in a file of history."""

from collections.abc import Container
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import Out, local_moment
from services.cli.output import progress, say, say_notes, table
from services.cli.tables import DatedTableFlags

if TYPE_CHECKING:
    from services.reports.forecast import ForecastFacts

MOST_HOURS = 744
_MOST_COLUMNS_SHOWN, _MOST_HOURS_SHOWN = 10, 49


@dataclass(frozen=True)
class HistoryOptions(DatedTableFlags):
    timezone: Annotated[
        str | None,
        Option(metavar="ZONE", help="The customers' clock, if the file does not state it."),
    ] = None


def forecast(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table of past flows: CSV or .xlsx.")
    ],
    at: Annotated[
        str, Option(metavar="TIME", help="When to begin: 2026-03-14, 2026-03-14T06:00, or now.")
    ],
    reading: HistoryOptions,
    hours: Annotated[int, Option(metavar="N", help="How far ahead to look.")] = 24,
    holidays: Annotated[
        list[str] | None,
        Option(
            metavar="DAYS",
            help="Dates and countries, as in IT,2026-11-03, or none. "
            "By default, those of the country of --timezone.",
        ),
    ] = None,
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this column. May be repeated.")
    ] = None,
    band: Annotated[
        float, Option(metavar="SHARE", help="The share of hours that the bands should hold.")
    ] = 0.9,
    out: Out = None,
) -> Result:
    """Forecast demand, hour by hour, from a table of its history.

    Each series gets its own forecast and band, from its rows before --at.
    """
    from services.reports.files import prepare
    from services.reports.forecast import FILE_NAMES, write_forecast

    with progress(f"Forecasting from {history.name}"):
        facts = forecast_file(history, reading, at, hours, holidays, column, band)
    if out:
        prepare(out, FILE_NAMES, [history])
        write_forecast(facts, out)
    return Result(facts.summary(), lambda: _show(facts, out))


def forecast_file(
    history: Path,
    reading: HistoryOptions,
    at: str,
    hours: int,
    holidays: list[str] | None,
    wanted: list[str] | None,
    band: float,
) -> "ForecastFacts":
    from dispatch.inputs.timeseries import read_series
    from services.reports.forecast import ForecastFacts
    from telemetry.forecast.calendar import Calendar
    from telemetry.forecast.columns import forecast_columns

    if not 0 < band < 1:
        raise InputError("--band is a share between 0 and 1, such as 0.9")
    if hours not in range(1, MOST_HOURS + 1):
        raise InputError(f"--hours is a whole number from 1 to {MOST_HOURS}")
    options = reading.for_table()
    days_off, holiday_note = _holidays(holidays, reading.timezone)
    series = read_series(history, options=options).without_placeholders()
    if wanted:
        series = replace(series, frame=series.frame[list(dict.fromkeys(map(series.find, wanted)))])
    zone = options.timezone or series.timezone
    start = local_moment(at, zone, "--at")
    columns, notes = forecast_columns(series, start, hours, Calendar(zone, days_off))
    notes = [holiday_note, *series.warnings, *notes]
    return ForecastFacts(history.name, start, zone, columns, band, notes)


def _holidays(given: list[str] | None, zone: str | None) -> tuple[Container[date], str]:
    """The days off, and a note that says which they are."""
    from dispatch.site.holidays import country_of, holiday_dates

    entries = [entry for each in given or [] for entry in each.replace(",", " ").split()]
    entries = [entry for entry in entries if entry.lower() != "none"]
    if not given and zone and (country := country_of(zone)):
        note = f"Holidays are those of {country}, where {zone} lies; --holidays names others."
        return holiday_dates([country]), note
    if not entries:
        return (), "No day ahead is taken for a holiday; --holidays names them."
    try:
        return holiday_dates(entries), f"Holidays: {', '.join(entries)}."
    except ValueError as error:
        raise InputError(f"--holidays: {error}") from None


def _show(facts: "ForecastFacts", out: Path | None) -> None:
    say(f"Forecast for {facts.span}", "bold")
    if len(facts.columns) <= _MOST_COLUMNS_SHOWN and facts.hours <= _MOST_HOURS_SHOWN:
        table(*facts.hour_table()[:2])
    table(*facts.overview())
    say()
    say_notes(facts.notes)
    say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes every hour with its band.")

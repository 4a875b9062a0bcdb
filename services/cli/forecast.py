"""`clearwell forecast`: the coming hours of each series in a file of history."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument

from services.cli.command import CommandResult
from services.cli.options import DatedTableFlags, Out, flag
from services.cli.output import progress, say, say_notes, say_tables

_MAX_COLUMNS_SHOWN, _MAX_HOURS_SHOWN = 10, 49


@dataclass(frozen=True, kw_only=True)
class HistoryFlags(DatedTableFlags):
    timezone: Annotated[
        str | None, flag("ZONE", "The customers' time zone, if the file does not state it.")
    ] = None


def forecast(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table of past flows: CSV or .xlsx.")
    ],
    at: Annotated[str, flag("TIME", "When to begin: 2026-03-14, 2026-03-14T06:00, or now.")],
    table_flags: HistoryFlags,
    hours: Annotated[int, flag("N", "How far ahead to look.")] = 24,
    holidays: Annotated[
        list[str] | None,
        flag(
            "DAYS",
            "Dates and countries, as in IT,2026-11-03, or none. "
            "By default, those of the country of --timezone.",
        ),
    ] = None,
    column: Annotated[list[str] | None, flag("NAME", "Only this column. May be repeated.")] = None,
    band: Annotated[
        float, flag("SHARE", "The share of hours that the prediction band should cover.")
    ] = 0.9,
    out: Out = None,
) -> CommandResult:
    """Forecast demand, hour by hour, from a table of its history.

    Each series gets its own forecast and prediction band, from its rows before --at.
    """
    from services.reports.files import prepare_folder
    from services.reports.forecast import FILE_NAMES, write_forecast
    from services.usecases.forecast import forecast_history

    with progress(f"Forecasting from {history.name}"):
        report = forecast_history(history, table_flags.options(), at, hours, holidays, band, column)
    if out:
        prepare_folder(out, FILE_NAMES, [history])
        write_forecast(report, out)

    def show() -> None:
        say(f"Forecast for {report.span}", "bold")
        is_small = len(report.columns) <= _MAX_COLUMNS_SHOWN and report.hours <= _MAX_HOURS_SHOWN
        by_hour = [report.hour_table()] if is_small else []
        say_tables(*by_hour, report.overview())
        say_notes(report.notes)
        say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes every hour with its band.")

    return CommandResult(report.summary(), show)

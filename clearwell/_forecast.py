"""A demand forecast, as pandas frames."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date, datetime

import pandas as pd

from clearwell._arguments import Tabular, as_table, heading_of
from dispatch.series import Array
from dispatch.tables.reading import readings
from services.usecases.forecast import forecast_history
from telemetry.forecast.demand import DemandForecast


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns: a column for each series, in its own unit, and a row an hour."""

    expected: pd.DataFrame
    low: pd.DataFrame
    high: pd.DataFrame
    notes: list[str]
    tables: list[str] = field(default_factory=list)  # how the history was read


def forecast(
    history: Tabular,
    *,
    at: datetime | str,
    hours: int = 24,
    holidays: Iterable[str | date] | None = None,
    band: float = 0.9,
) -> Forecast:
    """Forecast each series from its rows before `at`, as `clearwell forecast` does.

    Raises InputError.
    """
    with as_table(history, "history") as (table, options), readings() as tables:
        report = forecast_history(table, options, str(at), hours, _holiday_entries(holidays), band)
    index = pd.DatetimeIndex(report.times, name="time")
    # Keep the history's own column labels, so that the two frames can be subtracted.
    labels = {heading_of(each): each for each in getattr(history, "columns", ())}

    def frame(part: Callable[[DemandForecast], Array]) -> pd.DataFrame:
        columns = {labels.get(c.heading, c.heading): part(c.outlook) for c in report.columns}
        return pd.DataFrame(columns, index)

    return Forecast(
        expected=frame(lambda outlook: outlook.flows),
        low=frame(lambda outlook: outlook.band(band)[0]),
        high=frame(lambda outlook: outlook.band(band)[1]),
        notes=report.notes,
        tables=list(map(str, tables)),
    )


def _holiday_entries(holidays: Iterable[str | date] | None) -> list[str] | None:
    """As `--holidays` takes them. An empty list means none, and not those of the country."""
    if holidays is None:
        return None
    entries = [holidays] if isinstance(holidays, str | date) else holidays
    return [*(f"{e:%Y-%m-%d}" if isinstance(e, date) else str(e) for e in entries), "none"]

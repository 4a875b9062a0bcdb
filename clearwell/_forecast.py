"""A demand forecast, as pandas frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pandas as pd

from clearwell._table import Tabular, as_table, options_of
from services.cli.forecast import HistoryOptions, forecast_file


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns: a column for each series, in its own unit, and a row an hour."""

    expected: pd.DataFrame
    low: pd.DataFrame
    high: pd.DataFrame
    notes: list[str]


def forecast(
    history: Tabular,
    *,
    at: datetime | str,
    hours: int = 24,
    holidays: Sequence[str] | None = None,
    band: float = 0.9,
) -> Forecast:
    """Forecast each series from its rows before `at`, as `clearwell forecast` does.

    Raises InputError.
    """
    days_off = [holidays] if isinstance(holidays, str) else holidays
    days_off = None if days_off is None else [*days_off, "none"]
    with as_table(history, "history") as table:
        reading = HistoryOptions(**options_of(table))
        facts = forecast_file(Path(table.path), reading, str(at), hours, days_off, None, band)
    index = pd.DatetimeIndex(facts.times, name="time")
    outlooks = {column.heading: column.outlook for column in facts.columns}
    return Forecast(
        expected=pd.DataFrame({name: each.flows for name, each in outlooks.items()}, index),
        low=pd.DataFrame({name: each.band(band)[0] for name, each in outlooks.items()}, index),
        high=pd.DataFrame({name: each.band(band)[1] for name, each in outlooks.items()}, index),
        notes=facts.notes,
    )

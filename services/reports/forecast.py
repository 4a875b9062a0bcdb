"""The report of a demand forecast, with its prediction bands."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.series import Array
from dispatch.units import HOUR
from services.reports import charts
from services.reports.charts import Panel, PanelGrid
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page
from telemetry.forecast.columns import ColumnForecast

FILE_NAMES = ("forecast.json", "forecast.csv", "bands.csv", "report.html")
_PREDICTION_BAND_FILL = "rgba(98, 174, 208, 0.3)"


@dataclass(frozen=True)
class ForecastReport:
    source: str
    start: datetime
    zone: tzinfo
    columns: list[ColumnForecast]
    coverage: float
    notes: list[str]

    @cached_property
    def times(self) -> list[datetime]:
        """The local time at which each hour begins."""
        edges = self.columns[0].outlook.edges
        return [datetime.fromtimestamp(edge, self.zone) for edge in edges[:-1]]

    @property
    def hours(self) -> int:
        return len(self.times)

    @property
    def span(self) -> str:
        return f"{self.hours} h from {self.times[0]:%a %Y-%m-%d %H:%M} ({self.zone})"

    @property
    def band_name(self) -> str:
        return f"{100 * self.coverage:g} % band"

    def summary(self) -> dict[str, Any]:
        bands = {each.heading: each.outlook.band(self.coverage) for each in self.columns}
        return {
            "v": 1,
            "at": self.times[0].isoformat(),
            "timezone": str(self.zone),
            "times": [time.isoformat() for time in self.times],
            "series": {each.heading: _rounded(each.outlook.flows) for each in self.columns},
            "units": {each.heading: each.unit for each in self.columns},
            "coverage": self.coverage,
            "bands": {
                heading: {"low": _rounded(low), "high": _rounded(high)}
                for heading, (low, high) in bands.items()
            },
            "notes": self.notes,
        }

    def hour_table(self) -> TextTable:
        has_clock_change = len({time.utcoffset() for time in self.times}) > 1
        form = "%a %H:%M %Z" if has_clock_change else "%a %H:%M"
        clock = [time.strftime(form) for time in self.times]
        cells = [_formatted(each, each.outlook.flows) for each in self.columns]
        rows = [list(row) for row in zip(clock, *cells, strict=True)]
        return TextTable(["From", *(each.name for each in self.columns)], rows)

    def overview(self) -> TextTable:
        """A row for each series. It has the error if the file has rows after the start."""
        headings = ["Series", "Unit", "Mean", "Minimum", "Peak", self.band_name]
        rows = [self._overview_row(each) for each in self.columns]
        if any(row[-1] for row in rows):
            return TextTable([*headings, "Mean error"], rows, (0, 1))
        return TextTable(headings, [row[:-1] for row in rows], (0, 1))

    def _overview_row(self, column: ColumnForecast) -> list[str]:
        flows = column.outlook.flows
        half_width = (column.outlook.band(self.coverage)[1] - flows).mean()
        errors = np.abs(column.after - flows)[~np.isnan(column.after)]
        *usual, band = _formatted(column, [flows.mean(), flows.min(), flows.max(), half_width])
        error = _formatted(column, [errors.mean()])[0] if len(errors) else ""
        return [column.name, column.unit, *usual, f"± {band}", error]


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _formatted(column: ColumnForecast, values: Iterable[float]) -> list[str]:
    """Format values with the decimals that give the column's mean three significant figures."""
    mean = float(np.abs(column.outlook.flows).mean()) or 1.0
    decimals = min(max(2 - math.floor(math.log10(mean)), 0), 9)
    return [f"{value:,.{decimals}f}" for value in values]


def write_forecast(report: ForecastReport, folder: Path) -> None:
    summary = report.summary()
    times, series, bands = summary["times"], summary["series"], summary["bands"]
    with_bands = (
        (time, heading, *values, summary["units"][heading])
        for heading, band in bands.items()
        for time, *values in zip(times, series[heading], band["low"], band["high"], strict=True)
    )
    columns = 2 if len(report.columns) > 1 and report.hours <= 48 else 1
    panels = [Panel(each.name, each.unit, _chart(report, each, columns)) for each in report.columns]
    with atomic_write(folder) as scratch:
        json, wide, long, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(wide, ["time", *series], zip(times, *series.values(), strict=True))
        write_csv(long, ["time", "series", "forecast", "low", "high", "unit"], with_bands)
        write_page(page, "forecast.html", report=report, panels=PanelGrid(panels, columns))


def _chart(report: ForecastReport, column: ColumnForecast, columns: int) -> charts.ChartSpec:
    """The last days as measured, and then the forecast in its band."""
    back = max(report.hours, 48)
    seconds = range(0, (back + report.hours) * HOUR, HOUR)
    timeline = charts.Timeline(report.start - timedelta(hours=back), report.zone, seconds)

    def line(name: str, values: list[float], **style: object) -> charts.ChartSpec:
        """Values that end with the horizon."""
        padded = [np.nan] * (len(seconds) - len(values)) + values
        trace = timeline.line(name, padded, column.unit, **style)
        return trace | {"y": [None if np.isnan(y) else float(f"{y:.5g}") for y in padded]}

    low, high = column.outlook.band(report.coverage)
    traces = [
        line("Low", list(low), width=0, color=charts.PALE_BLUE),
        line("High", list(high), width=0, color=charts.PALE_BLUE)
        | {"fill": "tonexty", "fillcolor": _PREDICTION_BAND_FILL},
        line("Measured", [*column.before[-back:], *column.after], width=1.2, color=charts.INK),
        line("Forecast", list(column.outlook.flows), width=2.2, color=charts.BLUE),
    ]
    x_axis = timeline.axis(most_ticks=14 // columns)
    return charts.figure(traces, 220, x_axis, charts.axis(), shapes=[charts.dotted_line("x", back)])

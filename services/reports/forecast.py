"""What a forecast says, for programs and for people."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.inputs.units import HOUR
from dispatch.series import Array
from services.reports import charts
from services.reports.files import (
    Panel,
    Panels,
    Table,
    publishing,
    write_csv,
    write_json,
    write_page,
)
from telemetry.forecast.columns import Column

FILE_NAMES = ("forecast.json", "forecast.csv", "bands.csv", "report.html")
_BAND_FILL = "rgba(98, 174, 208, 0.3)"


@dataclass(frozen=True)
class ForecastFacts:
    source: str
    start: datetime
    zone: tzinfo
    columns: list[Column]
    coverage: float
    notes: list[str]

    @cached_property
    def times(self) -> list[datetime]:
        """When each hour begins, by the local clock."""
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

    def hour_table(self) -> Table:
        changes = len({time.utcoffset() for time in self.times}) > 1
        clock = [f"{time:%a %H:%M %Z}" if changes else f"{time:%a %H:%M}" for time in self.times]
        cells = [_written(each, each.outlook.flows) for each in self.columns]
        rows = [list(row) for row in zip(clock, *cells, strict=True)]
        return Table(["From", *(each.name for each in self.columns)], rows)

    def overview(self) -> Table:
        """A row for each series, with the forecast's error if the file goes on past its start."""
        headings = ["Series", "Unit", "Mean", "Least", "Peak", self.band_name]
        rows = [self._overview_row(each) for each in self.columns]
        if any(row[-1] for row in rows):
            return Table([*headings, "Mean miss"], rows, (0, 1))
        return Table(headings, [row[:-1] for row in rows], (0, 1))

    def _overview_row(self, column: Column) -> list[str]:
        flows = column.outlook.flows
        reach = (column.outlook.band(self.coverage)[1] - flows).mean()
        misses = np.abs(column.after - flows)[~np.isnan(column.after)]
        *usual, band = _written(column, np.array([flows.mean(), flows.min(), flows.max(), reach]))
        miss = _written(column, misses.mean(keepdims=True))[0] if len(misses) else ""
        return [column.name, column.unit, *usual, f"± {band}", miss]


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _written(column: Column, values: Array) -> list[str]:
    """With the decimals that give the column's mean three figures."""
    mean = float(np.abs(column.outlook.flows).mean()) or 1.0
    decimals = min(max(2 - math.floor(math.log10(mean)), 0), 9)
    return [f"{value:,.{decimals}f}" for value in values]


def write_forecast(facts: ForecastFacts, folder: Path) -> None:
    summary = facts.summary()
    times, series, bands = summary["times"], summary["series"], summary["bands"]
    with_bands = (
        (time, heading, *values, summary["units"][heading])
        for heading, band in bands.items()
        for time, *values in zip(times, series[heading], band["low"], band["high"], strict=True)
    )
    abreast = 2 if len(facts.columns) > 1 and facts.hours <= 48 else 1
    panels = [Panel(each.name, each.unit, _chart(facts, each, abreast)) for each in facts.columns]
    with publishing(folder) as scratch:
        json, wide, long, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(wide, ["time", *series], zip(times, *series.values(), strict=True))
        write_csv(long, ["time", "series", "forecast", "low", "high", "unit"], with_bands)
        write_page(page, "forecast.html", facts=facts, panels=Panels(panels, abreast))


def _chart(facts: ForecastFacts, column: Column, abreast: int) -> charts.Part:
    """The last days as measured, and then the forecast in its band."""
    back = max(facts.hours, 48)
    seconds = range(0, (back + facts.hours) * HOUR, HOUR)
    timeline = charts.Timeline(facts.start - timedelta(hours=back), facts.zone, seconds)

    def line(name: str, values: list[float], **style: object) -> charts.Part:
        """Values that end with the horizon."""
        padded = [np.nan] * (len(seconds) - len(values)) + values
        trace = timeline.line(name, padded, column.unit, **style)
        return trace | {"y": [None if np.isnan(y) else float(f"{y:.5g}") for y in padded]}

    low, high = column.outlook.band(facts.coverage)
    traces = [
        line("Low", list(low), width=0, color=charts.PALE_BLUE),
        line("High", list(high), width=0, color=charts.PALE_BLUE)
        | {"fill": "tonexty", "fillcolor": _BAND_FILL},
        line("Measured", [*column.before[-back:], *column.after], width=1.2, color=charts.INK),
        line("Forecast", list(column.outlook.flows), width=2.2, color=charts.BLUE),
    ]
    start = {"type": "line", "x0": back, "x1": back, "yref": "paper", "y0": 0, "y1": 1}
    start["line"] = {"color": charts.GREY, "width": 1, "dash": "dot"}
    x_axis = timeline.axis(most_ticks=14 // abreast)
    return charts.figure(traces, 220, xaxis=x_axis, yaxis=charts.axis(), shapes=[start])

"""What a forecast says, for programs and for people."""

import math
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import cached_property
from typing import Any

import numpy as np

from dispatch.series import Array
from services.reports.sheets import Table
from telemetry.forecast.columns import Column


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

"""The files of one forecast."""

from datetime import timedelta
from pathlib import Path

import numpy as np

from dispatch.inputs.units import HOUR
from services.reports import charts
from services.reports.folder import publishing
from services.reports.forecast_facts import ForecastFacts
from services.reports.page import Panel, Panels, write_page
from services.reports.sheets import write_csv, write_json
from telemetry.forecast.columns import Column

FILE_NAMES = ("forecast.json", "forecast.csv", "bands.csv", "report.html")

_BAND_FILL = "rgba(98, 174, 208, 0.3)"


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

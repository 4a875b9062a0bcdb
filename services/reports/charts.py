"""Parts of plotly figures, as plain dicts in the style of the reports."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import cached_property
from html import escape
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from dispatch.language import _, formats, reader
from dispatch.language.formats import dated
from dispatch.plan import Outcome
from dispatch.site.schema import Site
from dispatch.units import HOUR

ChartSpec = dict[str, Any]

INK, GREY, GRID = "#1d2b36", "#8a97a1", "#e8ecef"
BLUE, PALE_BLUE, SAND, RED = "#14678f", "#62aed0", "#f0cf94", "#b3392f"
PALETTE = (BLUE, "#d08a1d", "#3f9277", "#8a5fa8", "#c2593f", PALE_BLUE, "#7d8a2e", "#b8598a")


class Panel(NamedTuple):
    title: str
    remark: str
    chart: ChartSpec


class PanelGrid(NamedTuple):
    """Small charts in a grid, usually one for each asset."""

    panels: list[Panel]
    columns: int


def text(name: str) -> str:
    """Escape a user's text, in which plotly would otherwise follow tags and links."""
    return escape(name, quote=False)


def colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def figure(
    traces: list[ChartSpec], height: int, x: ChartSpec, y: ChartSpec, **layout: Any
) -> ChartSpec:
    usual = {
        "height": height,
        "margin": {"l": 48, "r": 22, "t": 8, "b": 26},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "rgba(0,0,0,0)",
        "plot_bgcolor": "rgba(0,0,0,0)",
        "showlegend": False,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "separators": formats.marks(),
        "hoverlabel": {"namelength": -1},
    }
    return {"data": traces, "layout": usual | {"xaxis": x, "yaxis": y} | layout}


def axis(title: str = "", **more: Any) -> ChartSpec:
    usual = {"gridcolor": GRID, "zerolinecolor": GRID, "automargin": True, "fixedrange": True}
    usual |= {"ticklabelstandoff": 5, "ticks": ""}
    return usual | {"title": {"text": text(title), "font": {"size": 12}, "standoff": 8}} | more


def in_units(values: Iterable[float], kind: formats.Kind) -> list[float]:
    """Values in SI, in the reader's units."""
    size = formats.unit(kind).size
    return [round(float(value) / size, 4) for value in values]


def unit_axis(kind: formats.Kind, **more: Any) -> ChartSpec:
    return axis(ticksuffix=f" {formats.unit(kind).symbol}", **more)


def metres_axis(
    low: float, high: float, pad_share: float = 0.0, kind: formats.Kind = "length"
) -> ChartSpec:
    pad = pad_share * (high - low)
    return unit_axis(kind, range=in_units([low - pad, high + pad], kind), showgrid=False, nticks=5)


def month_axis(hover: str = "%Y-%m", **more: Any) -> ChartSpec:
    """Plotly names the months in English, so other readers get their numbers."""
    if reader().language == "en":
        return axis(type="date", hoverformat=hover, **more)
    return axis(type="date", hoverformat="%m/%Y", tickformat="%m/%Y", **more)


def named_rows(names: Sequence[str], **more: Any) -> ChartSpec:
    """An axis with a row for each name, from the top down."""
    places = {"range": [len(names) - 0.5, -0.5], "tickvals": list(range(len(names)))}
    return axis(ticktext=[text(name) for name in names], **more) | places


def scatter(x: Iterable[Any], y: Iterable[Any], mode: str = "lines", **more: Any) -> ChartSpec:
    return {"type": "scatter", "mode": mode, "x": list(x), "y": list(y), **more}


def bars(x: Iterable[Any], y: Iterable[Any], fill: str | list[str], **more: Any) -> ChartSpec:
    return {"type": "bar", "x": list(x), "y": list(y), "marker": {"color": fill}, **more}


def gantt(spans: Sequence[tuple[int, int, int]], fill: str | list[str], **more: Any) -> ChartSpec:
    """A bar on a `Timeline` for each span: its row, and its start and end in seconds."""
    starts = [begins / HOUR for _, begins, _ in spans]
    lengths = [(ends - begins) / HOUR for _, begins, ends in spans]
    return bars(lengths, [row for row, _, _ in spans], fill, base=starts, orientation="h", **more)


def total_power_kw(outcome: Outcome, decimals: int) -> list[float]:
    return list(np.sum(list(outcome.power_kw.values()), axis=0).round(decimals).tolist())


def price_shading(hours: Sequence[float], edges: Sequence[float], rows: Sequence[Any]) -> ChartSpec:
    """A background that is darker where energy is more expensive.

    Each row of prices lies between two of the `edges` on the y axis.
    """
    style = {"colorscale": [[0, "#fffdf8"], [1, SAND]], "showscale": False, "hoverinfo": "skip"}
    return {"type": "heatmap", "x": hours, "y": edges, "z": rows, **style}


def tank_bands(site: Site, name: str) -> list[ChartSpec]:
    """A tank's reserve in red, and its working range in blue."""
    tank, reserve = site.tanks[name], site.reserve_level(name)
    return limit_bands(tank.min_level, reserve, tank.max_level)


def limit_bands(*edges: float, kind: formats.Kind = "length") -> list[ChartSpec]:
    """Bands between rising values: red below a limit, blue for the allowed range, red above it."""
    fills = "#f8e3df", "#ebf4f8", "#f8e3df"
    spans = pairwise(in_units(edges, kind))
    return [band("y", *span, fill) for span, fill in zip(spans, fills, strict=False)]


def band(on: Literal["x", "y"], low: float, high: float, fill: str) -> ChartSpec:
    """Shade a range of values on one axis, across the whole chart."""
    return _across(on, low, high, type="rect", fillcolor=fill, line={"width": 0}, layer="below")


def dotted_line(on: Literal["x", "y"], at: float | str, color: str = GREY) -> ChartSpec:
    """Mark a value on one axis, across the whole chart."""
    return _across(on, at, at, type="line", line={"color": color, "width": 1, "dash": "dot"})


def _across(on: str, low: float | str, high: float | str, **style: Any) -> ChartSpec:
    other = "y" if on == "x" else "x"
    whole = {f"{other}ref": "paper", f"{other}0": 0, f"{other}1": 1}
    return {f"{on}0": low, f"{on}1": high, **whole, **style}


@dataclass(frozen=True)
class Timeline:
    """A time axis in elapsed hours with local labels, so that a clock change overlaps nothing."""

    start: datetime
    zone: tzinfo
    times_s: Sequence[int]

    @cached_property
    def hours(self) -> list[float]:
        return [round(seconds / HOUR, 4) for seconds in self.times_s]

    @cached_property
    def _names(self) -> list[str]:
        return [dated(self.local(seconds), "%a %H:%M") for seconds in self.times_s]

    def local(self, seconds: float) -> datetime:
        return datetime.fromtimestamp(self.start.timestamp() + seconds, self.zone)

    def axis(self, most_ticks: int = 12) -> ChartSpec:
        span = self.times_s[-1] / HOUR
        step = next((h for h in (1, 2, 3, 6, 12) if span / h <= most_ticks), 24)
        first = -(self.local(0).minute * 60 + self.local(0).second) % HOUR
        on_the_hour = {s: self.local(s) for s in range(first, self.times_s[-1] + 1, HOUR)}
        ticks = [(s, when) for s, when in on_the_hour.items() if when.hour % step == 0]
        ticks = ticks[:: 1 + len(ticks) // (most_ticks + 2)]
        return axis(
            range=[0, span],
            fixedrange=False,
            tickangle=0,
            tickvals=[seconds / HOUR for seconds, _ in ticks],
            ticktext=[
                dated(t, "%a %d") if span > 24 and not t.hour else f"{t:%H:%M}" for _, t in ticks
            ],
        )

    def line(self, name: str, values: Sequence[float], unit: str, **style: Any) -> ChartSpec:
        """A line through a value at each time. With one value fewer, steps of interval means."""
        are_means = len(values) < len(self.times_s)
        y = [*values, values[-1]] if are_means else values
        line = {"shape": "hv" if are_means else "linear", "width": 2} | style
        hover = {"text": self._names, "hovertemplate": "%{text}: %{y:,.4~r} %{meta}"}
        return scatter(self.hours, y, name=text(name), meta=text(unit), line=line) | hover

    def panel_axis(self, columns: int) -> ChartSpec:
        """The axis of a chart that is one of several in a row."""
        return self.axis(12 // columns) | {"showgrid": False}

    def comparison(
        self, name: str, values: Sequence[float], baseline: Sequence[float], unit: str, **style: Any
    ) -> list[ChartSpec]:
        """A line, over the dotted line of its baseline under local control."""
        return [
            self.line(_("Local control"), baseline, unit, color=GREY, width=1.3, dash="dot"),
            self.line(name, values, unit, **{"color": BLUE} | style),
        ]

    def quantities(
        self, name: str, both: Iterable[Iterable[float]], kind: formats.Kind, **style: Any
    ) -> list[ChartSpec]:
        """`comparison`, of a series and its baseline in SI."""
        values, baseline = (in_units(each, kind) for each in both)
        return self.comparison(name, values, baseline, formats.unit(kind).symbol, **style)

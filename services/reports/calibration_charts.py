"""The charts of a calibration. In each, the model is dotted before and blue after."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.clock import week_start
from dispatch.inp.pump_curves import RUN_OUT_FLOW, PumpCurves
from dispatch.inp.toolkit import EN, Project
from dispatch.language import _, formats
from dispatch.language.formats import number
from dispatch.series import Array
from dispatch.site.scada import USUAL_UNITS
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR
from services.reports import charts
from services.reports.charts import ChartSpec, Panel, PanelGrid, axis, figure, scatter
from telemetry.calibration.holdout import Holdout
from telemetry.calibration.hydraulics import hydraulics_of
from telemetry.calibration.samples import Samples
from telemetry.tags import TO_SI

_BEFORE = {"color": charts.RED, "width": 1.3, "dash": "dot"}
_AFTER = {"color": charts.BLUE, "width": 1.8}
_MEASURED = {"mode": "markers", "marker": {"color": charts.GREY, "size": 4}}
# A browser draws no more than this in good time. The points with the largest errors are shown.
_MAX_PANELS = 36
_MAX_DOTS = 300
_KINDS: dict[str, formats.Kind] = {"level": "length", "flow": "flow", "pressure": "pressure"}


def amount(quantity: Any, value: float) -> str:
    symbol, size = _unit(quantity)
    return f"{number(value / size, ',.2f')} {symbol}"


def _unit(quantity: Any) -> formats.Unit:
    if kind := _KINDS.get(quantity):
        return formats.unit(kind)
    return formats.Unit(USUAL_UNITS[quantity], TO_SI[quantity])


def series_panels(site: Site, holdout: Holdout) -> dict[str, PanelGrid]:
    """For each quantity, its points on the days that were held out."""
    grids = {}
    for quantity in holdout.errors:
        names = [name for name in holdout.points if name.endswith(f".{quantity}")]
        shown = sorted(names, key=lambda name: -holdout.points[name].errors[1])[:_MAX_PANELS]
        columns = min(len(shown), 2)
        panels = [_series_panel(site, holdout, name, columns) for name in names if name in shown]
        grids[quantity] = PanelGrid(panels, columns)
    return grids


def _series_panel(site: Site, holdout: Holdout, name: str, columns: int) -> Panel:
    asset, quantity = name.rsplit(".", 1)
    symbol, size = _unit(quantity)
    point, is_level = holdout.points[name], quantity == "level"
    # A simulation begins at the measured level, so its line is not joined to the one before.
    starts = np.repeat(holdout.starts if is_level else [], 2).astype(int) + 1
    seconds = np.round(holdout.times - holdout.times[0]).astype(int)
    start = datetime.fromtimestamp(holdout.times[0], UTC)
    timeline = charts.Timeline(
        start, site.zone_info, np.insert(seconds, starts, seconds[starts - 1]).tolist()
    )
    restarts = np.where(np.arange(len(starts)) % 2, point.measured[starts - 1], np.nan)

    def line(label: str, values: Array, inserted: Array, **style: Any) -> ChartSpec:
        shown = _listed(np.insert(values, starts, inserted) / size)
        return timeline.line(label, shown, symbol, **style)

    measured = (
        point.measured if is_level else np.where(np.isnan(point.after), np.nan, point.measured)
    )
    traces = [
        line(_("Measured"), measured, restarts + np.nan) | _MEASURED,
        line(_("Before"), point.before, restarts, **_BEFORE),
        line(_("After"), point.after, restarts, **_AFTER),
    ]
    y_axis = axis(ticksuffix=f" {symbol}", nticks=5)
    before, after = (amount(quantity, error) for error in point.errors)
    chart = figure(traces, 190, timeline.panel_axis(columns), y_axis)
    return Panel(
        formats.name(asset), _("error {before} → {after}", before=before, after=after), chart
    )


def pump_panels(
    site: Site, curves: dict[str, PumpCurves], calibration: Calibration, samples: Samples
) -> PanelGrid:
    """The head curves that have changed, with the measured duty points."""
    panels, heads = [], _heads(site, samples)
    flow, length = formats.unit("flow").size, formats.unit("length").size
    for name in [name for name in curves if name in calibration.pumps][:_MAX_PANELS]:
        pump, traces = site.pumps[name], []
        flows, lifts = samples.column(f"{name}.flow"), heads[pump.end] - heads[pump.start]
        is_shown = (samples.running(name) > 0) & (flows > 0) & ~np.isnan(lifts)
        if len(rows := np.flatnonzero(is_shown)[:: 1 + is_shown.sum() // _MAX_DOTS]):
            dots = scatter(
                _listed(flows[rows] / flow), _listed(lifts[rows] / length), name=_("Measured")
            )
            traces.append(dots | {"mode": "markers", "marker": {"color": charts.GREY, "size": 7}})
        both = curves[name], curves[name].corrected(calibration.pump(name))
        for label, each, style in zip(
            (_("Before"), _("After")), both, (_BEFORE, _AFTER), strict=True
        ):
            last = each.heads[-1][0] * (RUN_OUT_FLOW if len(each.heads) == 1 else 1)
            along = np.linspace(0, last, 41)
            x, y = _listed(along / flow), _listed(each.head(along) / length)
            traces.append(scatter(x, y, name=label, line=style))
        y_axis = charts.unit_axis("length", rangemode="tozero", nticks=5)
        panels.append(
            Panel(
                formats.name(name),
                "",
                figure(traces, 210, charts.unit_axis("flow", nticks=4), y_axis),
            )
        )
    return PanelGrid(panels, 3)


def _heads(site: Site, samples: Samples) -> dict[str, Array]:
    """The measured head at both ends of each pump. A steady reservoir has the file's."""
    if not site.network:
        return {}
    heads = {}
    with Project(site.network) as project:
        for name in {end for pump in site.pumps.values() for end in (pump.start, pump.end)}:
            node = project.nodes[name]
            above = samples.column(f"{name}.level" if name in site.tanks else f"{name}.pressure")
            if name in site.sources and not project.getnodevalue(node, EN.EN_PATTERN):
                above = np.zeros(len(samples.times))
            heads[name] = above + project.getnodevalue(node, EN.EN_ELEVATION) * project.metres
    return heads


def demand_panels(site: Site, calibration: Calibration, samples: Samples) -> PanelGrid:
    """The demands that have changed, hour by hour on the mean day of a week."""
    began = week_start(site, datetime.fromtimestamp(samples.times[0], UTC))
    seconds = range(0, DAY + 1, HOUR)
    timeline = charts.Timeline(began, site.zone_info, seconds)
    model = hydraulics_of(site, Samples(began.timestamp() + HOUR * np.arange(7 * 24 + 1.0), {}))
    panels, (unit, size) = [], formats.unit("flow")
    for area in [area for area in model.demands if area in calibration.demands][:_MAX_PANELS]:
        before, after = (
            model.demand(area, each)[1].reshape(7, 24).mean(axis=0) / HOUR / size
            for each in (DemandCorrection(), calibration.demands[area])
        )
        traces = [
            timeline.line(_("Before"), _listed(before), unit, **_BEFORE),
            timeline.line(_("After"), _listed(after), unit, **_AFTER),
        ]
        y_axis = charts.unit_axis("flow", rangemode="tozero", nticks=5)
        chart = figure(traces, 190, timeline.panel_axis(3), y_axis)
        panels.append(
            Panel(
                formats.name(area),
                _(
                    "mean {before:,.1f} → {after:,.1f} {unit}",
                    before=before.mean(),
                    after=after.mean(),
                    unit=unit,
                ),
                chart,
            )
        )
    return PanelGrid(panels, 3)


def _listed(values: Iterable[float]) -> list[Any]:
    return [None if np.isnan(value) else float(f"{value:.5g}") for value in values]

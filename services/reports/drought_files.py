"""The files of one drought study."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.series import Array
from dispatch.studies.drought.months import MONTH_S
from dispatch.studies.drought.policies import Run
from services.reports import charts
from services.reports.drought_facts import HM3, DroughtFacts, bands
from services.reports.folder import publishing
from services.reports.page import Panel, Panels, write_page
from services.reports.sheets import write_csv, write_json

FILE_NAMES = ("drought.json", "months.csv", "summary.csv", "report.html")

_BAND_FILL = "rgba(208, 138, 29, 0.16)"


def write_drought(facts: DroughtFacts, folder: Path) -> None:
    summary, site = facts.summary(), facts.site
    columns = dict(_columns(facts.run))
    keys = ["deficit", "shortfall_hm3", "months_rationed", "deepest_cut", "cost"]
    cases = [("as it is", summary), *summary["alternatives"].items()]
    cases += [("as it is", each) for each in summary["sweep"]]
    rows = (
        [name, each.get("demand_m3s", summary["demand_m3s"]), *(each[key] for key in keys)]
        for name, each in cases
    )
    with publishing(folder) as scratch:
        json, months, brief, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(months, ["month", *columns], zip(facts.months, *columns.values(), strict=True))
        write_csv(brief, ["network", "demand_m3s", "deficit_hm3", *keys[1:]], rows)
        write_page(
            page,
            "drought.html",
            facts=facts,
            storage=_abreast([Panel(n, "% full", _storage(facts, n)) for n in site.reservoirs]),
            supply=_abreast([Panel(n, "% of demand", _supply(facts, n)) for n in site.zones]),
            inflow=_abreast([Panel(n, "m³/s", _inflow(facts, n)) for n in site.reservoirs]),
            sweep=_sweep(facts),
        )


def _columns(run: Run) -> Iterator[tuple[str, list[Any]]]:
    course = run.course

    def flows(volumes: Array) -> list[float]:
        return list((volumes / MONTH_S).round(6).tolist())

    for name in run.site.zones:
        yield f"{name} demand (m3/s)", flows(course.wanted[name])
        yield f"{name} served (m3/s)", flows(course.served[name])
    for name in run.site.reservoirs:
        yield f"{name} inflow (m3/s)", flows(course.inflow[name])
        yield f"{name} supply (m3/s)", flows(course.drawn[name])
        yield f"{name} released (m3/s)", flows(course.released[name])
        yield f"{name} storage (hm3)", (course.stored[name] / HM3).round(6).tolist()
        yield f"{name} band", bands(run.site, course, name)
    for name, volumes in course.carried.items():
        yield f"{name} flow (m3/s)", flows(volumes)


def _abreast(panels: list[Panel]) -> Panels:
    return Panels(panels, min(len(panels), 2))


def _runs(facts: DroughtFacts) -> Iterator[tuple[str, Run, charts.Part]]:
    """The first is drawn wide, so that it shows where the others lie on it."""
    for k, (name, run) in enumerate([("as it is", facts.run), *facts.alternatives.items()]):
        yield (
            name,
            run,
            {"color": charts.colour(k), "width": 5 if facts.alternatives and not k else 2},
        )


def _line(facts: DroughtFacts, name: str, values: Array, **style: Any) -> charts.Part:
    trace = {"type": "scatter", "mode": "lines" if len(values) > 1 else "markers"}
    trace["name"] = charts.text(name)
    return trace | {"x": facts.months, "y": values.round(3).tolist(), "line": {"width": 2} | style}


def _figure(traces: list[charts.Part], legend: bool, **y_axis: Any) -> charts.Part:
    x_axis = charts.axis(type="date", hoverformat="%Y-%m", fixedrange=False)
    return charts.figure(traces, 230, xaxis=x_axis, yaxis=charts.axis(**y_axis), showlegend=legend)


def _storage(facts: DroughtFacts, name: str) -> charts.Part:
    reservoir, months = facts.site.reservoirs[name], np.array(facts.run.course.months) % 12
    limits = [(band.name or "band", band.below) for band in reservoir.bands]
    limits += [("hedging", [at] * 12) for at, _ in reservoir.curve[-1:]]
    traces = [
        _line(facts, label, 100 * np.array(below)[months], width=0)
        | {"fill": "tozeroy", "fillcolor": _BAND_FILL, "showlegend": False}
        for label, below in limits
    ]
    traces += [
        _line(facts, label, 100 * run.course.stored[name] / run.site.tanks[name].capacity, **ink)
        for label, run, ink in _runs(facts)
    ]
    return _figure(traces, bool(facts.alternatives), range=[0, 103])


def _supply(facts: DroughtFacts, zone: str) -> charts.Part:
    traces = [
        _line(facts, label, 100 * (1 - run.course.cuts(zone)), shape="hvh", **ink)
        for label, run, ink in _runs(facts)
    ]
    return _figure(traces, bool(facts.alternatives), range=[0, 103])


def _inflow(facts: DroughtFacts, name: str) -> charts.Part:
    course = facts.run.course
    traces = [
        _line(facts, "inflow", course.inflow[name] / MONTH_S, color=charts.PALE_BLUE),
        _line(facts, "supply", course.drawn[name] / MONTH_S, color=charts.INK, shape="hvh"),
    ]
    return _figure(traces, True, rangemode="tozero")


def _sweep(facts: DroughtFacts) -> charts.Part:
    deficits = [round(run.course.deficit(run.site) / HM3, 3) for run in facts.sweep.values()]
    trace = {"type": "scatter", "mode": "lines+markers", "x": list(facts.sweep), "y": deficits}
    axes = {"xaxis": charts.axis("demand, m³/s"), "yaxis": charts.axis("deficit, hm³")}
    return charts.figure([trace | {"line": {"color": charts.BLUE}}], 260, **axes)

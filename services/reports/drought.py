"""The report of a drought study: rationing, storage and firm yield, month by month."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.series import Array, rounded
from dispatch.site.scarcity import month_name
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import BAND_GAP, MONTH_S, Trajectory, total_demand
from dispatch.studies.drought.policies import DroughtRun, DroughtStudy
from services.reports import charts
from services.reports.charts import ChartSpec, Panel, PanelGrid, axis, figure
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

_HM3 = 1e6
# A smaller cut, as a share of demand, does not count as rationing.
_MIN_CUT = 1e-4

_POLICIES = {
    "rule": "by the band in which each month begins",
    "foresight": "with all inflows known",
    "rolling": "planned again each month",
}
_MEASURES = ["Deficit, hm³", "Shortfall, hm³", "Months rationed", "Deepest cut"]
FILE_NAMES = ("drought.json", "months.csv", "summary.csv", "report.html")
_STORAGE_BAND_FILL = "rgba(208, 138, 29, 0.16)"


@dataclass(frozen=True)
class DroughtReport:
    study: DroughtStudy
    run: DroughtRun
    alternatives: dict[str, DroughtRun]
    sweep: dict[float, DroughtRun]
    firm_yield: float | None
    remarks: list[str]
    seconds: float

    @property
    def site(self) -> Site:
        return self.run.site

    @property
    def networks(self) -> list[tuple[str, DroughtRun]]:
        return [("as it is", self.run), *self.alternatives.items()]

    @property
    def months(self) -> list[str]:
        return [month_name(month) for month in self.run.course.months]

    @property
    def span(self) -> str:
        flow, how = total_demand(self.site), _POLICIES[self.study.policy]
        return f"{self.months[0]} to {self.months[-1]} at {flow:.4g} m³/s, {how}"

    @property
    def verdict(self) -> str:
        deficit, shortfall, months, deepest = _cells(self.site, self.run.course)
        if months == "0":
            return "Every zone gets its full demand in every month."
        return (
            f"Water is rationed in {months} of {len(self.months)} months, by {deepest} at most. "
            f"The shortfall is {shortfall} hm³, and the quadratic deficit {deficit} hm³."
        )

    @property
    def yield_in_words(self) -> str:
        if self.firm_yield is None:
            return "The firm yield is unlimited, because a source has no limit."
        return f"The firm yield over these months is {self.firm_yield:.4g} m³/s."

    @property
    def broken(self) -> list[str]:
        return [
            f"{limit.replace('_', ' ', 1)}, by {amounts.sum() / _HM3:.3g} hm³ "
            f"from {self.months[int(np.argmax(amounts > 0))]}"
            for limit, amounts in self.run.course.broken.items()
            if amounts.any()
        ]

    @property
    def notes(self) -> list[str]:
        runs = (self.run, *self.alternatives.values(), *self.sweep.values())
        gap = max(each.course.gaps.max() for each in runs)
        late = f"Time ran out; a better choice of bands may lower a deficit by up to {gap:.1%}."
        return [*self.remarks, *([late] if gap > 2 * BAND_GAP else [])]

    def summary(self) -> dict[str, Any]:
        site, course = self.site, self.run.course
        return {
            "v": 1,
            "site": site.id,
            "policy": self.study.policy,
            "from": self.months[0],
            "months": len(self.months),
            "demand_m3s": round(total_demand(site), 6),
            **_measures(site, course),
            "zones": {
                name: _measures(site, course, name) | {"share": rounded(1 - course.cuts(name))}
                for name in site.zones
            },
            "reservoirs": {
                name: {
                    "storage_hm3": rounded(course.stored[name] / _HM3),
                    "band": _band_names(site, course, name),
                    "inflow_m3s": rounded(course.inflow[name] / MONTH_S),
                    "supply_m3s": rounded(course.drawn[name] / MONTH_S),
                    "released_m3s": rounded(course.released[name] / MONTH_S),
                }
                for name in site.reservoirs
            },
            "scenarios": {
                name: {"probability": probability, "first_supply_m3s": _first_supply(each)}
                | _measures(site, each)
                for name, (probability, each) in self.run.outlook.items()
            },
            "alternatives": {n: _measures(r.site, r.course) for n, r in self.alternatives.items()},
            "sweep": [
                {"demand_m3s": q} | _measures(r.site, r.course) for q, r in self.sweep.items()
            ],
            "firm_yield_m3s": self.firm_yield and round(self.firm_yield, 4),
            "broken": self.broken,
            "notes": self.notes,
            "seconds": self.seconds,
        }

    def tables(self) -> Iterator[tuple[str, TextTable]]:
        """Each table that applies, with its title."""
        site = self.site
        rows = [[name, *_cells(site, self.run.course, name)] for name in site.zones]
        yield "Zones", TextTable(["Zone", *_MEASURES], rows)
        yield "Reservoirs", self._reservoirs()
        if len(self.run.outlook) > 1:
            rows = [
                [name, f"{probability:.0%}", f"{_first_supply(each):.4g}", *_cells(site, each)]
                for name, (probability, each) in self.run.outlook.items()
            ]
            headings = ["Scenario", "Probability", "First month, m³/s", *_MEASURES]
            yield "The first plan's scenarios", TextTable(headings, rows)
        if self.alternatives:
            rows = [
                [name, *_cells(run.site, run.course), f"{run.course.costs.sum():,.0f}"]
                for name, run in self.networks
            ]
            headings = ["Network", *_MEASURES, f"Cost {site.currency}".strip()]
            yield "Alternatives", TextTable(headings, rows)
        if self.sweep:
            rows = [[f"{flow:g}", *_cells(r.site, r.course)] for flow, r in self.sweep.items()]
            yield "Other demands", TextTable(["Demand, m³/s", *_MEASURES], rows)

    def _reservoirs(self) -> TextTable:
        course, rows = self.run.course, []
        for name in self.site.reservoirs:
            filled = course.stored[name] / self.site.tanks[name].capacity
            volumes = course.inflow[name], course.drawn[name], course.released[name]
            flows = (each.mean() / MONTH_S for each in volumes)
            lowest = [f"{filled.min():.1%}", self.months[int(filled.argmin())]]
            rows.append([name, *(f"{flow:,.2f}" for flow in flows), *lowest, f"{filled[-1]:.1%}"])
        flows_named = [f"{what}, m³/s" for what in ("Inflow", "Supply", "Released")]
        return TextTable(["Reservoir", *flows_named, "Lowest", "In", "At the end"], rows)


def _band_names(site: Site, course: Trajectory, name: str) -> list[str]:
    """The band in which each month ends."""
    reservoir, filled = site.reservoirs[name], course.stored[name] / site.tanks[name].capacity
    stages = map(reservoir.stage, filled, course.months)
    return [reservoir.stage_name(stage) for stage in stages]


def _measures(site: Site, course: Trajectory, zone: str | None = None) -> dict[str, Any]:
    """The rationing of one zone, or of all zones together. `deficit` is in hm³."""
    names = list(site.zones) if zone is None else [zone]
    cuts = np.array([course.cuts(name) for name in names])
    shortfall = sum(float((course.wanted[n] - course.served[n]).sum()) for n in names)
    measures = {
        "deficit": round(course.deficit(site, names) / _HM3, 6),
        "shortfall_hm3": round(shortfall / _HM3, 6),
        "months_rationed": int((cuts > _MIN_CUT).any(axis=0).sum()),
        "deepest_cut": round(float(cuts.max()), 6),
    }
    whole = {"cost": round(float(course.costs.sum()), 2), "gap": round(float(course.gaps.max()), 6)}
    return measures | (whole if zone is None else {})


def _cells(site: Site, course: Trajectory, zone: str | None = None) -> list[str]:
    """The measures as text, for the columns named in `_MEASURES`."""
    found = _measures(site, course, zone)
    # A small system's volumes need more decimals than a city's.
    decimals = 1 if total_demand(site) >= 5 else 3
    volumes = [f"{found[key]:,.{decimals}f}" for key in ("deficit", "shortfall_hm3")]
    return [*volumes, str(found["months_rationed"]), f"{found['deepest_cut']:.1%}"]


def _first_supply(course: Trajectory) -> float:
    return round(sum(float(served[0]) for served in course.served.values()) / MONTH_S, 6)


def write_drought(report: DroughtReport, folder: Path) -> None:
    summary, site = report.summary(), report.site
    columns = dict(_columns(report.run))
    keys = ["deficit", "shortfall_hm3", "months_rationed", "deepest_cut", "cost"]
    cases = [("as it is", summary), *summary["alternatives"].items()]
    cases += [("as it is", each) for each in summary["sweep"]]
    rows = (
        [name, each.get("demand_m3s", summary["demand_m3s"]), *(each[key] for key in keys)]
        for name, each in cases
    )

    def grid(names: Iterable[str], unit: str, chart: Callable[..., ChartSpec]) -> PanelGrid:
        panels = [Panel(name, unit, chart(report, name)) for name in names]
        return PanelGrid(panels, min(len(panels), 2))

    with atomic_write(folder) as scratch:
        json, months, brief, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(months, ["month", *columns], zip(report.months, *columns.values(), strict=True))
        write_csv(brief, ["network", "demand_m3s", "deficit_hm3", *keys[1:]], rows)
        write_page(
            page,
            "drought.html",
            report=report,
            storage=grid(site.reservoirs, "% full", _storage_chart),
            supply=grid(site.zones, "% of demand", _supply_chart),
            inflow=grid(site.reservoirs, "m³/s", _inflow_chart),
            sweep=_sweep_chart(report),
        )


def _columns(run: DroughtRun) -> Iterator[tuple[str, list[Any]]]:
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
        yield f"{name} storage (hm3)", (course.stored[name] / _HM3).round(6).tolist()
        yield f"{name} band", _band_names(run.site, course, name)
    for name, volumes in course.carried.items():
        yield f"{name} flow (m3/s)", flows(volumes)


def _network_lines(
    report: DroughtReport, percent: Callable[[DroughtRun], Array], **style: Any
) -> Iterator[ChartSpec]:
    """A line for each network. The first is wide, to show under the others."""
    for k, (name, run) in enumerate(report.networks):
        width = 5 if report.alternatives and not k else 2
        yield _line(report, name, percent(run), color=charts.colour(k), width=width, **style)


def _line(report: DroughtReport, name: str, values: Array, **style: Any) -> ChartSpec:
    mode, line = "lines" if len(values) > 1 else "markers", {"width": 2} | style
    y = values.round(3).tolist()
    return charts.scatter(report.months, y, mode, name=charts.text(name), line=line)


def _figure(traces: Iterable[ChartSpec], legend: bool, **y_axis: Any) -> ChartSpec:
    x_axis = axis(type="date", hoverformat="%Y-%m", fixedrange=False)
    return figure(list(traces), 230, x_axis, axis(**y_axis), showlegend=legend)


def _storage_chart(report: DroughtReport, name: str) -> ChartSpec:
    reservoir, months = report.site.reservoirs[name], np.array(report.run.course.months) % 12
    limits = [(band.name or "band", band.below) for band in reservoir.bands]
    limits += [("hedging", [at] * 12) for at, _ in reservoir.curve[-1:]]
    traces = [
        _line(report, label, 100 * np.array(below)[months], width=0)
        | {"fill": "tozeroy", "fillcolor": _STORAGE_BAND_FILL, "showlegend": False}
        for label, below in limits
    ]
    capacity = report.site.tanks[name].capacity
    traces += _network_lines(report, lambda run: 100 * run.course.stored[name] / capacity)
    return _figure(traces, bool(report.alternatives), range=[0, 103])


def _supply_chart(report: DroughtReport, zone: str) -> ChartSpec:
    traces = _network_lines(report, lambda run: 100 * (1 - run.course.cuts(zone)), shape="hvh")
    return _figure(traces, bool(report.alternatives), range=[0, 103])


def _inflow_chart(report: DroughtReport, name: str) -> ChartSpec:
    course = report.run.course
    traces = [
        _line(report, "inflow", course.inflow[name] / MONTH_S, color=charts.PALE_BLUE),
        _line(report, "supply", course.drawn[name] / MONTH_S, color=charts.INK, shape="hvh"),
    ]
    return _figure(traces, True, rangemode="tozero")


def _sweep_chart(report: DroughtReport) -> ChartSpec:
    deficits = [round(run.course.deficit(run.site) / _HM3, 3) for run in report.sweep.values()]
    trace = charts.scatter(report.sweep, deficits, "lines+markers", line={"color": charts.BLUE})
    return figure([trace], 260, axis("demand, m³/s"), axis("deficit, hm³"))

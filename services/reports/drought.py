"""The report of a drought study: rationing, storage and firm yield, month by month."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.language import N_, Reader, _, formats, reader, reading, translated
from dispatch.language.formats import measure, number
from dispatch.series import Array, rounded
from dispatch.site.scarcity import month_name
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import BAND_GAP, MIN_CUT, MONTH_S, Trajectory, total_demand
from dispatch.studies.drought.policies import DroughtRun, DroughtStudy, Policy
from services.reports import charts
from services.reports.charts import ChartSpec, Panel, PanelGrid, axis, figure
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

HM3 = 1e6

_POLICIES = {
    "rule": N_("by the band in which each month begins"),
    "foresight": N_("with all inflows known"),
    "rolling": N_("planned again each month"),
}
POLICY_LABELS = {
    "rule": N_("rule"),
    "rolling": N_("rolling"),
    "foresight": N_("foresight (a bound only)"),
}
POLICY_COLOURS = {"rule": charts.colour(1), "rolling": charts.BLUE, "foresight": charts.GREY}
FORESIGHT_WARNING = N_(
    "Foresight is a bound on the deficit, and no one can operate it. It knows every "
    "inflow in advance, and keeps no water for the time after the study."
)
RULE_IS_LATE = N_(
    "The rule can have a smaller deficit than foresight, because it cuts the supply "
    "only in the month after a band is entered. The other policies keep the band "
    "in which each month ends."
)
# The limits that a monthly plan can break, as they are shown in English.
LIMIT_NAMES = (N_("min release"), N_("dry"), N_("reserve"), N_("end level"), N_("tank walls"))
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
    policies: dict[Policy, DroughtRun] = field(default_factory=dict)  # if they are compared

    @property
    def site(self) -> Site:
        return self.run.site

    @property
    def networks(self) -> list[tuple[str, DroughtRun]]:
        return [(_("as it is"), self.run), *self.alternatives.items()]

    @property
    def lines(self) -> list[tuple[str, DroughtRun]]:
        """What the charts compare: the policies if there are several, or else the networks."""
        return [(_(POLICY_LABELS[p]), run) for p, run in self.policies.items()] or self.networks

    @property
    def warning(self) -> str:
        return _(FORESIGHT_WARNING) if "foresight" in (self.study.policy, *self.policies) else ""

    @property
    def months(self) -> list[str]:
        return [month_name(month) for month in self.run.course.months]

    @property
    def span(self) -> str:
        first, last, how = (
            month_text(self.months[0]),
            month_text(self.months[-1]),
            _(_POLICIES[self.study.policy]),
        )
        flow = measure(total_demand(self.site), "large flow", ".4g")
        return _("{first} to {last} at {flow}, {how}", first=first, last=last, flow=flow, how=how)

    @property
    def verdict(self) -> str:
        deficit, shortfall, months, deepest = _cells(self.site, self.run.course)
        if months == "0":
            return _("Every zone gets its full demand in every month.")
        unit = formats.unit("large volume").symbol
        return _(
            "Water is rationed in {rationed} of {months} months, by {deepest} at most. The "
            "shortfall is {shortfall} {unit}, and the quadratic deficit {deficit} {unit}.",
            rationed=months,
            months=len(self.months),
            deepest=deepest,
            shortfall=shortfall,
            unit=unit,
            deficit=deficit,
        )

    @property
    def yield_in_words(self) -> str:
        if self.firm_yield is None:
            return _("The firm yield is unlimited, because a source has no limit.")
        flow = measure(self.firm_yield, "large flow", ".4g")
        return _("The firm yield over these months is {flow}.", flow=flow)

    @property
    def broken(self) -> list[str]:
        found = []
        for name, amounts in self.run.course.broken.items():
            if amounts.any():
                kind, asset = name.split(" of ", 1)
                limit, asset = _(kind.replace("_", " ", 1)), formats.name(asset)
                volume = measure(amounts.sum(), "large volume", ".3g")
                month = month_text(self.months[int(np.argmax(amounts > 0))])
                found.append(
                    _(
                        "{limit} of {asset}, by {volume} from {month}",
                        limit=limit,
                        asset=asset,
                        volume=volume,
                        month=month,
                    )
                )
        return found

    @property
    def notes(self) -> list[str]:
        runs = (self.run, *self.alternatives.values(), *self.sweep.values())
        notes = [
            *map(translated, self.remarks),
            *late_notes(r.course for r in (*runs, *self.policies.values())),
        ]
        courses = {policy: run.course for policy, run in self.policies.items()}
        if courses and beats_foresight(self.site, courses["rule"], courses["foresight"]):
            notes.append(_(RULE_IS_LATE))
        return notes

    def summary(self) -> dict[str, Any]:
        site, course = self.site, self.run.course
        return {
            "v": 1,
            "site": site.id,
            "policy": self.study.policy,
            "from": self.months[0],
            "months": len(self.months),
            "demand_m3s": round(total_demand(site), 6),
            **measures(site, course),
            "zones": {
                name: measures(site, course, name) | {"share": rounded(1 - course.cuts(name))}
                for name in site.zones
            },
            "reservoirs": {
                name: {
                    "storage_hm3": rounded(course.stored[name] / HM3),
                    "band": _band_names(site, course, name),
                    "inflow_m3s": rounded(course.inflow[name] / MONTH_S),
                    "supply_m3s": rounded(course.drawn[name] / MONTH_S),
                    "released_m3s": rounded(course.released[name] / MONTH_S),
                }
                for name in site.reservoirs
            },
            "scenarios": {
                name: {"probability": probability, "first_supply_m3s": _first_supply(each)}
                | measures(site, each)
                for name, (probability, each) in self.run.outlook.items()
            },
            "alternatives": {n: measures(r.site, r.course) for n, r in self.alternatives.items()},
            "policies": {p: measures(r.site, r.course) for p, r in self.policies.items()},
            "warning": self.warning,
            "sweep": [
                {"demand_m3s": q} | measures(r.site, r.course) for q, r in self.sweep.items()
            ],
            "firm_yield_m3s": self.firm_yield and round(self.firm_yield, 4),
            "broken": self.broken,
            "notes": self.notes,
            "seconds": self.seconds,
        }

    def tables(self) -> Iterator[tuple[str, TextTable]]:
        """Each table that applies, with its title."""
        site, unit = self.site, formats.unit("large flow").symbol
        if self.policies:
            rows = [[name, *_cells(site, run.course)] for name, run in self.lines]
            yield _("Policies"), TextTable([_("Policy"), *_measure_headings()], rows)
        rows = [[formats.name(name), *_cells(site, self.run.course, name)] for name in site.zones]
        yield _("Zones"), TextTable([_("Zone"), *_measure_headings()], rows)
        yield _("Reservoirs"), self._reservoirs()
        if len(self.run.outlook) > 1:
            rows = [
                [
                    name,
                    number(probability, ".0%"),
                    formats.bare(_first_supply(each), "large flow", ".4g"),
                    *_cells(site, each),
                ]
                for name, (probability, each) in self.run.outlook.items()
            ]
            headings = [
                _("Scenario"),
                _("Probability"),
                _("First month, {unit}", unit=unit),
                *_measure_headings(),
            ]
            yield _("The first plan's scenarios"), TextTable(headings, rows)
        if self.alternatives:
            rows = [
                [name, *_cells(run.site, run.course), number(run.course.costs.sum(), ",.0f")]
                for name, run in self.networks
            ]
            headings = [
                _("Network"),
                *_measure_headings(),
                _("Cost {currency}", currency=site.currency).strip(),
            ]
            yield _("Alternatives"), TextTable(headings, rows)
        if self.sweep:
            rows = [
                [formats.bare(flow, "large flow", "g"), *_cells(r.site, r.course)]
                for flow, r in self.sweep.items()
            ]
            yield (
                _("Other demands"),
                TextTable([_("Demand, {unit}", unit=unit), *_measure_headings()], rows),
            )

    def _reservoirs(self) -> TextTable:
        course, rows = self.run.course, []
        for name in self.site.reservoirs:
            filled = course.stored[name] / self.site.tanks[name].capacity
            volumes = course.inflow[name], course.drawn[name], course.released[name]
            flows = (each.mean() / MONTH_S for each in volumes)
            lowest = [number(filled.min(), ".1%"), month_text(self.months[int(filled.argmin())])]
            cells = (formats.bare(flow, "large flow", ",.2f") for flow in flows)
            rows.append([formats.name(name), *cells, *lowest, number(filled[-1], ".1%")])
        unit = formats.unit("large flow").symbol
        flows_named = [f"{what}, {unit}" for what in (_("Inflow"), _("Supply"), _("Released"))]
        return TextTable(
            [_("Reservoir"), *flows_named, _("Lowest"), _("Month"), _("At the end")], rows
        )


def late_notes(courses: Iterable[Trajectory]) -> list[str]:
    gap = max(each.gaps.max() for each in courses)
    late = _(
        "Time ran out; a better choice of bands may lower a deficit by up to {gap:.1%}.", gap=gap
    )
    return [late] if gap > 2 * BAND_GAP else []


def beats_foresight(site: Site, rule: Trajectory, foresight: Trajectory) -> bool:
    """By more than the precision of the choice of bands, and of a month's demand."""
    least = (1 - 2 * BAND_GAP) * foresight.deficit(site) - 1e-6 * total_demand(site) * MONTH_S
    return rule.deficit(site) < least


def volume_text(site: Site, hm3: float | None) -> str:
    """A small system's volumes need more decimals than a city's."""
    is_large = total_demand(site) >= 5 or reader().units == "us"
    return formats.bare((hm3 or 0.0) * HM3, "large volume", ",.1f" if is_large else ",.3f")


def month_text(month: str) -> str:
    """A month such as 2014-03, as the reader writes it."""
    return month if reader().language == "en" else "/".join(reversed(month.split("-")))


def _measure_headings() -> list[str]:
    unit = formats.unit("large volume").symbol
    return [
        _("Deficit, {unit}", unit=unit),
        _("Shortfall, {unit}", unit=unit),
        _("Months rationed"),
        _("Deepest cut"),
    ]


def _band_names(site: Site, course: Trajectory, name: str) -> list[str]:
    """The band in which each month ends."""
    reservoir, filled = site.reservoirs[name], course.stored[name] / site.tanks[name].capacity
    stages = map(reservoir.stage, filled, course.months)
    return [reservoir.stage_name(stage) for stage in stages]


def measures(site: Site, course: Trajectory, zone: str | None = None) -> dict[str, Any]:
    """The rationing of one zone, or of all zones together. `deficit` is in hm³."""
    names = list(site.zones) if zone is None else [zone]
    cuts = np.array([course.cuts(name) for name in names])
    shortfall = sum(float((course.wanted[n] - course.served[n]).sum()) for n in names)
    found = {
        "deficit": round(course.deficit(site, names) / HM3, 6),
        "shortfall_hm3": round(shortfall / HM3, 6),
        "months_rationed": int((cuts > MIN_CUT).any(axis=0).sum()),
        "deepest_cut": round(float(cuts.max()), 6),
    }
    whole = {"cost": round(float(course.costs.sum()), 2), "gap": round(float(course.gaps.max()), 6)}
    return found | (whole if zone is None else {})


def _cells(site: Site, course: Trajectory, zone: str | None = None) -> list[str]:
    """The measures as text, for the columns named in `_measure_headings`."""
    found = measures(site, course, zone)
    volumes = [volume_text(site, found[key]) for key in ("deficit", "shortfall_hm3")]
    return [*volumes, str(found["months_rationed"]), number(found["deepest_cut"], ".1%")]


def _first_supply(course: Trajectory) -> float:
    return round(sum(float(served[0]) for served in course.served.values()) / MONTH_S, 6)


def write_drought(report: DroughtReport, folder: Path, who: Reader | None = None) -> None:
    summary, site = report.summary(), report.site
    columns = dict(_columns(report.run))
    keys = ["deficit", "shortfall_hm3", "months_rationed", "deepest_cut", "cost"]
    cases = [("as it is", summary), *summary["alternatives"].items()]
    cases += [("as it is", each) for each in summary["sweep"]]
    rows = (
        [name, each.get("demand_m3s", summary["demand_m3s"]), *(each[key] for key in keys)]
        for name, each in cases
    )

    with atomic_write(folder) as scratch:
        json, months, brief, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(months, ["month", *columns], zip(report.months, *columns.values(), strict=True))
        write_csv(brief, ["network", "demand_m3s", "deficit_hm3", *keys[1:]], rows)
        with reading(who or site.reader()):
            _write_page(page, report)


def _write_page(page: Path, report: DroughtReport) -> None:
    site = report.site

    def grid(names: Iterable[str], unit: str, chart: Callable[..., ChartSpec]) -> PanelGrid:
        panels = [Panel(formats.name(name), unit, chart(report, name)) for name in names]
        return PanelGrid(panels, min(len(panels), 2))

    write_page(
        page,
        "drought.html",
        report=report,
        storage=grid(site.reservoirs, _("% full"), _storage_chart),
        supply=grid(site.zones, _("% of demand"), _supply_chart),
        inflow=grid(site.reservoirs, formats.unit("large flow").symbol, _inflow_chart),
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
        yield f"{name} storage (hm3)", (course.stored[name] / HM3).round(6).tolist()
        yield f"{name} band", _band_names(run.site, course, name)
    for name, volumes in course.carried.items():
        yield f"{name} flow (m3/s)", flows(volumes)


def _compared_lines(
    report: DroughtReport, percent: Callable[[DroughtRun], Array], **style: Any
) -> Iterator[ChartSpec]:
    """A line for each policy or network. The first network is wide, to show under the others."""
    colours = [POLICY_COLOURS[policy] for policy in report.policies]
    for k, (name, run) in enumerate(report.lines):
        width = 5 if report.alternatives and not (k or colours) else 2
        colour = colours[k] if colours else charts.colour(k)
        yield _line(report, name, percent(run), color=colour, width=width, **style)


def _line(report: DroughtReport, name: str, values: Array, **style: Any) -> ChartSpec:
    mode, line = "lines" if len(values) > 1 else "markers", {"width": 2} | style
    y = values.round(3).tolist()
    return charts.scatter(report.months, y, mode, name=charts.text(name), line=line)


def _figure(traces: Iterable[ChartSpec], legend: bool, **y_axis: Any) -> ChartSpec:
    x_axis = charts.month_axis(fixedrange=False)
    return figure(list(traces), 230, x_axis, axis(**y_axis), showlegend=legend)


def _storage_chart(report: DroughtReport, name: str) -> ChartSpec:
    reservoir, months = report.site.reservoirs[name], np.array(report.run.course.months) % 12
    limits = [(band.name or _("band"), band.below) for band in reservoir.bands]
    limits += [(_("hedging"), [at] * 12) for at, _share in reservoir.curve[-1:]]
    traces = [
        _line(report, label, 100 * np.array(below)[months], width=0)
        | {"fill": "tozeroy", "fillcolor": _STORAGE_BAND_FILL, "showlegend": False}
        for label, below in limits
    ]
    capacity = report.site.tanks[name].capacity
    traces += _compared_lines(report, lambda run: 100 * run.course.stored[name] / capacity)
    return _figure(traces, len(report.lines) > 1, range=[0, 103])


def _supply_chart(report: DroughtReport, zone: str) -> ChartSpec:
    traces = _compared_lines(report, lambda run: 100 * (1 - run.course.cuts(zone)), shape="hvh")
    return _figure(traces, len(report.lines) > 1, range=[0, 103])


def _inflow_chart(report: DroughtReport, name: str) -> ChartSpec:
    course, size = report.run.course, MONTH_S * formats.unit("large flow").size
    traces = [
        _line(report, _("Inflow"), course.inflow[name] / size, color=charts.PALE_BLUE),
        _line(report, _("Supply"), course.drawn[name] / size, color=charts.INK, shape="hvh"),
    ]
    return _figure(traces, True, rangemode="tozero")


def _sweep_chart(report: DroughtReport) -> ChartSpec:
    deficits = charts.in_units(
        (r.course.deficit(r.site) for r in report.sweep.values()), "large volume"
    )
    demands = charts.in_units(report.sweep, "large flow")
    flow, volume = formats.unit("large flow").symbol, formats.unit("large volume").symbol
    trace = charts.scatter(demands, deficits, "lines+markers", line={"color": charts.BLUE})
    return figure(
        [trace], 260, axis(_("Demand, {unit}", unit=flow)), axis(_("Deficit, {unit}", unit=volume))
    )

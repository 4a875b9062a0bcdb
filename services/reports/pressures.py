"""The report of a pressure study: the parts for each house, and pressures before and after."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, median
from typing import Any

from dispatch.language import N_, Reader, _, formats, ngettext, reader, reading, translated
from dispatch.language.formats import measure, number
from dispatch.series import rounded
from dispatch.studies.pressures.search import BestDesign
from dispatch.studies.pressures.village import PRESSURE_TOLERANCE_M, Design, VillageFile
from dispatch.units import HOUR, KWH
from services.reports import charts
from services.reports.charts import BLUE, ChartSpec, Panel, PanelGrid, axis, figure, scatter
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

_SUPPLY_FRACTIONS = (0, 0.25, 0.5, 0.75, 1)
FILE_NAMES = ("pressures.json", "parts.csv", "pressures.csv", "trade-off.csv", "report.html")
STATUS_LABELS = {
    "optimal": N_("Optimal"),
    "feasible": N_("Feasible"),
    "impossible": N_("Impossible"),
    "not found": N_("Not found"),
}
_PARTS = ("house", "manifold", "tube_m", "boost_m", "cost")
_WEIGHTS = ("cost_weight", "differences_weight", "energy_weight")
_FIGURES = ("cost_per_house", "mean_pressure_m", "highest_pressure_m", "kwh_per_month", "gap")


@dataclass(frozen=True)
class PressuresReport:
    chosen: BestDesign
    trade_off: dict[str, BestDesign]

    @property
    def design(self) -> Design:
        return self.chosen.design

    @property
    def site(self) -> VillageFile:
        return self.design.village.site

    @property
    def hours(self) -> list[float]:
        return [round(share * self.site.supply.duration / HOUR, 4) for share in _SUPPLY_FRACTIONS]

    @cached_property
    def before(self) -> list[list[float]]:
        """Each house's pressures during its supply today. Zero means no water."""
        today = Design.today(self.design.village)
        return [[max(each, 0.0) for each in house] for house in _pressure_series(today)]

    @cached_property
    def after(self) -> list[list[float]]:
        return _pressure_series(self.design)

    @property
    def status(self) -> str:
        if not self.chosen.holds:
            return "not found" if self.chosen.gap else "impossible"
        return "feasible" if self.chosen.gap else "optimal"

    @property
    def aim(self) -> str:
        weights, ceiling, mean = self.chosen.goal
        aim, least, hour = _("Least cost"), _pressure(self.site.min_pressure), self.hours[-1]
        if weights:
            cost, differences, energy = weights
            aim = _(
                "Weights of {cost:g} on cost, {differences:g} on differences and {energy:g} on "
                "energy",
                cost=cost,
                differences=differences,
                energy=energy,
            )
        if ceiling is None:
            aim = _("{aim}, for {least} or more at hour {hour:g}.", aim=aim, least=least, hour=hour)
        else:
            aim = _(
                "{aim}, for {least} to {ceiling} at hour {hour:g}.",
                aim=aim,
                least=least,
                ceiling=_pressure(ceiling),
                hour=hour,
            )
        return (
            aim
            if mean is None
            else _(
                "{aim} The mean pressure may then be {mean} at most.", aim=aim, mean=_pressure(mean)
            )
        )

    @property
    def verdict(self) -> str:
        if unmet := self.chosen.unmet:
            houses = ", ".join(f"{name} ({_pressure(m, '.3f')})" for name, m in unmet.items())
            late = _("The time ran out before any design met the limits.")
            cause = late if self.chosen.gap else _("No design meets the limits.")
            closest = ngettext(
                "The closest one fails at house {houses}.",
                "The closest one fails at houses {houses}.",
                len(unmet),
                houses=houses,
            )
            return f"{cause} {closest}"
        if self.chosen.misses_mean:
            mean = _pressure(self.design.mean_pressure, ".3f")
            if self.chosen.gap:
                return _(
                    "The time ran out before any design met the cap. The least mean is {mean}.",
                    mean=mean,
                )
            return _(
                "No design meets the cap on the mean pressure. The least mean is {mean}.", mean=mean
            )
        proof = _("No design is better.")
        if self.chosen.gap:
            proof = _(
                "The time ran out; a design may be up to {gap:.2%} better.", gap=self.chosen.gap
            )
        return _(
            "Checked with the hydraulic equations, every house is within the limits. {proof}",
            proof=proof,
        )

    @property
    def notes(self) -> list[str]:
        village, ceiling = self.design.village, self.chosen.goal.max_pressure
        notes = [translated(each) for each in village.warnings]
        if ceiling is not None and ceiling < self.site.min_pressure:
            notes.append(_("--max-pressure is below the site's min_pressure."))
        if village.houses[0].manifold is None:
            notes += [
                _("The table has no manifold column, so 'before' assigns the houses in turn.")
            ]
        if self.design.head and self.design.monthly_cost is None:
            notes.append(_("Give the booster an `energy_price` to see its running cost in money."))
        if any(each.gap for each in self.trade_off.values()):
            notes.append(_("Some weight sets are not proven optimal; raise --time-limit."))
        return notes

    def summary(self) -> dict[str, Any]:
        design = self.design
        houses = [
            {"house": house.name, "manifold": fitting.manifold}
            # A metre of tube can lose hundreds of metres of head, so these are not rounded.
            | {"tube_m": fitting.tube, "boost_m": fitting.boost, "cost": round(cost, 4)}
            | {"before_m": rounded(before), "after_m": rounded(after)}
            for (house, fitting), cost, before, after in zip(
                design.fitted, design.costs, self.before, self.after, strict=True
            )
        ]
        return {
            "v": 1,
            "site": self.site.name,
            "status": self.status,
            "currency": self.site.currency,
            "min_pressure_m": self.site.min_pressure,
            "max_pressure_m": self.chosen.goal.max_pressure,
            "max_mean_pressure_m": self.chosen.goal.max_mean,
            **_scores(self.chosen),
            "unmet": list(self.chosen.unmet),
            "hours": self.hours,
            "houses": houses,
            "trade_off": [{"name": name} | _scores(each) for name, each in self.trade_off.items()],
            "notes": self.notes,
        }

    def figures(self) -> list[tuple[str, str]]:
        design, currency, flow = (
            self.design,
            self.site.currency,
            measure(self.design.booster_flow, "hourly flow", ".2f"),
        )
        head = measure(design.head, "length", ".2f")
        booster = f"{head}, {flow}, {number(design.booster_power, ',.0f')} W"
        running = design.monthly_cost
        priced = (
            []
            if running is None
            else [(_("Running cost per month"), formats.money(running, currency))]
        )
        return [
            (_("Cost per house"), formats.money(design.cost_per_house, currency)),
            (_("Total cost"), formats.money(sum(design.costs), currency)),
            (_("Booster"), booster if design.head else _("not needed")),
            (_("Energy per month"), f"{number(design.monthly_energy / KWH, ',.2f')} kWh"),
            *priced,
        ]

    def comparison(self) -> TextTable:
        rows = []
        for name, houses in ((_("Before"), self.before), (_("After"), self.after)):
            ends = [each[-1] for each in houses]
            short = sum(end < self.site.min_pressure - PRESSURE_TOLERANCE_M for end in ends)
            figures = (_metres(statistic(ends)) for statistic in (min, median, fmean, max))
            rows.append([name, *figures, str(short)])
        headings = [_("Lowest"), _("Median"), _("Mean"), _("Highest"), _("Houses short")]
        hour = self.hours[-1]
        first = (
            _("psi at hour {hour:g}", hour=hour)
            if reader().units == "us"
            else _("Metres at hour {hour:g}", hour=hour)
        )
        return TextTable([first, *headings], rows)

    def parts(self) -> TextTable:
        design = self.design
        rows = [
            [
                house.name,
                _moved(house.manifold, fitting.manifold),
                formats.bare(fitting.tube, "length", ".3f") if fitting.tube else "–",
                _("yes") if fitting.boost else "–",
                number(cost, ",.2f"),
                *map(_metres, (before[-1], after[0], after[-1])),
            ]
            for (house, fitting), cost, before, after in zip(
                design.fitted, design.costs, self.before, self.after, strict=True
            )
        ]
        start, end = (f"{number(hour, 'g')} h ({_pressure_unit()})" for hour in (0, self.hours[-1]))
        pressures = [
            _("Before, {end}", end=end),
            *(_("After, {when}", when=when) for when in (start, end)),
        ]
        unit = formats.unit("length").symbol
        return TextTable(
            [
                _("House"),
                _("Manifold"),
                _("Tube ({unit})", unit=unit),
                _("Booster"),
                _("Cost"),
                *pressures,
            ],
            rows,
        )

    def parts_in_brief(self) -> str:
        tubes = [each.tube for each in self.design.fittings if each.tube]
        boosted = sum(bool(each.boost) for each in self.design.fittings)
        bore = measure(self.site.restrictor.tube.diameter, "diameter")
        length = measure(sum(tubes), "length", ",.2f")
        return _(
            "Restrictors: {count}, with {length} of {bore} tube. Booster connections: {boosted}.",
            count=len(tubes),
            length=length,
            bore=bore,
            boosted=boosted,
        )

    def weight_sets(self) -> TextTable:
        rows = []
        for name, outcome in self.trade_off.items():
            design, ends = outcome.design, outcome.design.pressures()
            weights = " / ".join(number(each, "g") for each in outcome.goal.weights or ())
            mean, highest = (formats.in_units(m, "pressure") for m in (fmean(ends), max(ends)))
            figures = design.cost_per_house, mean, highest, design.monthly_energy / KWH
            gap = number(outcome.gap, ".2%") if outcome.gap else _("proven")
            rows.append([name, weights, *(number(each, ",.2f") for each in figures), gap])
        unit = _pressure_unit()
        headings = [
            _("Cost per house"),
            _("Mean ({unit})", unit=unit),
            _("Highest ({unit})", unit=unit),
            _("kWh per month"),
            _("Gap"),
        ]
        return TextTable(
            [_("Weight set"), _("Cost / differences / energy"), *headings], rows, (0, 1)
        )


def _pressure_series(design: Design) -> list[list[float]]:
    return [list(house) for house in zip(*map(design.pressures, _SUPPLY_FRACTIONS), strict=True)]


def _scores(outcome: BestDesign) -> dict[str, Any]:
    design, weights, ends = outcome.design, outcome.goal.weights, outcome.design.pressures()
    return {
        "weights": weights._asdict() if weights else None,
        "gap": outcome.gap,
        "cost": round(sum(design.costs), 2),
        "cost_per_house": round(design.cost_per_house, 2),
        "mean_pressure_m": round(fmean(ends), 6),
        "highest_pressure_m": round(max(ends), 6),
        "booster_head_m": design.head,
        "booster_flow_m3_h": round(design.booster_flow * HOUR, 6),
        "booster_power_w": round(design.booster_power, 3),
        "kwh_per_month": round(design.monthly_energy / KWH, 4),
        "running_cost_per_month": design.monthly_cost and round(design.monthly_cost, 4),
    }


def _metres(pressure: float) -> str:
    return formats.bare(pressure, "pressure", "z.2f")


def _pressure(metres: float, spec: str = ".4g") -> str:
    return measure(metres, "pressure", spec)


def _pressure_unit() -> str:
    return formats.unit("pressure").symbol


def _moved(today: int | None, manifold: int) -> str:
    return str(manifold) if today in (None, manifold) else f"{today} → {manifold}"


def write_pressures(report: PressuresReport, folder: Path, who: Reader | None = None) -> None:
    summary = report.summary()
    houses = summary["houses"]
    by_hour = (
        (house["house"], *values)
        for house in houses
        for values in zip(report.hours, house["before_m"], house["after_m"], strict=True)
    )
    weight_sets = [
        (each["name"], *each["weights"].values(), *(each[key] for key in _FIGURES))
        for each in summary["trade_off"]
    ]
    with atomic_write(folder, stale=["trade-off.csv"]) as scratch:
        json, parts, pressures, trade_off, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(parts, _PARTS, ([house[key] for key in _PARTS] for house in houses))
        write_csv(pressures, ["house", "hour", "before_m", "after_m"], by_hour)
        if weight_sets:
            write_csv(trade_off, ["name", *_WEIGHTS, *_FIGURES], weight_sets)
        with reading(who or report.site.reader()):
            _write_page(page, report)


def _write_page(page: Path, report: PressuresReport) -> None:
    write_page(
        page,
        "pressures.html",
        report=report,
        status=_(STATUS_LABELS[report.status]),
        by_house=_by_house(report),
        through_supply=_through_supply(report),
        trade_off=_trade_off(report) if report.trade_off else None,
    )


def _by_house(report: PressuresReport) -> ChartSpec:
    """The pressure at the end of the supply, with the houses in order of elevation."""
    houses = report.design.village.houses
    order = sorted(range(len(houses)), key=lambda k: houses[k].elevation)
    names = [charts.text(houses[k].name) for k in order]

    def bars(name: str, pressures: list[list[float]], colour: str) -> ChartSpec:
        ends = charts.in_units((pressures[k][-1] for k in order), "pressure")
        hover = _("House") + " %{x}: %{y:.2f} " + _pressure_unit()
        return charts.bars(names, ends, colour, name=name, hovertemplate=hover)

    traces = [bars(_("Before"), report.before, charts.SAND), bars(_("After"), report.after, BLUE)]
    x_axis = axis(_("House, from the lowest ground to the highest"), type="category")
    minimum = charts.dotted_line(
        "y", formats.in_units(report.site.min_pressure, "pressure"), charts.RED
    )
    return figure(
        traces,
        320,
        x_axis,
        axis(_("Pressure ({unit})", unit=_pressure_unit())),
        shapes=[minimum],
        showlegend=True,
    )


def _through_supply(report: PressuresReport) -> PanelGrid:
    """The pressures during the supply, before and after, with a line for each house."""
    top = 1.05 * formats.in_units(
        max(house[0] for house in report.before + report.after), "pressure"
    )
    names = [charts.text(house.name) for house in report.design.village.houses]
    axes = axis(_("Hours since the manifold opened"), tickvals=report.hours), axis(range=[0, top])
    minimum = charts.dotted_line(
        "y", formats.in_units(report.site.min_pressure, "pressure"), charts.RED
    )

    def panel(title: str, pressures: list[list[float]], colour: str) -> Panel:
        hover = "%{x} h: %{y:.2f} " + _pressure_unit()
        style = {"line": {"color": colour, "width": 1.4}, "hovertemplate": hover}
        traces = [
            scatter(report.hours, charts.in_units(house, "pressure"), name=name, opacity=0.6)
            | style
            for name, house in zip(names, pressures, strict=True)
        ]
        return Panel(title, _pressure_unit(), figure(traces, 300, *axes, shapes=[minimum]))

    before = panel(_("Before"), report.before, charts.colour(1))
    return PanelGrid([before, panel(_("After"), report.after, BLUE)], 2)


def _trade_off(report: PressuresReport) -> PanelGrid:
    """Cost against pressure and energy. Weight sets with the same result share a point."""
    points: dict[tuple[float, ...], list[str]] = {}
    for name, outcome in report.trade_off.items():
        design = outcome.design
        mean = formats.in_units(fmean(design.pressures()), "pressure")
        figures = design.cost_per_house, mean, design.monthly_energy / KWH
        points.setdefault(tuple(round(each, 3) for each in figures), []).append(name)
    chosen = [any(report.trade_off[n] is report.chosen for n in names) for names in points.values()]
    currency = report.site.currency and f" ({report.site.currency})"
    axes = axis(_("Cost per house") + currency, rangemode="tozero"), axis(rangemode="tozero")
    costs, pressures, energies = zip(*points, strict=True)
    labels = [charts.text(", ".join(names)) for names in points.values()]
    marker = {"size": 10, "color": [BLUE if each else charts.GREY for each in chosen]}

    def panel(title: str, unit: str, values: Sequence[float]) -> Panel:
        hover = "%{text}: %{x:.2f} " + _("per house") + ", %{y:.2f} " + unit + "<extra></extra>"
        trace = scatter(costs, values, "markers", text=labels, marker=marker, hovertemplate=hover)
        return Panel(title, unit, figure([trace], 280, *axes))

    panels = [
        panel(_("Mean pressure"), _pressure_unit(), pressures),
        panel(_("Energy"), _("kWh per month"), energies),
    ]
    return PanelGrid(panels, 2)

"""The report of a pressure study: the parts for each house, and pressures before and after."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, median
from typing import Any

from dispatch.series import rounded
from dispatch.studies.pressures.search import BestDesign
from dispatch.studies.pressures.village import PRESSURE_TOLERANCE_M, Design, VillageFile
from dispatch.units import HOUR, KWH
from services.reports import charts
from services.reports.charts import BLUE, ChartSpec, Panel, PanelGrid, axis, figure, scatter
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

_SUPPLY_FRACTIONS = (0, 0.25, 0.5, 0.75, 1)
FILE_NAMES = ("pressures.json", "parts.csv", "pressures.csv", "trade-off.csv", "report.html")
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
        aim = "Least cost"
        if weights:
            aim = "Weights of {:g} on cost, {:g} on differences and {:g} on energy".format(*weights)
        limit = "or more" if ceiling is None else f"to {ceiling:g} m"
        aim = f"{aim}, for {self.site.min_pressure:g} m {limit} at hour {self.hours[-1]:g}."
        return aim if mean is None else f"{aim} The mean pressure may then be {mean:g} m at most."

    @property
    def verdict(self) -> str:
        if unmet := self.chosen.unmet:
            houses = ", ".join(f"{name} ({pressure:.3f} m)" for name, pressure in unmet.items())
            late = "The time ran out before any design met"
            cause = late if self.chosen.gap else "No design meets"
            noun = "house" if len(unmet) == 1 else "houses"
            return f"{cause} the limits. The closest one fails at {noun} {houses}."
        if self.chosen.misses_mean:
            mean = f"{self.design.mean_pressure:.3f}"
            if self.chosen.gap:
                return (
                    f"The time ran out before any design met the cap. The least mean is {mean} m."
                )
            return f"No design meets the cap on the mean pressure. The least mean is {mean} m."
        proof = "No design is better."
        if self.chosen.gap:
            proof = f"The time ran out; a design may be up to {self.chosen.gap:.2%} better."
        return f"Checked with the hydraulic equations, every house is within the limits. {proof}"

    @property
    def notes(self) -> list[str]:
        village, ceiling = self.design.village, self.chosen.goal.max_pressure
        notes = list(village.warnings)
        if ceiling is not None and ceiling < self.site.min_pressure:
            notes.append("--max-pressure is below the site's min_pressure.")
        if village.houses[0].manifold is None:
            notes += ["The table has no manifold column, so 'before' assigns the houses in turn."]
        if self.design.head and self.design.monthly_cost is None:
            notes.append("Give the booster an `energy_price` to see its running cost in money.")
        if any(each.gap for each in self.trade_off.values()):
            notes.append("Some weight sets are not proven optimal; raise --time-limit.")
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
        design, currency, flow = self.design, self.site.currency, self.design.booster_flow * HOUR
        booster = f"{design.head:.2f} m, {flow:.2f} m³/h, {design.booster_power:,.0f} W"
        running = design.monthly_cost
        priced = (
            []
            if running is None
            else [("Running cost per month", f"{running:,.2f} {currency}".strip())]
        )
        return [
            ("Cost per house", f"{design.cost_per_house:,.2f} {currency}".strip()),
            ("Total cost", f"{sum(design.costs):,.2f} {currency}".strip()),
            ("Booster", booster if design.head else "none"),
            ("Energy per month", f"{design.monthly_energy / KWH:,.2f} kWh"),
            *priced,
        ]

    def comparison(self) -> TextTable:
        rows = []
        for name, houses in (("Before", self.before), ("After", self.after)):
            ends = [each[-1] for each in houses]
            short = sum(end < self.site.min_pressure - PRESSURE_TOLERANCE_M for end in ends)
            figures = (_metres(statistic(ends)) for statistic in (min, median, fmean, max))
            rows.append([name, *figures, str(short)])
        headings = ["Lowest", "Median", "Mean", "Highest", "Houses short"]
        return TextTable([f"Metres at hour {self.hours[-1]:g}", *headings], rows)

    def parts(self) -> TextTable:
        design = self.design
        rows = [
            [
                house.name,
                _moved(house.manifold, fitting.manifold),
                f"{fitting.tube:.3f}" if fitting.tube else "–",
                "yes" if fitting.boost else "–",
                f"{cost:,.2f}",
                *map(_metres, (before[-1], after[0], after[-1])),
            ]
            for (house, fitting), cost, before, after in zip(
                design.fitted, design.costs, self.before, self.after, strict=True
            )
        ]
        end = f"{self.hours[-1]:g} h (m)"
        pressures = [f"Before, {end}", "After, 0 h (m)", f"After, {end}"]
        return TextTable(["House", "Manifold", "Tube (m)", "Booster", "Cost", *pressures], rows)

    def parts_in_brief(self) -> str:
        tubes = [each.tube for each in self.design.fittings if each.tube]
        boosted = sum(bool(each.boost) for each in self.design.fittings)
        bore = f"{1000 * self.site.restrictor.tube.diameter:g} mm"
        return (
            f"Restrictors: {len(tubes)}, with {sum(tubes):,.2f} m of {bore} tube. "
            f"Booster connections: {boosted}."
        )

    def weight_sets(self) -> TextTable:
        rows = []
        for name, outcome in self.trade_off.items():
            design, ends = outcome.design, outcome.design.pressures()
            weights = " / ".join(f"{each:g}" for each in outcome.goal.weights or ())
            figures = design.cost_per_house, fmean(ends), max(ends), design.monthly_energy / KWH
            gap = f"{outcome.gap:.2%}" if outcome.gap else "proven"
            rows.append([name, weights, *(f"{each:,.2f}" for each in figures), gap])
        headings = ["Cost per house", "Mean (m)", "Highest (m)", "kWh per month", "Gap"]
        return TextTable(["Weight set", "Cost / differences / energy", *headings], rows, (0, 1))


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
    return f"{pressure:z.2f}"


def _moved(today: int | None, manifold: int) -> str:
    return str(manifold) if today in (None, manifold) else f"{today} → {manifold}"


def write_pressures(report: PressuresReport, folder: Path) -> None:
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
        write_page(
            page,
            "pressures.html",
            report=report,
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
        ends = [round(pressures[k][-1], 3) for k in order]
        return charts.bars(names, ends, colour, name=name, hovertemplate="House %{x}: %{y:.2f} m")

    traces = [bars("Before", report.before, charts.SAND), bars("After", report.after, BLUE)]
    x_axis = axis("House, from the lowest ground to the highest", type="category")
    minimum = charts.dotted_line("y", report.site.min_pressure, charts.RED)
    return figure(traces, 320, x_axis, axis("Pressure (m)"), shapes=[minimum], showlegend=True)


def _through_supply(report: PressuresReport) -> PanelGrid:
    """The pressures during the supply, before and after, with a line for each house."""
    top = 1.05 * max(house[0] for house in report.before + report.after)
    names = [charts.text(house.name) for house in report.design.village.houses]
    axes = axis("Hours since the manifold opened", tickvals=report.hours), axis(range=[0, top])
    minimum = charts.dotted_line("y", report.site.min_pressure, charts.RED)

    def panel(title: str, pressures: list[list[float]], colour: str) -> Panel:
        style = {"line": {"color": colour, "width": 1.4}, "hovertemplate": "%{y:.2f} m at %{x} h"}
        traces = [
            scatter(report.hours, [round(m, 3) for m in house], name=name, opacity=0.6) | style
            for name, house in zip(names, pressures, strict=True)
        ]
        return Panel(title, "pressure (m)", figure(traces, 300, *axes, shapes=[minimum]))

    before = panel("Before", report.before, charts.colour(1))
    return PanelGrid([before, panel("After", report.after, BLUE)], 2)


def _trade_off(report: PressuresReport) -> PanelGrid:
    """Cost against pressure and energy. Weight sets with the same result share a point."""
    points: dict[tuple[float, ...], list[str]] = {}
    for name, outcome in report.trade_off.items():
        design = outcome.design
        figures = design.cost_per_house, fmean(design.pressures()), design.monthly_energy / KWH
        points.setdefault(tuple(round(each, 3) for each in figures), []).append(name)
    chosen = [any(report.trade_off[n] is report.chosen for n in names) for names in points.values()]
    currency = report.site.currency and f" ({report.site.currency})"
    axes = axis(f"Cost per house{currency}", rangemode="tozero"), axis(rangemode="tozero")
    costs, pressures, energies = zip(*points, strict=True)
    labels = [charts.text(", ".join(names)) for names in points.values()]
    marker = {"size": 10, "color": [BLUE if each else charts.GREY for each in chosen]}

    def panel(title: str, unit: str, values: Sequence[float]) -> Panel:
        hover = "%{text}: %{x:.2f} per house, %{y:.2f} " + unit + "<extra></extra>"
        trace = scatter(costs, values, "markers", text=labels, marker=marker, hovertemplate=hover)
        return Panel(title, unit, figure([trace], 280, *axes))

    panels = [panel("Mean pressure", "m", pressures), panel("Energy", "kWh per month", energies)]
    return PanelGrid(panels, 2)

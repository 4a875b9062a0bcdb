"""The report of a backtest: the closed loop compared with local control."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.evaluation.outcome import outcome
from dispatch.language import N_, Reader, _, formats, ngettext, reading, translated
from dispatch.language.formats import dated, measure, money, number
from dispatch.plan import Outcome
from dispatch.site.schema import Site
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR, KWH
from services.dispatcher.model_state import TRIAL_S
from services.explain.stored_water import percent
from services.reports import charts
from services.reports.charts import ChartSpec, Panel, PanelGrid, Timeline, axis, figure
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page
from services.reports.plan import STATUS_LABELS, cost_pairs, from_to
from services.simulator.backtest import BacktestResult, Incident, count_starts
from services.simulator.differences import Quantity
from services.simulator.plant import Meters
from services.simulator.scoring import Scorecard
from telemetry.events import EventKind

FILE_NAMES = ("backtest.json", "days.csv", "levels.csv", "plans.csv", "history.csv", "report.html")
_MAX_CAUSES_SHOWN = 12
_VERDICTS = {
    "untested": N_("untested"),
    "good": N_("good"),
    "poor": N_("poor"),
    "unsafe": N_("unsafe"),
}
# The names of scenarios and of the kinds of event, as they are shown in English.
SHOWN_NAMES = (
    *(N_("pump-trip"), N_("pump-stuck-on"), N_("burst"), N_("silence"), N_("storm")),
    *(N_("frozen-sensor"), N_("sensor-stuck-high"), N_("sensor-stuck-low")),
    *(N_("first plan"), N_("timer"), N_("retry"), N_("reoptimise"), N_("new prices")),
    *(N_("level deviation"), N_("order ignored"), N_("stopped at full tank")),
    *(N_("pump trip"), N_("pump back"), N_("pump drift"), N_("back in service")),
    *(N_("capacity lost"), N_("capacity back"), N_("level lost"), N_("level back")),
    *(N_("sensor lost"), N_("sensor back"), N_("unobservable"), N_("observable")),
    *(N_("demand surge"), N_("demand normal"), N_("drought band changed")),
    *(N_("inflow changed"), N_("raw water changed")),
)
_INCIDENT_FILL = "rgba(29,43,54,0.12)"
_MEASURED: dict[Meters, str] = {
    "levels": N_("only levels and statuses"),
    "flows": N_("levels, statuses and flows"),
    "all": N_("levels, statuses, flows, and the pumps' power"),
}
# Each quantity's name, its unit, and that unit's size.
_QUANTITIES: dict[Quantity, tuple[str, str, float]] = {
    "pump_flow": (N_("Pump flow"), "%", 0.01),
    "pump_efficiency": (N_("Pump efficiency"), "%", 0.01),
    "pipe_capacity": (N_("Pipe capacity"), "%", 0.01),
    "demand": (N_("Demand"), "%", 0.01),
    "demand_delay_s": (N_("Delay of demand"), "min", 60),
    "tank_volume": (N_("Tank volume"), "%", 0.01),
    "level_offset_m": (N_("Level sensor offset"), "cm", 0.01),
}


@dataclass(frozen=True)
class BacktestReport:
    result: BacktestResult
    seed: int
    seconds: float  # the wall-clock time of the backtest
    model_error: float = 0.0
    plant_file: Path | None = None

    @property
    def site(self) -> Site:
        return self.result.problem.site

    @property
    def currency(self) -> str:
        return self.site.currency if self.result.problem.forecast.is_priced(self.site) else "kWh"

    @property
    def traces(self) -> tuple[Trace, Trace]:
        return self.result.trace, self.result.baseline

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return [outcome(self.result.problem, trace) for trace in self.traces]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.result.trace.start, self.site.zone_info, self.outcomes[0].times_s)

    def summary(self) -> dict[str, Any]:
        result, scorecard, tanks = self.result, self.result.scorecard, self.site.tanks
        empty = [n for n in tanks if result.trace.levels[n].min() <= tanks[n].min_level + 1e-3]
        return {
            "v": 1,
            "site": self.site.id,
            "start": result.trace.start,
            "days": result.problem.seconds / DAY,
            "seed": self.seed,
            "model_error": self.model_error,
            "plant": self.plant_file and str(self.plant_file),
            "meters": result.meters,
            "currency": self.currency,
            "cost": scorecard.dispatched.cost,
            "baseline_cost": scorecard.baseline.cost,
            "trigger_cost": scorecard.triggers and scorecard.triggers.cost,
            "saving": scorecard.saving,
            "violations": len(scorecard.dispatched.violations),
            "excused_violations": len(scorecard.dispatched.excused),
            "empty_tanks": empty,
            "plans": len(result.log),
            "plans_by_status": dict(Counter(entry.status for entry in result.log)),
            "plans_kept": sum(entry.kept for entry in result.log),
            "solves": sum(entry.solve_seconds > 0 for entry in result.log),
            "causes": result.causes(),
            "starts": count_starts(self.site, result.trace),
            "baseline_starts": count_starts(self.site, result.baseline),
            "protective_stops": result.protective_stops,
            "scenarios": result.incidents,
            "differences": result.differences,
            "predictions": result.predictions,
            "by_day": self.days(),
            "details": scorecard,
            "seconds": round(self.seconds, 1),
        }

    def days(self) -> list[dict[str, Any]]:
        """Each local day's energy and its cost, and the water stored at its end."""
        problem = self.result.problem
        edges, columns = problem.days, {}
        for prefix, trace in zip(("", "baseline_"), self.traces, strict=True):
            power, paid = np.zeros((2, len(trace.times) - 1))
            for pump, drawn in trace.power.items():
                prices = problem.prices[self.site.tariff_of(pump)]
                power += drawn
                paid += drawn * problem.means(prices, trace.times)
            columns[f"{prefix}energy_kwh"] = trace.totals(power, edges) / KWH
            columns[f"{prefix}energy_cost"] = trace.totals(paid, edges)
            columns[f"{prefix}stored_m3"] = np.interp(edges[1:], trace.times, self._stored(trace))
        return [
            {"day": self.timeline.local(begins).date().isoformat(), "hours": float(hours)}
            | {name: round(float(values[n]), 3) for name, values in columns.items()}
            for n, (begins, hours) in enumerate(zip(edges, np.diff(edges) / 3600, strict=False))
        ]

    @property
    def setting(self) -> str:
        """What the plant is, and what the twin can see of it."""
        plant = self.plant_file.name if self.plant_file else _("the site's model")
        if size := self.model_error:
            plant = _("{plant}, with made-up errors of size {size:g}", plant=plant, size=size)
        measured = _(_MEASURED[self.result.meters])
        if self.result.meters == "all" and self.site.network:
            measured = _("levels, statuses, flows, and the pumps' power and pressures")
        return _("The plant is {plant}. It measures {measured}.", plant=plant, measured=measured)

    @property
    def verdict(self) -> str:
        scorecard = self.result.scorecard
        limits = _broke(len(scorecard.dispatched.violations))
        if excused := len(scorecard.dispatched.excused):
            limits = _("{limits}, apart from {excused} excused", limits=limits, excused=excused)
        if scorecard.saving is None:
            return " ".join([_("The plant {limits}.", limits=limits), scorecard.withheld])
        cost = in_words(scorecard.saving)
        return _(
            "The plant {limits}, and cost {cost} than under local control.",
            limits=limits,
            cost=cost,
        )

    @property
    def trigger_verdict(self) -> str:
        """What live dispatch adds to tuned trigger levels. Nothing if the site can have none."""
        scorecard = self.result.scorecard
        if (tuned := scorecard.triggers) is None:
            return ""
        limits = _broke(len(tuned.violations))
        words = _(
            "Trigger levels from a short search {limits}, and cost {cost}.",
            limits=limits,
            cost=money(tuned.cost, self.currency),
        )
        if (added := Scorecard(scorecard.dispatched, tuned, 0.0).saving) is None:
            return words
        against = _("Against them, live dispatch cost {percent}.", percent=percent(added))
        return f"{words} {against}"

    @property
    def effort(self) -> str:
        """How often the dispatcher planned and solved, in words."""
        found = self.summary()
        plans, kept, solves = found["plans"], found["plans_kept"], found["solves"]
        words = [
            _(
                "{plans} plans, of which {kept} kept the running schedule; {solves} solves.",
                plans=plans,
                kept=kept,
                solves=solves,
            )
        ]
        if stops := found["protective_stops"]:
            words.append(_("A pump stopped itself at a full tank {stops} time(s).", stops=stops))
        return " ".join([*words, storage_note(self.result.scorecard)])

    @property
    def prediction_score(self) -> str:
        """How well the twin predicted the levels, in words. Nothing if it was never tested."""
        if not (tested := self.result.predictions):
            return ""
        verdicts = Counter(each.verdict for each in tested)
        counts = ", ".join(
            f"{count} {_(_VERDICTS[verdict])}" for verdict, count in verdicts.items()
        )
        errors = (max(each.errors_m.values()) for each in (tested[0], tested[-1]))
        first, last = (measure(error, "length", ".2f") for error in errors)
        if len(tested) == 1:
            return _(
                "Six-hour predictions: {counts}. The worst level was {first} off.",
                counts=counts,
                first=first,
            )
        return _(
            "Six-hour predictions: {counts}. The worst level was {first} off in the first, "
            "and {last} in the last.",
            counts=counts,
            first=first,
            last=last,
        )

    def cost_table(self) -> TextTable:
        table = comparison_table(self.result.scorecard, self.currency)
        counts = (sum(count_starts(self.site, trace).values()) for trace in self.traces)
        table.rows.insert(-1, [_("Pump starts"), *map(str, counts)])
        return table

    def day_table(self) -> TextTable:
        unit, size = formats.unit("volume")
        sizes, rows = {"energy_cost": 1.0, "energy_kwh": 1.0, "stored_m3": size}, []
        for day in self.days():
            pairs = ((day[key] / by, day["baseline_" + key] / by) for key, by in sizes.items())
            cells = (f"{number(ours, ',.0f')} ({number(theirs, ',.0f')})" for ours, theirs in pairs)
            rows.append([dated(date.fromisoformat(day["day"]), "%Y-%m-%d"), *cells])
        return TextTable(
            [_("Day"), _("Cost of energy"), "kWh", _("Stored at the end, {unit}", unit=unit)], rows
        )

    def learning_table(self) -> TextTable:
        """For each quantity, its true range, and its mean error in the site and in the twin."""
        rows = []
        for quantity, group in groupby(self.result.differences, lambda each: each.quantity):
            true, learnt = np.array([(each.true, each.learnt) for each in group]).T
            ends = (_amount(quantity, x, "+") for x in (true.min(), true.max()))
            errors = (_amount(quantity, np.abs(x).mean()) for x in (true, true - learnt))
            rows.append([_(_QUANTITIES[quantity][0]), from_to(*ends), *errors])
        return TextTable(["", _("Plant against site"), _("Site's error"), _("Twin's error")], rows)

    def difference_table(self) -> TextTable:
        rows = [
            [_(_QUANTITIES[each.quantity][0]), formats.name(each.asset)]
            + [_amount(each.quantity, x, "+") for x in (each.true, each.learnt)]
            for each in self.result.differences
        ]
        return TextTable(["", _("Asset or area"), _("Simulated plant"), _("Learnt")], rows, (0, 1))

    def incident_table(self) -> TextTable:
        rows = [self._incident_row(each) for each in self.result.incidents]
        return TextTable(
            [_("Scenario"), _("When"), _("Detected"), _("Cause shown")], rows, (0, 1, 2, 3)
        )

    def _incident_row(self, incident: Incident) -> list[str]:
        what = f"{_(incident.scenario)} {formats.name(incident.asset)}".strip()
        if not (incident.start and incident.end):
            return [what, _("never started"), "", ""]
        span = from_to(self.when(incident.start), self.when(incident.end))
        if incident.noticed is None:
            return [what, span, _("no"), ""]
        minutes = (incident.noticed - incident.start).total_seconds() / 60
        return [
            what,
            span,
            _("after {minutes:.0f} min", minutes=minutes) if minutes else _("at once"),
            translated(incident.cause),
        ]

    def when(self, moment: datetime) -> str:
        return dated(moment.astimezone(self.site.zone_info), "%a %H:%M")

    def hour_of(self, moment: datetime) -> float:
        return (moment - self.result.trace.start).total_seconds() / HOUR

    def _stored(self, trace: Trace) -> np.ndarray:
        stored = np.zeros(len(trace.times))
        for name, tank in self.site.tanks.items():
            stored += tank.volume_at(trace.levels[name]) - tank.volume_at(tank.min_level)
        return stored


def _amount(quantity: Quantity, value: float, sign: str = "") -> str:
    unit, size = _QUANTITIES[quantity][1:]
    if unit == "cm":
        return measure(value, "small length", sign + "z.1f")
    spec = sign + ("z.0f" if unit == "min" else "z.1f")
    return f"{number(value / size, spec)} {unit}"


def _broke(limits: int) -> str:
    return (
        ngettext("broke {count} limit", "broke {count} limits", limits)
        if limits
        else _("broke no limit")
    )


def comparison_table(scorecard: Scorecard, currency: str) -> TextTable:
    """The costs and broken limits of a closed-loop run, beside those of local control."""
    both = scorecard.dispatched, scorecard.baseline
    costs = cost_pairs(*(run.billed for run in both))
    if any(taken := [run.cost - run.billed.total for run in both]):
        costs[_("Water taken from the tanks")] = taken
    costs[_("Total")] = [run.cost for run in both]
    rows = [[name, *(number(cost, ",.2f") for cost in pair)] for name, pair in costs.items()]
    rows.append([_("Limits broken"), *(str(len(run.violations + run.excused)) for run in both)])
    return TextTable([currency, "Clearwell", _("Local control")], rows)


def in_words(saving: float) -> str:
    return _(N_("{share:.1%} less") if saving >= 0 else N_("{share:.1%} more"), share=abs(saving))


def storage_note(scorecard: Scorecard) -> str:
    unit, size = formats.unit("volume")
    price = scorecard.storage_price_per_m3 * size
    return _(
        "Water taken from or added to the tanks is valued at {price:.3g} per {unit}.",
        price=price,
        unit=unit,
    )


def write_backtest(report: BacktestReport, folder: Path, who: Reader | None = None) -> None:
    days = report.days()
    with atomic_write(folder) as scratch:
        json, by_day, by_time, plans, history, page = (scratch / name for name in FILE_NAMES)
        write_json(json, report.summary())
        write_csv(by_day, list(days[0]), (list(day.values()) for day in days))
        _write_levels(by_time, report)
        _write_plans(plans, report)
        _write_history(history, report)
        with reading(who or report.site.reader()):
            _write_page(page, report)


def _write_page(page: Path, report: BacktestReport) -> None:
    tanks = report.site.tanks
    columns = 1 if len(tanks) <= 3 else 2
    levels = [_level_panel(report, name, columns) for name in tanks]
    new_plans = [
        [report.when(entry.time), _(STATUS_LABELS[entry.status]), translated(entry.explanation)]
        for entry in report.result.log
        if entry.status != "verified" or not entry.kept
    ]
    write_page(
        page,
        "backtest.html",
        report=report,
        levels=PanelGrid(levels, columns),
        plants=PanelGrid([_plant_panel(report, n, columns) for n in report.site.plants], columns),
        power=_power_chart(report) if report.site.pumps else None,
        predictions=_prediction_chart(report),
        plans=_plan_chart(report),
        new_plans=TextTable(
            [_("When"), _("Status"), _("Cause")], new_plans, text_columns=(0, 1, 2)
        ),
    )


def _write_levels(path: Path, report: BacktestReport) -> None:
    planned, baseline = report.outcomes
    series = {f"{name} (m)": levels for name, levels in planned.levels_m.items()}
    # This heading is part of a published format.
    series |= {f"{name}, own controls (m)": levels for name, levels in baseline.levels_m.items()}
    stamps = [report.timeline.local(seconds).isoformat() for seconds in planned.times_s]
    write_csv(path, ["time", *series], zip(stamps, *series.values(), strict=True))


def _write_plans(path: Path, report: BacktestReport) -> None:
    rows = []
    for entry in report.result.log:
        time = entry.time.astimezone(report.site.zone_info).isoformat()
        schedule, broken = "kept" if entry.kept else "new", "; ".join(entry.violations)
        rows.append((time, entry.status, schedule, entry.solve_seconds, entry.cause, broken))
    write_csv(path, ["time", "status", "schedule", "solve_seconds", "cause", "violations"], rows)


def _write_history(path: Path, report: BacktestReport) -> None:
    """The readings as a historian would export them, with their noise, faults and gaps."""
    scans, zone = report.result.scans, report.site.zone_info
    tags = list(scans[0].readings)
    rows = ([s.time.astimezone(zone).isoformat(), *map(s.readings.get, tags)] for s in scans)
    write_csv(path, ["time", *tags], rows)


def _level_panel(report: BacktestReport, name: str, columns: int) -> Panel:
    tank, time = report.site.tanks[name], report.timeline
    planned, baseline = (each.levels_m[name] for each in report.outcomes)
    lines = time.quantities("Clearwell", (planned, baseline), "length", width=1.6)
    y_axis = charts.metres_axis(tank.min_level, tank.max_level, pad_share=0.04)
    shapes = [*charts.tank_bands(report.site, name), *_incident_shading(report)]
    chart = figure(lines, 180, time.panel_axis(columns), y_axis, shapes=shapes)
    return Panel(
        _("Tank {name}", name=formats.name(name)), measure(tank.capacity, "volume", ",.0f"), chart
    )


def _plant_panel(report: BacktestReport, name: str, columns: int) -> Panel:
    time, shapes = report.timeline, _incident_shading(report)
    both = (each.flows_m3s[name] for each in report.outcomes)
    lines = time.quantities("Clearwell", both, "flow", width=1.6)
    chart = figure(lines, 180, time.panel_axis(columns), axis(rangemode="tozero"), shapes=shapes)
    return Panel(_("Plant {name}", name=formats.name(name)), formats.unit("flow").symbol, chart)


def _power_chart(report: BacktestReport) -> ChartSpec:
    """Total pump power, on a background that is darker where energy is more expensive."""
    time, tariffs = report.timeline, report.outcomes[0].prices_per_kwh
    planned, baseline = (charts.total_power_kw(each, 2) for each in report.outcomes)
    top = 1.05 * max(*planned, *baseline, 1)
    prices = np.mean(list(tariffs.values()), axis=0)
    traces = time.comparison("Clearwell", planned, baseline, "kW", width=1.6)
    if np.ptp(prices):
        traces.insert(0, charts.price_shading(time.hours, [0, top], [prices.tolist()]))
    return figure(traces, 230, time.axis(), axis("kW", range=[0, top]), showlegend=True)


def _prediction_chart(report: BacktestReport) -> ChartSpec:
    """A bar over the hours of each prediction, as high as the error of its worst tank."""
    tested, hours = report.result.predictions, TRIAL_S / HOUR
    worst = [max(each.errors_m.items(), key=lambda pair: pair[1]) for each in tested]
    colours = {"poor": charts.colour(1), "unsafe": charts.RED}
    bars = charts.bars(
        [report.hour_of(each.time) - hours / 2 for each in tested],
        charts.in_units((metres for _, metres in worst), "length"),
        [colours.get(each.verdict, charts.BLUE) for each in tested],
        width=0.9 * hours,
        hovertext=[
            charts.text(f"{formats.name(name)}: {measure(m, 'length', '.2f')}") for name, m in worst
        ],
        hoverinfo="text",
    )
    y_axis = charts.unit_axis("length", rangemode="tozero", nticks=4)
    return figure([bars], 150, report.timeline.axis(), y_axis, shapes=_incident_shading(report))


def _plan_chart(report: BacktestReport) -> ChartSpec:
    """A mark for each plan, in a row for each of its causes."""
    kinds = list(report.result.causes())[:_MAX_CAUSES_SHOWN]
    marks = [
        (entry, kinds.index(kind))
        for entry in report.result.log
        for kind in {cause.kind for cause in entry.causes}.intersection(kinds)
    ]
    colours = {"verified": charts.BLUE, "relaxed": charts.colour(1), "fallback": charts.RED}
    dots = charts.scatter(
        [report.hour_of(entry.time) for entry, _ in marks],
        [row for _, row in marks],
        "markers",
        hovertext=[charts.text(f"{report.when(e.time)}: {translated(e.cause)}") for e, _ in marks],
        hoverinfo="text",
        cliponaxis=False,
        marker={
            "size": 7,
            "color": [colours[entry.status] for entry, _ in marks],
            "symbol": ["circle-open" if entry.kept else "circle" for entry, _ in marks],
        },
    )
    rows = charts.named_rows([_(EventKind(kind).name.lower().replace("_", " ")) for kind in kinds])
    height = 44 + 24 * len(kinds)
    return figure([dots], height, report.timeline.axis(), rows, shapes=_incident_shading(report))


def _incident_shading(report: BacktestReport) -> list[ChartSpec]:
    return [
        charts.band("x", report.hour_of(each.start), report.hour_of(each.end), _INCIDENT_FILL)
        for each in report.result.incidents
        if each.start and each.end
    ]

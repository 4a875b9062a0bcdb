"""The report of a backtest: the closed loop compared with local control."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.evaluation.outcome import outcome
from dispatch.plan import Outcome
from dispatch.site.schema import Site
from dispatch.trace import Trace
from dispatch.units import DAY, HOUR, KWH
from services.reports import charts
from services.reports.charts import ChartSpec, Timeline, axis, figure
from services.reports.files import (
    Panel,
    PanelGrid,
    TextTable,
    atomic_write,
    write_csv,
    write_json,
    write_page,
)
from services.reports.plan import COST_NAMES, STATUS_LABELS
from services.simulator.backtest import BacktestResult, Incident, count_starts
from services.simulator.scoring import Scorecard
from telemetry.events import EventKind

FILE_NAMES = ("backtest.json", "days.csv", "levels.csv", "plans.csv", "report.html")
_MAX_CAUSES_SHOWN = 12


@dataclass(frozen=True)
class BacktestReport:
    result: BacktestResult
    seed: int
    seconds: float  # the wall-clock time of the backtest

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
        result, scorecard = self.result, self.result.scorecard
        return {
            "v": 1,
            "site": self.site.id,
            "start": result.trace.start,
            "days": result.problem.seconds / DAY,
            "seed": self.seed,
            "currency": self.currency,
            "cost": scorecard.dispatched.cost,
            "baseline_cost": scorecard.baseline.cost,
            "saving": result.scorecard.saving,
            "violations": len(scorecard.dispatched.violations),
            "empty_tanks": self._empty_tanks(),
            "plans": len(result.log),
            "plans_by_status": dict(Counter(entry.status for entry in result.log)),
            "plans_kept": sum(entry.kept for entry in result.log),
            "solves": sum(entry.solve_seconds > 0 for entry in result.log),
            "causes": result.causes(),
            "starts": count_starts(self.site, result.trace),
            "baseline_starts": count_starts(self.site, result.baseline),
            "protective_stops": result.protective_stops,
            "scenarios": result.incidents,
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
                power += drawn
                paid += drawn * problem.means(
                    problem.prices[self.site.tariff_of(pump)], trace.times
                )
            columns[f"{prefix}energy_kwh"] = trace.totals(power, edges) / KWH
            columns[f"{prefix}energy_cost"] = trace.totals(paid, edges)
            columns[f"{prefix}stored_m3"] = np.interp(edges[1:], trace.times, self._stored(trace))
        return [
            {"day": f"{self.timeline.local(begins):%Y-%m-%d}", "hours": float(hours)}
            | {name: round(float(values[n]), 3) for name, values in columns.items()}
            for n, (begins, hours) in enumerate(zip(edges, np.diff(edges) / 3600, strict=False))
        ]

    @property
    def verdict(self) -> str:
        broken, saving = (
            len(self.result.scorecard.dispatched.violations),
            self.result.scorecard.saving,
        )
        limits = f"broke {broken or 'no'} limit{'s' * (broken > 1)}"
        if saving is None:
            return f"The plant {limits}. {self.result.scorecard.withheld}"
        cost = f"{abs(saving):.1%} {'less' if saving >= 0 else 'more'}"
        return f"The plant {limits}, and cost {cost} than under local control."

    @property
    def effort(self) -> str:
        """How often the dispatcher planned and solved, in words."""
        found = self.summary()
        stops = found["protective_stops"]
        return (
            f"{found['plans']} plans, of which {found['plans_kept']} kept the running schedule; "
            f"{found['solves']} solves. "
            + (f"A pump stopped itself at a full tank {stops} time(s). " if stops else "")
            + storage_note(self.result.scorecard)
        )

    def cost_table(self) -> TextTable:
        table = comparison_table(self.result.scorecard, self.currency)
        counts = (sum(count_starts(self.site, trace).values()) for trace in self.traces)
        table.rows.insert(-1, ["Pump starts", *map(str, counts)])
        return table

    def day_table(self) -> TextTable:
        keys = ("energy_cost", "energy_kwh", "stored_m3")
        rows = [
            [day["day"], *(f"{day[key]:,.0f} ({day[f'baseline_{key}']:,.0f})" for key in keys)]
            for day in self.days()
        ]
        return TextTable(["Day", "Cost of energy", "kWh", "Stored at the end, m³"], rows)

    def incident_table(self) -> TextTable:
        rows = [self._incident_row(each) for each in self.result.incidents]
        return TextTable(
            ["Scenario", "When", "Detected", "Cause shown"], rows, text_columns=(0, 1, 2, 3)
        )

    def _incident_row(self, incident: Incident) -> list[str]:
        what = f"{incident.scenario} {incident.asset}".strip()
        if not (incident.start and incident.end):
            return [what, "never started", "", ""]
        span = f"{self.when(incident.start)} to {self.when(incident.end)}"
        if incident.noticed is None:
            return [what, span, "no", ""]
        minutes = (incident.noticed - incident.start).total_seconds() / 60
        return [what, span, f"after {minutes:.0f} min" if minutes else "at once", incident.cause]

    def when(self, moment: datetime) -> str:
        return f"{moment.astimezone(self.site.zone_info):%a %H:%M}"

    def _stored(self, trace: Trace) -> np.ndarray:
        stored = np.zeros(len(trace.times))
        for name, tank in self.site.tanks.items():
            stored += tank.volume_at(trace.levels[name]) - tank.volume_at(tank.min_level)
        return stored

    def _empty_tanks(self) -> list[str]:
        levels, tanks = self.result.trace.levels, self.site.tanks
        return [name for name, tank in tanks.items() if levels[name].min() <= tank.min_level + 1e-3]


def comparison_table(scorecard: Scorecard, currency: str) -> TextTable:
    """The costs and broken limits of a closed-loop run, beside those of local control."""
    both = scorecard.dispatched, scorecard.baseline
    costs = {name: [getattr(run.billed, key) for run in both] for key, name in COST_NAMES.items()}
    costs["Water taken from the tanks"] = [run.cost - run.billed.total for run in both]
    costs = {name: pair for name, pair in costs.items() if any(pair)}
    costs["Total"] = [run.cost for run in both]
    rows = [[name, *(f"{cost:,.2f}" for cost in pair)] for name, pair in costs.items()]
    rows.append(["Limits broken", *(str(len(run.violations)) for run in both)])
    return TextTable([currency, "Clearwell", "Local control"], rows)


def storage_note(scorecard: Scorecard) -> str:
    price = scorecard.storage_price_per_m3
    return f"Water taken from or added to the tanks is valued at {price:.3g} per m³."


def write_backtest(report: BacktestReport, folder: Path) -> None:
    days, tanks = report.days(), report.site.tanks
    levels = [
        Panel(f"Tank {n}", f"{t.capacity:,.0f} m³", _level_chart(report, n))
        for n, t in tanks.items()
    ]
    new_plans = [
        [
            report.when(entry.time),
            STATUS_LABELS[entry.status],
            "; ".join([entry.cause, *entry.violations[:1]]),
        ]
        for entry in report.result.log
        if entry.status != "verified" or not entry.kept
    ]
    with atomic_write(folder) as scratch:
        json, by_day, by_time, plans, page = (scratch / name for name in FILE_NAMES)
        write_json(json, report.summary())
        write_csv(by_day, list(days[0]), (list(day.values()) for day in days))
        _write_levels(by_time, report)
        _write_plans(plans, report)
        write_page(
            page,
            "backtest.html",
            report=report,
            site=report.site,
            scorecard=report.result.scorecard,
            levels=PanelGrid(levels, 1 if len(tanks) <= 3 else 2),
            power=_power_chart(report) if report.site.pumps else None,
            plans=_plan_chart(report),
            new_plans=TextTable(["When", "Status", "Cause"], new_plans, text_columns=(0, 1, 2)),
        )


def _write_levels(path: Path, report: BacktestReport) -> None:
    planned, baseline = report.outcomes
    series = {f"{name} (m)": levels for name, levels in planned.levels_m.items()}
    # This heading is part of a published format.
    series |= {f"{name}, own controls (m)": levels for name, levels in baseline.levels_m.items()}
    stamps = [report.timeline.local(seconds).isoformat() for seconds in planned.times_s]
    write_csv(path, ["time", *series], zip(stamps, *series.values(), strict=True))


def _write_plans(path: Path, report: BacktestReport) -> None:
    zone = report.site.zone_info
    rows = (
        (
            entry.time.astimezone(zone).isoformat(),
            entry.status,
            "kept" if entry.kept else "new",
            entry.solve_seconds,
            entry.cause,
            "; ".join(entry.violations),
        )
        for entry in report.result.log
    )
    write_csv(path, ["time", "status", "schedule", "solve_seconds", "cause", "violations"], rows)


def _level_chart(report: BacktestReport, name: str) -> ChartSpec:
    tank, time = report.site.tanks[name], report.timeline
    planned, baseline = (each.levels_m[name] for each in report.outcomes)
    pad = 0.04 * (tank.max_level - tank.min_level)
    lines = time.comparison("Clearwell", planned, baseline, "m", width=1.6)
    reach = [tank.min_level - pad, tank.max_level + pad]
    return figure(
        lines,
        180,
        xaxis=time.axis(12 if len(report.site.tanks) <= 3 else 6) | {"showgrid": False},
        yaxis=axis(range=reach, ticksuffix=" m", showgrid=False, nticks=5),
        shapes=[*charts.tank_bands(report.site, name), *_incident_shading(report)],
    )


def _power_chart(report: BacktestReport) -> ChartSpec:
    """Total pump power, on a background that is darker where energy is more expensive."""
    time, tariffs = report.timeline, report.outcomes[0].prices_per_kwh
    planned, baseline = (
        np.sum(list(o.power_kw.values()), axis=0).round(2) for o in report.outcomes
    )
    top = 1.05 * max(planned.max(), baseline.max(), 1)
    prices = np.mean(list(tariffs.values()), axis=0)
    ground = charts.price_shading(time.hours, [0, top], [prices.tolist()])
    traces = [
        *([ground] if np.ptp(prices) else []),
        *time.comparison("Clearwell", planned.tolist(), baseline.tolist(), "kW", width=1.6),
    ]
    return figure(traces, 230, showlegend=True, xaxis=time.axis(), yaxis=axis("kW", range=[0, top]))


def _plan_chart(report: BacktestReport) -> ChartSpec:
    """A mark for each plan, in a row for each of its causes."""
    start, kinds = report.result.trace.start, list(report.result.causes())[:_MAX_CAUSES_SHOWN]
    marks = [
        (entry, kinds.index(kind))
        for entry in report.result.log
        for kind in {cause.kind for cause in entry.causes}.intersection(kinds)
    ]
    colours = {"verified": charts.BLUE, "relaxed": charts.colour(1), "fallback": charts.RED}
    dots = {
        "type": "scatter",
        "mode": "markers",
        "x": [(entry.time - start).total_seconds() / HOUR for entry, _ in marks],
        "y": [row for _, row in marks],
        "hovertext": [charts.text(f"{report.when(e.time)}: {e.cause}") for e, _ in marks],
        "hoverinfo": "text",
        "cliponaxis": False,
        "marker": {
            "size": 7,
            "color": [colours[entry.status] for entry, _ in marks],
            "symbol": ["circle-open" if entry.kept else "circle" for entry, _ in marks],
        },
    }
    names = [EventKind(kind).name.lower().replace("_", " ") for kind in kinds]
    axes = {"xaxis": report.timeline.axis(), "yaxis": charts.named_rows(names)}
    return figure([dots], 44 + 24 * len(kinds), shapes=_incident_shading(report), **axes)


def _incident_shading(report: BacktestReport) -> list[ChartSpec]:
    start = report.result.trace.start
    return [
        {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "line": {"width": 0}, "layer": "below"}
        | {"x0": (each.start - start).total_seconds() / HOUR, "fillcolor": "rgba(29,43,54,0.12)"}
        | {"x1": (each.end - start).total_seconds() / HOUR}
        for each in report.result.incidents
        if each.start and each.end
    ]

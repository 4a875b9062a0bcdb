"""A backtest in words and tables, the same on the terminal and in the report."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.evaluation.outcome import outcome
from dispatch.inputs.units import DAY, HOUR, KWH
from dispatch.plan import Outcome
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.reports import charts
from services.reports.charts import Part, Timeline, axis, figure
from services.reports.files import (
    Panel,
    Panels,
    Table,
    publishing,
    write_csv,
    write_json,
    write_page,
)
from services.reports.plan import COST_NAMES
from services.simulator.backtest import Incident, Trial, starts
from services.simulator.scoring import SWAMPED

FILE_NAMES = ("backtest.json", "days.csv", "levels.csv", "plans.csv", "report.html")
_OWN: dict[str, Any] = {"color": charts.GREY, "width": 1.1, "dash": "dot"}
_MOST_NAMED = 12


@dataclass(frozen=True)
class BacktestFacts:
    trial: Trial
    seed: int
    seconds: float  # that it took

    @property
    def site(self) -> Site:
        return self.trial.problem.site

    @property
    def currency(self) -> str:
        return self.site.currency if self.trial.problem.forecast.is_priced(self.site) else "kWh"

    @property
    def traces(self) -> tuple[Trace, Trace]:
        return self.trial.trace, self.trial.baseline

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return [outcome(self.trial.problem, trace) for trace in self.traces]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.trial.trace.start, self.site.zone_info, self.outcomes[0].times_s)

    def summary(self) -> dict[str, Any]:
        trial, verdict = self.trial, self.trial.verdict
        return {
            "v": 1,
            "site": self.site.id,
            "start": trial.trace.start,
            "days": trial.problem.seconds / DAY,
            "seed": self.seed,
            "currency": self.currency,
            "cost": verdict.dispatched.cost,
            "baseline_cost": verdict.baseline.cost,
            "saving": trial.saving,
            "violations": len(verdict.dispatched.violations),
            "empty_tanks": self._empty_tanks(),
            "plans": len(trial.log),
            "plans_by_status": dict(Counter(entry.status for entry in trial.log)),
            "plans_kept": sum(entry.kept for entry in trial.log),
            "solves": sum(entry.solve_seconds > 0 for entry in trial.log),
            "causes": trial.causes(),
            "starts": starts(self.site, trial.trace),
            "baseline_starts": starts(self.site, trial.baseline),
            "protective_stops": trial.protective_stops,
            "scenarios": trial.incidents,
            "by_day": self.days(),
            "details": verdict,
            "seconds": round(self.seconds, 1),
        }

    def days(self) -> list[dict[str, Any]]:
        """Each local day's energy and its cost, and the water stored at its end."""
        problem = self.trial.problem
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
        broken, saving = len(self.trial.verdict.dispatched.violations), self.trial.saving
        limits = f"broke {broken or 'no'} limit{'s' * (broken > 1)}"
        if saving is None:
            return f"The plant {limits}." + f" {SWAMPED}" * self.trial.verdict.is_swamped
        cost = f"{abs(saving):.1%} {'less' if saving >= 0 else 'more'}"
        return f"The plant {limits}, and cost {cost} than under its own controls."

    @property
    def effort(self) -> str:
        found = self.summary()
        stops = found["protective_stops"]
        return (
            f"{found['plans']} plans, of which {found['plans_kept']} kept the running schedule; "
            f"{found['solves']} solves. "
            + (f"A pump stopped itself at a full tank {stops} time(s). " if stops else "")
            + "Water taken from or added to the tanks counts at "
            f"{self.trial.verdict.storage_price_per_m3:.3g} for each m³."
        )

    def cost_table(self) -> Table:
        both = self.trial.verdict.dispatched, self.trial.verdict.baseline
        costs = {name: [getattr(a.billed, key) for a in both] for key, name in COST_NAMES.items()}
        costs["Water taken from the tanks"] = [each.cost - each.billed.total for each in both]
        costs = {name: pair for name, pair in costs.items() if any(pair)}
        costs["Total"] = [each.cost for each in both]
        rows = [[name, *(f"{cost:,.2f}" for cost in pair)] for name, pair in costs.items()]
        rows.append(
            ["Pump starts", *(str(sum(starts(self.site, t).values())) for t in self.traces)]
        )
        rows.append(["Violations", *(str(len(each.violations)) for each in both)])
        return Table([self.currency, "Clearwell", "Own controls"], rows)

    def day_table(self) -> Table:
        keys = ("energy_cost", "energy_kwh", "stored_m3")
        rows = [
            [day["day"], *(f"{day[key]:,.0f} ({day[f'baseline_{key}']:,.0f})" for key in keys)]
            for day in self.days()
        ]
        return Table(["Day", "Cost of energy", "kWh", "Stored at its end, m³"], rows)

    def incident_table(self) -> Table:
        rows = [self._incident_row(each) for each in self.trial.incidents]
        return Table(["Scenario", "When", "Noticed", "Cause shown"], rows, words=(0, 1, 2, 3))

    def _incident_row(self, incident: Incident) -> list[str]:
        what = f"{incident.scenario} {incident.asset}".strip()
        if not (incident.start and incident.end):
            return [what, "its moment never came", "", ""]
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
        levels, tanks = self.trial.trace.levels, self.site.tanks
        return [name for name, tank in tanks.items() if levels[name].min() <= tank.min_level + 1e-3]


def write_backtest(facts: BacktestFacts, folder: Path) -> None:
    days, tanks = facts.days(), facts.site.tanks
    levels = [
        Panel(f"Tank {n}", f"{t.capacity:,.0f} m³", _levels(facts, n)) for n, t in tanks.items()
    ]
    news = [
        [facts.when(entry.time), entry.status, "; ".join([entry.cause, *entry.violations[:1]])]
        for entry in facts.trial.log
        if entry.status != "verified" or not entry.kept
    ]
    with publishing(folder) as scratch:
        json, by_day, by_time, plans, page = (scratch / name for name in FILE_NAMES)
        write_json(json, facts.summary())
        write_csv(by_day, list(days[0]), (list(day.values()) for day in days))
        _write_levels(by_time, facts)
        _write_plans(plans, facts)
        write_page(
            page,
            "backtest.html",
            facts=facts,
            site=facts.site,
            verdict=facts.trial.verdict,
            levels=Panels(levels, 1 if len(tanks) <= 3 else 2),
            power=_power(facts) if facts.site.pumps else None,
            plans=_plans(facts),
            news=Table(["When", "Status", "Cause"], news, words=(0, 1, 2)),
        )


def _write_levels(path: Path, facts: BacktestFacts) -> None:
    ours, theirs = facts.outcomes
    series = {f"{name} (m)": levels for name, levels in ours.levels_m.items()}
    series |= {f"{name}, own controls (m)": levels for name, levels in theirs.levels_m.items()}
    stamps = [facts.timeline.local(seconds).isoformat() for seconds in ours.times_s]
    write_csv(path, ["time", *series], zip(stamps, *series.values(), strict=True))


def _write_plans(path: Path, facts: BacktestFacts) -> None:
    zone = facts.site.zone_info
    rows = (
        (
            entry.time.astimezone(zone).isoformat(),
            entry.status,
            "kept" if entry.kept else "new",
            entry.solve_seconds,
            entry.cause,
            "; ".join(entry.violations),
        )
        for entry in facts.trial.log
    )
    write_csv(path, ["time", "status", "schedule", "solve_seconds", "cause", "violations"], rows)


def _levels(facts: BacktestFacts, name: str) -> Part:
    tank, time = facts.site.tanks[name], facts.timeline
    ours, theirs = (each.levels_m[name] for each in facts.outcomes)
    pad = 0.04 * (tank.max_level - tank.min_level)
    lines = [
        time.line("Own controls", theirs, "m", **_OWN),
        time.line("Clearwell", ours, "m", color=charts.BLUE, width=1.6),
    ]
    reach = [tank.min_level - pad, tank.max_level + pad]
    return figure(
        lines,
        180,
        xaxis=time.axis(12 if len(facts.site.tanks) <= 3 else 6) | {"showgrid": False},
        yaxis=axis(range=reach, ticksuffix=" m", showgrid=False, nticks=5),
        shapes=[*charts.tank_bands(facts.site, name), *_incidents(facts)],
    )


def _power(facts: BacktestFacts) -> Part:
    """Over a ground that is darker where energy is dearer."""
    time, tariffs = facts.timeline, facts.outcomes[0].prices_per_kwh
    ours, theirs = (np.sum(list(o.power_kw.values()), axis=0).round(2) for o in facts.outcomes)
    top = 1.05 * max(ours.max(), theirs.max(), 1)
    prices = np.mean(list(tariffs.values()), axis=0)
    ground = charts.price_shading(time.hours, [0, top], [prices.tolist()])
    traces = [
        *([ground] if np.ptp(prices) else []),
        time.line("Own controls", theirs.tolist(), "kW", **_OWN),
        time.line("Clearwell", ours.tolist(), "kW", color=charts.BLUE, width=1.6),
    ]
    return figure(traces, 230, showlegend=True, xaxis=time.axis(), yaxis=axis("kW", range=[0, top]))


def _plans(facts: BacktestFacts) -> Part:
    """A mark for each plan, in a row for each of its causes."""
    start, kinds = facts.trial.trace.start, list(facts.trial.causes())[:_MOST_NAMED]
    marks = [
        (entry, kinds.index(kind))
        for entry in facts.trial.log
        for kind in {cause.kind for cause in entry.causes}.intersection(kinds)
    ]
    colours = {"verified": charts.BLUE, "relaxed": charts.colour(1), "fallback": charts.RED}
    dots = {
        "type": "scatter",
        "mode": "markers",
        "x": [(entry.time - start).total_seconds() / HOUR for entry, _ in marks],
        "y": [row for _, row in marks],
        "hovertext": [charts.text(f"{facts.when(e.time)}: {e.cause}") for e, _ in marks],
        "hoverinfo": "text",
        "cliponaxis": False,
        "marker": {
            "size": 7,
            "color": [colours[entry.status] for entry, _ in marks],
            "symbol": ["circle-open" if entry.kept else "circle" for entry, _ in marks],
        },
    }
    names = [kind.replace("_", " ") for kind in kinds]
    axes = {"xaxis": facts.timeline.axis(), "yaxis": charts.named_rows(names)}
    return figure([dots], 44 + 24 * len(kinds), shapes=_incidents(facts), **axes)


def _incidents(facts: BacktestFacts) -> list[Part]:
    start = facts.trial.trace.start
    return [
        {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "line": {"width": 0}, "layer": "below"}
        | {"x0": (each.start - start).total_seconds() / HOUR, "fillcolor": "rgba(29,43,54,0.12)"}
        | {"x1": (each.end - start).total_seconds() / HOUR}
        for each in facts.trial.incidents
        if each.start and each.end
    ]

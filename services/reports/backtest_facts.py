"""A backtest in words and tables, the same on the terminal and in the report."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from dispatch.evaluation.outcome import outcome
from dispatch.inputs.units import DAY, KWH
from dispatch.plan import Outcome
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.backtest.trial import Incident, Trial, starts
from services.plant.verdict import SWAMPED
from services.reports.charts import Timeline
from services.reports.plan_facts import COST_NAMES
from services.reports.sheets import Table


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

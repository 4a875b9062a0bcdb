"""A plan in words and tables, the same on the terminal and in the report."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dispatch.inputs.units import DAY, HOUR
from dispatch.plan import Plan
from dispatch.schedule import Switch, with_ends
from dispatch.site.schema import Site
from services.reports.charts import Timeline
from services.reports.sheets import Table
from services.stored_water import left_more_m3
from services.words import money

COST_NAMES = {
    "energy": "Energy",
    "demand_charge": "Demand charge",
    "water": "Raw water",
    "treatment": "Treatment",
    "conveyance": "Conveyance",
}


class Run(NamedTuple):
    switch: Switch
    until_s: int


@dataclass(frozen=True)
class PlanFacts:
    site: Site
    plan: Plan

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.plan.start, self.site.zone_info, self.plan.outcome.times_s)

    @cached_property
    def runs(self) -> dict[str, list[Run]]:
        """When each pump runs and each switched link is open."""
        return {
            name: [Run(s, end) for s, end in with_ends(switches, self.plan.horizon_s) if s.running]
            for name, switches in self.plan.schedule.switches.items()
        }

    @property
    def span(self) -> str:
        start, hours = self.timeline.local(0), self.plan.horizon_s / HOUR
        return (
            f"{hours:g} h from {start:%a} {start.day} {start:%b %Y, %H:%M} ({self.site.timezone})"
        )

    @property
    def verdict(self) -> str:
        replay = "EPANET" if self.site.network else "a water balance"
        if not (broken := len(self.plan.violations)):
            return f"Replayed in {replay}, every limit holds."
        return (
            f"Replayed in {replay}, {broken} {'limit breaks' if broken == 1 else 'limits break'}."
        )

    @property
    def saving(self) -> str:
        """How the cost compares with that of the site's own controls, if a share can tell."""
        if self.plan.baseline_cost <= 0:
            return ""
        share = 1 - self.plan.cost / self.plan.baseline_cost
        if abs(share) < 5e-4:
            return "the same"
        return f"{abs(share) * 100:.1f} % {'less' if share > 0 else 'more'}"

    @property
    def stored(self) -> str:
        """Water left in the tanks has been paid for, so a fair comparison mentions it."""
        more = left_more_m3(self.site, self.plan.outcome, self.plan.baseline)
        if abs(more) < 1:
            return ""
        amount = f"{abs(more):,.0f} m³ {'more' if more > 0 else 'less'}"
        return f"The plan leaves {amount} in the tanks than the site's own controls do."

    def money(self, amount: float) -> str:
        return money(amount, self.plan.currency)

    def costs(self) -> dict[str, tuple[float, float]]:
        """Each kind of cost that arises, under the plan and under the site's own controls."""
        ours, theirs = self.plan.outcome.costs, self.plan.baseline.costs
        pairs = {name: (getattr(ours, k), getattr(theirs, k)) for k, name in COST_NAMES.items()}
        return {name: pair for name, pair in pairs.items() if any(pair)}

    def cost_table(self) -> Table:
        costs = self.costs() if len(self.costs()) > 1 else {}
        costs["Total"] = self.plan.cost, self.plan.baseline_cost
        rows = [[name, *map(self.money, pair)] for name, pair in costs.items()]
        if self.plan.objective == "cost":
            used = (f"{o.energy_kwh:,.0f} kWh" for o in (self.plan.outcome, self.plan.baseline))
            rows.append(["Energy used", *used])
        return Table(["Cost", "Plan", "Own controls"], rows)

    def run_table(self) -> Table:
        hours, rows = np.diff(self.plan.outcome.times_s) / HOUR, []
        for name, runs in self.runs.items():
            power = self.plan.outcome.power_kw.get(name)
            on_s = sum(run.until_s - run.switch.at_s for run in runs)
            words = ", ".join(self.run_words(name, run) for run in runs)
            energy = "" if power is None else f"{hours @ power:,.0f}"
            idle = "off" if name in self.site.pumps else "shut"
            rows.append([name, f"{on_s / HOUR:.1f}", energy, words or idle])
        kind = "Pump" if self.runs.keys() <= self.site.pumps.keys() else "Pump or valve"
        return Table([kind, "Hours", "kWh", "Runs"], rows, (0, 3))

    def run_words(self, name: str, run: Run) -> str:
        start, end = self.timeline.local(run.switch.at_s), self.timeline.local(run.until_s)
        is_long = self.plan.horizon_s > DAY
        words = f"{start:%a\N{NO-BREAK SPACE}%H:%M}–" if is_long else f"{start:%H:%M}–"
        if is_long and start.date() != end.date():
            words += f"{end:%a}\N{NO-BREAK SPACE}"
        is_whole = run.until_s - run.switch.at_s >= self.plan.horizon_s
        details = ["throughout" if is_whole else words + f"{end:%H:%M}"]
        pump, setting = self.site.pumps.get(name), run.switch.setting
        if pump and pump.count > 1:
            details.append(f"×{run.switch.running}")
        if setting is not None and not (pump and setting == 1):
            details += ["at", f"{setting:.0%}" if pump else f"{setting:g}"]
        return "\N{NO-BREAK SPACE}".join(details)

    def tank_table(self) -> Table:
        ours, theirs = self.plan.outcome, self.plan.baseline
        headings = ["Tank", "Start m", "Low m", "High m", "End m", "Turnover a day (own)"]
        rows = []
        for name, levels in ours.levels_m.items():
            marks = levels[0], min(levels), max(levels), levels[-1]
            row = [name, *(f"{level:.2f}" for level in marks)]
            row.append(_beside(ours.turnover.get(name), theirs.turnover.get(name), ".0%"))
            if ours.water_age_h:
                row.append(_beside(ours.water_age_h.get(name), theirs.water_age_h.get(name), ".1f"))
            rows.append(row)
        return Table(headings + ["Water age h (own)"] * bool(ours.water_age_h), rows)


def _beside(ours: float | None, theirs: float | None, form: str) -> str:
    return "" if ours is None or theirs is None else f"{ours:{form}} ({theirs:{form}})"

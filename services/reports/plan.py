"""A plan in words and tables, the same on the terminal and in the report."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dispatch.inputs.units import DAY, HOUR
from dispatch.plan import Plan
from dispatch.schedule import Switch, with_ends
from dispatch.site.schema import Site
from dispatch.state import State
from services.insight.why import why
from services.reports.charts import (
    BLUE,
    GREY,
    PALE_BLUE,
    RED,
    Part,
    Timeline,
    axis,
    colour,
    figure,
    named_rows,
    price_shading,
    tank_bands,
    text,
)
from services.reports.files import (
    Panel,
    Panels,
    Table,
    publishing,
    write_csv,
    write_json,
    write_page,
)
from services.stored_water import left_more_m3
from services.words import money

COST_NAMES = {
    "energy": "Energy",
    "demand_charge": "Demand charge",
    "water": "Raw water",
    "treatment": "Treatment",
    "conveyance": "Conveyance",
}
_OWN: dict[str, Any] = {"color": GREY, "width": 1.3, "dash": "dot"}
_LONGEST_NAME = 24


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


def file_names(site: Site) -> list[str]:
    names = ["plan.json", "schedule.csv", "levels.csv", "flows.csv", "report.html"]
    return [*names, "plan.inp"] if site.network else names


def write_plan(site: Site, state: State, plan: Plan, folder: Path) -> None:
    facts = PlanFacts(site, plan)
    # With no plan beside it, a file of that name is the user's own.
    stale = ["plan.inp"] if (folder / "plan.json").exists() and not site.network else []
    with publishing(folder, stale) as scratch:
        write_json(scratch / "plan.json", plan)
        _write_schedule(scratch / "schedule.csv", site, plan)
        _write_series(scratch / "levels.csv", facts, plan.outcome.levels_m, "m")
        _write_series(scratch / "flows.csv", facts, plan.outcome.flows_m3s, "m3/s")
        write_report(scratch / "report.html", facts)
        if site.network:
            from dispatch.simulation.epanet.export import write_inp

            write_inp(site, state, plan, scratch / "plan.inp")


def _write_schedule(path: Path, site: Site, plan: Plan) -> None:
    rows: list[tuple[Any, ...]] = [
        (
            s.at_s,
            name,
            "on" if s.running else "off",
            s.setting if s.running else None,
            s.running,
            "",
        )
        for name, switches in plan.schedule.switches.items()
        for s in switches
    ]
    rows += [
        (
            order.at_s,
            name,
            "on" if (flow := round(order.flow_m3s, 9) + 0.0) else "off",
            "",
            "",
            flow,
        )
        for name, orders in plan.schedule.flows.items()
        for order in orders
    ]
    headings = ["time_s", "link", "status", "setting"]
    headings += [] if site.network else ["running", "flow_m3s"]
    rows.sort(key=lambda row: row[0])
    write_csv(path, headings, (row[: len(headings)] for row in rows))


def _write_series(path: Path, facts: PlanFacts, series: dict[str, list[float]], unit: str) -> None:
    times = facts.plan.outcome.times_s
    stamps = [facts.timeline.local(seconds).isoformat() for seconds in times]
    # A mean holds from its row's time to the next, so flows have no row for the last.
    rows = zip(times, stamps, *series.values(), strict=False)
    write_csv(path, ["time_s", "time", *(f"{name} ({unit})" for name in series)], rows)


def write_report(path: Path, facts: PlanFacts) -> None:
    write_page(
        path,
        "plan.html",
        facts=facts,
        plan=facts.plan,
        site=facts.site,
        why=why(facts.site, facts.plan),
        cost_chart=cost_chart(facts),
        run_chart=run_chart(facts) if facts.runs else None,
        run_key=_run_key(facts),
        power_chart=power_chart(facts) if facts.plan.outcome.power_kw else None,
        levels=_levels(facts),
        flows=_flows(facts),
    )


def _run_key(facts: PlanFacts) -> str:
    """How to read the chart of runs, as far as it applies to this plan."""
    pumps, prices = facts.site.pumps, facts.plan.outcome.prices_per_kwh
    speeds = [run.switch.setting or 1 for name in pumps for run in facts.runs.get(name, [])]
    applies = {
        "Each bar is a run.": True,
        "A thin one is part of a station.": any(pump.count > 1 for pump in pumps.values()),
        "A pale one is below full speed.": min(speeds, default=1) < 1,
        "A green one is an open valve or pipe.": facts.runs.keys() - pumps.keys(),
        "The darker the ground, the dearer the energy.": len(set().union(*prices.values())) > 1,
    }
    return " ".join(words for words, does in applies.items() if does)


def _levels(facts: PlanFacts) -> Panels:
    tanks, broken = facts.site.tanks, broken_tanks(facts)
    abreast, panels = _abreast(facts, len(tanks)), []
    for name in sorted(tanks, key=lambda name: name not in broken):
        remark = "breaks a limit" if name in broken else f"{tanks[name].capacity:,.0f} m³"
        panels.append(Panel(_title("Tank", name), remark, level_chart(facts, name, abreast)))
    return Panels(panels, abreast)


def _flows(facts: PlanFacts) -> Panels:
    ours, theirs = facts.plan.outcome, facts.plan.baseline
    abreast, panels = _abreast(facts, len(ours.flows_m3s)), []
    for name in ours.flows_m3s:
        planned, own = (np.diff(each.times_s) @ each.flows_m3s[name] for each in (ours, theirs))
        remark = f"{planned:,.0f} m³ (own {own:,.0f})"
        title = _title("Plant" if name in facts.site.plants else "Source", name)
        panels.append(Panel(title, remark, flow_chart(facts, name, abreast)))
    return Panels(panels, abreast)


def _title(kind: str, name: str) -> str:
    """A bare number beside an axis would not read as a name."""
    return f"{kind} {name}" if name.isdigit() else name


def _abreast(facts: PlanFacts, panels: int) -> int:
    if panels == 1:
        return 1
    return 2 if panels in (2, 4) or facts.plan.horizon_s > 2 * DAY else 3


def cost_chart(facts: PlanFacts) -> Part:
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "y": ["Plan", "Own controls"],
            "x": pair,
            "marker": {"color": colour(position)},
            "hovertemplate": "%{x:,.2f}",
        }
        for position, (name, pair) in enumerate(facts.costs().items())
    ]
    axes = {"xaxis": axis(facts.plan.currency), "yaxis": axis(autorange="reversed")}
    return figure(
        bars,
        210 if len(bars) > 1 else 140,
        barmode="relative",
        bargap=0.4,
        showlegend=len(bars) > 1,
        **axes,
    )


def level_chart(facts: PlanFacts, name: str, abreast: int) -> Part:
    tank, time = facts.site.tanks[name], facts.timeline
    ours, theirs = facts.plan.outcome.levels_m[name], facts.plan.baseline.levels_m[name]
    low, high = min(tank.min_level, *ours, *theirs), max(tank.max_level, *ours, *theirs)
    pad = 0.04 * (high - low)
    return figure(
        [
            time.line("Own controls", theirs, "m", **_OWN),
            time.line("Plan", ours, "m", color=RED if name in broken_tanks(facts) else BLUE),
        ],
        150 if abreast > 2 else 200,
        xaxis=time.axis(12 // abreast) | {"showgrid": False},
        yaxis=axis(range=[low - pad, high + pad], ticksuffix=" m", showgrid=False, nticks=5),
        shapes=tank_bands(facts.site, name),
    )


def broken_tanks(facts: PlanFacts) -> set[str]:
    limits = {"reserve", "empty", "full", "max_level", "end_level", "turnover"}
    return {each.asset for each in facts.plan.violations if each.limit in limits}


def run_chart(facts: PlanFacts) -> Part:
    """A row for each pump, shaded by its own price, under the prices themselves."""
    names, time = list(facts.runs), facts.timeline
    prices = facts.plan.outcome.prices_per_kwh if facts.plan.objective == "cost" else {}
    unit = f"{facts.plan.currency or 'price'}/kWh"
    lines = [
        time.line(tariff, values, unit, color=colour(n + 1), width=1.6)
        | {"xaxis": "x2", "yaxis": "y2"}
        for n, (tariff, values) in enumerate(prices.items())
    ]
    rows, top = len(names) * (30 if len(names) <= 12 else 17), 150 * bool(prices)
    return figure(
        [*_shading(facts, prices), _run_bars(facts), *lines],
        rows + top + 40,
        showlegend=1 < len(lines) <= 8,
        xaxis=time.axis() | {"showticklabels": len(names) > 4 or not prices},
        xaxis2=time.axis() | {"matches": "x", "anchor": "y2", "visible": bool(prices)},
        yaxis=_asset_rows(names) | {"domain": [0, rows / (rows + top)]},
        yaxis2=axis(unit, domain=[min((rows + 34) / (rows + top), 0.99), 1], rangemode="tozero")
        | {"visible": bool(prices), "nticks": 4},
    )


def power_chart(facts: PlanFacts) -> Part:
    time = facts.timeline
    ours, theirs = (
        np.sum(list(outcome.power_kw.values()), axis=0).round(3).tolist()
        for outcome in (facts.plan.outcome, facts.plan.baseline)
    )
    lines = [
        time.line("Own controls", theirs, "kW", **_OWN),
        time.line("Plan", ours, "kW", color=BLUE),
    ]
    return figure(
        lines, 200, showlegend=True, xaxis=time.axis(), yaxis=axis("kW", rangemode="tozero")
    )


def flow_chart(facts: PlanFacts, name: str, abreast: int) -> Part:
    time = facts.timeline
    ours, theirs = (
        [round(1e3 * flow, 3) for flow in outcome.flows_m3s[name]]
        for outcome in (facts.plan.outcome, facts.plan.baseline)
    )
    return figure(
        [
            time.line("Own controls", theirs, "L/s", **_OWN),
            time.line("Plan", ours, "L/s", color=BLUE),
        ],
        150,
        xaxis=time.axis(12 // abreast) | {"showgrid": False},
        yaxis=axis("L/s", rangemode="tozero", nticks=4),
    )


def _run_bars(facts: PlanFacts) -> Part:
    runs = [(row, name, run) for row, name in enumerate(facts.runs) for run in facts.runs[name]]
    counts = {name: pump.count for name, pump in facts.site.pumps.items()}
    return {
        "type": "bar",
        "orientation": "h",
        "showlegend": False,
        "y": [row for row, _, _ in runs],
        "base": [run.switch.at_s / HOUR for _, _, run in runs],
        "x": [(run.until_s - run.switch.at_s) / HOUR for _, _, run in runs],
        # A bar is as thick as the share of its station that runs.
        "width": [0.6 * run.switch.running / counts.get(name, 1) for _, name, run in runs],
        "marker": {"color": [_run_colour(run, name in counts) for _, name, run in runs]},
        "hovertext": [text(f"{name}: {facts.run_words(name, run)}") for _, name, run in runs],
        "hoverinfo": "text",
    }


def _run_colour(run: Run, is_pump: bool) -> str:
    if not is_pump:
        return colour(2)
    return PALE_BLUE if (run.switch.setting or 1) < 1 else BLUE


def _shading(facts: PlanFacts, prices: dict[str, list[float]]) -> list[Part]:
    if len({price for values in prices.values() for price in values}) < 2:
        return []
    site, blank = facts.site, [None] * (len(facts.timeline.hours) - 1)
    rows = [
        prices.get(site.tariff_of(name) or "energy", blank) if name in site.pumps else blank
        for name in facts.runs
    ]
    edges = [row - 0.5 for row in range(len(rows) + 1)]
    return [price_shading(facts.timeline.hours, edges, rows) | {"ygap": 2}]


def _asset_rows(names: list[str]) -> Part:
    short = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    return named_rows(short, showgrid=False, zeroline=False)

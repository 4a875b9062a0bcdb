"""A plan's report.html."""

from pathlib import Path

import numpy as np

from dispatch.inputs.units import DAY
from services.insight.why import why
from services.reports import plan_charts
from services.reports.page import Panel, Panels, write_page
from services.reports.plan_facts import PlanFacts


def write_report(path: Path, facts: PlanFacts) -> None:
    write_page(
        path,
        "plan.html",
        facts=facts,
        plan=facts.plan,
        site=facts.site,
        why=why(facts.site, facts.plan),
        cost_chart=plan_charts.cost_chart(facts),
        run_chart=plan_charts.run_chart(facts) if facts.runs else None,
        run_key=_run_key(facts),
        power_chart=plan_charts.power_chart(facts) if facts.plan.outcome.power_kw else None,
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
    tanks, broken = facts.site.tanks, plan_charts.broken_tanks(facts)
    abreast, panels = _abreast(facts, len(tanks)), []
    for name in sorted(tanks, key=lambda name: name not in broken):
        remark = "breaks a limit" if name in broken else f"{tanks[name].capacity:,.0f} m³"
        panels.append(
            Panel(_title("Tank", name), remark, plan_charts.level_chart(facts, name, abreast))
        )
    return Panels(panels, abreast)


def _flows(facts: PlanFacts) -> Panels:
    ours, theirs = facts.plan.outcome, facts.plan.baseline
    abreast, panels = _abreast(facts, len(ours.flows_m3s)), []
    for name in ours.flows_m3s:
        planned, own = (np.diff(each.times_s) @ each.flows_m3s[name] for each in (ours, theirs))
        remark = f"{planned:,.0f} m³ (own {own:,.0f})"
        title = _title("Plant" if name in facts.site.plants else "Source", name)
        panels.append(Panel(title, remark, plan_charts.flow_chart(facts, name, abreast)))
    return Panels(panels, abreast)


def _title(kind: str, name: str) -> str:
    """A bare number beside an axis would not read as a name."""
    return f"{kind} {name}" if name.isdigit() else name


def _abreast(facts: PlanFacts, panels: int) -> int:
    if panels == 1:
        return 1
    return 2 if panels in (2, 4) or facts.plan.horizon_s > 2 * DAY else 3

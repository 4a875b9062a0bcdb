"""The files of one plan."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from dispatch.plan import Plan
from dispatch.site.schema import Site
from dispatch.state import State
from services.reports import plan_charts
from services.reports.folder import publishing
from services.reports.page import write_page
from services.reports.plan_facts import PlanFacts
from services.reports.sheets import write_csv


def file_names(site: Site) -> list[str]:
    names = ["plan.json", "schedule.csv", "levels.csv", "flows.csv", "report.html"]
    return [*names, "plan.inp"] if site.network else names


def write_plan(site: Site, state: State, plan: Plan, folder: Path) -> None:
    facts = PlanFacts(site, plan)
    # With no plan beside it, a file of that name is the user's own.
    stale = ["plan.inp"] if (folder / "plan.json").exists() and not site.network else []
    with publishing(folder, stale) as scratch:
        (scratch / "plan.json").write_bytes(msgspec.json.encode(plan) + b"\n")
        _write_schedule(scratch / "schedule.csv", site, plan)
        _write_series(scratch / "levels.csv", facts, plan.outcome.levels_m, "m")
        _write_series(scratch / "flows.csv", facts, plan.outcome.flows_m3s, "m3/s")
        write_report(scratch / "report.html", facts)
        if site.network:
            from dispatch.hydraulics.export import write_inp

            write_inp(site, state, plan, scratch / "plan.inp")


def write_report(path: Path, facts: PlanFacts) -> None:
    outcome = facts.plan.outcome
    write_page(
        path,
        "plan.html",
        facts=facts,
        plan=facts.plan,
        site=facts.site,
        cost_chart=plan_charts.cost_chart(facts),
        run_chart=plan_charts.run_chart(facts) if facts.runs else None,
        power_chart=plan_charts.power_chart(facts) if outcome.power_kw else None,
        levels=list(_level_panels(facts)),
        flows=list(_flow_panels(facts)),
    )


def _level_panels(facts: PlanFacts) -> Iterator[dict[str, Any]]:
    names, broken = list(facts.plan.outcome.levels_m), plan_charts.broken_tanks(facts)
    for name in sorted(names, key=lambda name: name not in broken):
        remark = (
            "breaks a limit" if name in broken else f"{facts.site.tanks[name].capacity:,.0f} m³"
        )
        chart = plan_charts.level_chart(facts, name, _most_ticks(len(names)))
        yield {"title": name, "remark": remark, "chart": chart}


def _flow_panels(facts: PlanFacts) -> Iterator[dict[str, Any]]:
    ours, theirs = facts.plan.outcome, facts.plan.baseline
    for name in ours.flows_m3s:
        planned, own = (np.diff(each.times_s) @ each.flows_m3s[name] for each in (ours, theirs))
        chart = plan_charts.flow_chart(facts, name, _most_ticks(len(ours.flows_m3s)))
        yield {"title": name, "remark": f"{planned:,.0f} m³ (own {own:,.0f})", "chart": chart}


def _most_ticks(panels: int) -> int:
    """The page sets panels one, two or three abreast."""
    return 12 if panels == 1 else 6 if panels in (2, 4) else 4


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

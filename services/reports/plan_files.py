"""The files of one plan."""

from pathlib import Path
from typing import Any

from dispatch.plan import Plan
from dispatch.site.schema import Site
from dispatch.state import State
from services.reports.folder import publishing
from services.reports.plan_facts import PlanFacts
from services.reports.plan_report import write_report
from services.reports.sheets import write_csv, write_json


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

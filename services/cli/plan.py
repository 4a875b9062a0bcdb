"""`clearwell plan`: one plan, within a time limit that holds for the whole command."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import LimitOptions, Out, SiteFile, Start, check_time_limit
from services.cli.output import progress, say, say_notes, table
from services.cli.prices import PriceOptions

if TYPE_CHECKING:
    from dispatch.plan import Plan
    from dispatch.site.schema import Site

# What is kept back from the search, in seconds: to print and exit, and to write the files.
CLOSING_S = 0.08
WRITING_S = 0.15
WRITING_S_PER_ASSET_DAY = 0.002
WATER_AGE_SHARE = 0.2


def plan(
    context: Context,
    file: SiteFile,
    out: Out = None,
    hours: Annotated[
        float | None,
        Option(metavar="H", help="How far ahead to plan. By default, the site's horizon, or 24."),
    ] = None,
    start: Start = None,
    time_limit: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="Seconds for the whole command. By default, by the site's size."
        ),
    ] = None,
    *,
    limits: LimitOptions,
    free_start: Annotated[
        bool, Option("--free-start", help="Let the plan choose the tanks' starting levels.")
    ] = False,
    water_age: Annotated[
        bool, Option("--water-age", help="Add each tank's water age, from EPANET.")
    ] = False,
    workers: Annotated[
        int | None,
        Option(
            min=1,
            max=64,
            metavar="N",
            help="Processes that search. By default 2, if there are two cores.",
        ),
    ] = None,
    prices: PriceOptions,
) -> Result:
    """Make one plan, and replay it to see that every limit holds."""
    from dispatch.planner import usual_time_limit
    from services.cli.question import question

    check_time_limit(time_limit)
    with progress(f"Reading {file.name}"):
        asked = question(file, prices, limits, start, hours, free_start=free_start)
    site = asked.site
    if water_age and not site.network:
        raise InputError("--water-age needs a site with an .inp file")
    if out:
        from services.reports import files as folder
        from services.reports import plan as plan_files

        folder.prepare(out, plan_files.file_names(site), [file, site.network, prices.prices])

    limit = time_limit or usual_time_limit(site)
    deadline = context.obj + limit - _kept_back(site, limit, out is not None, water_age)
    with progress(f"Planning {site.name or site.id}, for {limit:g} s at most"):
        left = max(deadline - time.monotonic(), 0.05)
        made = asked.answer(left, workers or _cores())
        if water_age:
            from dispatch.simulation.epanet.water_age import with_water_age

            made = with_water_age(site, asked.state, asked.forecast, made)
        if out:
            plan_files.write_plan(site, asked.state, made, out)
    seconds = round(time.monotonic() - context.obj, 2)
    files = [out / name for name in plan_files.file_names(site)] if out else []
    return Result(
        _summary(made) | {"seconds": seconds, "time_limit": limit, "files": files},
        lambda: _show(site, made, seconds, out),
        acceptable=made.status == "verified",
    )


def _kept_back(site: "Site", limit: float, writes: bool, water_age: bool) -> float:
    asset_days = (len(site.pumps) + len(site.tanks)) * site.planning.horizon / 86400
    writing = WRITING_S + WRITING_S_PER_ASSET_DAY * asset_days
    return CLOSING_S + writes * writing + water_age * WATER_AGE_SHARE * limit


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 2)


def _summary(made: "Plan") -> dict[str, Any]:
    keys = ["status", "cost", "baseline_cost", "currency", "objective", "gap", "violations"]
    keys += ["notes", "site", "id", "start", "horizon_s"]
    ours, theirs = made.outcome, made.baseline
    tanks = {
        name: {
            "start_m": levels[0],
            "lowest_m": min(levels),
            "highest_m": max(levels),
            "end_m": levels[-1],
            "turnover": ours.turnover.get(name),
            "baseline_turnover": theirs.turnover.get(name),
            "water_age_h": ours.water_age_h.get(name),
            "baseline_water_age_h": theirs.water_age_h.get(name),
        }
        for name, levels in ours.levels_m.items()
    }
    return {key: getattr(made, key) for key in keys} | {
        "costs": ours.costs,
        "energy_kwh": ours.energy_kwh,
        "baseline_energy_kwh": theirs.energy_kwh,
        "tanks": tanks,
    }


def _show(site: "Site", made: "Plan", seconds: float, out: Path | None) -> None:
    from services.reports.plan import PlanFacts

    facts, holds = PlanFacts(site, made), made.status == "verified"
    say(f"{site.name or site.id}: {facts.span}", "bold")
    for content in (facts.run_table(), facts.tank_table(), facts.cost_table()):
        table(*content)
    say()
    say_notes(filter(None, (*made.notes, facts.stored)))
    say(f"{made.status.capitalize()}. {facts.verdict}", "bold green" if holds else "bold red")
    for violation in made.violations:
        say(f"  {violation.message}", "red")
    compared = f"{facts.money(made.baseline_cost)} under the site's own controls"
    say(f"{facts.money(made.cost)} against {compared}{facts.saving and ': '}{facts.saving}.")
    written = (
        f"See {out / 'report.html'}" if out else "Add --out DIR to write its files and report."
    )
    say(f"Planned in {seconds:.1f} s. {written}", "dim")

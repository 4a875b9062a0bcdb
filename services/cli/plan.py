"""`clearwell plan`: makes one plan. The time limit applies to the whole command."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import LimitFlags, Out, PriceFlags, ReaderFlags, SiteFile, Start, flag
from services.cli.output import progress, say, say_notes, say_tables

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from services.reports.plan import PlanReport

# Seconds of the time limit that the search does not get: to print and exit, and to write files.
_EXIT_S = 0.08
_WRITING_S = 0.15
_WRITING_S_PER_ASSET_DAY = 0.002
_WATER_AGE_SHARE = 0.2  # of the time limit, for the water age simulation
_MODEL_FILE_SHARE = 0.25  # of the time limit, for --write-model


def plan(
    context: Context,
    file: SiteFile,
    out: Out = None,
    hours: Annotated[
        float | None, flag("H", "How far ahead to plan. By default, the site's horizon, or 24.")
    ] = None,
    start: Start = None,
    time_limit: Annotated[
        float | None,
        flag("SECONDS", "Seconds for the whole command. The default grows with the site."),
    ] = None,
    *,
    limits: LimitFlags,
    switch_step: Annotated[
        int | None, flag("MINUTES", "Switch only on the clock's steps, such as 15, 30 or 60.")
    ] = None,
    start_cost: Annotated[
        float | None, flag("COST", "What each start of a pump must save, in the site's currency.")
    ] = None,
    free_start: Annotated[
        bool, Option("--free-start", help="Let the plan choose the tanks' starting levels.")
    ] = False,
    raw_water: Annotated[
        list[str] | None,
        flag("NAME=VALUE", "A reading of raw-water quality, or NAME=FILE for its forecast."),
    ] = None,
    water_age: Annotated[
        bool, Option("--water-age", help="Add each tank's water age, from EPANET.")
    ] = False,
    write_model: Annotated[
        Path | None, flag("FILE", "Write the MILP as FILE.mps or FILE.lp, for another solver.")
    ] = None,
    workers: Annotated[
        int | None,
        flag("N", "Processes that search. By default 2, if there are two cores.", min=1, max=64),
    ] = None,
    prices: PriceFlags,
    reader: ReaderFlags,
) -> CommandResult:
    """Make one plan, and simulate it to check every limit."""
    from dispatch.planner import usual_time_limit
    from services.reports.plan import PlanReport, file_names, prepare_plan_folder, write_plan
    from services.usecases.inputs import LimitOverrides, check_time_limit
    from services.usecases.plan import read_plan_inputs
    from services.usecases.raw_water import parse_pairs

    check_time_limit(time_limit)
    with progress(f"Reading {file.name}"):
        source = prices.source()
        overrides = LimitOverrides(**vars(limits), switch_step=switch_step, start_cost=start_cost)
        quality = parse_pairs(raw_water or ())
        inputs = read_plan_inputs(
            file, source, overrides, start, hours, free_start=free_start, raw_water=quality
        )
    site = inputs.site
    if water_age and not site.network:
        raise InputError("--water-age needs a site with an .inp file")
    if out:
        prepare_plan_folder(site, out, inputs.files)
    if write_model:
        from dispatch.model_file import check_model_file

        check_model_file(site, write_model)

    began, limit = context.obj, time_limit or usual_time_limit(site)
    deadline = began + limit - _seconds_after_search(site, limit, out is not None, water_age)
    model_s = _MODEL_FILE_SHARE * limit if write_model else 0.0
    with progress(f"Planning {site.title}, for {limit:g} s at most"):
        left = max(deadline - model_s - time.monotonic(), 0.05)
        best = inputs.solve(left, workers or _default_workers())
        if write_model:  # half of its time is for the higher ranks, and the rest for writing
            best = inputs.write_model(best, write_model, (deadline - time.monotonic()) / 2)
        if water_age:
            from dispatch.simulation.epanet.water_age import with_water_age

            best = with_water_age(site, inputs.state, inputs.forecast, best)
        if out:
            write_plan(site, inputs.state, best, out, reader.of(site))
    report, seconds = PlanReport(site, best), round(time.monotonic() - began, 2)
    files = [out / name for name in file_names(site)] if out else []
    files += [write_model] if write_model else []
    return CommandResult(
        report.summary() | {"seconds": seconds, "time_limit": limit, "files": files},
        lambda: _show(report, seconds, out, write_model),
        acceptable=best.status == "verified",
    )


def _seconds_after_search(site: "Site", limit: float, writes: bool, water_age: bool) -> float:
    asset_days = (len(site.pumps) + len(site.tanks)) * site.planning.horizon / 86400
    writing = _WRITING_S + _WRITING_S_PER_ASSET_DAY * asset_days
    return _EXIT_S + (writing if writes else 0) + (_WATER_AGE_SHARE * limit if water_age else 0)


def _default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 2)


def _show(report: "PlanReport", seconds: float, out: Path | None, model: Path | None) -> None:
    site, best = report.site, report.plan
    say(f"{site.title}: {report.span}", "bold")
    say_tables(report.run_table(), report.tank_table(), report.cost_table())
    say_notes(filter(None, (*best.notes, report.starts_note, report.storage_note)))
    style = "bold green" if best.status == "verified" else "bold red"
    say(f"{report.status}. {report.verdict}", style)
    for violation in best.violations:
        say(f"  {violation.message}", "red")
    baseline = f"{report.money(best.baseline_cost)} under local control"
    net = ", after allowing for stored water" if report.storage_note else ""
    saving = f": {report.saving}{net}" if report.saving else ""
    say(f"{report.money(best.cost)} against {baseline}{saving}.")
    if report.comparison.withheld:
        say(report.comparison.withheld)
    if model:
        say(f"Wrote the model to {model}")
    hint = f"See {out / 'report.html'}" if out else "Add --out DIR to write its files and report."
    say(f"Planned in {seconds:.1f} s. {hint}", "dim")

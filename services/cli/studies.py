"""`clearwell rota`: plans an intermittent supply."""

import time
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import Out, ReaderFlags, SiteFile, flag
from services.cli.output import progress, say, say_broken, say_notes, say_tables

if TYPE_CHECKING:
    from dispatch.problem import Problem
    from dispatch.studies.rota.result import RotaPlan

_MAX_DAYS_SHOWN = 3


def rota(
    file: SiteFile,
    days: Annotated[
        int | None, flag("N", "How many days it covers, up to 31.", min=1, max=31)
    ] = None,
    shifts: Annotated[
        int | None, flag("N", "How many shifts a day has, up to 24.", min=1, max=24)
    ] = None,
    start: Annotated[str | None, flag("DATE", "The first day, for the timetable's dates.")] = None,
    equal_shares: Annotated[
        bool, Option("--equal-shares", help="Rank equal shares before the volume delivered.")
    ] = False,
    gap: Annotated[float, flag("SHARE", "The optimality gap at which the search may stop.")] = 0.01,
    time_limit: Annotated[float, flag("SECONDS", "Seconds for the search.")] = 25.0,
    out: Out = None,
    *,
    reader: ReaderFlags,
) -> CommandResult:
    """Plan an intermittent supply, with a public timetable."""
    from dispatch.clock import midnights
    from dispatch.forecast import Forecast
    from dispatch.planner import pose
    from dispatch.site.load import load_site
    from dispatch.site.scarcity import Rota
    from dispatch.state import State
    from dispatch.studies.rota.result import in_shifts
    from services.reports.files import prepare_folder
    from services.reports.rota import FILE_NAMES, RotaReport, write_rota
    from services.usecases.inputs import check_time_limit, parse_local_time

    site = load_site(file)
    if site.network and not site.rota_valves:
        raise InputError("needs a site file with `supply_zones` and their valves", file)
    if not site.network and not any(zone.demand for zone in site.zones.values()):
        raise InputError("needs zones that have a demand", file)
    if not 0 <= gap < 1:
        raise InputError("--gap is a share from 0 to 1, such as 0.01")
    check_time_limit(time_limit, maximum=1e6)
    flags = {"days": days, "shifts": shifts, "equal_shares": equal_shares}
    shape = (site.rota or Rota()).model_copy(update={k: v for k, v in flags.items() if v})
    zone = site.zone_info
    day = parse_local_time(start, zone, "--start") if start else datetime.now(zone)
    if out:
        prepare_folder(out, FILE_NAMES, [file, site.network])
    began, first = time.monotonic(), midnights(site, day, 0)[0]
    problem = pose(site, State.initial(site, first), Forecast())
    # The water in a tank may all be supplied, unless the tank has an end level.
    ends = {n: m for n, m in problem.targets.items() if site.tanks[n].end_level is not None}
    with progress(f"Planning {shape.days * shape.shifts} shifts"):
        problem = in_shifts(replace(problem, targets=ends), shape)
        found, notes = _solved(problem, began + time_limit, gap)
    report = RotaReport(found, shape, start is not None, round(time.monotonic() - began, 3), notes)
    if out:
        write_rota(report, out, reader.of(report.site))

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say(report.verdict)
        is_short = shape.days <= _MAX_DAYS_SHOWN
        say_tables(report.timetable() if is_short else report.zones(), report.valves())
        if found.baseline:
            say_tables(report.service(), report.comparison())
        say_broken(found.broken)
        say_notes(report.notes)
        hint = "--out DIR writes a timetable for customers."
        say(f"Wrote {out / 'timetable.html'} and its report" if out else hint)

    return CommandResult(report.summary(), show, acceptable=not found.broken)


def _solved(problem: "Problem", deadline: float, gap: float) -> "tuple[RotaPlan, list[str]]":
    """The rota within this month's rations, and notes on them."""
    notes = list[str]()
    if problem.site.drought:
        from dispatch.search.rationing import rationed

        problem, _, notes = rationed(problem, deadline)
    if problem.site.network:
        from dispatch.studies.rota.network import best_network_rota

        return best_network_rota(problem, deadline - time.monotonic()), notes
    from dispatch.studies.rota.milp import best_rota

    return best_rota(problem, deadline - time.monotonic(), gap), notes

"""`clearwell rota`: which valves open in which shifts, when there is not water for all."""

import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import Out, SiteFile, check_time_limit, local_moment
from services.cli.output import progress, say, say_notes, table

if TYPE_CHECKING:
    from services.reports.rota import RotaFacts

_MOST_DAYS_SHOWN = 3


def rota(
    file: SiteFile,
    days: Annotated[
        int | None, Option(min=1, max=31, metavar="N", help="How many days it covers, up to 31.")
    ] = None,
    shifts: Annotated[
        int | None, Option(min=1, max=24, metavar="N", help="How many shifts a day has, up to 24.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="DATE", help="The first day, for the timetable's dates.")
    ] = None,
    gap: Annotated[
        float, Option(metavar="SHARE", help="How near to the best a large rota must be.")
    ] = 0.01,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For the search.")] = 25.0,
    out: Out = None,
) -> Result:
    """Share scarce water by turns, and write a timetable to post."""
    from dispatch.clock import midnights
    from dispatch.forecast import Forecast
    from dispatch.planner import pose
    from dispatch.site.load import load_site
    from dispatch.site.scarcity import Rota
    from dispatch.state import State
    from dispatch.studies.rota.solve import best_rota, in_shifts
    from services.reports.files import prepare
    from services.reports.rota import RotaFacts

    site = load_site(file)
    if site.network or not any(zone.demand for zone in site.zones.values()):
        raise InputError("needs a written-out site with zones that want water", file)
    if not 0 <= gap < 1:
        raise InputError("--gap is a share from 0 to 1, such as 0.01")
    check_time_limit(time_limit, most=1e6)
    own = site.rota or Rota()
    shape = Rota(days=days or own.days, shifts=shifts or own.shifts)
    day = local_moment(start, site.zone_info, "--start") if start else datetime.now(site.zone_info)
    if out:
        from services.reports.rota import FILE_NAMES, write_rota

        prepare(out, FILE_NAMES, [file])
    began, first = time.monotonic(), midnights(site, day, 0)[0]
    problem = pose(site, State.initial(site, first), Forecast())
    # What the tanks hold at the start is there to be shared, unless they have an end level.
    stated = {
        n: level for n, level in problem.targets.items() if site.tanks[n].end_level is not None
    }
    with progress(f"Planning {shape.days * shape.shifts} shifts"):
        found = best_rota(in_shifts(replace(problem, targets=stated), shape), time_limit, gap)
    facts = RotaFacts(found, shape, start is not None, round(time.monotonic() - began, 3))
    if out:
        write_rota(facts, out)
    return Result(facts.summary(), lambda: _show(facts, out), acceptable=not found.broken)


def _show(facts: "RotaFacts", out: Path | None) -> None:
    say(f"{facts.title}: {facts.span}", "bold")
    say(facts.verdict)
    is_short = facts.shape.days <= _MOST_DAYS_SHOWN
    for content in (facts.timetable() if is_short else facts.zones(), facts.valves()):
        table(*content)
    say()
    for limit in facts.rota.broken:
        say(f"Broken: {limit}", "red")
    say_notes(facts.notes)
    say(
        f"Wrote {out / 'timetable.html'} and its report"
        if out
        else "--out DIR writes a timetable to post."
    )

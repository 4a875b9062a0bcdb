"""`clearwell triggers`: finds levels for the PLCs. The time limit applies to the whole command."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import LimitFlags, Out, PriceFlags, ReaderFlags, SiteFile, flag
from services.cli.output import progress, say, say_broken, say_notes, say_progress, say_tables

if TYPE_CHECKING:
    from services.reports.triggers import TriggerReport

# The default time limit: so many seconds for each pump, within a range.
_SECONDS_PER_PUMP, _LEAST_S, _MOST_S = 20, 60, 300
_WRITING_S, _WRITING_SHARE = 0.4, 0.01


def triggers(
    context: Context,
    file: SiteFile,
    out: Out = None,
    start: Annotated[
        str | None, flag("DATE", "A day of the week whose prices count. By default, today.")
    ] = None,
    time_limit: Annotated[
        float | None,
        flag("SECONDS", "Seconds for the whole command. By default 60 to 300, by the pumps."),
    ] = None,
    model_error: Annotated[
        float,
        flag(
            "SIZE", "How far the real system may differ from the site. 1 is typical, and 0 exact."
        ),
    ] = 1,
    *,
    limits: LimitFlags,
    prices: PriceFlags,
    reader: ReaderFlags,
) -> CommandResult:
    """Find on and off levels for each pump and tariff period.

    A PLC runs them with no link to Clearwell. They are tested on weeks of varying demand and model
    error, beside the present controls.
    """
    from dispatch.search.triggers.search import find_triggers
    from services.reports.files import prepare_folder
    from services.reports.triggers import TriggerReport, file_names, write_triggers
    from services.simulator.true_site import check_model_error
    from services.usecases.inputs import LimitOverrides, check_time_limit
    from services.usecases.triggers import read_week

    check_time_limit(time_limit)
    check_model_error(model_error)
    with progress(f"Reading {file.name}"):
        week, notes = read_week(file, prices.source(), LimitOverrides(**vars(limits)), start)
    site = week.site
    if out:
        prepare_folder(out, file_names(site), [file, site.network, prices.prices])

    limit = time_limit or min(max(_SECONDS_PER_PUMP * len(site.pumps), _LEAST_S), _MOST_S)
    deadline = context.obj + (1 - _WRITING_SHARE) * limit - _WRITING_S
    with progress(f"Finding levels for {site.title}, for {limit:g} s at most"):
        try:
            study = find_triggers(week, deadline, model_error, tell=say_progress)
        except InputError as error:
            raise InputError(error.cause, error.file or file, error.line) from None
        report = TriggerReport(study, model_error, notes)
        if out:
            write_triggers(report, out, reader.of(report.site))
    seconds = round(time.monotonic() - context.obj, 2)
    files = [out / name for name in file_names(site)] if out else []
    return CommandResult(
        report.summary() | {"seconds": seconds, "time_limit": limit, "files": files},
        lambda: _show(report, seconds, out),
        acceptable=report.holds,
    )


def _show(report: "TriggerReport", seconds: float, out: Path | None) -> None:
    say(f"{report.site.title}: trigger levels in {report.unit}, on / off", "bold")
    say_tables(report.level_table(), report.cost_table())
    say_notes([*report.instructions(), *report.notes()])
    say(report.verdict, "bold green" if report.holds else "bold red")
    say_broken(report.broken())
    say(report.advice, "bold")
    hint = (
        f"Print {out / 'report.html'}" if out else "Add --out DIR to write the rules and a table."
    )
    say(f"Searched in {seconds:.0f} s. {hint}", "dim")

"""`clearwell calibrate`: fits a model to a historian's export."""

from typing import Annotated

import typer

from services.cli.command import CommandResult
from services.cli.options import (
    DatedTableFlags,
    HistoryFile,
    Out,
    ReaderFlags,
    Since,
    SiteFile,
    Tags,
    Until,
    flag,
)
from services.cli.output import progress, say, say_notes, say_tables


def calibrate(
    context: typer.Context,
    file: SiteFile,
    history: HistoryFile,
    out: Out = None,
    tag: Tags = None,
    since: Since = None,
    until: Until = None,
    time_limit: Annotated[
        float, flag("SECONDS", "About how long it may take. With less, fewer rows are fitted.")
    ] = 600,
    *,
    table_flags: DatedTableFlags,
    reader: ReaderFlags,
) -> CommandResult:
    """Fit the model to a historian's export.

    It fits pumps, pipe roughness, demands and tanks, and tests the result on days that it did not
    fit. If the model is better, --out gets calibrated.inp and calibrated.yaml.
    """
    from dispatch.site.load import checked_site, site_document
    from services.reports.calibration import file_names, write_calibration
    from services.reports.files import prepare_folder
    from services.usecases.calibrate import calibrate_site
    from services.usecases.history import read_history
    from services.usecases.inputs import check_time_limit

    check_time_limit(time_limit)
    document = site_document(file)
    site, _ = checked_site(document)
    if out:
        prepare_folder(out, file_names(site), (file, history, site.network))
    with progress(f"Calibrating {site.title}"):
        options = table_flags.options()
        recording, warnings = read_history(site, history, options, tag or [], since, until)
        deadline = context.obj + time_limit
        report = calibrate_site(recording, history, deadline, lambda text: say(text, stderr=True))
        report.notes[:0] = warnings
        written = write_calibration(report, document, site, out, reader.of(site)) if out else []

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say_tables(*report.fitted_tables(), report.kept_table(), report.error_table())
        say_notes(report.all_notes)
        say(f"{report.verdict} {report.advice}", "green" if report.is_improved else "red")
        if out:
            say(f"Wrote {', '.join(map(str, written))}")
        elif report.is_improved:
            say("--out DIR writes the calibrated model and a report.")

    return CommandResult(report.summary(), show, report.is_improved)

"""`clearwell pressures`: equalises the pressures in a village."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument

from dispatch.errors import InputError
from dispatch.studies.pressures.goals import WEIGHT_SETS, Goal, Weights
from services.cli.command import CommandResult
from services.cli.options import Out, TableFlags, flag
from services.cli.output import progress, say, say_notes, say_tables

_MAX_HOUSES_SHOWN = 100


def pressures(
    file: Annotated[Path, Argument(metavar="SITE", help="The site file of a pressure study.")],
    max_pressure: Annotated[
        float | None,
        flag("M", "Find the cheapest design with no house above this at the end of supply."),
    ] = None,
    weights: Annotated[
        str | None,
        flag(
            "SET",
            "Weights on cost, pressure differences and energy, as in 0.2,0.7,0.1; or "
            "residents, engineers, cw-1 to cw-10. "
            "With no option, all twelve are compared and the first is shown.",
        ),
    ] = None,
    time_limit: Annotated[float, flag("SECONDS", "Seconds for all searches together.")] = 30,
    out: Out = None,
    *,
    table_flags: TableFlags,
) -> CommandResult:
    """Equalise the pressures in a village.

    It chooses each house's manifold, restrictor and booster.
    """
    from dispatch.site.load import site_document
    from dispatch.studies.pressures.load import houses_file, load_village
    from dispatch.studies.pressures.search import study
    from services.reports.files import prepare_folder
    from services.reports.pressures import FILE_NAMES, PressuresReport, write_pressures
    from services.usecases.inputs import check_time_limit

    check_time_limit(time_limit)
    goals = _goals(weights, max_pressure)
    village = load_village(file, table_flags.options())
    if out:
        prepare_folder(out, FILE_NAMES, [file, houses_file(site_document(file))])
    with progress(f"Designing for {len(village.houses)} houses"):
        outcomes = study(village, goals, time_limit)
    report = PressuresReport(next(iter(outcomes.values())), outcomes if len(outcomes) > 1 else {})
    if out:
        write_pressures(report, out)

    def show() -> None:
        say(f"Pressures in {report.site.name}", "bold")
        say(report.aim)
        parts = [report.parts()] if len(village.houses) <= _MAX_HOUSES_SHOWN else []
        say_tables(*parts, report.weight_sets(), report.comparison())
        say(report.parts_in_brief())
        say(" ".join(f"{name}: {value}." for name, value in report.figures()))
        say(report.verdict, "bold red" if report.chosen.unmet else "bold green")
        say_notes(report.notes)
        hint = "--out DIR writes the parts list and a report."
        say(f"Wrote {out / 'report.html'}" if out else hint)

    return CommandResult(report.summary(), show, acceptable=not report.chosen.unmet)


def _goals(weights: str | None, max_pressure: float | None) -> dict[str, Goal]:
    """The design for the first goal is the one that is shown."""
    if max_pressure is not None and not math.isfinite(max_pressure):
        raise InputError("--max-pressure is a number of metres, such as 4.5")
    if weights is None and max_pressure is None:
        return {name: Goal(each) for name, each in WEIGHT_SETS.items()}
    return {"chosen": Goal(None if weights is None else _weights(weights), max_pressure)}


def _weights(written: str) -> Weights:
    if written.lower() in WEIGHT_SETS:
        return WEIGHT_SETS[written.lower()]
    try:
        numbers = [float(each) for each in written.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != 3 or min(numbers) < 0 or not 0 < sum(numbers) < math.inf:
        raise InputError(
            "--weights takes three numbers, none negative and not all 0, such as 0.2,0.7,0.1; "
            f"or one of {', '.join(WEIGHT_SETS)}; not {written!r}"
        )
    return Weights(*numbers)

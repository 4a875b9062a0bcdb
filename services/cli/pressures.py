"""`clearwell pressures`: equalises the pressures in a village."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument

from dispatch.errors import InputError
from dispatch.studies.pressures.goals import Goal, Weights, is_weight_set
from services.cli.command import CommandResult
from services.cli.options import Out, ReaderFlags, TableFlags, flag
from services.cli.output import progress, say, say_notes, say_tables

_MAX_HOUSES_SHOWN = 100


def pressures(
    file: Annotated[Path, Argument(metavar="SITE", help="The site file of a pressure study.")],
    max_pressure: Annotated[
        float | None,
        flag("M", "Find the cheapest design with no house above this at the end of supply."),
    ] = None,
    max_mean_pressure: Annotated[
        float | None, flag("M", "Keep the mean of the houses' pressures then at or below this.")
    ] = None,
    weights: Annotated[
        str | None,
        flag(
            "SET",
            "Weights on cost, pressure differences and energy, as in 0.2,0.7,0.1; or "
            "the name of one of the site's weight sets. "
            "With no option, all sets are compared and the first is shown.",
        ),
    ] = None,
    time_limit: Annotated[float, flag("SECONDS", "Seconds for all searches together.")] = 30,
    out: Out = None,
    *,
    table_flags: TableFlags,
    reader: ReaderFlags,
) -> CommandResult:
    """Equalise the pressures in a village.

    It chooses each house's manifold, restrictor and booster.
    """
    from dispatch.site.load import site_document
    from dispatch.studies.pressures.load import houses_file, load_village, weight_sets
    from dispatch.studies.pressures.search import study
    from services.reports.files import prepare_folder
    from services.reports.pressures import FILE_NAMES, PressuresReport, write_pressures
    from services.usecases.inputs import check_time_limit

    check_time_limit(time_limit)
    village = load_village(file, table_flags.options())
    limits = Goal(None, max_pressure, max_mean_pressure)
    goals = _goals(weight_sets(village.site), weights, limits)
    if out:
        prepare_folder(out, FILE_NAMES, [file, houses_file(site_document(file))])
    with progress(f"Designing for {len(village.houses)} houses"):
        outcomes = study(village, goals, time_limit)
    report = PressuresReport(next(iter(outcomes.values())), outcomes if len(outcomes) > 1 else {})
    if out:
        write_pressures(report, out, reader.of(report.site))

    def show() -> None:
        say(f"Pressures in {report.site.name}", "bold")
        say(report.aim)
        parts = [report.parts()] if len(village.houses) <= _MAX_HOUSES_SHOWN else []
        say_tables(*parts, report.weight_sets(), report.comparison())
        say(report.parts_in_brief())
        say(" ".join(f"{name}: {value}." for name, value in report.figures()))
        say(report.verdict, "bold green" if report.chosen.holds else "bold red")
        say_notes(report.notes)
        hint = "--out DIR writes the parts list and a report."
        say(f"Wrote {out / 'report.html'}" if out else hint)

    return CommandResult(report.summary(), show, acceptable=report.chosen.holds)


def _goals(sets: dict[str, Weights], weights: str | None, limits: Goal) -> dict[str, Goal]:
    """The design for the first goal is the one that is shown."""
    for name, metres in (("pressure", limits.max_pressure), ("mean-pressure", limits.max_mean)):
        if metres is not None and not math.isfinite(metres):
            raise InputError(f"--max-{name} is a number of metres, such as 4.5")
    if weights is not None:
        return {"chosen": limits._replace(weights=_weights(sets, weights))}
    return {"chosen": limits} if limits != Goal() else {n: Goal(each) for n, each in sets.items()}


def _weights(sets: dict[str, Weights], written: str) -> Weights:
    by_name = {name.lower(): each for name, each in sets.items()}
    if named := sets.get(written) or by_name.get(written.lower()):
        return named
    try:
        numbers = [float(each) for each in written.split(",")]
    except ValueError:
        numbers = []
    if not is_weight_set(numbers):
        raise InputError(
            "--weights takes three numbers, none negative and not all 0, such as 0.2,0.7,0.1; "
            f"or one of {', '.join(sets)}; not {written!r}"
        )
    return Weights(*numbers)

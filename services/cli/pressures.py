"""`clearwell pressures`: the restrictors and the booster that even out a village's pressures."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from dispatch.studies.pressures.goals import WEIGHT_SETS, Goal, Weights
from services.cli.command import Result
from services.cli.options import Out, check_time_limit
from services.cli.output import progress, say, say_notes, table
from services.cli.tables import TableFlags

if TYPE_CHECKING:
    from services.reports.pressures import PressuresFacts

_MOST_HOUSES_SHOWN = 100


def pressures(
    file: Annotated[Path, Argument(metavar="SITE", help="The site file of a pressure study.")],
    max_pressure: Annotated[
        float | None,
        Option(metavar="M", help="The most at any house as its supply ends, at the least cost."),
    ] = None,
    weights: Annotated[
        str | None,
        Option(
            metavar="SET",
            help="On cost, differences and energy, as in 0.2,0.7,0.1; or residents, engineers, "
            "cw-1 to cw-10. With no option, all twelve are compared and the first is shown.",
        ),
    ] = None,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="For all the searching together.")
    ] = 30,
    out: Out = None,
    *,
    reading: TableFlags,
) -> Result:
    """Even out the pressures in a village.

    It chooses each house's manifold, restrictor and booster.
    """
    from dispatch.site.load import site_document
    from dispatch.studies.pressures.load import houses_file, load_village
    from dispatch.studies.pressures.study import study
    from services.reports.files import prepare
    from services.reports.pressures import PressuresFacts

    check_time_limit(time_limit)
    goals = _goals(weights, max_pressure)
    village = load_village(file, reading.for_table())
    if out:
        from services.reports.pressures import FILE_NAMES, write_pressures

        prepare(out, FILE_NAMES, [file, houses_file(site_document(file))])
    with progress(f"Designing for {len(village.houses)} houses"):
        outcomes = study(village, goals, time_limit)
    facts = PressuresFacts(next(iter(outcomes.values())), outcomes if len(outcomes) > 1 else {})
    if out:
        write_pressures(facts, out)
    return Result(facts.summary(), lambda: _show(facts, out), acceptable=not facts.chosen.unmet)


def _goals(weights: str | None, max_pressure: float | None) -> dict[str, Goal]:
    """The first is the one whose design is shown."""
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


def _show(facts: "PressuresFacts", out: Path | None) -> None:
    say(f"Pressures in {facts.site.name}", "bold")
    say(facts.aim)
    tables = [facts.weight_sets(), facts.comparison()]
    if len(facts.design.fittings) <= _MOST_HOUSES_SHOWN:
        tables.insert(0, facts.parts())
    for each in tables:
        table(*each)
    say()
    say(facts.parts_in_brief())
    say(" ".join(f"{name}: {value}." for name, value in facts.figures()))
    say(facts.verdict, "bold red" if facts.chosen.unmet else "bold green")
    say_notes(facts.notes)
    say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes the parts list and a report.")

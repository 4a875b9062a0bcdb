"""`clearwell drought`: rationing over months and years."""

import math
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import Out, SiteFile, check_time_limit
from services.cli.output import progress, say, say_notes, table
from services.cli.tables import DatedTableFlags

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.studies.drought.record import Record
    from services.reports.drought import DroughtFacts

_MOST_MONTHS, _MOST_DEMANDS = 1200, 50


@dataclass(frozen=True)
class _InflowFiles:
    """A base of its own, so that these come first in the help."""

    inflows: Annotated[
        list[str] | None,
        Option(
            metavar="FILE",
            help="Natural inflows by day or month: a table, a folder of one for each reservoir, "
            "or RESERVOIR=FILE repeated.",
        ),
    ] = None
    inflow_unit: Annotated[
        str | None, Option(metavar="UNIT", help="Their unit, such as m3/s or hm3/month.")
    ] = None


@dataclass(frozen=True)
class InflowOptions(DatedTableFlags, _InflowFiles):
    HEADING = "Inflows"

    def read(self, site: "Site") -> "tuple[Record, list[Path], list[str]]":
        """The record, its files, and notes on it. All are empty if no file is named."""
        if not self.inflows:
            if self != InflowOptions(self.inflows):
                raise InputError("an option describes a file of inflows, but --inflows names none")
            return {}, [], []
        from dispatch.studies.drought.tables import inflow_files, read_record

        files = inflow_files(site, self.inflows)
        record, notes = read_record(site, files, self.for_table(), self.inflow_unit)
        return record, list(files.values()), notes


def drought(
    file: SiteFile,
    reading: InflowOptions,
    start: Annotated[
        str | None, Option("--from", metavar="YYYY-MM", help="The first month.")
    ] = None,
    months: Annotated[
        int | None, Option(min=1, max=_MOST_MONTHS, metavar="N", help="How many months.")
    ] = None,
    demand: Annotated[
        float | None, Option(metavar="M3/S", help="The mean demand of all zones together.")
    ] = None,
    policy: Annotated[
        Literal["rule", "foresight", "rolling"],
        Option(help="Follow the bands, plan with all inflows known, or plan anew each month."),
    ] = "foresight",
    sweep: Annotated[
        str | None,
        Option(metavar="FROM:TO:STEP", help="Try these demands too, and find the firm yield."),
    ] = None,
    compare: Annotated[
        bool, Option("--compare/--no-compare", help="Run the site's alternatives too.")
    ] = True,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="For choosing the bands of each plan.")
    ] = 20.0,
    out: Out = None,
) -> Result:
    """Ration reservoirs through a drought, month by month."""
    from dispatch.site.load import load_site
    from dispatch.studies.drought.months import rules, total_demand, with_demand, with_links
    from dispatch.studies.drought.policies import Study, firm_yield, run
    from dispatch.studies.drought.record import stated_record
    from services.reports.drought import DroughtFacts
    from services.reports.files import prepare

    site, demands = load_site(file), _demands(sweep)
    if not site.drought or not total_demand(site):
        cause = "needs `drought` rules and a zone with a demand; see docs/drought.md"
        raise InputError(cause, file)
    if demand is not None and not 0 < demand < 1e6:
        raise InputError("--demand should be above 0 and below a million")
    check_time_limit(time_limit, most=1e6)
    site = site if demand is None else with_demand(site, demand)
    with progress("Reading the inflows"):
        record, files, notes = reading.read(site)
    first, months = _span(site, record, start, months)
    if not record:
        record = stated_record(site, first, months)
        notes.append("The inflows are the site file's own series; --inflows takes a record.")
    if out:
        from services.reports.drought import FILE_NAMES, write_drought

        prepare(out, FILE_NAMES, [file, *files])
    study, began = Study(record, first, months, policy, time_limit), time.monotonic()
    alternatives = rules(site).alternatives if compare else {}
    with progress(f"Planning {months} months"):
        facts = DroughtFacts(
            study=study,
            run=run(site, study),
            alternatives={
                n: run(with_links(site, each), study) for n, each in alternatives.items()
            },
            sweep={flow: run(with_demand(site, flow), study) for flow in demands},
            firm_yield=firm_yield(site, study) if demands else None,
            remarks=notes,
            seconds=round(time.monotonic() - began, 3),
        )
    if out:
        write_drought(facts, out)
    return Result(facts.summary(), lambda: _show(facts, out), not facts.run.course.broken)


def _demands(sweep: str | None) -> list[float]:
    if sweep is None:
        return []
    try:
        low, high, step = map(float, sweep.split(":"))
    except ValueError:
        low = high = step = math.nan
    if not (0 < low <= high < 1e6 and 0 < step < 1e6 and (high - low) / step < _MOST_DEMANDS):
        raise InputError(f"--sweep takes up to {_MOST_DEMANDS} demands in m³/s, as in 30:40:2")
    return [round(low + k * step, 9) for k in range(int((high - low) / step + 1e-9) + 1)]


def _span(site: "Site", record: "Record", start: str | None, months: int | None) -> tuple[int, int]:
    """By the options, or else by the site, or else as far as the inflows go."""
    from dispatch.site.scarcity import month_number
    from dispatch.studies.drought.months import rules

    own, today = rules(site), datetime.now(site.zone_info)
    try:
        first = own.start if start is None else month_number(start)
    except ValueError as error:
        raise InputError(f"--from: {error}") from None
    if first is None:
        first = max((r.first for r in record.values()), default=12 * today.year + today.month - 1)
    usual = 12 * len(own.years) or own.outlook.months
    left = min((r.first + len(r.flows) - first for r in record.values()), default=usual)
    return first, months or own.months or min(max(left, 1), _MOST_MONTHS)


def _show(facts: "DroughtFacts", out: Path | None) -> None:
    say(f"{facts.title}: {facts.span}", "bold")
    say(facts.verdict)
    for _, content in facts.tables():
        table(*content)
    say()
    if facts.sweep:
        say(facts.yield_in_words, "bold")
    for limit in facts.broken:
        say(f"Broken: {limit}", "red")
    say_notes(facts.notes)
    say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes every month, with plots.")

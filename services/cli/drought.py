"""`clearwell drought`: rations reservoirs month by month."""

import math
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import DatedTableFlags, Out, SiteFile, flag
from services.cli.output import progress, say, say_broken, say_notes, say_tables

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.studies.drought.policies import Record

_MAX_MONTHS, _MAX_DEMANDS = 1200, 50


@dataclass(frozen=True)
class InflowFlags(DatedTableFlags):
    HEADING = "Inflows"

    inflows: Annotated[
        list[str] | None,
        flag(
            "FILE",
            "Natural inflows by day or month: a table, a folder of one for each reservoir, "
            "or RESERVOIR=FILE repeated.",
        ),
    ] = None
    inflow_unit: Annotated[str | None, flag("UNIT", "Their unit, such as m3/s or hm3/month.")] = (
        None
    )

    def read(self, site: "Site") -> "tuple[Record, list[Path], list[str]]":
        """Return the inflow record, its files and notes. All are empty without --inflows."""
        if not self.inflows:
            if self != InflowFlags(self.inflows):
                raise InputError("an option describes a file of inflows, but --inflows names none")
            return {}, [], []
        from dispatch.studies.drought.tables import inflow_files, read_record

        files = inflow_files(site, self.inflows)
        record, notes = read_record(site, files, self.options(), self.inflow_unit)
        return record, list(files.values()), notes


def drought(
    file: SiteFile,
    table_flags: InflowFlags,
    start: Annotated[str | None, flag("YYYY-MM", "The first month.", "--from")] = None,
    months: Annotated[int | None, flag("N", "How many months.", min=1, max=_MAX_MONTHS)] = None,
    demand: Annotated[float | None, flag("M3/S", "The mean demand of all zones together.")] = None,
    policy: Annotated[
        Literal["rule", "foresight", "rolling"],
        Option(
            help="Follow the rule curves, plan with all inflows known, or plan again each month."
        ),
    ] = "foresight",
    sweep: Annotated[
        str | None, flag("FROM:TO:STEP", "Try these demands too, and find the firm yield.")
    ] = None,
    compare: Annotated[
        bool, Option("--compare/--no-compare", help="Run the site's alternatives too.")
    ] = True,
    time_limit: Annotated[
        float, flag("SECONDS", "Seconds for choosing the storage bands of each plan.")
    ] = 20.0,
    out: Out = None,
) -> CommandResult:
    """Ration reservoirs through a drought, month by month."""
    from dispatch.site.load import load_site
    from dispatch.studies.drought.monthly import rules, total_demand, with_demand, with_links
    from dispatch.studies.drought.policies import DroughtStudy, firm_yield, run, stated_record
    from services.reports.drought import FILE_NAMES, DroughtReport, write_drought
    from services.reports.files import prepare_folder
    from services.usecases.inputs import check_time_limit

    site, demands = load_site(file), _sweep_demands(sweep)
    if not site.drought or not total_demand(site):
        cause = "needs `drought` rules and a zone with a demand; see docs/scarcity.md"
        raise InputError(cause, file)
    if demand is not None and not 0 < demand < 1e6:
        raise InputError("--demand should be above 0 and below a million")
    check_time_limit(time_limit, maximum=1e6)
    site = site if demand is None else with_demand(site, demand)
    with progress("Reading the inflows"):
        record, files, notes = table_flags.read(site)
    first, months = _study_period(site, record, start, months)
    if not record:
        record = stated_record(site, first, months)
        notes.append("The inflows are the site file's own series; --inflows takes a record.")
    if out:
        prepare_folder(out, FILE_NAMES, [file, *files])
    study, began = DroughtStudy(record, first, months, policy, time_limit), time.monotonic()
    networks = rules(site).alternatives if compare else {}
    with progress(f"Planning {months} months"):
        report = DroughtReport(
            study=study,
            run=run(site, study),
            alternatives={n: run(with_links(site, links), study) for n, links in networks.items()},
            sweep={flow: run(with_demand(site, flow), study) for flow in demands},
            firm_yield=firm_yield(site, study) if demands else None,
            remarks=notes,
            seconds=round(time.monotonic() - began, 3),
        )
    if out:
        write_drought(report, out)

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say(report.verdict)
        say_tables(*(table for _, table in report.tables()))
        if report.sweep:
            say(report.yield_in_words, "bold")
        say_broken(report.broken)
        say_notes(report.notes)
        say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes every month, with plots.")

    return CommandResult(report.summary(), show, acceptable=not report.run.course.broken)


def _sweep_demands(sweep: str | None) -> list[float]:
    if sweep is None:
        return []
    try:
        low, high, step = map(float, sweep.split(":"))
    except ValueError:
        low = high = step = math.nan
    if not (0 < low <= high < 1e6 and 0 < step < 1e6 and (high - low) / step < _MAX_DEMANDS):
        raise InputError(f"--sweep takes up to {_MAX_DEMANDS} demands in m³/s, as in 30:40:2")
    return [round(low + k * step, 9) for k in range(int((high - low) / step + 1e-9) + 1)]


def _study_period(
    site: "Site", record: "Record", start: str | None, months: int | None
) -> tuple[int, int]:
    """Return the first month and the length: from the flags, the site or the inflows."""
    from dispatch.site.scarcity import month_number
    from dispatch.studies.drought.monthly import rules

    stated, today = rules(site), datetime.now(site.zone_info)
    try:
        first = stated.start if start is None else month_number(start)
    except ValueError as error:
        raise InputError(f"--from: {error}") from None
    if first is None:
        first = max((r.first for r in record.values()), default=12 * today.year + today.month - 1)
    usual = 12 * len(stated.years) or stated.outlook.months
    left = min((r.first + len(r.flows) - first for r in record.values()), default=usual)
    return first, months or stated.months or min(max(left, 1), _MAX_MONTHS)

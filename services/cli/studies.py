"""The commands for the studies: `clearwell drought`, `rota` and `pressures`."""

import math
import time
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from dispatch.errors import InputError
from dispatch.studies.pressures.goals import WEIGHT_SETS, Goal, Weights
from services.cli.command import CommandResult
from services.cli.options import DatedTableFlags, Out, SiteFile, TableFlags, flag
from services.cli.output import progress, say, say_broken, say_notes, say_tables

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.studies.drought.policies import Record

_MAX_MONTHS, _MAX_DEMANDS = 1200, 50
_MAX_DAYS_SHOWN = 3
_MAX_HOUSES_SHOWN = 100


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


def rota(
    file: SiteFile,
    days: Annotated[
        int | None, flag("N", "How many days it covers, up to 31.", min=1, max=31)
    ] = None,
    shifts: Annotated[
        int | None, flag("N", "How many shifts a day has, up to 24.", min=1, max=24)
    ] = None,
    start: Annotated[str | None, flag("DATE", "The first day, for the timetable's dates.")] = None,
    gap: Annotated[float, flag("SHARE", "The optimality gap at which the search may stop.")] = 0.01,
    time_limit: Annotated[float, flag("SECONDS", "Seconds for the search.")] = 25.0,
    out: Out = None,
) -> CommandResult:
    """Plan an intermittent supply, with a public timetable."""
    from dispatch.clock import midnights
    from dispatch.forecast import Forecast
    from dispatch.planner import pose
    from dispatch.site.load import load_site
    from dispatch.site.scarcity import Rota
    from dispatch.state import State
    from dispatch.studies.rota import best_rota, in_shifts
    from services.reports.files import prepare_folder
    from services.reports.rota import FILE_NAMES, RotaReport, write_rota
    from services.usecases.inputs import check_time_limit, parse_local_time

    site = load_site(file)
    if site.network or not any(zone.demand for zone in site.zones.values()):
        raise InputError("needs a mass-balance model with zones that have a demand", file)
    if not 0 <= gap < 1:
        raise InputError("--gap is a share from 0 to 1, such as 0.01")
    check_time_limit(time_limit, maximum=1e6)
    stated = site.rota or Rota()
    shape = Rota(days=days or stated.days, shifts=shifts or stated.shifts)
    zone = site.zone_info
    day = parse_local_time(start, zone, "--start") if start else datetime.now(zone)
    if out:
        prepare_folder(out, FILE_NAMES, [file])
    began, first = time.monotonic(), midnights(site, day, 0)[0]
    problem = pose(site, State.initial(site, first), Forecast())
    # The water in a tank may all be supplied, unless the tank has an end level.
    ends = {n: m for n, m in problem.targets.items() if site.tanks[n].end_level is not None}
    with progress(f"Planning {shape.days * shape.shifts} shifts"):
        found = best_rota(in_shifts(replace(problem, targets=ends), shape), time_limit, gap)
    report = RotaReport(found, shape, start is not None, round(time.monotonic() - began, 3))
    if out:
        write_rota(report, out)

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say(report.verdict)
        is_short = shape.days <= _MAX_DAYS_SHOWN
        say_tables(report.timetable() if is_short else report.zones(), report.valves())
        say_broken(found.broken)
        say_notes(report.notes)
        hint = "--out DIR writes a timetable for customers."
        say(f"Wrote {out / 'timetable.html'} and its report" if out else hint)

    return CommandResult(report.summary(), show, acceptable=not found.broken)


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

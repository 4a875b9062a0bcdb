"""`clearwell drought`: rations reservoirs month by month."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from dispatch.errors import InputError
from dispatch.language import N_
from services.cli.command import CommandResult
from services.cli.options import DatedTableFlags, Out, ReaderFlags, SiteFile, flag
from services.cli.output import progress, progress_bar, say, say_broken, say_notes, say_tables

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.studies.drought.policies import DroughtStudy, Policy, Record

_MAX_MONTHS, _MAX_DEMANDS = 1200, 50
_USUAL_SYNTHETIC, _MOST_WORKERS = 100, 8
_OWN_SERIES = N_("The inflows are the site file's own series; --inflows takes a record.")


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


@dataclass(frozen=True)
class RiskFlags:
    HEADING = "Risk"

    risk: Annotated[
        bool, Option("--risk", help="Run the policies on many inflow records, and compare them.")
    ] = False
    synthetic: Annotated[
        int | None,
        flag(
            "N",
            "How many synthetic records join the historical ones. By default 100.",
            min=0,
            max=10_000,
        ),
    ] = None
    seed: Annotated[int | None, flag("N", "The random seed of those records.", min=0)] = None
    minutes: Annotated[
        int, flag("N", "After so long, report on the records that have run.", min=1, max=10_000)
    ] = 10
    workers: Annotated[
        int | None,
        flag("N", "How many processes run. By default, one for each core.", min=1, max=64),
    ] = None

    def check(self, sweep: str | None) -> None:
        if self.risk and sweep:
            raise InputError("give --risk or --sweep, not both")
        if not self.risk and self != RiskFlags():
            raise InputError("--synthetic, --seed, --minutes and --workers need --risk")


def drought(
    file: SiteFile,
    table_flags: InflowFlags,
    risk_flags: RiskFlags,
    start: Annotated[str | None, flag("YYYY-MM", "The first month.", "--from")] = None,
    months: Annotated[int | None, flag("N", "How many months.", min=1, max=_MAX_MONTHS)] = None,
    demand: Annotated[float | None, flag("M3/S", "The mean demand of all zones together.")] = None,
    storage: Annotated[
        list[str] | None, flag("RESERVOIR=SHARE", "How full it starts, as in lake=45%.")
    ] = None,
    policy: Annotated[
        Literal["rule", "foresight", "rolling", "all"] | None,
        Option(
            help="Follow the rule curves, plan with all inflows known, plan again each month, or "
            "compare all three. By default foresight, and all with --risk."
        ),
    ] = None,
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
    *,
    reader: ReaderFlags,
) -> CommandResult:
    """Ration reservoirs through a drought, month by month."""
    from dispatch.site.load import load_site
    from dispatch.studies.drought.monthly import (
        rules,
        total_demand,
        with_demand,
        with_links,
        with_storage,
    )
    from dispatch.studies.drought.policies import (
        POLICIES,
        DroughtStudy,
        firm_yield,
        run,
        stated_record,
    )
    from services.reports.drought import FILE_NAMES, DroughtReport, write_drought
    from services.reports.files import prepare_folder
    from services.usecases.inputs import check_time_limit

    (site, assumed), demands = _as_mass_balance(load_site(file)), _sweep_demands(sweep)
    if not site.drought or not total_demand(site):
        cause = "needs `drought` rules and a zone with a demand; see docs/scarcity.md"
        raise InputError(cause, file)
    if demand is not None and not 0 < demand < 1e6:
        raise InputError("--demand should be above 0 and below a million")
    check_time_limit(time_limit, maximum=1e6)
    site = site if demand is None else with_demand(site, demand)
    site = with_storage(site, _storage_shares(site, storage or []))
    risk_flags.check(sweep)
    with progress("Reading the inflows"):
        record, files, notes = table_flags.read(site)
    notes += assumed
    chosen = policy or ("all" if risk_flags.risk else "foresight")
    policies = POLICIES if chosen == "all" else (chosen,)
    if risk_flags.risk:
        first, _ = _study_period(site, {}, start, months)
        study = DroughtStudy(
            record, first, months or rules(site).outlook.months, time_limit=time_limit
        )
        return _risk(site, study, policies, risk_flags, notes, out, [file, *files], reader)
    first, months = _study_period(site, record, start, months)
    if not record:
        record = stated_record(site, first, months)
        notes.append(_OWN_SERIES)
    if out:
        prepare_folder(out, FILE_NAMES, [file, *files])
    shown: Policy = "rolling" if chosen == "all" else chosen
    study, began = DroughtStudy(record, first, months, shown, time_limit), time.monotonic()
    networks = rules(site).alternatives if compare else {}
    with progress(f"Planning {months} months"):
        runs = {each: run(site, replace(study, policy=each)) for each in policies}
        report = DroughtReport(
            study=study,
            run=runs[shown],
            policies=runs if len(runs) > 1 else {},
            alternatives={n: run(with_links(site, links), study) for n, links in networks.items()},
            sweep={flow: run(with_demand(site, flow), study) for flow in demands},
            firm_yield=firm_yield(site, study) if demands else None,
            remarks=notes,
            seconds=round(time.monotonic() - began, 3),
        )
    if out:
        write_drought(report, out, reader.of(report.site))

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say(report.verdict)
        _say_warning(report.warning)
        say_tables(*(table for _, table in report.tables()))
        if report.sweep:
            say(report.yield_in_words, "bold")
        say_broken(report.broken)
        say_notes(report.notes)
        say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes every month, with plots.")

    return CommandResult(report.summary(), show, acceptable=not report.run.course.broken)


def _as_mass_balance(site: "Site") -> "tuple[Site, list[str]]":
    if not (site.network and site.drought):
        return site, []
    from dispatch.studies.aggregation import aggregated

    return aggregated(site)


def _risk(
    site: "Site",
    study: "DroughtStudy",
    policies: "Sequence[Policy]",
    flags: RiskFlags,
    notes: list[str],
    out: Path | None,
    inputs: list[Path],
    reader: ReaderFlags,
) -> CommandResult:
    from dispatch.studies.drought.monthly import rules
    from dispatch.studies.drought.policies import stated_record
    from dispatch.studies.drought.risk import assess_risk, ensemble
    from services.reports.drought_risk import FILE_NAMES, RiskReport, write_risk
    from services.reports.files import prepare_folder

    if not study.record:
        if not (years := len(rules(site).years)):
            raise InputError("--risk needs a record: give --inflows, or `years` in the site file")
        study = replace(study, record=stated_record(site, study.first, 12 * years))
        notes = [*notes, _OWN_SERIES]
    began, seed = time.monotonic(), flags.seed or 0
    count = _USUAL_SYNTHETIC if flags.synthetic is None else flags.synthetic
    members = ensemble(site, study, count, seed)
    if out:
        prepare_folder(out, FILE_NAMES, inputs)
    workers = min(flags.workers or min(os.cpu_count() or 1, _MOST_WORKERS), len(members))
    with progress_bar(
        f"Running the records, for about {flags.minutes} min at most", len(members)
    ) as advance:
        risk = assess_risk(
            site, study, members, policies, workers, advance, began + 60 * flags.minutes
        )
    report = RiskReport(risk, seed, notes, round(time.monotonic() - began, 3))
    if out:
        write_risk(report, out, reader.of(site))

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        say(" ".join(report.starts))
        say_tables(*report.tables())
        for verdict in report.verdicts:
            say(verdict, "bold")
        _say_warning(report.warning)
        say_notes(report.notes)
        say(f"Wrote {out / 'report.html'}" if out else "--out DIR writes fan charts of storage.")

    return CommandResult(report.summary(), show)


def _say_warning(warning: str) -> None:
    if warning:
        say(warning, "bold yellow")


def _storage_shares(site: "Site", pairs: list[str]) -> dict[str, float]:
    from dispatch.site.mistakes import unknown
    from dispatch.units import to_si

    shares = {}
    for pair in pairs:
        name, _, written = pair.rpartition("=")
        try:
            shares[name] = to_si(written, "share")
        except ValueError:
            shares[name] = math.nan
        if not (name and 0 <= shares[name] <= 1):
            raise InputError(f"--storage takes RESERVOIR=SHARE, such as lake=45%, not {pair!r}")
        for mistake in unknown((), name, "reservoir", site.reservoirs):
            raise InputError(f"--storage: {mistake}")
    return shares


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

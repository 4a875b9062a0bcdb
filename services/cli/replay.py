"""`clearwell replay`: runs recorded history through the twin and, if asked, the dispatcher."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from dispatch.errors import InputError
from services.cli import options
from services.cli.command import CommandResult
from services.cli.options import DatedTableFlags, Out, PriceFlags, SiteFile, flag
from services.cli.output import progress, say, say_progress, say_tables

if TYPE_CHECKING:
    from dispatch.plan import Plan
    from dispatch.tables.prices import Prices
    from services.dispatcher.decision import Job
    from services.simulator.replay import Adviser, Recording

_MAX_EVENTS_SHOWN = 20


def _for_prices(name: str, metavar: str) -> Any:
    return flag(metavar, f"As --{name}, for the prices.")


@dataclass(frozen=True)
class AdviceFlags:
    HEADING = "Advice"

    advise: Annotated[
        bool, Option("--advise", help="Also run the dispatcher, on some hours of the history.")
    ] = False
    advise_from: Annotated[
        str | None, flag("TIME", "When those hours begin. By default, the last hours.")
    ] = None
    advise_hours: Annotated[int, flag("H", "How many hours, up to 168.", min=1, max=168)] = 6
    time_limit: Annotated[
        float | None, flag("SECONDS", "Seconds for each plan. The default grows with the site.")
    ] = None
    prices: options.PriceFile = None
    price_column: options.PriceColumn = None
    price_unit: options.PriceUnit = None
    # The flags without `price-` apply to the history.
    price_decimal: Annotated[Literal[".", ","] | None, _for_prices("decimal", "MARK")] = None
    price_sheet: Annotated[str | None, _for_prices("sheet", "NAME")] = None
    price_encoding: Annotated[str | None, _for_prices("encoding", "NAME")] = None
    price_day_first: Annotated[
        bool | None,
        Option("--price-day-first/--price-month-first", help="As --day-first, for the prices."),
    ] = None
    price_timezone: Annotated[str | None, _for_prices("timezone", "ZONE")] = None
    price_stamps: Annotated[Literal["begin", "end"] | None, _for_prices("stamps", "begin|end")] = (
        None
    )
    price_good_quality: Annotated[str | None, _for_prices("good-quality", "CODES")] = None

    @property
    def price_flags(self) -> PriceFlags:
        table = {each.name: getattr(self, f"price_{each.name}") for each in fields(DatedTableFlags)}
        return PriceFlags(self.prices, self.price_column, self.price_unit, **table)


def replay(
    file: SiteFile,
    history: options.HistoryFile,
    out: Out = None,
    tag: options.Tags = None,
    since: options.Since = None,
    until: options.Until = None,
    *,
    advice: AdviceFlags,
    table_flags: DatedTableFlags,
) -> CommandResult:
    """Run a historian's export through the digital twin.

    It reports data quality and events. With --advise, it also shows what would have been advised.
    """
    from services.reports.files import prepare_folder
    from services.reports.replay import FILE_NAMES, ReplayReport, write_replay
    from services.simulator.replay import replay_history
    from services.usecases.history import read_history
    from services.usecases.inputs import check_time_limit

    if not advice.advise and advice != AdviceFlags():
        raise InputError("an option is for the dispatcher, which runs only with --advise")
    check_time_limit(advice.time_limit)
    site, prices = advice.price_flags.read(file, "--price-")
    if out:
        prepare_folder(out, FILE_NAMES, (file, history, advice.prices, site.network))
    with progress(f"Replaying {history.name}"):
        table = table_flags.options()
        recording, warnings = read_history(site, history, table, tag or [], since, until)
        with _adviser(recording, advice, prices) as adviser:
            result = replay_history(recording, adviser)
        warnings += prices.warnings if prices else ()
        report = ReplayReport(recording, result, adviser.given if adviser else [], warnings)
        if out:
            write_replay(report, out)

    def show() -> None:
        say(f"{site.title}: {report.span}", "bold")
        data = report.quality_table(), report.unmatched_table(), report.zone_table()
        say_tables(*data, report.event_table(_MAX_EVENTS_SHOWN), report.advice_table())
        for note in report.notes:
            say(note, "yellow")
        counts = f"{report.counts.total():,}. Rejected: {report.bad:,}"
        say(f"Readings: {counts}. Events: {len(result.events):,}.")
        if out:
            say(f"Wrote {out / 'report.html'}")

    return CommandResult(report.summary(), show)


@contextmanager
def _adviser(
    recording: "Recording", advice: AdviceFlags, prices: "Prices | None"
) -> Iterator["Adviser | None"]:
    if not advice.advise:
        yield None
        return
    from dispatch.planner import usual_time_limit
    from services.dispatcher.planning.mpc import plan_with_fallback
    from services.runtime.worker import Worker
    from services.simulator.replay import Adviser
    from services.usecases.history import timestamp

    site, times, seconds = recording.site, recording.times, advice.advise_hours * 3600
    limit = advice.time_limit or usual_time_limit(site)
    since = timestamp(site, advice.advise_from, "--advise-from", times[-1] + 1 - seconds)
    if not ((times >= since) & (times < since + seconds)).any():
        raise InputError("--advise-from: no row falls in the hours from then")

    def solve(request: "Job") -> "Plan":
        say_progress(f"Planning at {request.state.time.astimezone(site.zone_info):%Y-%m-%d %H:%M}")
        return plan_with_fallback(request, prices, limit, worker.run)

    with closing(Worker()) as worker:
        yield Adviser(site, since, since + seconds, solve)

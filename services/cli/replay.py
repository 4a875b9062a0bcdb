"""`clearwell replay`: a historian's export through the twin, and on request the dispatcher."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import Out, SiteFile, check_time_limit, local_moment
from services.cli.output import progress, say, say_progress, table
from services.cli.prices import PriceColumn, PriceFile, PriceOptions, PriceUnit
from services.cli.tables import DatedTableFlags

if TYPE_CHECKING:
    from dispatch.inputs.prices import Prices
    from dispatch.inputs.timeseries import TimeSeries
    from dispatch.plan import Plan
    from dispatch.site.schema import Site
    from services.dispatcher.job import Job
    from services.reports.replay import ReplayFacts
    from services.simulator.replay import Adviser, Recording

EVENTS_SHOWN = 20


def _for_prices(flag: str, metavar: str) -> Any:
    return Option(metavar=metavar, help=f"As --{flag}, for the prices.")


@dataclass(frozen=True)
class AdviceOptions:
    HEADING = "Advice"

    advise: Annotated[
        bool, Option("--advise", help="Run the dispatcher too, over some hours of the rows.")
    ] = False
    advise_from: Annotated[
        str | None, Option(metavar="TIME", help="Where they begin. By default, they are the last.")
    ] = None
    advise_hours: Annotated[
        int, Option(min=1, max=168, metavar="H", help="How many hours, up to 168.")
    ] = 6
    time_limit: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Seconds for each plan. By default, by the site's size."),
    ] = None
    prices: PriceFile = None
    price_column: PriceColumn = None
    price_unit: PriceUnit = None
    # The plain flags are the history's.
    price_decimal: Annotated[Literal[".", ","] | None, _for_prices("decimal", "MARK")] = None
    price_sheet: Annotated[str | None, _for_prices("sheet", "NAME")] = None
    price_encoding: Annotated[str | None, _for_prices("encoding", "NAME")] = None
    price_day_first: Annotated[
        bool | None,
        Option("--price-day-first/--price-month-first", help="As --day-first, for the prices."),
    ] = None
    price_timezone: Annotated[str | None, _for_prices("timezone", "ZONE")] = None

    @property
    def pricing(self) -> PriceOptions:
        return PriceOptions(
            prices=self.prices,
            price_column=self.price_column,
            price_unit=self.price_unit,
            decimal=self.price_decimal,
            sheet=self.price_sheet,
            encoding=self.price_encoding,
            day_first=self.price_day_first,
            timezone=self.price_timezone,
        )


def replay(
    file: SiteFile,
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A historian's export: CSV or .xlsx.")
    ],
    out: Out = None,
    tag: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=POINT", help="What a column holds, as in LT1=tower.level."),
    ] = None,
    since: Annotated[
        str | None, Option("--from", metavar="TIME", help="Leave out earlier rows.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Stop before this time.")] = None,
    *,
    advice: AdviceOptions,
    reading: DatedTableFlags,
) -> Result:
    """Run a historian's export through the twin.

    It reports the quality of the readings and the events, and on request the advice.
    """
    from dispatch.inputs.timeseries import read_series
    from dispatch.site.load import load_site
    from services.reports import files as folder
    from services.reports import replay as replay_files
    from services.reports.replay import ReplayFacts
    from services.simulator.replay import record
    from services.simulator.replay import replay as run_replay

    if not advice.advise and advice != AdviceOptions():
        raise InputError("an option is for the dispatcher, which runs only with --advise")
    check_time_limit(advice.time_limit)
    site, prices = advice.pricing.read(load_site(file), prefix="--price-")
    span = _time(site, since, "--from", -math.inf), _time(site, until, "--until", math.inf)
    if out:
        folder.prepare(out, replay_files.FILE_NAMES, (file, history, advice.prices, site.network))
    with progress(f"Replaying {history.name}"):
        series = read_series(history, timezone=site.zone_info, options=reading.for_table())
        recording = record(_tagged(site, series, tag or []), series, *span)
        with _adviser(recording, advice, prices) as adviser:
            found = run_replay(recording, adviser)
        warnings = [*series.warnings, *(prices.warnings if prices else ())]
        facts = ReplayFacts(recording, found, adviser.given if adviser else [], warnings)
        if out:
            replay_files.write_replay(facts, out)
    return Result(facts.summary(), lambda: _show(facts, out))


def _time(site: "Site", written: str | None, flag: str, default: float) -> float:
    return default if written is None else local_moment(written, site.zone_info, flag).timestamp()


def _tagged(site: "Site", series: "TimeSeries", pairs: list[str]) -> "Site":
    from dispatch.site.mistakes import unknown
    from dispatch.site.tags import Tag
    from telemetry.tags import points

    tags = dict(site.tags)
    for pair in pairs:
        column, _, point = pair.rpartition("=")
        if not column:
            raise InputError(f"--tag takes COLUMN=POINT, such as LT1=tower.level, not {pair!r}")
        names = dict.fromkeys(each.name for each in points(site).values())
        for mistake in unknown((), point, "point", names):
            raise InputError(f"--tag: {mistake}")
        tags[series.find(column)] = Tag(measures=point)
    return site.model_copy(update={"tags": tags}) if pairs else site


@contextmanager
def _adviser(
    recording: "Recording", options: AdviceOptions, prices: "Prices | None"
) -> Iterator["Adviser | None"]:
    if not options.advise:
        yield None
        return
    from dispatch.planner import usual_time_limit
    from services.dispatcher.planning.ladder import climb
    from services.runtime.worker import Worker
    from services.simulator.replay import Adviser

    site, times, seconds = recording.site, recording.times, options.advise_hours * 3600
    since = _time(site, options.advise_from, "--advise-from", times[-1] + 1 - seconds)
    if not ((times >= since) & (times < since + seconds)).any():
        raise InputError("--advise-from: no row falls in the hours from then")

    def solve(job: "Job") -> "Plan":
        say_progress(f"Planning at {job.state.time.astimezone(site.zone_info):%Y-%m-%d %H:%M}")
        return climb(job, prices, options.time_limit or usual_time_limit(site), worker.run)

    with closing(Worker()) as worker:
        yield Adviser(site, since, since + seconds, solve)


def _show(facts: "ReplayFacts", out: Path | None) -> None:
    say(f"{facts.site.name or facts.site.id}: {facts.span}", "bold")
    for each in (
        facts.quality_table(),
        facts.unmatched_table(),
        facts.zone_table(),
        facts.event_table(EVENTS_SHOWN),
        facts.advice_table(),
    ):
        table(*each)
    say()
    for note in facts.notes:
        say(note, "yellow")
    counts = f"{facts.counts.total():,}. Not believed: {facts.bad:,}"
    say(f"Readings: {counts}. Events: {len(facts.found.triggers):,}.")
    if out:
        say(f"Wrote {out / 'report.html'}")

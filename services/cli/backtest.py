"""`clearwell backtest`: days in closed loop, beside the site's own controls."""

import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import Out, SiteFile, Start, check_time_limit, start_time
from services.cli.output import say, say_progress, table
from services.cli.plant import Seed, check_prices, only_errors_logged, say_broken_limits
from services.cli.prices import PriceOptions

if TYPE_CHECKING:
    from services.reports.backtest import BacktestFacts
    from services.simulator.backtest import Loop

_ROUTINE = {"timer", "level_strays"}
_PROGRESS_S = 6 * 3600


def backtest(
    context: Context,
    file: SiteFile,
    days: Annotated[float, Option(metavar="N", help="How many times 24 hours to play.")] = 7,
    seed: Seed = 0,
    scenario: Annotated[
        list[str] | None,
        Option(
            metavar="KIND[=ASSET]",
            help="Make something go wrong: pump-trip, burst, frozen-sensor, silence, "
            "solver-killed, or all. May be repeated.",
        ),
    ] = None,
    start: Start = None,
    time_limit: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Seconds for a solve. By default, as in service."),
    ] = None,
    out: Out = None,
    *,
    prices: PriceOptions,
) -> Result:
    """Compare days of dispatch with the site's own controls.

    The service runs against a simulated plant, in which things can be made to go wrong.
    """
    from dispatch.planner import usual_time_limit
    from dispatch.site.load import load_site
    from dispatch.state import State
    from services.reports import backtest as backtest_files
    from services.reports import files as folder
    from services.reports.backtest import BacktestFacts
    from services.runtime.worker import Worker
    from services.simulator.backtest import Loop, play, read_scenarios
    from services.simulator.plant import Works

    if not 1 / 24 <= days <= 366:
        raise InputError("--days must be from an hour (0.042) to a year (366)")
    check_time_limit(time_limit)
    site, energy = prices.read(load_site(file))
    scenarios, seconds = read_scenarios(site, scenario or []), round(days * 86400)
    works = Works(site, State.initial(site, start_time(site, start)), seed)
    check_prices(energy, works, seconds)
    if out:
        folder.prepare(out, backtest_files.FILE_NAMES, [file, site.network, prices.prices])

    title = f"{days:g} day(s) of {site.name or site.id}"
    say_progress(f"Playing {title}")
    searcher = f"dispatch.search.{'local_search' if site.network else 'milp'}"
    with only_errors_logged(), closing(Worker([searcher])) as worker:
        loop = Loop(works, energy, time_limit or usual_time_limit(site), worker.run)
        trial = play(loop, seconds, scenarios, _Progress(seconds))
    facts = BacktestFacts(trial, seed, time.monotonic() - context.obj)
    if out:
        backtest_files.write_backtest(facts, out)
    files = [out / name for name in backtest_files.FILE_NAMES] if out else []
    return Result(
        facts.summary() | {"files": files},
        lambda: _show(title, facts, out),
        acceptable=not trial.verdict.dispatched.violations,
    )


class _Progress:
    """A line for every six hours, and one for each plan that is out of the ordinary."""

    def __init__(self, seconds: int) -> None:
        self._seconds, self._told = seconds, 0

    def __call__(self, loop: "Loop") -> None:
        site, passed = loop.works.site, (loop.now - loop.works.origin).total_seconds()
        done = f"{passed / self._seconds:4.0%}"
        for entry in loop.log[self._told :]:
            if entry.status != "verified" or {each.kind for each in entry.causes} - _ROUTINE:
                said = "; ".join([entry.cause, *entry.violations[:1]])
                when = entry.time.astimezone(site.zone_info)
                say_progress(f"{done}  {when:%a %H:%M}  plan {entry.status}: {said}")
        self._told = len(loop.log)
        if loop.now.timestamp() % _PROGRESS_S == 0:
            when, kept = loop.now.astimezone(site.zone_info), sum(e.kept for e in loop.log)
            say_progress(f"{done}  {when:%a %H:%M}  {self._told} plans so far, {kept} kept")


def _show(title: str, facts: "BacktestFacts", out: Path | None) -> None:
    say(title, "bold")
    table(*facts.cost_table())
    table(*facts.incident_table())
    say()
    say(facts.verdict, "bold")
    say(facts.effort)
    say_broken_limits(facts.trial.verdict)
    if out:
        say(f"Report: {out / 'report.html'}")

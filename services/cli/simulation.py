"""The commands that run a simulated plant: `clearwell demo`, `simulate` and `backtest`."""

import logging
import math
import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Context, Option

from dispatch.errors import InputError
from services.cli import serve
from services.cli.command import CommandResult
from services.cli.options import Out, PriceFlags, ReaderFlags, SiteFile, Start, flag
from services.cli.output import say, say_broken, say_notes, say_progress, say_tables
from services.cli.serve import PORT, CaFile, Kafka, Prefix, TokenFile, kafka_settings, until_stopped
from services.cli.sites import EXAMPLES

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.state import State
    from dispatch.tables.prices import Prices
    from services.api.views import SiteBrief
    from services.kafka.settings import KafkaSettings
    from services.simulator.backtest import ClosedLoop
    from services.simulator.link import ServiceLink
    from services.simulator.plant import Meters, SimulatedPlant
    from services.simulator.scoring import Scorecard

_PROGRESS_S = 6 * 3600
Seed = Annotated[int, flag("N", "The random seed of the plant's errors and sensor noise.", min=0)]


def demo(
    prices: PriceFlags,
    file: Annotated[
        Path | None,
        Argument(metavar="SITE", help="A site or .inp file. By default, a made-up hillside town."),
    ] = None,
    hours: Annotated[float, flag("H", "How long to run, in simulated time.")] = 24,
    port: Annotated[
        int | None,
        flag("N", f"The port on 127.0.0.1. By default {PORT}, or a free one.", min=0, max=65535),
    ] = None,
    keep_running: Annotated[
        bool, Option("--keep-running", help="After the result, go on until Ctrl-C.")
    ] = False,
    storm: Annotated[
        bool, Option("--storm", help="Let a storm spoil the raw water for nine hours.")
    ] = False,
    start: Start = None,
    seed: Seed = 0,
    kafka: Kafka = None,
    prefix: Prefix = None,
) -> CommandResult:
    """Run a day on a simulated plant, in about a minute.

    Watch it in the console. Its cost is compared with that of local control.
    """
    began, seconds = time.monotonic(), _simulated_seconds(hours)
    settings = kafka_settings(kafka, prefix)
    if settings and prefix is None:  # keep the demo's messages off a real site's topics
        settings = replace(settings, prefix=settings.name(f"demo-{os.urandom(4).hex()}"))

    from dispatch.forecast import Forecast
    from services.api.server import listen, listen_or_any
    from services.simulator.demo import DemoPace, in_automatic_mode, run_demo, storms
    from services.simulator.link import run_against_service

    site, energy_prices = prices.read(file or EXAMPLES / "hillside.yaml")
    site = in_automatic_mode(site)
    serve.check_id(site.id, file)
    plant = _new_plant(site, energy_prices, start, seed, seconds)
    plant.faults += storms(plant, seconds) if storm else []
    unit = site.currency if energy_prices or Forecast().is_priced(site) else "kWh"
    statuses: dict[str, str] = {}
    pace = DemoPace(plant, began)

    def on_tick(brief: "SiteBrief") -> None:
        if brief.plan and brief.plan.id not in statuses:
            statuses[brief.plan.id] = brief.plan.status
            say_progress(_status_line(plant, brief))
        if pace.pause_for_approval(brief):
            say("A plan waits for approval. Until then, the plant runs in real time.", stderr=True)
        if pace.replan_less_often(service.fleet):
            say("The demo is running late, so from here it plans half as often.", stderr=True)

    stopped = {"error": "stopped before the end"}
    result = CommandResult(stopped, partial(say, "Stopped."), acceptable=False)
    with _only_errors_logged(), until_stopped(), ExitStack() as stack:
        listener = listen_or_any(PORT) if port is None else listen(port)
        priced, limit = {site.id: energy_prices} if energy_prices else {}, pace.time_limit
        if settings:
            from services.kafka.host import running as on_kafka

            say(f"Using the Kafka topics {settings.name('*')}", stderr=True)
            hosting = on_kafka([site], priced, settings, listener, limit, scratch=prefix is None)
        else:
            from services.embedded.host import running

            folder = Path(stack.enter_context(TemporaryDirectory(prefix="clearwell-demo-")))
            hosting = running([site], priced, folder, listener, limit)
        service = stack.enter_context(hosting)
        link = stack.enter_context(_connect(site, service.url, settings))
        if settings and link.state().time:
            raise InputError(f"the topics {settings.name('*')} already hold {site.id!r}")
        say(f"Simulating {hours:g} h of {site.title}; watch it at {service.url}", stderr=True)
        scorecard = run_demo(plant, link, seconds, energy_prices, on_tick)
        summary = {
            "site": site.id,
            "hours": hours,
            "plans": len(statuses),
            "plans_by_status": dict(Counter(statuses.values())),
            "setpoints": service.fleet.controller_states[site.id].seq,
            "protective_stops": plant.protective_stops,
            "currency": unit,
            "seconds": round(time.monotonic() - began, 1),
            "cost": scorecard.dispatched.cost,
            "baseline_cost": scorecard.baseline.cost,
            "violations": len(scorecard.dispatched.violations),
            "details": scorecard,
        }
        show = partial(_show_demo, summary, scorecard)
        result = CommandResult(summary, show, acceptable=not scorecard.dispatched.violations)
        if keep_running:
            show()
            result = CommandResult(summary, acceptable=result.acceptable)
            say(f"Still running at {service.url}; Ctrl-C stops it.", stderr=True)
            ticks = run_against_service(plant, link, 60, math.inf, speed=60, wait_for_approval=True)
            for _ in ticks:
                pass
    return result


def _show_demo(summary: dict[str, Any], scorecard: "Scorecard") -> None:
    from services.reports.backtest import comparison_table, in_words, storage_note
    from services.reports.files import TextTable

    served = [[zone, f"{share:.1%}"] for zone, share in scorecard.dispatched.shares_served.items()]
    costs = comparison_table(scorecard, summary["currency"])
    say_tables(costs, TextTable(["Zone", "Demand served"], served))
    if scorecard.withheld and not served:
        say(scorecard.withheld, "bold")
    elif (saving := scorecard.saving) is not None and not served:
        say(f"Clearwell cost {in_words(saving)} than local control, with the same demands.", "bold")
    say(f"{summary['plans']} plans, {summary['setpoints']:,} setpoints. {storage_note(scorecard)}")
    _say_broken_limits(scorecard)
    if stops := summary["protective_stops"]:
        say(f"A pump stopped itself at a full tank {stops} time(s).")


def simulate(
    file: SiteFile,
    port: Annotated[
        int | None,
        flag("N", f"The service's port on 127.0.0.1. By default {PORT}.", min=1, max=65535),
    ] = None,
    url: Annotated[
        str | None, flag("URL", "The service's address, if it is elsewhere.", "--url")
    ] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    hours: Annotated[
        float | None, flag("H", "How long to run, in simulated time. By default, until stopped.")
    ] = None,
    speed: Annotated[float, flag("N", "How many times faster than real time to run.")] = 60,
    seed: Seed = 0,
    orders_only: Annotated[
        bool, Option("--orders-only", help="Ignore advice, as a real PLC would.")
    ] = False,
    kafka: Kafka = None,
    prefix: Prefix = None,
) -> CommandResult:
    """Run a simulated plant against a running service.

    It sends telemetry to `clearwell serve`, obeys its setpoints, and logs each new plan.
    """
    from dispatch.site.load import load_site
    from services.simulator.link import run_against_service
    from services.simulator.plant import SimulatedPlant

    seconds = math.inf if hours is None else _simulated_seconds(hours)
    if not speed >= 1:
        raise InputError("--speed must be 1 or more")
    if url is not None and (port or kafka):
        raise InputError(f"give --url or {'--port' if port else '--kafka'}, not both")
    site, settings = load_site(file), kafka_settings(kafka, prefix)
    url = f"http://127.0.0.1:{port or PORT}" if url is None else url
    where = f"it uses the Kafka topics {settings.name('*')}" if settings else f"watch it at {url}"
    tick_s = 5 if speed < 10 else 60 if speed < 300 else 300
    plans, shown = set(), None
    with _connect(site, url, settings, token_file, ca_file) as link:
        plant = SimulatedPlant(site, _resumed_state(site, link), seed, orders_only)
        say(f"Simulating {site.id} at {speed:g} times real time; {where}", stderr=True)
        with until_stopped():
            for brief, _ in run_against_service(plant, link, tick_s, seconds, speed):
                if brief.plan and brief.plan.id != shown:
                    plans.add(shown := brief.plan.id)
                    say(_status_line(plant, brief), stderr=True)
    ran = (plant.state.time - plant.origin).total_seconds() / 3600
    summary = {"site": site.id, "hours": ran, "plans": len(plans), "levels_m": plant.state.levels}
    return CommandResult(summary, lambda: say(f"Ran for {ran:.1f} h, on {len(plans)} plan(s)."))


def _resumed_state(site: "Site", link: "ServiceLink") -> "State":
    """Start from the service's time and levels, because it ignores older readings."""
    from dispatch.state import State

    known, now = link.state(), link.brief().time
    now = max(now, datetime.now(UTC)).replace(microsecond=0) + timedelta(seconds=1)
    levels = {}
    for name, tank in site.tanks.items():
        seen = known.tanks.get(name)
        level = seen.level_m if seen and seen.quality != "bad" else None
        level = tank.level if level is None else level
        levels[name] = min(max(level, tank.min_level), tank.max_level)
    return State(now, levels)


def backtest(
    context: Context,
    file: SiteFile,
    days: Annotated[float, flag("N", "How many days of 24 hours to simulate.")] = 7,
    seed: Seed = 0,
    scenario: Annotated[
        list[str] | None,
        flag(
            "KIND[=ASSET]",
            "Inject a fault: pump-trip, pump-stuck-on, burst, frozen-sensor, sensor-stuck-high, "
            "sensor-stuck-low, silence, solver-killed, storm, or all. May be repeated.",
        ),
    ] = None,
    model_error: Annotated[
        float,
        flag("SIZE", "Give the plant made-up errors, such as worn pumps. Try 1."),
    ] = 0,
    plant_file: Annotated[
        Path | None,
        flag("FILE", "The true system, with the same assets as the site.", "--plant"),
    ] = None,
    meters: Annotated[
        Literal["levels", "flows", "all"],
        Option(
            help="What is measured: levels and statuses, flows too, or also the pumps' power "
            "and pressures."
        ),
    ] = "all",
    start: Start = None,
    time_limit: Annotated[
        float | None, flag("SECONDS", "Seconds for a solve. By default, as in service.")
    ] = None,
    out: Out = None,
    *,
    prices: PriceFlags,
    reader: ReaderFlags,
) -> CommandResult:
    """Compare days of dispatch with local control.

    The dispatcher runs in closed loop with a simulated plant. The plant can differ from the site,
    and faults can be injected into it.
    """
    from dispatch.planner import usual_time_limit
    from services.reports.backtest import FILE_NAMES, BacktestReport, write_backtest
    from services.reports.files import prepare_folder
    from services.runtime.worker import Worker
    from services.simulator.backtest import ClosedLoop, read_scenarios, run_backtest, tune_triggers
    from services.simulator.true_site import with_model_error, with_plant_file
    from services.usecases.inputs import check_time_limit

    if not 1 / 24 <= days <= 366:
        raise InputError("--days must be from an hour (0.042) to a year (366)")
    check_time_limit(time_limit)
    site, energy_prices = prices.read(file)
    true_site = with_plant_file(site, plant_file) if plant_file else site
    inputs = [file, site.network, plant_file, true_site.network, prices.prices]
    folder = Path(context.with_resource(TemporaryDirectory(prefix="clearwell-backtest-")))
    true_site = with_model_error(true_site, model_error, seed, folder)
    scenarios, seconds = read_scenarios(true_site, scenario or []), round(days * 86400)
    plant = _new_plant(site, energy_prices, start, seed, seconds, true_site, meters)
    if out:
        prepare_folder(out, FILE_NAMES, inputs)

    title = f"{days:g} day(s) of {site.title}"
    say_progress(f"Simulating {title}")
    searcher = f"dispatch.search.{'network' if site.network else 'milp'}"
    with _only_errors_logged(), closing(Worker([searcher])) as worker:
        loop = ClosedLoop(plant, energy_prices, time_limit or usual_time_limit(site), worker.run)
        say_progress("Finding trigger levels, to compare with")
        triggers = tune_triggers(loop, seconds)
        result = run_backtest(loop, seconds, scenarios, _BacktestProgress(seconds), triggers)
    report = BacktestReport(result, seed, time.monotonic() - context.obj, model_error, plant_file)
    if out:
        write_backtest(report, out, reader.of(report.site))
    files = [out / name for name in FILE_NAMES] if out else []

    def show() -> None:
        say(title, "bold")
        say(report.setting)
        learnt = [report.learning_table()] if plant.true_site is not site else []
        say_tables(report.cost_table(), *learnt, report.incident_table())
        say(report.verdict, "bold")
        if report.trigger_verdict:
            say(report.trigger_verdict)
        say(report.effort)
        if report.prediction_score:
            say(report.prediction_score)
        _say_broken_limits(result.scorecard)
        if out:
            say(f"Report: {out / 'report.html'}")

    is_clean = not result.scorecard.dispatched.violations
    return CommandResult(report.summary() | {"files": files}, show, acceptable=is_clean)


class _BacktestProgress:
    """Prints a line every six simulated hours, and one for each unusual plan."""

    def __init__(self, seconds: int) -> None:
        self._seconds, self._reported = seconds, 0

    def __call__(self, loop: "ClosedLoop") -> None:
        from services.reports.plan import STATUS_LABELS
        from telemetry.events import EventKind

        routine = {EventKind.TIMER, EventKind.LEVEL_DEVIATION}
        site, passed = loop.plant.site, (loop.now - loop.plant.origin).total_seconds()
        done = f"{passed / self._seconds:4.0%}"
        for entry in loop.log[self._reported :]:
            if entry.status != "verified" or {each.kind for each in entry.causes} - routine:
                when, status = entry.time.astimezone(site.zone_info), STATUS_LABELS[entry.status]
                say_progress(f"{done}  {when:%a %H:%M}  {status}: {entry.explanation}")
        self._reported = len(loop.log)
        if loop.now.timestamp() % _PROGRESS_S == 0:
            when, kept = loop.now.astimezone(site.zone_info), sum(e.kept for e in loop.log)
            say_progress(f"{done}  {when:%a %H:%M}  {self._reported} plans so far, {kept} kept")


def _new_plant(
    site: "Site",
    prices: "Prices | None",
    start: str | None,
    seed: int,
    seconds: int,
    true_site: "Site | None" = None,
    meters: "Meters" = "all",
) -> "SimulatedPlant":
    """A plant at `--start`. The prices must cover its run, and the horizon of the last plan."""
    from dispatch.state import State
    from services.simulator.plant import SimulatedPlant
    from services.usecases.inputs import prices_over, start_time

    state = State.initial(true_site or site, start_time(site, start))
    plant = SimulatedPlant(site, state, seed, true_site=true_site, meters=meters)
    if prices:
        prices_over(prices, plant.origin, seconds + site.planning.horizon)
        say_notes(prices.warnings, stderr=True)
    return plant


@contextmanager
def _only_errors_logged() -> Iterator[None]:
    """Hide the service's log, which would repeat the progress lines and the result."""
    log = logging.getLogger("clearwell")
    before = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(before)


def _connect(
    site: "Site",
    url: str,
    kafka: "KafkaSettings | None",
    token_file: Path | None = None,
    ca_file: Path | None = None,
) -> "AbstractContextManager[ServiceLink]":
    if kafka:
        from services.kafka.link import connect as connect_to_topics

        return connect_to_topics(kafka, site)
    from services.simulator.link import connect

    return connect(url, site.id, token_file, ca_file)


def _simulated_seconds(hours: float) -> int:
    if not 1 / 60 <= hours <= 24 * 366:
        raise InputError("--hours must be from a minute (0.02) to a year (8784)")
    return round(hours * 3600)


def _status_line(plant: "SimulatedPlant", brief: "SiteBrief") -> str:
    from services.reports.plan import STATUS_LABELS

    site, state, plan = plant.site, plant.state, brief.plan
    held = sum(
        float(tank.volume_at(state.levels[name]) - tank.volume_at(tank.min_level))
        for name, tank in site.tanks.items()
    )
    share = held / (sum(tank.capacity for tank in site.tanks.values()) or 1)
    pumps = sum(state.running(name) or 0 for name in site.pumps)
    when = brief.time.astimezone(site.zone_info)
    line = f"{when:%a %H:%M}  tanks {share:4.0%}  pumps on {pumps:2}"
    if plan is None:
        return line
    why = {"fallback": [plan.cause], "relaxed": plan.violations[:1]}.get(plan.status, [])
    return ": ".join([f"{line}  {STATUS_LABELS[plan.status]}", *why])


def _say_broken_limits(scorecard: "Scorecard") -> None:
    say_broken(each.message for each in scorecard.dispatched.violations)
    for each in scorecard.dispatched.excused:
        say(f"Excused: {each.message}")
    for each in scorecard.dispatched.reserve_dips:
        say(f"Reserve used: {each.message}")

"""`clearwell demo`: the whole loop on a simulated plant."""

import math
import os
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.examples import EXAMPLES
from services.cli.options import Start, start_time
from services.cli.output import say, say_progress, table
from services.cli.plant import (
    Seed,
    check_prices,
    link_to,
    only_errors_logged,
    say_broken_limits,
    seconds_to_play,
    status_line,
)
from services.cli.prices import PriceOptions
from services.cli.service import PORT, Kafka, Prefix, check_id, kafka_settings, until_stopped

if TYPE_CHECKING:
    from services.api.views import SiteBrief
    from services.runtime.fleet import Fleet
    from services.simulator.demo import Pace
    from services.simulator.plant import Works
    from services.simulator.scoring import Verdict

_PARTS = ("energy", "demand_charge", "water", "treatment", "conveyance")


def demo(
    prices: PriceOptions,
    file: Annotated[
        Path | None,
        Argument(metavar="SITE", help="A site or .inp file. By default, a made-up hillside town."),
    ] = None,
    hours: Annotated[
        float, Option(metavar="H", help="How long to play, in the plant's time.")
    ] = 24,
    port: Annotated[
        int | None,
        Option(
            min=0,
            max=65535,
            metavar="N",
            help=f"The port on 127.0.0.1. By default {PORT}, or a free one.",
        ),
    ] = None,
    keep_running: Annotated[
        bool, Option("--keep-running", help="After the result, go on until Ctrl-C.")
    ] = False,
    start: Start = None,
    seed: Seed = 0,
    kafka: Kafka = None,
    prefix: Prefix = None,
) -> Result:
    """Play a day on a simulated plant, in about a minute.

    Watch it in the console. Its cost is set beside that of the site's own controls.
    """
    began, seconds = time.monotonic(), seconds_to_play(hours)
    settings = kafka_settings(kafka, prefix)
    if settings and prefix is None:  # its orders and its clock must not reach a real site's topics
        settings = replace(settings, prefix=settings.name(f"demo-{os.urandom(4).hex()}"))

    from dispatch.forecast import Forecast
    from dispatch.site.load import load_site
    from dispatch.state import State
    from services.api.server import listen, listen_or_any
    from services.simulator.demo import Pace, automatic, play
    from services.simulator.link import ticks
    from services.simulator.plant import Works

    site, energy = prices.read(automatic(load_site(file or EXAMPLES / "hillside.yaml")))
    check_id(site.id, file)
    works = Works(site, State.initial(site, start_time(site, start)), seed)
    check_prices(energy, works, seconds)
    priced = {site.id: energy} if energy else {}
    unit = site.currency if energy or Forecast().is_priced(site) else "kWh"
    statuses: dict[str, str] = {}
    pace = Pace(works, began)

    result = Result({"error": "stopped before the end"}, lambda: say("Stopped."), acceptable=False)
    with only_errors_logged(), until_stopped(), ExitStack() as stack:
        listener = listen_or_any(PORT) if port is None else listen(port)
        if settings:
            from services.kafka.host import running as on_kafka

            say(f"Using the Kafka topics {settings.name('*')}", stderr=True)
            hosting = on_kafka(
                [site], priced, settings, listener, pace.time_limit, scratch=prefix is None
            )
        else:
            from services.embedded.host import running

            folder = Path(stack.enter_context(TemporaryDirectory(prefix="clearwell-demo-")))
            hosting = running([site], priced, folder, listener, pace.time_limit)
        service = stack.enter_context(hosting)
        link = stack.enter_context(link_to(site, service.url, settings))
        if settings and link.state().time:
            raise InputError(f"the topics {settings.name('*')} already hold {site.id!r}")
        say(
            f"Playing {hours:g} h of {site.name or site.id}; watch it at {service.url}", stderr=True
        )
        on_tick = partial(_tell, works, pace, service.fleet, statuses)
        verdict = play(works, link, seconds, energy, on_tick)
        summary = {
            "site": site.id,
            "hours": hours,
            "plans": len(statuses),
            "plans_by_status": dict(Counter(statuses.values())),
            "setpoints": service.fleet.controller_states[site.id].seq,
            "protective_stops": works.protective_stops,
            "currency": unit,
            "seconds": round(time.monotonic() - began, 1),
        }
        result = _result(summary, verdict)
        if keep_running:
            result.show()
            result = Result(result.summary, acceptable=result.acceptable)
            say(f"Still running at {service.url}; Ctrl-C stops it.", stderr=True)
            for _ in ticks(works, link, 60, math.inf, speed=60, patient=True):
                pass
    return result


def _tell(
    works: "Works", pace: "Pace", fleet: "Fleet", statuses: dict[str, str], brief: "SiteBrief"
) -> None:
    if brief.plan and brief.plan.id not in statuses:
        statuses[brief.plan.id] = brief.plan.status
        say_progress(status_line(works, brief))
    if pace.see(brief):
        say("A plan waits for approval. Until then, the plant runs in real time.", stderr=True)
    if pace.ease(fleet):
        say("The demo is running late, so from here it plans half as often.", stderr=True)


def _result(summary: dict[str, Any], verdict: "Verdict") -> Result:
    ours, theirs = verdict.dispatched, verdict.baseline
    summary = summary | {
        "cost": ours.cost,
        "baseline_cost": theirs.cost,
        "violations": len(ours.violations),
        "details": verdict,
    }
    return Result(summary, partial(_show, summary, verdict), acceptable=not ours.violations)


def _show(summary: dict[str, Any], verdict: "Verdict") -> None:
    from services.simulator.scoring import SWAMPED

    ours, theirs = both = verdict.dispatched, verdict.baseline
    rows = {part.replace("_", " "): [getattr(a.billed, part) for a in both] for part in _PARTS}
    rows["water taken from the tanks"] = [each.cost - each.billed.total for each in both]
    rows = {name: pair for name, pair in rows.items() if any(pair)}
    rows["total"] = [ours.cost, theirs.cost]
    cells = [[name, *(f"{cost:,.2f}" for cost in pair)] for name, pair in rows.items()]
    cells.append(["violations", *(str(len(each.violations)) for each in both)])
    table([summary["currency"], "Clearwell", "own controls"], cells)
    served = [[zone, f"{share:.1%}"] for zone, share in ours.shares_served.items()]
    table(["zone", "demand served"], served)
    say()
    if verdict.is_swamped and not served:
        say(SWAMPED, "bold")
    elif (saving := verdict.saving) is not None and not served:
        words = f"{abs(saving):.1%} {'less' if saving >= 0 else 'more'}"
        say(f"Clearwell cost {words} than the site's own controls on the same demands.", "bold")
    say(
        f"{summary['plans']} plans, {summary['setpoints']:,} setpoints. Water taken from or "
        f"added to the tanks counts at {verdict.storage_price_per_m3:.3g} for each m³."
    )
    say_broken_limits(verdict)
    if stops := summary["protective_stops"]:
        say(f"A pump stopped itself at a full tank {stops} time(s).")

"""`clearwell simulate`: a plant that talks to a running service."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.access import CaFile, TokenFile
from services.cli.command import Result
from services.cli.options import SiteFile
from services.cli.output import say
from services.cli.plant import Seed, link_to, seconds_to_play, status_line
from services.cli.service import PORT, Kafka, Prefix, kafka_settings, until_stopped

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.state import State
    from services.simulator.link import Link


def simulate(
    file: SiteFile,
    port: Annotated[
        int | None,
        Option(
            min=1,
            max=65535,
            metavar="N",
            help=f"The service's port on 127.0.0.1. By default {PORT}.",
        ),
    ] = None,
    url: Annotated[
        str | None,
        Option("--url", metavar="URL", help="The service's address, if it is elsewhere."),
    ] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    hours: Annotated[
        float | None,
        Option(metavar="H", help="How long to run, in the plant's time. By default, for ever."),
    ] = None,
    speed: Annotated[
        float, Option(metavar="N", help="How many times faster than real time to run.")
    ] = 60,
    seed: Seed = 0,
    orders_only: Annotated[
        bool, Option("--orders-only", help="Ignore advice, as a real PLC would.")
    ] = False,
    kafka: Kafka = None,
    prefix: Prefix = None,
) -> Result:
    """Run a simulated plant against a running service.

    It sends telemetry to `clearwell serve`, obeys its setpoints, and logs each new plan.
    """
    from dispatch.site.load import load_site
    from services.simulator.link import ticks
    from services.simulator.plant import Works

    seconds = math.inf if hours is None else seconds_to_play(hours)
    if not speed >= 1:
        raise InputError("--speed must be 1 or more")
    if url is not None and (port or kafka):
        raise InputError(f"give --url or {'--port' if port else '--kafka'}, not both")
    site, settings = load_site(file), kafka_settings(kafka, prefix)
    url = f"http://127.0.0.1:{port or PORT}" if url is None else url
    where = f"it uses the Kafka topics {settings.name('*')}" if settings else f"watch it at {url}"
    tick_s = 5 if speed < 10 else 60 if speed < 300 else 300
    plans, shown = set(), None
    with link_to(site, url, settings, token_file, ca_file) as link:
        works = Works(site, _where_it_left_off(site, link), seed, orders_only)
        say(f"Simulating {site.id} at {speed:g} times real time; {where}", stderr=True)
        with until_stopped():
            for brief, _ in ticks(works, link, tick_s, seconds, speed):
                if brief.plan and brief.plan.id != shown:
                    plans.add(shown := brief.plan.id)
                    say(status_line(works, brief), stderr=True)
    ran = (works.state.time - works.origin).total_seconds() / 3600
    summary = {"site": site.id, "hours": ran, "plans": len(plans), "levels_m": works.state.levels}
    return Result(summary, lambda: say(f"Ran for {ran:.1f} h, on {len(plans)} plan(s)."))


def _where_it_left_off(site: "Site", link: "Link") -> "State":
    """The service ignores readings older than those it has, so the plant begins at its time."""
    from datetime import UTC, datetime, timedelta

    from dispatch.state import State

    known, now = link.state(), link.brief().time
    now = max(now, datetime.now(UTC)).replace(microsecond=0) + timedelta(seconds=1)
    levels = {}
    for name, tank in site.tanks.items():
        seen = known.tanks.get(name)
        level = seen.level_m if seen and seen.quality != "bad" else None
        levels[name] = min(
            max(tank.level if level is None else level, tank.min_level), tank.max_level
        )
    return State(now, levels)

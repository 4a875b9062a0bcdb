"""`clearwell simulate`: a plant that talks to a running service."""

import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.access import CaFile, TokenFile
from services.cli.command import Result
from services.cli.options import SiteFile
from services.cli.output import say
from services.cli.serve import PORT, Kafka, Prefix, kafka_settings, until_stopped

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.state import State
    from services.api.views import SiteBrief
    from services.kafka.settings import Settings
    from services.plant.link import Link
    from services.plant.works import Works

Seed = Annotated[int, Option(min=0, help="Chooses the demand error and the sensors' noise.")]


def simulate(
    file: SiteFile,
    port: Annotated[
        int | None,
        Option(min=1, max=65535, help=f"The service's port on 127.0.0.1; by default {PORT}."),
    ] = None,
    url: Annotated[
        str | None,
        Option("--url", metavar="URL", help="The service's address, if it is elsewhere."),
    ] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    hours: Annotated[
        float | None, Option(help="How long to run, in the plant's time; by default for ever.")
    ] = None,
    speed: Annotated[float, Option(help="How many times faster than real time to run.")] = 60,
    seed: Seed = 0,
    orders_only: Annotated[
        bool, Option("--orders-only", help="Ignore advice, as a real PLC would.")
    ] = False,
    kafka: Kafka = None,
    prefix: Prefix = None,
) -> Result:
    """Run a simulated plant that sends telemetry to `clearwell serve` and obeys its setpoints."""
    from dispatch.site.load import load_site
    from services.plant.link import ticks
    from services.plant.works import Works

    seconds = math.inf if hours is None else duration(hours)
    if not speed >= 1:
        raise InputError("--speed must be 1 or more")
    if url is not None and (port or kafka):
        raise InputError(f"give --url or {'--port' if port else '--kafka'}, not both")
    site, settings = load_site(file), kafka_settings(kafka, prefix)
    url = f"http://127.0.0.1:{port or PORT}" if url is None else url
    where = f"on the Kafka topics {settings.name('*')}" if settings else f"at {url}"
    tick_s = 5 if speed < 10 else 60 if speed < 300 else 300
    plans, shown = set(), None
    with link_to(site, url, settings, token_file, ca_file) as link:
        works = Works(site, _where_it_left_off(site, link), seed, orders_only)
        say(f"Simulating {site.id} at {speed:g} times real time; watch it {where}", stderr=True)
        with until_stopped():
            for brief, _ in ticks(works, link, tick_s, seconds, speed):
                if brief.plan and brief.plan.id != shown:
                    plans.add(shown := brief.plan.id)
                    say(progress_line(works, brief), stderr=True)
    ran = (works.state.time - works.origin).total_seconds() / 3600
    summary = {"site": site.id, "hours": ran, "plans": len(plans), "levels_m": works.state.levels}
    return Result(summary, lambda: say(f"Ran for {ran:.1f} h, on {len(plans)} plan(s)."))


def link_to(
    site: "Site",
    url: str,
    kafka: "Settings | None",
    token_file: Path | None = None,
    ca_file: Path | None = None,
) -> "AbstractContextManager[Link]":
    if kafka:
        from services.kafka.link import connect as through_topics

        return through_topics(kafka, site)
    from services.plant.link import connect

    return connect(url, site.id, token_file, ca_file)


def duration(hours: float) -> int:
    if not 1 / 60 <= hours <= 24 * 366:
        raise InputError("--hours must be from a minute (0.02) to a year (8784)")
    return round(hours * 3600)


def progress_line(works: "Works", brief: "SiteBrief") -> str:
    site, state, plan = works.site, works.state, brief.plan
    held = sum(
        float(tank.volume_at(state.levels[name]) - tank.volume_at(tank.min_level))
        for name, tank in site.tanks.items()
    )
    share = held / (sum(tank.capacity for tank in site.tanks.values()) or 1)
    pumps = sum(state.running(name) or 0 for name in site.pumps)
    line = (
        f"{brief.time.astimezone(site.zone_info):%a %H:%M}  tanks {share:4.0%}  pumps on {pumps:2}"
    )
    if plan is None:
        return line
    why = {"fallback": [plan.cause], "relaxed": plan.violations[:1]}.get(plan.status, [])
    return ": ".join([f"{line}  plan {plan.status}", *why])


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

"""What the commands that run a simulated plant share."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.output import say, say_notes
from services.cli.prices import prices_over

if TYPE_CHECKING:
    from dispatch.inputs.prices import Prices
    from dispatch.site.schema import Site
    from services.api.views import SiteBrief
    from services.kafka.settings import KafkaSettings
    from services.simulator.link import Link
    from services.simulator.plant import Works
    from services.simulator.scoring import Verdict

Seed = Annotated[
    int, Option(min=0, metavar="N", help="Chooses the demand error and the sensors' noise.")
]


def check_prices(prices: "Prices | None", works: "Works", seconds: int) -> None:
    """The last plan looks a whole horizon past the end."""
    if prices:
        prices_over(prices, works.origin, seconds + works.site.planning.horizon)
        say_notes(prices.warnings, stderr=True)


@contextmanager
def only_errors_logged() -> Iterator[None]:
    """The progress and the result tell the rest."""
    log = logging.getLogger("clearwell")
    before = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(before)


def link_to(
    site: "Site",
    url: str,
    kafka: "KafkaSettings | None",
    token_file: Path | None = None,
    ca_file: Path | None = None,
) -> "AbstractContextManager[Link]":
    if kafka:
        from services.kafka.link import connect as through_topics

        return through_topics(kafka, site)
    from services.simulator.link import connect

    return connect(url, site.id, token_file, ca_file)


def seconds_to_play(hours: float) -> int:
    if not 1 / 60 <= hours <= 24 * 366:
        raise InputError("--hours must be from a minute (0.02) to a year (8784)")
    return round(hours * 3600)


def status_line(works: "Works", brief: "SiteBrief") -> str:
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


def say_broken_limits(verdict: "Verdict") -> None:
    for each in verdict.dispatched.violations:
        say(f"Violation: {each.message}", "red")
    for each in verdict.dispatched.reserve_dips:
        say(f"Reserve used: {each.message}")

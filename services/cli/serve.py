"""`clearwell serve`: the service."""

import logging
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import PriceOptions
from services.cli.output import say

if TYPE_CHECKING:
    from dispatch.inputs.prices import Prices
    from dispatch.site.schema import Site
    from services.host import Service
    from services.kafka.settings import Settings

PORT = 8080
STATE = Path("clearwell-state")
_WORKER_PORTS = {"twin": 8081, "dispatch": 8082}

Kafka = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Work through this Kafka cluster's topics.")
]
Prefix = Annotated[
    str | None, Option(metavar="NAME", help="With --kafka: what the topics' names begin with.")
]


class Role(StrEnum):
    TWIN = "twin"
    DISPATCH = "dispatch"
    API = "api"


def serve(
    files: Annotated[list[Path], Argument(metavar="SITE...", help="Site files, or .inp files.")],
    prices: PriceOptions,
    port: Annotated[
        int | None,
        Option(min=0, max=65535, help=f"The port on 127.0.0.1; by default {PORT}. 0 takes any."),
    ] = None,
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help=f"Where all is kept without --kafka; by default {STATE}."),
    ] = None,
    kafka: Kafka = None,
    role: Annotated[
        list[Role] | None, Option(help="With --kafka: run this part only. May be repeated.")
    ] = None,
    prefix: Prefix = None,
) -> Result:
    """Take in telemetry, keep a plan running for each site, and publish it as advice."""
    failed, roles, folder = False, list(dict.fromkeys(role or Role)), state or STATE
    settings = kafka_settings(kafka, prefix)
    if role and not settings:
        raise InputError("--role needs --kafka; without it, one process does everything")
    with until_stopped():
        sites, priced = _read(files, prices)
        hosting: AbstractContextManager[Service]
        if settings:
            from services.kafka.host import running as on_kafka

            hosting = on_kafka(sites, priced, settings, _listener(port, roles), roles=roles)
            how = f"as {', '.join(roles)} on the Kafka topics {settings.name('*')}"
            how += f", which leaves {state} unused" if state else ""
        else:
            from services.embedded import running

            hosting = running(sites, priced, folder, _listener(port, roles))
            how = f"with its state in {folder}"
        with hosting as service:
            names = ", ".join(s.id for s in sites) if len(sites) <= 10 else f"{len(sites)} sites"
            say(f"Serving {names} at {service.url}, {how}", stderr=True)
            with _logging_plans():
                while service.is_alive():
                    time.sleep(0.2)
            failed = True
    return Result({"stopped": "by a fault" if failed else "on request"}, acceptable=not failed)


def kafka_settings(address: str | None, prefix: str | None) -> "Settings | None":
    from services.kafka.settings import read_settings

    if address is None and prefix is not None:
        raise InputError("--prefix needs --kafka")
    return None if address is None else read_settings(address, prefix)


def _listener(port: int | None, roles: Sequence[Role]) -> socket.socket:
    """Several workers may share a machine, so theirs is any port if the usual one is taken."""
    from services.host import listen, listen_or_any

    if port is None and Role.API not in roles:
        return listen_or_any(_WORKER_PORTS[roles[0]])
    return listen(PORT if port is None else port)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C or SIGTERM leaves the block, through all its clean-up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _read(files: list[Path], options: PriceOptions) -> "tuple[list[Site], dict[str, Prices]]":
    from dispatch.site.load import load_site

    sites: dict[str, Site] = {}
    priced = {}
    for file in files:
        site, prices = options.read(load_site(file))
        if site.id in sites:
            raise InputError(f"another site already has the id {site.id!r}", file)
        sites[site.id] = site
        if prices:
            priced[site.id] = prices
    return list(sites.values()), priced


@contextmanager
def _logging_plans() -> Iterator[None]:
    log, handler = logging.getLogger("clearwell"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)

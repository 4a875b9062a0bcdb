"""`clearwell serve`: the service."""

import logging
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.access import AccessOptions, LogFormat
from services.cli.command import Result
from services.cli.prices import PriceOptions
from services.cli.service import PORT, STATE, Kafka, Prefix, check_id, kafka_settings, until_stopped

if TYPE_CHECKING:
    from dispatch.inputs.prices import Prices
    from dispatch.site.schema import Site
    from services.api.access import Access

log = logging.getLogger("clearwell")

_WORKER_PORTS = {"twin": 8081, "dispatch": 8082}


class Role(StrEnum):
    TWIN = "twin"
    DISPATCH = "dispatch"
    API = "api"


def serve(
    files: Annotated[list[Path], Argument(metavar="SITE", help="Site files, or .inp files.")],
    prices: PriceOptions,
    access_options: AccessOptions,
    port: Annotated[
        int | None,
        Option(min=0, max=65535, metavar="N", help=f"The port; 0 takes any. By default {PORT}."),
    ] = None,
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help=f"Where all is kept without --kafka. By default {STATE}."),
    ] = None,
    journal_size: Annotated[
        int | None,
        Option(
            metavar="MIB",
            min=8,
            help="How much of past messages to keep there, 8 or more. By default 512.",
        ),
    ] = None,
    kafka: Kafka = None,
    role: Annotated[
        list[Role] | None, Option(help="With --kafka: run this part only. May be repeated.")
    ] = None,
    prefix: Prefix = None,
    log_format: LogFormat = "text",
) -> Result:
    """Run the service, with its API and its console.

    It takes in telemetry, keeps a plan running for each site, and publishes its setpoints.
    """
    from services.runtime.logs import logging_to

    failed, roles, folder = False, list(dict.fromkeys(role or Role)), state or STATE
    with logging_to(log_format), until_stopped(), ExitStack() as stack:
        settings, access = kafka_settings(kafka, prefix), access_options.read()
        if role and not settings:
            raise InputError("--role needs --kafka; without it, one process does everything")
        if journal_size and settings:
            raise InputError("--journal-size is not for --kafka, whose topics have their own")
        sites, priced = _read(files, prices)
        listener = stack.enter_context(_listener(access_options.host, port, roles, access))
        if settings:
            from services.kafka.host import running as on_kafka

            hosting = on_kafka(sites, priced, settings, listener, roles=roles, access=access)
            how = f"as {', '.join(roles)} on the Kafka topics {settings.name('*')}"
            how += f", which leaves {state} unused" if state else ""
        else:
            from services.embedded.host import running
            from services.embedded.state_folder import DEFAULT_JOURNAL_MB, retention_for

            kept = retention_for(journal_size or DEFAULT_JOURNAL_MB)
            hosting = running(sites, priced, folder, listener, access=access, retention=kept)
            how = f"with its state in {folder}"
        address, service = listener.getsockname()[0], stack.enter_context(hosting)
        _announce(sites, service.url, how, address, access)
        stack.callback(log.info, "Stopping")
        while service.is_alive():
            time.sleep(0.2)
        failed = True
    return Result({"stopped": "by a fault" if failed else "on request"}, acceptable=not failed)


def _announce(sites: "list[Site]", url: str, how: str, address: str, access: "Access") -> None:
    from services.api.access import is_loopback

    names = ", ".join(site.id for site in sites) if len(sites) <= 10 else f"{len(sites)} sites"
    log.info("Serving %s at %s, %s", names, url, how, extra={"url": url})
    if not (is_loopback(address) or access.tls):
        log.warning(
            "listening on %s without TLS, so tokens cross the network unencrypted; "
            "give --tls-cert and --tls-key, unless the network is private",
            address,
        )


def _listener(
    host: str, port: int | None, roles: Sequence[Role], access: "Access"
) -> socket.socket:
    """Several workers may share a machine, so theirs is any port if the usual one is taken."""
    from services.api.server import listen, listen_or_any

    if port is None and Role.API not in roles:
        return listen_or_any(_WORKER_PORTS[roles[0]], host, access)
    return listen(PORT if port is None else port, host, access)


def _read(files: list[Path], options: PriceOptions) -> "tuple[list[Site], dict[str, Prices]]":
    from dispatch.site.load import load_site

    sites: dict[str, Site] = {}
    priced = {}
    for file in files:
        site, prices = options.read(load_site(file))
        check_id(site.id, file)
        if site.id in sites:
            raise InputError(f"another site already has the id {site.id!r}", file)
        sites[site.id] = site
        if prices:
            priced[site.id] = prices
            for warning in prices.warnings:
                log.warning("%s: %s", site.id, warning)
    return list(sites.values()), priced

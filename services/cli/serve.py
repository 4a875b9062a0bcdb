"""`clearwell serve`, and the flags and helpers of every command that runs or calls a service."""

import logging
import math
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import PriceFlags, flag

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from dispatch.tables.prices import Prices
    from services.api.access import Access
    from services.kafka.settings import KafkaSettings

log = logging.getLogger("clearwell")

_WORKER_PORTS = {"twin": 8081, "dispatch": 8082}
LogFormat = Annotated[
    Literal["text", "json"], Option(help="The log on standard error; json is one object a line.")
]
TokenFile = Annotated[
    Path | None, flag("FILE", "A file that holds the token. By default, CLEARWELL_TOKEN.")
]
CaFile = Annotated[
    Path | None, flag("FILE", "The certificates to trust for https. By default, the system's.")
]
PORT = 8080
STATE = Path("clearwell-state")
Kafka = Annotated[str | None, flag("HOST:PORT", "Work through this Kafka cluster's topics.")]
Prefix = Annotated[str | None, flag("NAME", "With --kafka: what the topics' names begin with.")]


@dataclass(frozen=True)
class AccessFlags:
    HEADING = "Access"

    host: Annotated[
        str, flag("ADDRESS", "Where to listen. Any address but loopback needs --tokens.")
    ] = "127.0.0.1"
    tokens: Annotated[
        Path | None, flag("FILE", "Accept only these tokens; see `clearwell token`.")
    ] = None
    allow_host: Annotated[
        list[str] | None, flag("NAME", "A name that clients use for the service. May be repeated.")
    ] = None
    tls_cert: Annotated[Path | None, flag("FILE", "Serve https with this PEM certificate.")] = None
    tls_key: Annotated[Path | None, flag("FILE", "Its private key.")] = None
    rate_limit: Annotated[float, flag("N", "Requests a second for each caller; 0 is no limit.")] = (
        2000
    )
    max_streams: Annotated[int, flag("N", "Open event streams for each caller.", min=1)] = 200

    def read(self) -> "Access":
        from services.api.access import Access, host_name
        from services.api.server import server_context
        from services.api.tokens import Tokens, how_to_make

        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        if self.allow_host and not self.tokens:
            cause = "--allow-host lets other machines in by a proxy, so it needs --tokens FILE"
            raise InputError(f"{cause}; {how_to_make()}")
        if not (self.rate_limit == 0 or 1 <= self.rate_limit < math.inf):
            raise InputError("--rate-limit must be 1 or more, or 0 for no limit")
        if self.tokens and not self.tokens.exists():
            raise InputError(f"there is no such file; {how_to_make(self.tokens)}", self.tokens)
        names = {host_name(self.host), *map(_allowed_host, self.allow_host or ())} - {""}
        return Access(
            tokens=Tokens(self.tokens) if self.tokens else None,
            hosts=frozenset(names - {"localhost", "127.0.0.1"} if self.tokens else ()),
            tls=server_context(self.tls_cert, self.tls_key) if self.tls_cert else None,
            rate=self.rate_limit,
            streams=self.max_streams,
        )


class HostRole(StrEnum):
    TWIN = "twin"
    DISPATCH = "dispatch"
    API = "api"


def serve(
    files: Annotated[list[Path], Argument(metavar="SITE", help="Site files, or .inp files.")],
    prices: PriceFlags,
    access_flags: AccessFlags,
    port: Annotated[
        int | None, flag("N", f"The port; 0 takes any. By default {PORT}.", min=0, max=65535)
    ] = None,
    state: Annotated[
        Path | None, flag("DIR", f"The state folder, without --kafka. By default {STATE}.")
    ] = None,
    journal_size: Annotated[
        int | None,
        flag("MIB", "How much of past messages to keep there, 8 or more. By default 512.", min=8),
    ] = None,
    kafka: Kafka = None,
    role: Annotated[
        list[HostRole] | None, Option(help="With --kafka: run this part only. May be repeated.")
    ] = None,
    prefix: Prefix = None,
    log_format: LogFormat = "text",
) -> CommandResult:
    """Run the service, with its API and its console.

    It receives telemetry, re-plans each site on a receding horizon, and publishes setpoints.
    """
    from services.runtime.logs import logging_to

    failed, roles, folder = False, list(dict.fromkeys(role or HostRole)), state or STATE
    with logging_to(log_format), until_stopped(), ExitStack() as stack:
        settings, access = kafka_settings(kafka, prefix), access_flags.read()
        if role and not settings:
            raise InputError("--role needs --kafka; without it, one process does everything")
        if journal_size and settings:
            raise InputError("--journal-size is not for --kafka, whose topics have their own")
        sites, priced = _read_sites(files, prices)
        listener = stack.enter_context(_listener(access_flags.host, port, roles, access))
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
    cause = "by a fault" if failed else "on request"
    return CommandResult({"stopped": cause}, acceptable=not failed)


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
    host: str, port: int | None, roles: Sequence[HostRole], access: "Access"
) -> socket.socket:
    """Workers may share a machine, so a worker takes any port if its usual one is in use."""
    from services.api.server import listen, listen_or_any

    if port is None and HostRole.API not in roles:
        return listen_or_any(_WORKER_PORTS[roles[0]], host, access)
    return listen(PORT if port is None else port, host, access)


def _read_sites(files: list[Path], flags: PriceFlags) -> "tuple[list[Site], dict[str, Prices]]":
    sites: dict[str, Site] = {}
    priced = {}
    for file in files:
        site, prices = flags.read(file)
        check_id(site.id, file)
        if site.id in sites:
            raise InputError(f"another site already has the id {site.id!r}", file)
        sites[site.id] = site
        if prices:
            priced[site.id] = prices
            for warning in prices.warnings:
                log.warning("%s: %s", site.id, warning)
    return list(sites.values()), priced


def _allowed_host(given: str) -> str:
    from services.api.access import address_of, host_name

    try:
        name = given.lower() if address_of(given) else host_name(given.encode("idna").decode())
    except UnicodeError:
        name = ""
    if not name:
        raise InputError(f"--allow-host takes one name, such as scada.example, not {given!r}")
    return name


def check_id(site: str, file: Path | None) -> None:
    if "/" in site or site in (".", ".."):
        raise InputError(f"the id {site!r} cannot be part of a route; choose another", file)


def kafka_settings(address: str | None, prefix: str | None) -> "KafkaSettings | None":
    from services.kafka.settings import read_settings

    if address is None and prefix is not None:
        raise InputError("--prefix needs --kafka")
    return None if address is None else read_settings(address, prefix)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Make Ctrl-C or SIGTERM leave the block normally, so that its clean-up runs."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)

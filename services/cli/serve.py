"""`clearwell serve`: the service."""

import logging
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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

PORT = 8080


def serve(
    files: Annotated[list[Path], Argument(metavar="SITE...", help="Site files, or .inp files.")],
    prices: PriceOptions,
    port: Annotated[
        int, Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes any that is free.")
    ] = PORT,
    state: Annotated[
        Path, Option(metavar="DIR", help="Where telemetry, plans and setpoints are kept.")
    ] = Path("clearwell-state"),
) -> Result:
    """Take in telemetry, keep a plan running for each site, and publish it as advice."""
    failed = False
    with until_stopped():
        from services.embedded import listen, running

        sites, priced = _read(files, prices)
        with running(sites, priced, state, listen(port)) as service, _logging_plans():
            names = ", ".join(site.id for site in sites)
            say(f"Serving {names} at {service.url}, with its state in {state}", stderr=True)
            while service.is_alive():
                time.sleep(0.5)
            failed = True
    return Result({"stopped": "by a fault" if failed else "on request"}, acceptable=not failed)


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

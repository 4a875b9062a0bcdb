"""The embedded host: bus, twin, dispatcher and API in one process, with a worker for solves."""

import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from dispatch.inputs.prices import Prices
from dispatch.site.schema import Site
from services.api.app import create_app
from services.bus.sqlite import SqliteBus
from services.dispatcher.decision import Job
from services.dispatcher.loop import Dispatcher, site_time_limit
from services.dispatcher.setpoints import Kind
from services.host import Service, serving, url_of
from services.journal import Journal
from services.metrics import Metrics


@contextmanager
def running(
    sites: Sequence[Site],
    prices: Mapping[str, Prices],
    folder: Path,
    listener: socket.socket,
    kind: Kind = "advice",
    time_limit: Callable[[Job], float] = site_time_limit,
) -> Iterator[Service]:
    """Run the service in threads until the block ends."""
    with listener, closing(SqliteBus(folder)) as bus:
        journal, url = Journal(sites, bus), url_of(listener)
        metrics = Metrics(journal)
        with (
            Dispatcher(journal, metrics, prices, kind, time_limit) as dispatcher,
            serving(partial(create_app, journal, metrics), listener) as api,
        ):
            yield Service(url, journal, lambda: api.is_alive() and dispatcher.is_alive())

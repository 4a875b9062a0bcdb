"""The embedded host: bus, twin, dispatcher and API in one process, with a worker for solves."""

import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from dispatch.inputs.prices import Prices
from dispatch.site.schema import Site
from services.api.access import OPEN, Access
from services.bus import Topic
from services.bus.sqlite import RETENTION, SqliteBus
from services.dispatcher.job import Job
from services.dispatcher.runtime.loop import Dispatcher, site_time_limit
from services.host import Service, hosting
from services.journal import Journal
from services.metrics import Metrics


@contextmanager
def running(
    sites: Sequence[Site],
    prices: Mapping[str, Prices],
    folder: Path,
    listener: socket.socket,
    time_limit: Callable[[Job], float] = site_time_limit,
    *,
    access: Access = OPEN,
    retention: Mapping[Topic, int] = RETENTION,
) -> Iterator[Service]:
    """Run the service in threads until the block ends."""
    with listener, closing(SqliteBus(folder, retention)) as bus:
        journal = Journal(sites, bus)
        journal.prices, metrics = prices, Metrics(journal)
        for role in ("twin", "dispatch"):  # the journal acts on a message as it stores it
            metrics.watch(role, lag=lambda: 0)
        dispatcher = Dispatcher(journal, metrics, prices, time_limit)
        with hosting(journal, metrics, dispatcher, listener, access) as service:
            yield service

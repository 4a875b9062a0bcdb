"""The embedded host: bus, twin, dispatcher and API in one process, with a worker for solves."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import uvicorn

from dispatch.errors import InputError
from dispatch.inputs.prices import Prices
from dispatch.site.schema import Site
from services.api.app import create_app
from services.bus.sqlite import SqliteBus
from services.dispatcher.decision import Job
from services.dispatcher.loop import Dispatcher, site_time_limit
from services.dispatcher.setpoints import Kind
from services.journal import Journal
from services.metrics import Metrics

# There are no tokens, so no other machine may reach the service.
LOOPBACK = "127.0.0.1"


class Service(NamedTuple):
    url: str
    journal: Journal
    is_alive: Callable[[], bool]


def listen(port: int) -> socket.socket:
    """Take a port on loopback; 0 takes any that is free."""
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        why = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot listen on port {port} ({why}); give another --port") from None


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
        # Without this, a small reply waits 40 ms for the acknowledgement of its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        journal = Journal(sites, bus)
        metrics = Metrics(journal)
        dispatcher = Dispatcher(journal, metrics, prices, kind, time_limit)
        app = create_app(journal, metrics, lambda: server.should_exit)
        server: uvicorn.Server = uvicorn.Server(
            uvicorn.Config(
                app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=3
            )
        )
        api = threading.Thread(target=server.run, args=([listener],), name="api", daemon=True)
        url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        dispatcher.start()
        api.start()
        try:
            while api.is_alive() and not server.started:
                time.sleep(0.01)
            yield Service(url, journal, lambda: api.is_alive() and dispatcher.is_alive())
        finally:
            server.should_exit = True
            dispatcher.stop()
            api.join()

"""The Kafka host: any of the three roles in one process, with one port between them."""

import socket
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from dispatch.inputs.prices import Prices
from dispatch.site.schema import Site
from services.api.app import create_app
from services.api.health import create_health_app
from services.dispatcher.decision import Job
from services.dispatcher.loop import Dispatcher, site_time_limit
from services.dispatcher.setpoints import Kind
from services.fleet import Fleet
from services.host import Service, serving, url_of
from services.kafka.cluster import Cluster
from services.kafka.desk import KafkaDesk
from services.kafka.front import KafkaFront
from services.kafka.settings import Settings
from services.kafka.twin_process import TwinRole
from services.metrics import Metrics


@contextmanager
def running(
    sites: Sequence[Site],
    prices: Mapping[str, Prices],
    settings: Settings,
    listener: socket.socket,
    kind: Kind = "advice",
    time_limit: Callable[[Job], float] = site_time_limit,
    *,
    roles: Collection[str] = ("twin", "dispatch", "api"),
    scratch: bool = False,
) -> Iterator[Service]:
    """Run the roles until the block ends. With `scratch`, the topics are then deleted."""
    cluster, url = Cluster(settings), url_of(listener)
    twin = TwinRole(sites, cluster) if "twin" in roles else None
    desk = KafkaDesk(sites, cluster) if "dispatch" in roles else None
    front = KafkaFront(sites, cluster) if "api" in roles else None
    fleet, parts = front or desk or Fleet(sites), [part for part in (twin, desk, front) if part]
    threads: list[threading.Thread] = []

    def fault() -> str:
        return next(filter(None, (part.fault() for part in parts)), "")

    def is_alive() -> bool:
        if cluster.fatal:
            raise cluster.fatal
        return all(thread.is_alive() for thread in threads)

    metrics = Metrics(fleet, fault, plans=desk is not None)
    with listener, ExitStack() as stack:
        if scratch:
            stack.callback(cluster.remove_topics)
        stack.enter_context(cluster)
        if twin:
            cluster.keep("twin", partial(twin.work, metrics))
            metrics.watch("twin", lambda: twin.lag, lambda: twin.partitions)
        if desk:
            desk.sites = fleet.sites
            cluster.keep("dispatcher", desk.work)
            metrics.watch("dispatch", lambda: desk.lag, lambda: desk.partitions)
            threads.append(stack.enter_context(Dispatcher(desk, metrics, prices, kind, time_limit)))
        if front:
            cluster.keep("API's reader", front.follow)
        app = partial(create_app, front, metrics) if front else partial(create_health_app, metrics)
        threads.append(stack.enter_context(serving(app, listener)))
        yield Service(url, fleet, is_alive)

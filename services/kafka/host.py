"""Run any of the three Kafka roles in one process. They share one HTTP port."""

import socket
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from services.api.access import OPEN, Access
from services.api.server import Service, hosting
from services.dispatcher.decision import Job
from services.kafka.api_role import ApiRole
from services.kafka.cluster import Cluster
from services.kafka.dispatch_role import DispatchRole
from services.kafka.settings import KafkaSettings
from services.kafka.twin_role import TwinRole
from services.runtime.fleet import Fleet
from services.runtime.loop import Dispatcher, site_time_limit
from services.runtime.metrics import Metrics


@contextmanager
def running(
    sites: Sequence[Site],
    prices: Mapping[str, Prices],
    settings: KafkaSettings,
    listener: socket.socket,
    time_limit: Callable[[Job], float] = site_time_limit,
    *,
    roles: Collection[str] = ("twin", "dispatch", "api"),
    scratch: bool = False,
    access: Access = OPEN,
) -> Iterator[Service]:
    """Run the roles until the block ends. With `scratch`, the topics are then deleted."""
    cluster = Cluster(settings)
    twin = TwinRole(sites, cluster) if "twin" in roles else None
    dispatch = DispatchRole(sites, cluster) if "dispatch" in roles else None
    api = ApiRole(sites, cluster) if "api" in roles else None
    fleet, parts = api or dispatch or Fleet(sites), [part for part in (twin, dispatch, api) if part]
    fleet.prices, dispatcher = prices, None

    def fault() -> str:
        return next(filter(None, (part.fault() for part in parts)), "")

    def check() -> None:
        if cluster.fatal:
            raise cluster.fatal

    metrics = Metrics(fleet, fault, plans=dispatch is not None)
    with listener, ExitStack() as stack:
        if scratch:
            stack.callback(cluster.remove_topics)
        stack.enter_context(cluster)
        if twin:
            cluster.supervise("twin", partial(twin.work, metrics))
            metrics.watch("twin", lambda: twin.lag, lambda: twin.partitions)
        if dispatch:
            dispatch.sites = fleet.sites
            cluster.supervise("dispatcher", dispatch.work)
            metrics.watch("dispatch", lambda: dispatch.lag, lambda: dispatch.partitions)
            dispatcher = Dispatcher(dispatch, metrics, prices, time_limit)
        if api:
            cluster.supervise("API's reader", api.follow)
        yield stack.enter_context(hosting(fleet, metrics, dispatcher, listener, access, check))

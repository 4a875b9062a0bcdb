"""Which broker a kafka-python client asks, when any of them would do.

A frozen broker accepts connections and answers nothing. kafka-python takes it for the least busy
one, and at bootstrap gives it the whole deadline. So it would not learn of the new leaders.
"""

import random
import time
from typing import Any

from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector


class BrokerHealth:
    """When each broker last failed, if it has not answered since. A process's clients share it."""

    def __init__(self) -> None:
        self.failed_at: dict[tuple[str, int], float] = {}

    def new_client(self, **configs: Any) -> KafkaNetClient:
        """For kafka-python's setting `kafka_client`."""
        net = NetworkSelector(**configs)
        return KafkaNetClient(net, _Connections(net, self, **configs), **configs)


class _Connections(KafkaConnectionManager):  # type: ignore[misc]
    def __init__(self, net: NetworkSelector, health: BrokerHealth, **configs: Any) -> None:
        super().__init__(net, **configs)
        self._failed_at, servers = health.failed_at, self.cluster.bootstrap_brokers()
        self.cluster.bootstrap_brokers = lambda: [min(servers, key=self._rank)]

    def least_loaded_node(self) -> Any:
        usable = [b for b in self.cluster.brokers() if not self.connection_delay(b.node_id)]
        return min(usable, key=self._rank).node_id if usable else None

    def get_connection(self, node_id: Any, timeout_ms: float | None = None, **options: Any) -> Any:
        most_ms, is_new = self.config["request_timeout_ms"], node_id not in self._conns
        connection = super().get_connection(node_id, min(timeout_ms or most_ms, most_ms), **options)
        if is_new:
            broker, failed_at = self.cluster.broker_metadata(node_id), self._failed_at
            key = broker.host, broker.port
            connection.init_future.add_callback(lambda _: failed_at.pop(key, None))
            connection.close_future.add_errback(lambda _: failed_at.update({key: time.monotonic()}))
        return connection

    def _rank(self, broker: Any) -> tuple[float, bool, int, float]:
        connection = self._conns.get(broker.node_id)
        is_open = connection is not None and connection.connected and not connection.paused
        waiting = len(connection.in_flight_requests) if is_open else 0
        failed_at = self._failed_at.get((broker.host, broker.port), 0.0)
        return failed_at, not is_open, waiting, random.random()

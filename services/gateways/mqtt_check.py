"""The MQTT connector of `--check`, which only subscribes.

A running gateway's connection has a last will, and publishes its status. A second client with its
id would also make the broker drop it.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from dispatch.site.scada import Mqtt
from services.gateways.connector import ConnectorSetup, ReadingSink
from services.gateways.mqtt import _BEST_FIRST, MqttConnection, MqttConnector, _level


class MqttListener(MqttConnector):
    def __init__(self, settings: Mqtt, setup: ConnectorSetup) -> None:
        name = settings.client_id or f"clearwell-{_level(setup.site.id)}"
        own = {"client_id": f"{name}-check", "writes": []}
        super().__init__(settings.model_copy(update=own), setup)

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator[MqttConnection]:
        no_will: Any = None
        async with self._client(no_will) as client:
            link = MqttConnection(self, client, sink, _BEST_FIRST[-1])
            await link.subscribe()
            yield link

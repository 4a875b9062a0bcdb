"""Mosquitto on a free loopback port, and a client that stands for the SCADA behind it."""

import getpass
import json
import socket
import subprocess
import time
from contextlib import contextmanager

import paho.mqtt.client as paho

from tests.services.gateways.rig import free_port, until


class Broker:
    def __init__(self, program, folder):
        self.port, self._program, self._folder, self._process = free_port(), program, folder, None
        self.url = f"mqtt://127.0.0.1:{self.port}"

    async def start(self, more=""):
        # As root it would become a user who cannot read the test's files.
        settings = f"user {getpass.getuser()}\nper_listener_settings true\nset_tcp_nodelay true\n"
        settings += f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{more}\n"
        (file := self._folder / "mosquitto.conf").write_text(settings)
        self._process = subprocess.Popen([self._program, "-c", file])
        await until(self._answers)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def _answers(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Scada:
    """It speaks MQTT 3.1.1, as most devices do, and connects again by itself."""

    def __init__(self, client):
        self.messages, self.is_ready, self._client = [], False, client
        client.on_connect = lambda *_: client.subscribe("clearwell/#", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "is_ready", True)
        client.on_disconnect = lambda *_: setattr(self, "is_ready", False)
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(0.1, 0.1)

    def heard(self, topic):
        named = f"clearwell/village/{topic}"
        return [json.loads(each.payload) for each in self.messages if each.topic == named]

    def last(self, topic):
        return (self.heard(topic) or [{}])[-1]

    def silence_s(self):
        beats = [each.timestamp for each in self.messages if each.topic.endswith("/heartbeat")]
        return time.monotonic() - max(beats, default=0)

    async def publish(self, topic, payload, retain=False):
        await until(lambda: self.is_ready)
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        await until(self._client.publish(topic, payload, qos=1, retain=retain).is_published)


@contextmanager
def scada(broker, session=""):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, session, clean_session=not session)
    made = Scada(client)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield made
    finally:
        client.disconnect()
        client.loop_stop()

"""`--check` on the sources that push their values. The polled ones are in their own files."""

import asyncio
import json
import time

import pytest
import yaml

from services.cli.app import run
from tests.services.gateways.broker import scada
from tests.services.gateways.plc import Plc, node
from tests.services.gateways.rig import until
from tests.services.village import TEXT

pytestmark = pytest.mark.system


async def checked(folder, capsys, protocol, tags, settings):
    site = yaml.safe_load(TEXT) | {"tags": tags, "gateways": {protocol: settings}}
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    words = ["gateway", protocol, str(file), "--check", "--json", "--wait", "120"]
    code = await asyncio.to_thread(run, words)
    return code, json.loads(capsys.readouterr().out)["tags"]


def test_opc_ua_is_read_and_not_written(tmp_path, capsys):
    async def check(plc):
        tags = {"LT": {"measures": "tower.level", "node": node("Level"), "scale": 10, "unit": "%"}}
        tags["FT"] = {"measures": "lift.flow", "node": node("Nowhere")}
        settings = {"endpoint": plc.endpoint, "security": "none", "sampling": "0.05 s"}
        settings["writes"] = {"lift": {"value": node("Run"), "remote": node("Remote")}}
        async with plc.running():
            await plc.set("Level", 4.5, time.time())
            await plc.set("Remote", True, time.time())
            settings["heartbeat"] = node("Beat")
            code, [flow, level] = await checked(tmp_path, capsys, "opcua", tags, settings)
            assert (code, level["value"], level["unit"], level["fault"]) == (1, 45, "%", "")
            assert "Nowhere" in flow["fault"] and plc["Remote"] and not plc["Beat"]

    asyncio.run(check(Plc()))


def test_mqtt_is_read_with_nothing_published_and_no_client_displaced(broker, tmp_path, capsys):
    async def check():
        await broker.start()
        with scada(broker, session="clearwell-village") as running:
            await running.publish("rtu/1", {"value": 4.5, "time": time.time()}, retain=True)
            dropped = []
            running._client.on_disconnect = lambda *_: dropped.append(True)
            tags = {"LT": {"measures": "tower.level", "topic": "rtu/1"}}
            settings = {"broker": broker.url, "writes": ["lift"]}
            code, [level] = await checked(tmp_path, capsys, "mqtt", tags, settings)
            await running.publish("clearwell/end", 0)
            await until(lambda: running.messages)
            assert (code, level["value"], dropped) == (0, 4.5, [])
            assert [each.topic for each in running.messages] == ["clearwell/end"]

    asyncio.run(check())

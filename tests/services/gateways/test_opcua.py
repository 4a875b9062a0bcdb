"""The OPC UA end, against an asyncua server."""

import asyncio
import math
import time

import pytest
from asyncua import Node, ua
from asyncua.ua.ua_binary import struct_to_binary

from services.gateways import outputs
from services.gateways.connector import ConnectorSetup
from services.gateways.opcua import connector
from services.gateways.opcua.connector import OpcUaConnector
from services.gateways.opcua.nodes import counter_size, in_type
from tests.services.gateways.plc import OUTPUTS, URI, Plc, Type, node
from tests.services.gateways.rig import Api, gateway, metric, order, says, until
from tests.services.village import village

pytestmark = pytest.mark.xdist_group("opcua")

TAGS = {
    "LT": {"measures": "tower.level", "node": f"nsu={URI};s=Level", "stale_after": "1 s"},
    "RUN": {"measures": "lift.status", "node": node("Running")},
    "FT": {"measures": "lift.flow", "node": node("Text")},
    "KW": {"measures": "lift.power", "node": node("Later")},
}
WRITES = {
    "lift": {"value": node("Run"), "remote": node("Remote"), "setting": node("Speed")},
    "main": {"value": node("Main"), "remote": node("MainRemote"), "unit": "m3/h"},
    "absent": {"value": node("None"), "remote": "nsu=urn:none;i=1"},
}
WRITES["lift"]["setting_scale"] = 0.01


@pytest.fixture(scope="module")
def running():
    """One server for all, since it takes seconds to make."""
    with asyncio.Runner() as runner:
        runner.run((plc := Plc()).start())
        yield runner, plc
        runner.run(plc.server.stop())


@pytest.fixture
def play(running, tmp_path, monkeypatch):
    monkeypatch.setattr(connector, "CHECK_TAGS_S", 0.2)
    monkeypatch.setattr(connector, "SUBSCRIPTION_POLL_S", 0.01)
    monkeypatch.setattr(outputs, "READ_BACK_S", 0.05)
    runner, plc = running
    plc.writes.clear()
    for name, kind in OUTPUTS.items():
        runner.run(plc.set(name, False if kind == Type.Boolean else 0))

    async def run(scenario, api, tags):
        opcua = {
            "endpoint": plc.endpoint,
            "security": "none",
            "sampling": "0.02 s",
            "writes": WRITES,
        }
        opcua |= {"heartbeat": node("Beat"), "alarm": node("Alarm"), "heartbeat_every": "0.1 s"}
        site = village(tags=tags, gateways={"opcua": opcua})
        connector = OpcUaConnector(site.gateways.opcua, ConnectorSetup(site, tmp_path, None))
        async with gateway(connector, api, tmp_path) as health:
            await scenario(plc, api, health)

    return lambda scenario, api, tags=TAGS: runner.run(run(scenario, api, tags)) or plc


def test_readings_keep_their_time_and_status_and_advice_writes_nothing(play):
    async def scenario(plc, api, health):
        await until(lambda: api.readings("RUN") and api.readings("KW"))
        assert health.faults() == [
            "the tag 'KW' cannot be read from ns=2;s=Later: BadNodeIdUnknown"
        ]
        assert api.readings("KW")[0][2] == "bad"
        cases = [
            ("Running", True, "Good", (1, "good")),
            ("Running", False, "UncertainSensorNotAccurate", (0, "uncertain")),
            ("Running", None, "BadSensorFailure", (0, "bad")),
            ("Text", "12.5", "GoodLocalOverride", (12.5, "good")),
            ("Text", None, "Good", (0, "bad")),
            ("Text", "FAULT", "Good", (0, "bad")),
            ("Level", math.nan, "Good", (0, "bad")),
        ]
        for n, (name, value, status, read) in enumerate(cases):
            at, tag = round(time.time()) + n + 2, {"Running": "RUN", "Text": "FT"}.get(name, "LT")
            await plc.set(name, value, at, status)
            await until(lambda tag=tag, wanted=(at, *read): wanted in api.readings(tag))
        assert says(health, "'FT' is not a number: ns=2;s=Text holds 'FAULT'")
        await plc.add("Later", Type.Double)
        await until(lambda: api.readings("KW")[-1][2] == "good" and not says(health, "KW"))

    assert play(scenario, Api(order(1, kind="advice"), mode="advisory")).writes == []


def test_a_steady_value_is_fresh_only_while_the_subscription_lives(play, monkeypatch):
    async def scenario(plc, api, health):
        await plc.set("Level", 4.0, time.time() - 86400)
        await until(lambda: [value for _, value, _ in api.readings("LT")[-3:]] == [4] * 3)
        assert api.readings("LT")[-1][0] == pytest.approx(time.time(), abs=30)
        assert any(not frame.readings for frame in api.frames)  # it sets a new site's clock

        await plc.set("Level", 4.0, status="UncertainLastUsableValue")
        await until(lambda: api.readings("LT")[-1][2] == "uncertain")
        heard = len(api.frames)
        await asyncio.sleep(0.7)
        assert len(api.frames) == heard

        await plc.set("Level", 5.0)
        await until(lambda: api.readings("LT")[-1][1] == 5)
        for each in plc.server.iserver.subscription_service.subscriptions.values():
            await each.stop()  # the session lives on, but nothing is published
        await plc.set("Level", 6.0)
        changed = time.time()
        await until(lambda: api.readings("LT")[-1][1] == 6)
        assert max(at for at, value, _ in api.readings("LT") if value == 5) < changed + 0.3

    monkeypatch.setattr(connector, "SUBSCRIPTION_KEEP_ALIVE_S", 0.1)
    play(scenario, Api(mode="advisory"), {"LT": TAGS["LT"]})


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # so the server says nothing
def test_a_node_that_is_deleted_is_not_repeated_and_is_read_again_once_it_is_back(play):
    async def scenario(plc, api, health):
        await plc.add("Remade", Type.Double)
        await plc.set("Remade", 4.0)
        await until(lambda: [each[1:] for each in api.readings("LT")[-1:]] == [(4, "good")])
        await plc.server.delete_nodes([plc.server.get_node(node("Remade"))])
        deleted = time.time()
        await until(lambda: says(health, "Remade: BadNodeIdUnknown"))
        await plc.add("Remade", Type.Double)
        await plc.set("Remade", 5.0)
        await until(lambda: api.readings("LT")[-1][1:] == (5, "good") and not health.faults())
        assert max(at for at, *read in api.readings("LT") if read == [4, "good"]) <= deleted

    play(scenario, Api(mode="advisory"), {"LT": TAGS["LT"] | {"node": node("Remade")}})


def test_orders_are_written_in_each_nodes_type_and_unit_and_handed_back(play):
    async def scenario(plc, api, health):
        await until(lambda: plc["Beat"] >= 2)
        assert plc.writes[:6] == [
            ("Speed", 85),
            ("Run", 2),
            ("Remote", True),
            ("Main", pytest.approx(36.36)),
            ("MainRemote", 1),
            ("Beat", 1),
        ]
        assert health.faults("write") == [
            "absent did not take order 4 (run 1): the server has no node ns=2;s=None"
        ]
        assert plc["Alarm"]
        api.setpoints = [order(5, 0), order(6, action="release", asset="main")]
        await until(lambda: (plc["Run"], plc["MainRemote"], plc["Alarm"]) == (0, 0, False))
        assert plc["Remote"]

    orders = [order(1, 2, setting=0.85), order(2, 10.1, asset="main", action="flow")]
    plc = play(scenario, Api(*orders, order(3, asset="unlisted"), order(4, asset="absent")), {})
    assert not plc["Remote"]
    assert {name for name, _ in plc.writes} == {
        "Speed",
        "Run",
        "Remote",
        "Main",
        "MainRemote",
        "Beat",
        "Alarm",
    }


def test_a_write_holds_no_status_code_and_no_time_stamp(play, monkeypatch):
    async def noting(self, attribute, data):
        if self.nodeid.NamespaceIndex:  # the server writes its own clock
            masks.add(struct_to_binary(data)[0])  # on the wire, a bit for each field that follows
        await write(self, attribute, data)

    masks, write = set(), Node.write_attribute
    monkeypatch.setattr(Node, "write_attribute", noting)
    play(lambda plc, *_: until(lambda: plc["Beat"]), Api(order(1)), {})
    assert masks == {1}


def test_a_write_that_does_not_take_is_loud(play, caplog):
    def clamp(node_data, attribute, data):
        node_data.attributes[attribute].value = ua.DataValue(ua.Variant(1, Type.Int16))

    async def scenario(plc, api, health):
        run = plc.server.get_node(node("Run"))
        await until(lambda: plc["Remote"])
        await plc.set("Run", 0)
        await until(lambda: plc["Run"] == 1 and "changed ns=2;s=Run to 0" in caplog.text)

        await run.set_read_only()
        api.setpoints = [order(2, 2)]
        await until(lambda: says(health, "Run refuses the write (BadUserAccessDenied)"))
        await until(lambda: plc["Alarm"] and not plc["Remote"])

        plc.server.set_attribute_value_setter(run.nodeid, clamp)
        await run.set_writable()
        await until(lambda: says(health, "Run was given 2, and reads back as 1"))
        assert not plc["Remote"] and metric(health, "writes_total", outcome="refused") >= 2
        plc.server.set_attribute_value_setter(run.nodeid, None)
        await until(lambda: plc["Remote"] and plc["Run"] == 2 and not plc["Alarm"])

        api.setpoints = [order(3, 1, asset="main", action="valve", setting=30)]
        await until(lambda: says(health, "no `setting` node"))

    play(scenario, Api(order(1)), {})


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (2, "Boolean"),
        (-1, "UInt16"),
        (40000, "Int16"),
        (0.4, "Int32"),
        (1, "String"),
        (1e40, "Float"),
    ],
)
def test_a_value_that_a_node_cannot_hold_is_refused(value, kind):
    with pytest.raises(ValueError, match=kind):
        in_type(value, Type[kind])


@pytest.mark.parametrize("kind", ["Boolean", "SByte", "Byte", "Int16", "UInt32", "Float"])
def test_the_heartbeat_changes_for_ever_in_any_type(kind):
    for count in (1, 127, 255, 32767, 2**32 - 1):
        this, following = (
            in_type(n % counter_size(Type[kind]), Type[kind]) for n in (count, count + 1)
        )
        assert this != following

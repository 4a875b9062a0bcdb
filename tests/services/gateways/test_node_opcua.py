"""The OPC UA end, against node-opcua."""

import asyncio

import pytest

from services.gateways.connector import ConnectorSetup
from services.gateways.opcua import connector
from tests.services.gateways.node_opcua.server import node_plc
from tests.services.gateways.rig import Api, gateway, metric, order, says, until
from tests.services.village import village

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("node-opcua")]
URI = "urn:village:plc"


@pytest.fixture(scope="module")
def plc(program, tmp_path_factory):
    program("npm")
    with node_plc(program("node"), tmp_path_factory.mktemp("node-opcua")) as made:
        yield made


@pytest.fixture
def play(plc, tmp_path, monkeypatch):
    monkeypatch.setattr(connector, "CHECK_TAGS_S", 0.5)
    monkeypatch.setattr(connector, "SUBSCRIPTION_KEEP_ALIVE_S", 20)  # a busy machine may be late

    def run(scenario, api, level, **settings):
        async def linked():
            made = connector.OpcUaConnector(
                site.gateways.opcua, ConnectorSetup(site, tmp_path, None)
            )
            async with gateway(made, api, tmp_path) as health:
                await scenario(health)

        tag = {"measures": "tower.level", "node": level, "stale_after": "1 s"}
        opcua = {"endpoint": plc.endpoint, "security": "none", "sampling": "0.25 s"} | settings
        site = village(tags={"LT": tag}, gateways={"opcua": opcua})
        asyncio.run(linked())

    return run


def node(name, uri=URI):
    return f"nsu={uri};s={name}"


def latest(api):
    return [each[1:] for each in api.readings("LT")[-1:]]


def errors(caplog):
    return [each.message for each in caplog.records if each.levelname == "ERROR"]


def test_a_plc_that_is_2_s_behind_takes_its_orders_and_the_log_is_true(plc, play, caplog):
    async def scenario(health):
        await until(lambda: metric(health, "writes_total", outcome="done"))
        assert (plc["Run"], plc["Remote"]) == (2, True)
        await until(lambda: metric(health, "heartbeats_total"))
        assert plc["Beat"] and not metric(health, "hand_backs_total")
        api.mode = "advisory"
        await until(lambda: metric(health, "hand_backs_total"))
        assert not plc["Remote"]

    for name, kind in {"Level": "Double", "Run": "Int16", "Beat": "UInt16"}.items():
        plc("add", URI, name, kind, 0)
    plc("add", URI, "Remote", "Boolean", False)
    plc("lag", 2000)
    api, writes = Api(order(1, 2)), {"lift": {"value": node("Run"), "remote": node("Remote")}}
    play(scenario, api, node("Level"), writes=writes, heartbeat=node("Beat"))
    assert errors(caplog) == []


def test_a_tag_is_a_fault_while_it_cannot_be_read_and_then_recovers(plc, play, caplog):
    async def scenario(health):
        async def fails(words):
            await until(lambda: says(health, words) and latest(api) == [(0, "bad")])

        async def reads(value):
            await until(lambda: not health.faults() and latest(api) == [(value, "good")])

        await fails("no such namespace")
        plc("add", "urn:village:later", "Tower", "Double", 1)
        await reads(1)
        plc("remove", "Tower")
        await fails("Tower: BadNodeId")
        plc("add", "urn:village:later", "Tower", "Double", 2)
        await reads(2)
        plc("allow", "Tower", "CurrentWrite")
        await fails("Tower: BadNotReadable")
        plc("allow", "Tower", "CurrentRead")
        await reads(2)
        plc("set", "Tower", 3)
        await reads(3)

    api = Api(mode="advisory")
    plc("values")  # it answers once it is listening
    play(scenario, api, node("Tower", "urn:village:later"))
    assert "no link" not in caplog.text


def test_a_steady_value_keeps_its_link_when_the_server_revises_the_keep_alive(
    plc, play, monkeypatch, caplog
):
    """One publishing interval is asked for, and node-opcua makes it two."""

    async def scenario(_):
        await until(lambda: len(api.readings("LT")) >= 2)

    monkeypatch.setattr(connector, "SUBSCRIPTION_KEEP_ALIVE_S", 3)
    api = Api(mode="advisory")
    plc("add", URI, "Steady", "Double", 4)
    play(scenario, api, node("Steady"), sampling="3 s")
    assert errors(caplog) == []

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
EXAMPLE = (ROOT / "examples/gateways.yaml").read_text("utf-8")
RUN, KEY = "ns=3;s=Clearwell.Borehole.Run", "    private_key: pki/gateway.key\n"


def test_the_example_loads_and_the_manual_quotes_it(load):
    site = load(EXAMPLE)
    assert site.gateways.opcua.writes["borehole"].value == RUN
    assert (site.tags["LT-201"].topic, site.gateways.mqtt.writes) == (
        "rtu/hamlet",
        ["hamlet-inlet"],
    )
    page = (ROOT / "docs/gateways.md").read_text("utf-8")
    quoted = re.search(r"```yaml\n(.*?)```", page, re.S)[1].splitlines()
    assert quoted and set(quoted) <= set(EXAMPLE.splitlines())


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("ns=3;s=Tower.Level", "Tower.Level", "LT-101.node: 'Tower.Level' is not a node id"),
        ("ns=3;s=Tower.Level", "ns=70000;i=1", "is not a node id"),
        ("opc.tcp://plc.example:4840", "plc.example", "endpoint: should be an address such as"),
        (":4840", ":99999", "should be an address"),
        ("    endpoint: opc.tcp://plc.example:4840\n", "", "endpoint: is missing"),
        ("mqtts://broker", "mqtts://me:s3cret@broker", "should hold no user or password"),
        (KEY, f"{KEY}    password: s3cret\n", "a password does not belong in a site file"),
        (KEY, "", "needs `private_key`, or else `security: none`"),
        (KEY, f"{KEY}    security: none\n", "user: its password could be read"),
        ("mqtts://", "mqtt://", "user: its password could be read"),
        ("mqtts://", "mqtt://", "ca_file: is used only with an mqtts:// broker"),
        ("ca_file:", "certificate:", "needs both `certificate` and `private_key`"),
        ("    heartbeat: ns=3;s=Clearwell.Heartbeat\n", "", "needs a `heartbeat`"),
        ("    heartbeat:", "    haertbeat:", "did you mean 'heartbeat'?"),
        ("borehole: {value", "borhole: {value", "did you mean 'borehole'?"),
        (f"{RUN},", "ns=3;s=Borehole.Running,", "is already read as the tag 'P-101.RUN'"),
        ("Clearwell.Alarm", "Clearwell.Heartbeat", "is already written as heartbeat"),
        (f"{RUN},", f"{RUN}, unit: m3/h,", "unit: is for flows only"),
        ("borehole: {value", "main: {unit: m3, value", "there is no unit 'm3'"),
        ("    flow: 25 L/s\n", "    modes: [{speed: 80%, flow: 20 L/s}]\n", "needs a `setting`"),
        ("[hamlet-inlet]", "[tower]", "there is no pump, valve, pipe or plant 'tower'"),
        ("[hamlet-inlet]", "[borehole]", "already steered through OPC UA"),
        ("rtu/hamlet, field: level", "rtu/+, field: level", "should be one topic"),
        ("field: flow", "field: level", "is already read as the tag 'LT-201'"),
        ("topic: rtu/hamlet, field: flow", "field: flow", "field: needs a `topic`"),
        ("    ca_file:", "    frames: [a/#/b]\n    ca_file:", "# the whole last one"),
        ("    ca_file:", "    heartbeat_every: 5\n    ca_file:", "5 has no unit"),
    ],
)
def test_mistakes_are_named_and_no_password_is_repeated(mistakes, old, new, said):
    assert EXAMPLE.count(old) == 1
    causes = [cause for _, cause in mistakes(EXAMPLE.replace(old, new))]
    assert any(said in cause for cause in causes) and "s3cret" not in str(causes)


def test_a_gateway_with_nothing_to_do_is_a_mistake(mistakes, village):
    [(line, cause)] = mistakes(village + "gateways:\n  mqtt: {broker: 'mqtt://[::1]', user: me}\n")
    assert line == village.count("\n") + 2 and "has nothing to do" in cause

"""From a gateway's reports to its state and its alarm conditions."""

import pytest

from services.dispatcher.gateway_reports import GatewayReport, ReportedFault
from services.explain.gateways import gateway_conditions, gateway_views
from tests.services.room import Room

MODBUS = {"endpoint": "tcp://plc.example", "heartbeat": {"holding": 9}}
MODBUS["writes"] = {"lift": {"value": {"coil": 0}, "remote": {"coil": 1}}}
TAGS = [ReportedFault("tag", name, "") for name in ("LT1", "LT2")]


def after(*reports):
    room = Room("automatic", gateways={"modbus": MODBUS})
    room.command("replan")
    for changes in reports:
        usual = {"protocol": "modbus", "address": "plc", "linked": True, "received": 1000.0}
        room.command("gateway", gateway=GatewayReport(**usual | changes))
    return room


@pytest.mark.parametrize(
    ("reports", "age_s", "status", "conditions"),
    [
        ([], 0, "unheard", []),
        ([{"faults": TAGS}, {}], 299, "good", []),
        ([{"faults": TAGS}], 360, "silent", [("has not reported for 6 min", False)]),
        ([{"running": False}], 0, "stopped", [("was stopped", True)]),
        (
            [{"faults": TAGS, "counts": {"tag": 70}}],
            0,
            "faulty",
            [("70 tags, among them LT1", False)],
        ),
        ([{"faults": [ReportedFault("write", "lift", "")]}], 0, "faulty", [("not take", True)]),
        ([{"protocol": "sql", "running": False}], 0, "unheard", []),
    ],
)
def test_a_gateway_is_judged_by_its_last_report(reports, age_s, status, conditions):
    room = after(*reports)
    views = gateway_views(room.site, room.memory.gateways, 1000 + age_s)
    assert [each.status for each in views] == [status]
    found = list(gateway_conditions(room.site, views))
    for (words, stops_orders), each in zip(conditions, found, strict=True):
        assert words in each.message and each.stops_orders == stops_orders


def test_reports_are_not_audited_and_push_out_no_operators_command():
    room = after(*[{}] * 150)
    assert room.memory.commands == ["1", "151"] and "gateway" not in room.actions()

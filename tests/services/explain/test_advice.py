from pathlib import Path

import pytest
from msgspec.structs import replace

from dispatch.schedule import FlowOrder, Schedule, Switch
from dispatch.site.load import load_site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.orders import issue
from services.dispatcher.overrides import Override
from services.explain.advice import advice
from services.explain.alarms import ServiceStatus, alarm_list
from telemetry.twin import fold
from tests.services.explain.plans import LIFT
from tests.services.village import START, at, frame, plan_of, village

EXAMPLES = Path(__file__).parents[3] / "examples"


def seen(site, schedule, readings, now=60, **state):
    """The advice, and the sentences of the attention list about it."""
    controller = ControllerState(plan=plan_of(0, schedule), **state)
    controller = issue(site, controller, START, "advice")
    twin, _ = fold(site, None, replace(frame(60, readings), site=site.id))
    known = site, controller, twin
    items = alarm_list(*known, ServiceStatus(True, 0, []), at(now).timestamp())
    rows = [(a.asset, a.advised, a.actual, a.due) for a in advice(*known, at(now).timestamp())]
    return rows, [each.message for each in items if each.kind == "advice_due"]


@pytest.mark.parametrize("meter", ["supply", "sao-paulo"])
def test_a_drought_supply_above_its_advice_is_due(meter):
    site = load_site(EXAMPLES / "cantareira" / "operation.yaml")
    schedule = Schedule(flows={"supply": [FlowOrder(0, 30.0)]})
    assert seen(site, schedule, {f"{meter}.flow": 40_000}) == (
        [("supply", 30_000, 40_000, True)],
        ["The flow of supply is 40,000 L/s, but 30,000 L/s is advised."],
    )
    assert seen(site, schedule, {f"{meter}.flow": 30_900}) == (
        [("supply", 30_000, 30_900, False)],
        [],
    )


@pytest.mark.parametrize(
    ("readings", "row", "is_abnormal"),
    [
        ({"gate.status": 0}, (20, 0, True), True),
        ({"gate.flow": 0.1}, (20, 0.1, True), True),
        ({"gate.status": 1}, (1, 1, False), False),
        ({"gate.flow": 12}, (20, 12, False), False),  # it cannot throttle
        ({"gate.flow": (20, "bad")}, (20, None, True), False),
    ],
)
def test_a_rota_valve_left_shut_past_its_turn_is_due(readings, row, is_abnormal):
    gate = {"from": "tower", "to": "homes", "max_flow": "20 L/s", "throttles": False}
    site = village(pipes={}, valves={"gate": gate})
    schedule = Schedule(flows={"gate": [FlowOrder(0, 0.0), FlowOrder(30, 0.02)]})
    rows, said = seen(site, schedule, readings)
    assert rows == [("gate", *row), ("lift", None, None, False)]
    assert bool(said) == is_abnormal


def test_seven_pumps_with_no_status_to_start_now_come_before_a_later_stop():
    starts = [f"p{n}" for n in range(7)]
    site = village(pumps=dict.fromkeys(["stops", "idle", *starts, "wrong"], LIFT))
    switches = {name: [Switch(0, 1)] for name in starts} | {"idle": [Switch(0, 0)]}
    switches |= {"stops": [Switch(0, 1), Switch(54 * 60, 0)], "wrong": [Switch(0, 0)]}
    rows, said = seen(site, Schedule(switches), {"stops.status": 1, "wrong.status": 1})
    assert rows == [
        ("wrong", 0, 1, True),
        *((name, 1, None, True) for name in starts),
        ("idle", 0, None, True),
        ("stops", 1, 1, False),
    ]
    assert said == ["The advice is to stop pump wrong, which runs."]


def test_an_override_is_the_advice_and_after_a_silence_no_status_is_known():
    schedule, on = Schedule({"lift": [Switch(0, 1)]}), {"lift.status": 1}
    held = {"lift": Override("lift", "off", None, at(600))}
    assert seen(village(), schedule, on, overrides=held)[0] == [("lift", 0, 1, True)]
    assert seen(village(), schedule, on, now=7200) == ([("lift", 1, None, True)], [])

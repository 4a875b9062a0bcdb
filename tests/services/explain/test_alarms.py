import re
from contextlib import closing

import pytest
from msgspec.structs import replace

from dispatch.schedule import Schedule
from services.dispatcher.controller_state import Fault, Proposal
from services.dispatcher.overrides import Override, Reserve
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from tests.services.explain.plans import by_hand
from tests.services.village import START, at, message, plan_of, village

WELL = {"tower.level": 4, "lift.status": 0}


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([village(control={"mode": "automatic"})], bus, START.timestamp)
        monkeypatch.setattr(journal, "is_alive", lambda _: True)
        yield journal


def shown(fleet, readings=None, **memory):
    fleet.ingest([message(0, WELL | (readings or {}))])
    fleet.controller_states["village"] = replace(fleet.controller_states["village"], **memory)
    return [(each.severity, each.kind, each.asset) for each in fleet.alarms("village")]


@pytest.mark.parametrize(
    ("readings", "items"),
    [
        ({}, []),
        ({"tower.level": 0.77}, []),  # ripple on the reserve
        ({"tower.level": 0.6}, [("warning", "below_reserve", "tower")]),
        ({"tower.level": 0.3}, [("alarm", "below_reserve", "tower")]),
        ({"tower.level": 8.2}, [("alarm", "overflow", "tower")]),
        ({"tower.level": (4, "bad")}, [("alarm", "level_unknown", "tower")]),
        ({"lift.flow": (4, "bad")}, [("warning", "sensor", "lift")]),
        (
            {"x": 1, "lift.fault": 1},
            [("alarm", "out_of_service", "lift"), ("note", "unknown_tags", "")],
        ),
    ],
)
def test_what_telemetry_shows(fleet, readings, items):
    assert shown(fleet, readings) == items


def test_a_silence_is_one_alarm_and_not_one_for_each_sensor(fleet):
    shown(fleet, {"lift.flow": 3}, plan=replace(plan_of(0, Schedule()), status="fallback"))
    fleet.wall = at(2700).timestamp
    assert shown(fleet, unobservable=["no telemetry for over 30 minutes"]) == [
        ("alarm", "stale", "")
    ]
    assert fleet.alarms("village")[0].message == "No telemetry has come for 45 min."


def test_a_fallback_is_an_alarm_unless_it_only_waits_for_an_operator(fleet):
    good = by_hand(village(), lift=[(0, 6), (18, 24)])
    assert shown(fleet, plan=good) == []
    fallback = replace(plan_of(0, Schedule()), status="fallback")
    assert shown(fleet, plan=fallback) == [("alarm", "fallback", "")]
    assert shown(fleet, proposal=Proposal(good)) == [("warning", "proposal", "")]


def test_a_shortfall_comes_before_other_broken_limits(fleet):
    found = shown(fleet, plan=by_hand(village(), lift=[(20, 24)]))
    assert found[:2] == [("alarm", "shortfall", "homes"), ("warning", "relaxed", "tower")]


def test_an_operators_reserve_counts_and_overrides_show_until_they_end(fleet):
    held = {"overrides": {"lift": Override("lift", "off", None, at(600), "ana")}}
    assert shown(fleet, reserves={"tower": Reserve("tower", 5.0)}, **held) == [
        ("warning", "below_reserve", "tower"),
        ("note", "override", "lift"),
        ("note", "reserve_set", "tower"),
    ]
    fleet.wall = at(600).timestamp
    assert shown(fleet, reserves={}) == []


def test_a_failed_pump_and_a_stopped_dispatcher(fleet, monkeypatch):
    monkeypatch.undo()
    fault = Fault(at(-600).timestamp(), at(3600).timestamp(), True)
    assert shown(fleet, faults={"lift": fault}) == [
        ("alarm", "no_heartbeat", ""),
        ("alarm", "out_of_service", "lift"),
    ]
    assert fleet.alarms("village")[1].message == (
        "Pump lift failed to run at Sun 23:50; plans try it again at 01:00."
    )


def test_a_shortfall_says_when_the_zone_has_no_water(fleet):
    # The tower holds 400 m³ and gives 36 m³ an hour, until the pump starts at 20:00.
    shown(fleet, plan=by_hand(village(), lift=[(20, 24)]))
    words = r"Forecast: zone homes has no water from 11:0\d \(320 m³ short\)\."
    assert re.fullmatch(words, fleet.alarms("village")[0].message)


def test_a_stuck_level_sensor_is_called_so(fleet):
    shown(fleet)
    snapshot = fleet.snapshots["village"]
    values = snapshot.twin.values
    stuck = {"tower.level": replace(values["tower.level"], quality="bad", fault="flat")}
    twin = replace(snapshot.twin, values=values | stuck)
    fleet.snapshots["village"] = replace(snapshot, twin=twin)
    assert fleet.alarms("village")[0].message.startswith("Level sensor of tank tower is stuck")


def test_a_level_that_is_ruled_out_raises_an_alarm_that_names_its_sensor(fleet):
    fleet.ingest([message(n, WELL | {"tower.level": x}) for n, x in enumerate([4, 8, 8, 8, 8])])
    [item] = fleet.alarms("village")
    assert (item.severity, item.kind, item.asset) == ("alarm", "sensor", "tower")
    assert (
        "level sensor of tank tower reads 8.00 m, which the water balance" in item.message.lower()
    )

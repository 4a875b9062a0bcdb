"""What operators are told of the model: in its page's route, the alarms and the metrics."""

import pytest
from msgspec.structs import replace

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.schedule import Schedule
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.model_state import Learning, model_checksum
from services.explain.alarms import ServiceStatus, alarm_list
from services.explain.model_health import TankScore, model_health
from telemetry.calibration.parameters import Parameter
from tests.services.village import START, plan_of, village

SITE, NOW = village(), START.timestamp()


def after_trials(*errors, site=SITE):
    learning = Learning(model=model_checksum(site))
    for error in errors:
        learning = learning.scored(site, {"tower": error}, NOW)
    return ControllerState(learning=learning)


def alarms(controller):
    items = alarm_list(SITE, controller, None, ServiceStatus(True, 0, []), NOW)
    return [(each.severity, each.kind) for each in items if each.severity != "note"]


@pytest.mark.parametrize(
    ("errors", "verdict", "words", "raised"),
    [
        ((), "untested", "first test", []),
        ((0.2,), "good", "within 0.20 m", []),
        ((2.0,), "poor", "wider margins in tank tower", [("warning", "model_poor")]),
        ((5.0, 6.0), "unsafe", "under local control", [("alarm", "model_unsafe")]),
    ],
)
def test_each_verdict_is_said_plainly_and_raises_its_alarm(errors, verdict, words, raised):
    controller = after_trials(*errors)
    health = model_health(SITE, controller)
    assert health.verdict == health.tanks["tower"].verdict == verdict
    assert words in health.summary and alarms(controller) == raised


def test_a_poor_tank_shows_its_margin_and_an_unsafe_one_is_the_only_alarm():
    tower = model_health(SITE, after_trials(3.0, 1.0)).tanks["tower"]
    assert tower == TankScore("poor", error_m=1, score_m=2, poor_above_m=1.2, extra_margin_m=1)
    fallback = replace(plan_of(0, Schedule()), status="fallback")
    assert alarms(replace(after_trials(5.0, 6.0), plan=fallback)) == [("alarm", "model_unsafe")]


def test_the_score_of_another_file_does_not_count():
    other = village(tanks={"tower": {"area": "50 m2", "max_level": "8 m", "level": "4 m"}})
    assert model_health(SITE, after_trials(5.0, 6.0, site=other)).verdict == "untested"


def test_only_what_is_identified_is_listed_as_learnt():
    known = [("flow", "lift"), ("demand", "homes"), ("delay", "homes"), ("shape", "homes", 0)]
    known += [("shape", "homes", 1), ("offset", "tower"), ("area", "tower")]
    parameters = [Parameter(*each) for each in (*known, ("efficiency", "lift"))]
    learning = Learning(model=model_checksum(SITE), parameters=parameters, identified=[*range(7)])
    calibration = Calibration(
        pumps={"lift": PumpCorrection(flow=0.85, efficiency=0.85)},
        demands={"homes": DemandCorrection(1.1, -1800)},
        areas={"tower": 1.05},
        offsets={"tower": 0.04},
    )
    health = model_health(SITE, ControllerState(calibration=calibration, learning=learning))
    assert [each.message for each in health.learnt] == [
        "The flow of pump lift is 85 % of what the file states.",
        "Demand in zone homes is 110 % of what the file states.",
        "Demand in zone homes comes 30 min earlier than stated.",
        "The daily shape of demand in zone homes is fitted.",
        "The level sensor of tank tower reads 0.04 m too high.",
        "The area of tank tower is 105 % of what the file states.",
    ]

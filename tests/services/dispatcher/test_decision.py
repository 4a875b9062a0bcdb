import msgspec
import pytest
from msgspec.structs import replace

from dispatch.schedule import FlowOrder, Schedule, Switch
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import decide, is_outdated, terminal_levels
from services.dispatcher.setpoints import in_force
from telemetry.twin import fold
from tests.services.room import obey
from tests.services.village import START, at, frame, plan_of, village

SITE, T0, HOUR = village(), START.timestamp(), 3600
DAWN = Schedule({"lift": [Switch(0, 0), Switch(2 * HOUR, 1), Switch(6 * HOUR, 0)]})


def seen(seconds, readings=None, site=SITE):
    return fold(site, None, frame(seconds, readings or {"tower.level": 4, "lift.status": 0}))[0]


def planned(seconds=0, schedule=DAWN, memory=None, site=SITE, **changes):
    memory = memory or ControllerState()
    job = decide(site, memory, seen(seconds, site=site), T0 + seconds)
    return adopt(memory, job, replace(plan_of(seconds, schedule), **changes), "advice")


def test_the_first_plan_starts_where_the_readings_were_taken():
    job = decide(SITE, ControllerState(), seen(10.5), T0 + 14)
    assert (job.cause, job.state.time, job.running) == ("first plan", at(10), None)


def test_the_plan_is_kept_until_the_hour_and_then_handed_to_the_next():
    memory = planned(600)
    assert decide(SITE, memory, seen(3599), T0 + 3599) is None
    job = decide(SITE, memory, seen(3600), T0 + 3600)
    assert (job.cause, job.running) == ("timer", memory.plan)


def test_the_timer_keeps_to_the_local_hour():
    site = village(timezone="Asia/Kolkata")
    assert decide(site, planned(site=site), seen(1800), T0 + 1800).cause == "timer"


def test_silence_makes_the_site_unobservable_once_and_a_reading_ends_that():
    memory = planned()
    job = decide(SITE, memory, seen(0), T0 + 1900)
    assert job.unobservable == ["no telemetry for over 30 minutes"]
    memory = adopt(memory, job, replace(plan_of(1900, Schedule()), status="fallback"), "advice")
    assert decide(SITE, memory, seen(0), T0 + 3000) is None
    job = decide(SITE, memory, seen(3000), T0 + 3000)
    assert (job.cause, job.unobservable, job.running) == ("telemetry is back", [], None)


def test_a_failed_solve_is_tried_again_ever_less_often():
    memory, tries = planned(status="fallback"), []
    for now in range(0, 1000, 10):
        if decide(SITE, memory, seen(now), T0 + now):
            memory, tries = planned(now, memory=memory, status="fallback"), [*tries, now]
    assert tries == [10, 50, 210, 850]


def test_another_try_does_not_wait_for_a_frame():
    assert decide(SITE, planned(status="fallback"), seen(0), T0 + 11).state.time == at(11)


def test_a_command_counts_once_and_is_not_lost_during_a_solve():
    first, second = Command(id="a", action="replan"), Command(id="b", action="replan")
    memory = obey(planned(), first)
    job = decide(SITE, memory, seen(5), T0 + 5)
    answered = adopt(memory, job, plan_of(5, DAWN), "advice")
    assert decide(SITE, obey(answered, first), seen(9), T0 + 9) is None
    meanwhile = adopt(obey(memory, second), job, plan_of(5, DAWN), "advice")
    assert "operator" in decide(SITE, meanwhile, seen(9), T0 + 9).cause


def test_a_plan_is_overtaken_by_a_start_that_it_would_undo():
    job = decide(SITE, ControllerState(), seen(0), T0)
    same, started = (
        job.state,
        decide(SITE, ControllerState(), seen(3, {"lift.status": 1}), T0 + 3).state,
    )
    assert is_outdated(plan_of(0, DAWN), job, started)
    assert not is_outdated(plan_of(0, DAWN), job, same)
    assert not is_outdated(plan_of(0, Schedule({"lift": [Switch(0, 1)]})), job, started)


@pytest.mark.parametrize(
    ("tank", "target"),
    [
        ({"level": "8 m"}, 4.4),
        ({"level": "0 m", "reserve": 0.1}, 0.8),
        ({"level": "2 m", "end_level": "7 m"}, 7),
    ],
)
def test_targets_stay_within_the_band_unless_the_file_sets_them(tank, target):
    site = village(tanks={"tower": {"area": "100 m2", "max_level": "8 m"} | tank})
    assert terminal_levels(site) == {"tower": pytest.approx(target)}


@pytest.mark.parametrize(("metered", "counted"), [(50.4, 0.05), (30, 0.03)])
def test_meter_error_is_no_change_of_flow(metered, counted):
    site = village(plants={"works": {}})
    memory = planned(0, Schedule(flows={"works": [FlowOrder(0, 0.05), FlowOrder(HOUR, 0.06)]}))
    twin = seen(HOUR, {"tower.level": 4, "works.flow": metered}, site)
    assert decide(site, memory, twin, T0 + HOUR).state.flows == {"works": pytest.approx(counted)}


def test_setpoints_cover_the_plan_without_gaps():
    told = [(s.seq, s.action, s.value, s.at, s.valid_until) for s in planned().setpoints]
    assert told == [
        (1, "run", 0, at(0), at(2 * HOUR)),
        (2, "run", 1, at(2 * HOUR), at(6 * HOUR)),
        (3, "run", 0, at(6 * HOUR), at(24 * HOUR)),
    ]


def test_a_newer_plan_supersedes_an_older_ones_future_in_any_order_of_delivery():
    old = planned(0, Schedule(DAWN.switches, {"main": [FlowOrder(0, 0.01)]}))
    stored = msgspec.json.decode(msgspec.json.encode(old), type=ControllerState)
    new = planned(HOUR, Schedule({"lift": [Switch(0, 0)]}), stored)
    assert min(s.seq for s in new.setpoints) > max(s.seq for s in old.setpoints)
    assert in_force(old.setpoints, at(3 * HOUR))["lift"].value == 1
    delivered = [*new.setpoints, *old.setpoints, *new.setpoints, *old.setpoints]
    assert {a: s.value for a, s in in_force(delivered, at(3 * HOUR)).items()} == {"lift": 0}
    assert in_force(delivered, at(600))["main"].value == 10
    assert in_force(delivered, at(25 * HOUR)) == {}

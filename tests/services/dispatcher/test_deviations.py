import msgspec
import pytest
from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.schedule import FlowOrder, Schedule, Switch
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import decide
from services.dispatcher.deviations import planned_level
from services.dispatcher.planning.mpc import plan_with_fallback
from telemetry.twin import fold
from tests.services.room import obey
from tests.services.village import START, at, frame, plan_of, village

SITE, T0, HOUR = village(), START.timestamp(), 3600
# The level rises by 0.36 m an hour from 4 m, and falls as fast from 06:00.
NIGHT = Schedule({"lift": [Switch(0, 1), Switch(6 * HOUR, 0), Switch(18 * HOUR, 1)]})
DAWN = Schedule({"lift": [Switch(0, 0), Switch(600, 1)]})


class Room:
    """A dispatcher that has heard a first frame and given a plan."""

    def __init__(self, schedule, readings, kind="order", site=SITE, levels=None):
        self.site, self.kind, self.twin, self.memory = site, kind, None, ControllerState()
        plan = plan_of(0, schedule)
        if levels:
            outcome = replace(
                plan.outcome, times_s=[*levels], levels_m={"tower": [*levels.values()]}
            )
            plan = replace(plan, outcome=outcome)
        self.memory = adopt(self.memory, self.hears(0, readings), plan, kind)

    def hears(self, seconds, readings):
        self.twin, _ = fold(self.site, self.twin, frame(seconds, readings))
        return decide(self.site, self.memory, self.twin, T0 + seconds)

    def answers(self, job):
        plan = plan_with_fallback(job, None, 0.3, lambda task, _: task())
        stored = msgspec.json.encode(adopt(self.memory, job, plan, self.kind))
        self.memory = msgspec.json.decode(stored, type=ControllerState)
        return plan


def tower(level, running):
    return {"tower.level": level, "lift.status": running}


def said(job):
    return job and [(each.kind, each.message) for each in job.events]


def tripped(kind="order"):
    room = Room(NIGHT, tower(4, 1), kind)
    return room, room.hears(900, tower(4.09, 0))


@pytest.mark.parametrize(
    ("level", "words"),
    [(4.36, None), (4.0, None), (3.96, "0.22 m below"), (4.39, "0.21 m above")],
)
def test_a_level_may_deviate_by_half_the_margin(level, words):
    room = Room(NIGHT, tower(4, 1), levels={0: 4, 900: 4.09, 1800: 4.18, 2700: 4.27})
    job = room.hears(1800, tower(level, 1))
    assert said(job) == (words and [("level_strays", f"tank tower is {words} its plan")])


@pytest.mark.parametrize("switch_s", [950, 1200, 1350, 1750])
def test_a_switch_between_two_samples_is_no_deviation(switch_s):
    def level(at_s):
        return 4 + 1e-3 * (switch_s - abs(at_s - switch_s))

    times, plan = list(range(0, 3601, 900)), plan_of(0, NIGHT)
    outcome = replace(plan.outcome, times_s=times, levels_m={"tower": [*map(level, times)]})
    for at_s in range(0, 3600, 50):
        expected, doubt = planned_level(replace(plan, outcome=outcome), "tower", at_s)
        assert abs(expected - level(at_s)) <= doubt + 1e-9


def test_a_burst_of_triggers_is_answered_by_one_plan_that_names_each_once():
    room = Room(NIGHT, tower(4, 1))
    causes = [Event("demand_surge", f"z{n}", f"zone z{n} surges") for n in range(6)]
    for second, cause in enumerate([*causes, causes[0]], 1):
        room.memory = room.memory.request_plan(cause)
        assert room.hears(second, tower(4, 1)) is None
    plan = room.answers(decide(SITE, room.memory, room.twin, T0 + 10))
    assert plan.causes == causes and "zone z3 surges; and 2 more" in plan.cause
    assert room.hears(60, tower(4, 1)) is None


def test_a_tripped_pump_is_planned_without_and_left_to_local_control():
    room, job = tripped()
    assert said(job) == [("pump_trip", "pump lift stopped by itself")]
    plan = room.answers(job)
    assert (plan.status, plan.outcome.energy_kwh) == ("relaxed", 0)
    assert "Pump lift is assumed to be out of service." in plan.notes
    assert [each.action for each in room.memory.setpoints] == ["release"]
    assert room.hears(1200, tower(4.06, 0)) is None


def test_it_is_back_when_seen_running_or_restored_or_after_some_hours():
    room, job = tripped()
    room.answers(job)
    twin, memory = room.twin, room.memory
    assert room.hears(HOUR, tower(3.82, 0)).faults.keys() == {"lift"}
    running = room.hears(HOUR + 1, tower(3.82, 1))
    room.twin, room.memory = twin, obey(memory, Command(action="restore", asset="lift"))
    restored = room.hears(1200, tower(4.06, 0))
    room.memory = memory
    later = room.hears(900 + 4 * HOUR, tower(2.65, 0))
    assert [job.faults for job in (running, restored, later)] == [{}, {}, {}]
    assert room.answers(later).status == "verified"


def test_advice_that_is_not_taken_triggers_one_replan_and_is_no_fault():
    room = Room(DAWN, tower(4, 0), "advice")
    job = room.hears(900, tower(3.91, 0))
    assert (said(job), job.faults) == ([("pump_trip", "pump lift did not start")], {})
    room.memory = adopt(room.memory, job, plan_of(900, NIGHT), "advice")
    assert room.hears(1500, tower(3.85, 0)) is None


def test_a_pump_that_stops_against_advice_is_counted_out_for_one_period():
    room, job = tripped("advice")
    plan = room.answers(job)
    assert plan.status == "verified" and plan.schedule.switches["lift"][0].running == 0
    assert plan.schedule.switches["lift"][1].at_s >= HOUR


def test_an_order_has_three_minutes_to_be_met():
    room = Room(DAWN, tower(4, 0))
    assert room.hears(770, tower(3.92, 0)) is None
    assert room.hears(790, tower(3.92, 0)).faults.keys() == {"lift"}


def test_a_pump_that_runs_against_advice_is_reported_but_has_no_fault():
    job = Room(DAWN, tower(4, 0), "advice").hears(300, tower(3.97, 1))
    assert said(job) == [("order_ignored", "pump lift does not follow the advice")]
    assert not job.faults


def test_a_pump_that_is_stuck_on_is_planned_as_running_until_it_stops():
    room = Room(Schedule({"lift": [Switch(0, 0), Switch(6 * HOUR, 1)]}), tower(2, 0))
    job = room.hears(300, tower(1.97, 1))
    assert said(job) == [("order_ignored", "pump lift does not follow its order")]
    plan = room.answers(job)
    assert planned_level(plan, "tower", 4 * HOUR)[0] == pytest.approx(1.97 + 4 * 0.36, abs=0.02)
    assert "Pump lift does not stop, and is assumed to run until 04:05." in plan.notes
    # It is never told to run, so it cannot run against a full tank once it is repaired.
    assert [(each.action, each.value) for each in room.memory.setpoints] == [("run", 0)]
    assert room.hears(1800, tower(2.12, 1)) is None
    assert room.answers(room.hears(HOUR, tower(2.3, 1))).continues
    assert [(each.action, each.value) for each in room.memory.setpoints] == [("run", 0)]
    job = room.hears(HOUR + 300, tower(2.33, 0))
    assert (said(job), job.faults) == ([("back_in_service", "lift is working again")], {})
    room.answers(job)
    assert {each.action for each in room.memory.setpoints} == {"run"}


def test_a_stop_at_a_full_tank_is_no_trip():
    job = Room(NIGHT, tower(7.9, 1)).hears(900, tower(7.99, 0))
    assert (said(job), job.faults) == ([("pump_stops", "pump lift stopped at full tank tower")], {})


def test_a_plant_that_misses_its_setpoint_has_lost_capacity():
    site, told = village(plants={"works": {}}), Schedule(flows={"works": [FlowOrder(0, 0.05)]})
    room = Room(told, {"tower.level": 4, "works.flow": 50}, site=site)
    assert room.hears(300, {"tower.level": 4, "works.flow": 46}) is None
    job = room.hears(600, {"tower.level": 4, "works.flow": 30})
    assert said(job) == [("capacity_lost", "plant works gives 30 of 50 L/s")]
    assert job.faults["works"].left == pytest.approx(0.03)


def test_the_time_to_refill_by_stands_still_while_the_tank_is_low():
    room = Room(NIGHT, tower(4, 1))
    assert room.hears(HOUR, tower(4.2, 1)).refill_by == at(25 * HOUR).timestamp()
    assert room.hears(3 * HOUR, tower(3.5, 1)).refill_by == at(24 * HOUR).timestamp()


@pytest.mark.parametrize("minutes", [10, 50, 120])
def test_a_pump_whose_status_is_sent_on_change_is_seen_not_to_start(minutes):
    room = Room(Schedule({"lift": [Switch(0, 0), Switch(60 * minutes, 1)]}), tower(4, 0))
    room.memory = replace(room.memory, effective_since=T0)
    job = room.hears(60 * minutes + 300, {"tower.level": 4 - 0.006 * minutes})
    assert ("pump_trip", "pump lift did not start") in said(job)

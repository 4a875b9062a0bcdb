"""Approve-first with the real solver and replay. Power is cheap until 06:00."""

from importlib.resources import files

import pytest
from msgspec.structs import replace

from dispatch import planner
from dispatch.plan import Event
from dispatch.schedule import FlowOrder, Schedule, Switch
from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.controller_state import Fault, Proposal
from services.dispatcher.decision import Job
from services.dispatcher.planning.mpc import plan_with_fallback
from services.dispatcher.tasks import WorkerError
from tests.dispatch.model.cases import link
from tests.services.room import HOUR, Room, directly
from tests.services.test_rationing import valley
from tests.services.village import START, at, frame


def offered():
    room = Room("approve-first").sees(0, 4)
    room.turn()
    return room


def approved():
    room = offered()
    room.approve()
    return room


def without_solver(task, seconds):
    if task.func is planner.plan:
        raise WorkerError("the solver was stopped")
    return task()


def test_nothing_is_ordered_until_it_is_approved_and_then_from_the_present():
    room = offered()
    proposal = room.memory.waiting
    assert proposal.status == "verified" and "waits for approval" in room.memory.plan.cause
    assert {each.action for each in room.sent} == {"release"}
    assert room.sees(50, 4).job() is None, "waiting is no failure to try again after"

    plan = room.sees(300, 3.97).approve()
    assert (plan.id, plan.start, plan.horizon_s) == (proposal.id, at(300), 24 * HOUR - 300)
    assert plan.schedule == proposal.schedule.after(300) and "approved by ana" in plan.cause
    assert room.ordered() == {"lift": 1} and room.memory.setpoints[0].at == at(300)
    assert room.actions() == ["mode", "propose", "approve", "order"]
    assert "does not wait" in room.command("approve", plan=proposal.id)


def test_a_kept_plan_is_renewed_with_no_new_approval():
    room = approved()
    for hour in (1, 2, 3, 4):
        assert room.sees(hour * HOUR, 4 + 0.36 * hour).turn().continues
    assert room.memory.waiting is None and room.ordered() == {"lift": 1}
    assert room.actions()[-1] == "order" and room.actions().count("order") == 1


def test_the_timer_leaves_a_proposal_that_holds_and_replaces_one_that_does_not():
    room = offered()
    first = room.memory.waiting.id
    room.sees(HOUR, 3.9).turn()
    assert room.memory.waiting.id == first

    # From 2 m at 02:00 it would gain 1.44 m by dawn, and then lose over 4 m.
    room.sees(2 * HOUR, 3).sees(3 * HOUR, 2).turn()
    assert room.actions()[-2:] == ["withdraw", "propose"]
    assert "superseded" in room.command("approve", plan=first) and room.ordered() == {}


def test_a_late_approval_of_a_plan_that_no_longer_holds_orders_nothing():
    room = offered()
    first = room.memory.waiting.id
    room.sees(5 * HOUR, 2.2).approve()
    assert room.actions()[-3:] == ["approve", "approve refused", "propose"]
    refusal = room.trail[-2]
    assert (refusal.by, refusal.plan) == ("ana", first) and "below its reserve" in refusal.message
    assert {each.action for each in room.sent} == {"release"}


def test_the_approved_plan_goes_on_beside_a_proposal_only_while_it_holds():
    room = approved()
    room.command("replan")
    assert "the approved plan goes on" in room.sees(600, 4.06).turn().cause
    assert room.memory.waiting and room.ordered() == {"lift": 1}

    plan = room.sees(HOUR, 3.3).sees(2 * HOUR, 2.5).sees(2.5 * HOUR, 2).turn()
    assert plan.status == "fallback" and "no longer holds" in plan.cause
    assert room.ordered() == {} and "release" in room.actions()


def test_an_approval_ends_with_its_orders():
    room = approved()
    room.sees(3 * HOUR, 5.08).turn()
    assert room.ordered() == {} and room.memory.waiting


def test_a_rejected_plan_is_not_offered_again_for_an_hour_unless_asked_for():
    room = offered()
    room.sees(HOUR - 60, 4).command("reject", plan=room.memory.waiting.id)
    assert "rejected" in room.turn().cause
    room.sees(HOUR, 4).turn()
    assert room.memory.waiting is None and room.sees(HOUR + 50, 4).job() is None
    room.sees(2 * HOUR, 4).turn()

    room.command("reject", plan=room.memory.waiting.id)
    room.memory = room.memory.request_plan(Event("prices", "", "news that changes nothing"))
    room.turn()
    assert room.memory.waiting is None
    room.command("replan")
    room.turn()
    assert room.memory.waiting and room.ordered() == {}


def test_an_override_needs_no_approval_and_leaves_no_trace_once_removed():
    room = approved()
    room.command("force", asset="lift", state="off", until=at(HOUR))
    assert room.ordered() == {"lift": 0}
    plan = room.turn()
    assert plan.continues and plan.outcome.levels_m["tower"][1] < 4, "it is replayed as it runs"
    assert room.memory.waiting.schedule.switches["lift"][1].at_s >= HOUR
    room.command("lift", asset="lift")
    assert room.ordered() == {"lift": 1} and room.memory.waiting is None


def test_a_plan_with_a_violation_that_the_operator_has_seen_can_be_approved():
    room = Room("approve-first").sees(0, 4)
    room.command("reserve", asset="tower", level_m=5.0)
    room.turn()
    (broken,) = room.memory.waiting.violations
    assert broken.message.startswith("tank tower falls 1 m below its reserve")
    assert broken.message.endswith("under an override: the reserve of tank tower at 5 m")
    assert room.sees(300, 3.94).approve().status == "relaxed" and room.ordered() == {"lift": 1}


def test_an_approval_that_cannot_be_simulated_orders_nothing():
    def dead(task, seconds):
        raise WorkerError("the solver's process died")

    room = offered()
    room.run = dead
    assert room.approve().status == "fallback" and room.ordered() == {}
    assert room.actions()[-1] == "approve refused"


def test_an_override_holds_when_the_solver_fails_and_the_site_is_handed_back():
    room = Room("automatic").sees(0, 4)
    room.run = without_solver
    room.command("force", asset="lift", state="on", until=at(HOUR))
    plan = room.turn()
    assert plan.status == "fallback" and (room.ordered(), room.ordered(HOUR)) == ({"lift": 1}, {})
    outcome = plan.outcome
    assert round(outcome.levels_m["tower"][outcome.times_s.index(HOUR)], 3) == 4.36
    assert "forced on" in plan.notes[-1]


def test_after_a_trip_the_site_is_handed_back_before_the_solver_begins():
    room = approved()
    room.hear(frame(60, {"tower.level": 4, "lift.fault": 1}))
    room.run = without_solver
    assert "needs lift" in room.turn().cause and "solver" not in room.memory.plan.cause
    assert room.ordered() == {} and room.actions()[-1] == "release"
    room.run = directly
    room.turn()
    assert room.memory.waiting.causes[0].kind == "pump_trip"


def test_a_failed_pump_that_is_forced_on_does_not_bar_every_approval():
    pump = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW"}
    room = Room("approve-first", pumps={"a": pump, "b": pump})
    room.hear(frame(0, {"tower.level": 4, "a.fault": 1}))
    room.command("force", asset="a", state="on", until=at(9 * HOUR))
    room.turn()
    assert room.sees(300, 3.97).approve().status == "verified"
    assert room.ordered() == {"a": 1, "b": 1}
    assert room.sees(HOUR, 4.3).turn().continues


def test_a_pump_can_be_forced_on_in_a_drought():
    pumps = {"lift": link("well", "lake", flow="30 L/s", power="10 kW")}
    site = valley(level=4, sources={"well": {}}, pumps=pumps, control={"mode": "approve-first"})
    room = Room("", site=site)
    room.hear(frame(0, {"lake.level": 4}))
    room.command("force", asset="lift", state="on", until=at(5 * HOUR))
    room.turn()
    assert room.approve().schedule.switches["lift"][0].running == 1
    assert room.ordered()["lift"] == 1


def test_a_fallback_on_a_network_does_not_count_on_a_pump_that_has_tripped():
    site = load_site(files("services") / "examples/riverside.inp")
    pump = next(iter(site.pumps))
    faults = {pump: Fault(START.timestamp(), START.timestamp() + HOUR, lasting=True)}
    job = Job(site, State.initial(site, START), [], faults=faults)
    plan = plan_with_fallback(job, None, 1, without_solver)
    assert any(plan.baseline.power_kw[pump]) and not any(plan.outcome.power_kw[pump])


def test_a_plant_that_has_gone_its_own_way_ramps_to_the_approved_flows():
    plants = {"works": {"capacity": "40 L/s", "ramp": "6 L/s/h", "cost": "0.1 /m3"}}
    pipes = {"raw": link("well", "works"), "clear": link("works", "tower")}
    room = Room(
        "approve-first", pumps={}, plants=plants, pipes=pipes | {"main": link("tower", "homes")}
    )
    room.hear(frame(0, {"tower.level": 4, "works.flow": 10}))
    room.turn()
    offer(room, Schedule(flows={"works": [FlowOrder(0, 0.010)]}))
    room.hear(frame(HOUR / 2, {"tower.level": 4, "works.flow": 20}))
    room.approve()
    # Its ramp is narrowed by 3 % of the 20 L/s, to 5.4 L/s an hour.
    ordered = [room.ordered(hours * HOUR)["works"] for hours in (0.5, 1, 2)]
    assert ordered == pytest.approx([17.3, 11.9, 10])


def test_a_late_start_still_gets_its_minimum_run_time():
    room = Room("approve-first", planning={"min_run": "1 h", "min_rest": "30 min"})
    room.hear(frame(0, {"tower.level": 4, "lift.status": 0}))
    room.turn()
    times = [(0, 1), (HOUR, 0), (5400, 1), (9 * HOUR, 0), (15 * HOUR, 1)]
    offer(room, Schedule({"lift": [Switch(*each) for each in times]}))
    room.hear(frame(600, {"tower.level": 3.94, "lift.status": 0}))
    told = room.approve().schedule.switches["lift"]
    assert [each.at_s + 600 for each in told] == [600, 4200, 6000, 9 * HOUR, 15 * HOUR]
    assert [room.ordered(t)["lift"] for t in (4199, 4200, 5999, 6000)] == [1, 0, 0, 1]


def offer(room, schedule):
    proposal = Proposal(replace(room.memory.waiting, schedule=schedule))
    room.memory = replace(room.memory, proposal=proposal)

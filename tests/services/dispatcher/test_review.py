import pytest

from dispatch import planner
from dispatch.plan import Event
from dispatch.schedule import Schedule
from dispatch.state import State
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.commands import Command, Price
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import Job, decide
from services.dispatcher.planning.inputs import plan_inputs
from services.dispatcher.planning.mpc import plan_with_fallback
from telemetry.twin import fold
from tests.services.room import obey
from tests.services.village import START, at, frame, village

SITE, T0, HOUR = village(), START.timestamp(), 3600


def seen(twin, seconds, readings, site=SITE):
    return fold(site, twin, frame(seconds, readings))[0]


def answer(job):
    """The plan, and how many solves it took."""
    tasks = []
    plan = plan_with_fallback(job, None, 0.5, lambda task, _: tasks.append(task.func) or task())
    return plan, tasks.count(planner.plan)


@pytest.fixture(scope="module")
def night():
    """The pump runs through the cheap hours, and the level rises by 0.36 m an hour from 4 m."""
    twin = seen(None, 0, {"tower.level": 4, "lift.status": 1})
    job = decide(SITE, ControllerState(), twin, T0)
    return twin, adopt(ControllerState(), job, answer(job)[0], "order")


def an_hour_on(night, level=4.36, *commands):
    twin, memory = night
    for command in commands:
        memory = obey(memory, command)
    twin = seen(twin, HOUR, {"tower.level": level, "lift.status": 1})
    return answer(decide(SITE, memory, twin, T0 + HOUR))


def test_a_plan_that_holds_is_kept_to_the_second_with_no_solve(night):
    (plan, solves), running = an_hour_on(night, 4.35), night[1].plan
    assert (solves, plan.status, plan.continues) == (0, "verified", running.id)
    assert plan.schedule == running.schedule.after(HOUR)
    assert plan.outcome.levels_m["tower"][0] == 4.35
    assert plan.cause == "timer; the running plan is kept"


def test_one_that_no_longer_holds_is_replaced_and_the_cause_says_why(night):
    state = State(at(HOUR), {"tower": 2.5}, targets={"tower": 4})
    plan, solves = answer(Job(SITE, state, [Event("timer", "", "timer")], night[1].plan))
    assert (solves, plan.status, plan.continues, plan.horizon_s) == (1, "verified", "", 24 * HOUR)
    assert plan.cause.startswith("timer; the last plan no longer holds: tank tower ")


def test_an_operator_gets_a_new_plan(night):
    plan, solves = an_hour_on(night, 4.36, Command(action="replan"))
    assert (solves, plan.continues, plan.causes[0].kind) == (1, "", "operator")


@pytest.mark.parametrize(("expensive", "is_kept"), [(0.301, True), (3.0, False)])
def test_new_prices_change_the_plan_only_for_the_set_saving(night, expensive, is_kept):
    prices = [Price(at(0), at(2 * HOUR), expensive), Price(at(2 * HOUR), at(6 * HOUR), 0.1)]
    prices.append(Price(at(6 * HOUR), at(48 * HOUR), 0.3))
    plan, solves = an_hour_on(night, 4.36, Command(action="prices", prices=prices))
    assert (solves, bool(plan.continues), plan.causes[0].kind) == (1, is_kept, "prices")
    assert plan.schedule.switches["lift"][0].running == is_kept
    assert plan.outcome.prices_per_kwh["grid"][0] == expensive


def test_an_estimated_level_is_planned_on_with_a_wider_reserve(night):
    twin, memory = night
    for seconds in range(300, HOUR + 1, 300):
        readings = {"tower.level": (0, "bad"), "lift.status": 1, "lift.flow": 20}
        twin = seen(twin, seconds, readings)
    job = decide(SITE, memory, twin, T0 + HOUR)
    measured = decide(SITE, memory, seen(night[0], HOUR, {"tower.level": 4.36}), T0 + HOUR)
    wide, usual = (plan_inputs(each, None).state.margins["tower"] for each in (job, measured))
    # An hour draws 0.36 m, give or take about 11 %, and 1.5 hours are kept against a burst.
    assert 0.04 < usual - 1.5 * 0.36 < 0.1 and wide > usual + 0.02
    plan, _ = answer(job)
    assert plan.status == "verified" and "Tank tower is estimated at 4.36" in plan.notes[-1]


def test_a_fault_tag_and_a_weak_source_reach_the_plan():
    readings = {"tower.level": 4, "lift.status": 0, "lift.fault": 1, "well.capacity": 15}
    inputs = plan_inputs(decide(SITE, ControllerState(), seen(None, 0, readings), T0), None)
    assert [each.asset for each in inputs.site.outages] == ["lift"]
    assert inputs.site.sources["well"].max_flow == pytest.approx(0.015)


def test_with_no_telemetry_the_plan_goes_on_for_a_while(night):
    twin, memory = night
    plan, solves = answer(decide(SITE, memory, twin, T0 + HOUR))
    assert plan.cause == "no telemetry for over 30 minutes; the last plan still holds"
    assert (solves, plan.status) == (0, "fallback")
    assert plan.outcome.levels_m["tower"][0] == pytest.approx(4.36)
    plan, _ = answer(decide(SITE, memory, twin, T0 + 4 * HOUR))
    assert plan.schedule == Schedule() and "too long without telemetry" in plan.cause


def test_a_small_tank_gets_the_starts_that_it_needs():
    site = village(tanks={"tower": {"area": "8 m2", "max_level": "8 m", "level": "4 m"}})
    plan, _ = answer(Job(site, State(at(0), {"tower": 4}), []))
    assert plan.status == "verified" and len(plan.schedule.switches["lift"]) > 10


def test_a_plan_is_renewed_before_its_horizon_runs_short(night):
    running = night[1].plan
    state = State(at(6 * HOUR), {"tower": 6.16}, targets={"tower": 4})
    plan, _ = answer(Job(SITE, state, [Event("timer", "", "timer")], running))
    assert (plan.continues, plan.horizon_s) == ("", 24 * HOUR)

import pytest
from msgspec.structs import replace

from dispatch import planner
from dispatch.plan import Event
from dispatch.schedule import Schedule, Switch
from dispatch.state import State
from dispatch.tables.prices import read_prices
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import Job
from services.dispatcher.planning.mpc import plan_with_fallback
from services.dispatcher.tasks import WorkerError
from telemetry.twin import fold
from tests.services.room import directly
from tests.services.village import at, frame, plan_of, village

SITE, HOUR = village(), 3600
# The level moves by 0.36 m an hour: 4 m, 6.16 m at 06:00, 1.84 m at 18:00, and 4 m again.
LAST = plan_of(0, Schedule({"lift": [Switch(0, 1), Switch(6 * HOUR, 0), Switch(18 * HOUR, 1)]}))


def job(hours, level, **more):
    return Job(
        SITE, State(at(hours * HOUR), {"tower": level}), [Event("timer", "", "timer")], LAST, **more
    )


def without_solver(task, seconds):
    if task.func is planner.plan:
        raise WorkerError("the solver was stopped")
    return task()


def without_worker(task, seconds):
    raise WorkerError("the solver's process died")


def actions(job, plan):
    return {each.action for each in adopt(ControllerState(), job, plan, "advice").setpoints}


def test_a_new_plan_carries_its_cause():
    plan = plan_with_fallback(job(6, 6.16), None, 1, directly)
    assert (plan.status, plan.cause, plan.start) == ("verified", "timer", at(6 * HOUR))


def test_the_last_plan_goes_on_while_its_simulation_holds():
    plan = plan_with_fallback(job(6, 6.0), None, 1, without_solver)
    assert plan.status == "fallback"
    assert plan.cause == "no new plan: the solver was stopped; the last plan still holds"
    assert plan.schedule.switches == {"lift": [Switch(0, 0), Switch(12 * HOUR, 1)]}
    assert plan.horizon_s == 18 * HOUR
    assert min(plan.outcome.levels_m["tower"]) == pytest.approx(6.0 - 12 * 0.36, abs=0.01)


@pytest.mark.parametrize(
    ("hours", "level", "why"), [(6, 4.8, "below its reserve"), (23.5, 4, "has run out")]
)
def test_otherwise_control_is_handed_back(hours, level, why):
    plan = plan_with_fallback(job(hours, level), None, 1, without_solver)
    assert plan.status == "fallback" and why in plan.cause
    assert actions(job(hours, level), plan) == {"release"}
    assert plan.cost == plan.baseline_cost > 0


def test_nothing_is_planned_on_a_level_that_is_not_known():
    blind = job(6, 6.16, unobservable=["tank tower has no level reading"])
    plan = plan_with_fallback(blind, None, 1, directly)
    assert plan.cause == "tank tower has no level reading; local control takes over"
    assert (plan.status, actions(blind, plan)) == ("fallback", {"release"})


def test_control_is_handed_back_even_with_no_worker_at_all():
    plan = plan_with_fallback(job(6, 6.16), None, 1, without_worker)
    assert "died" in plan.cause
    assert (plan.status, actions(job(6, 6.16), plan)) == ("fallback", {"release"})


def test_a_plan_that_could_not_be_read_back_is_never_published():
    def spoilt(task, seconds):
        return replace(LAST, cost=float("nan")) if task.func is planner.plan else task()

    plan = plan_with_fallback(job(6, 6.16), None, 1, spoilt)
    assert plan.status == "fallback" and "not a finite number" in plan.cause


def test_a_live_plan_leaves_room_for_demand_and_meter_error():
    def posed(site, running):
        sites = []
        state = State(at(0), {"tower": 4}, flows={"works": 0.1})
        asked = Job(site, state, [Event("operator", "", "")], running)
        plan_with_fallback(asked, None, 1, lambda task, _: sites.append(task.args[0]) or LAST)
        return sites[0].planning.margin, sites[0].plants["works"].ramp * 1e3 * HOUR

    plants = {"works": {"ramp": "20 L/s/h"}}
    assert posed(village(plants=plants), None) == pytest.approx((0.05, 17))
    assert posed(village(plants=plants, planning={"margin": 0}), LAST) == pytest.approx((0, 20))


def test_prices_that_have_run_out_are_a_cause_to_fall_back(tmp_path):
    rows = [f"2020-01-01T{hour:02}:00Z,50" for hour in range(24)]
    (file := tmp_path / "spot.csv").write_text("\n".join(["time,price EUR/MWh", *rows]))
    plan = plan_with_fallback(job(6, 6.16), read_prices(file, timezone=SITE.zone_info), 1, directly)
    assert plan.status == "fallback" and "spot.csv" in plan.cause


@pytest.mark.parametrize(
    ("fault", "told"), [(0, LAST.schedule.switches["lift"]), (1, [Switch(0, 0)])]
)
def test_a_pump_that_shows_a_fault_is_stopped_whatever_the_search_says(fault, told):
    twin, _ = fold(SITE, None, frame(0, {"tower.level": 4, "lift.status": 0, "lift.fault": fault}))
    asked = Job(SITE, State(at(0), {"tower": 4}), [Event("first", "", "first plan")], twin=twin)
    assert plan_with_fallback(asked, None, 1, lambda task, seconds: LAST).schedule.switches == {
        "lift": told
    }


@pytest.mark.parametrize("step", ["prices_over", "plan_inputs", "_keep_or_solve"])
def test_a_fault_of_our_own_hands_control_back(step, monkeypatch):
    monkeypatch.setattr(f"services.dispatcher.planning.mpc.{step}", lambda *_: 1 / 0)
    plan = plan_with_fallback(asked := job(6, 6.16), None, 1, directly)
    assert (plan.status, actions(asked, plan)) == ("fallback", {"release"})
    assert "ZeroDivisionError" in plan.cause and plan.causes == asked.events

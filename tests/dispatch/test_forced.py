"""A pump that an operator has forced on, in the model, the search and the replay."""

from datetime import timedelta

import pytest
from msgspec.structs import replace

from dispatch import planner
from dispatch.evaluation.limits import violations
from dispatch.forecast import Forecast
from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate
from dispatch.state import Change, Forced, State
from tests.dispatch.riverside import edited, state_of
from tests.services.village import at, village

HOUR = 3600


def forcing(state, pump, seconds, running=1):
    return replace(state, forced={pump: Forced(state.time + timedelta(seconds=seconds), running)})


def test_the_model_pays_for_a_forced_run_and_for_no_more():
    """A day needs 12 hours of the pump, and 6 are cheap. So the dear ones move to the front."""
    state = State(at(6 * HOUR), {"tower": 5.5}, history={"lift": [Change(at(0), 0)]})
    free = planner.plan(village(), state, time_limit=2)
    forced = planner.plan(village(), forcing(state, "lift", 6.5 * HOUR), time_limit=2)
    first, second = forced.schedule.switches["lift"][:2]
    assert (forced.status, first.running, second.at_s) == ("verified", 1, 6.5 * HOUR)
    # Half an hour of 10 kW moves from 0.1 to 0.3 for each kWh.
    assert forced.cost - free.cost == pytest.approx(1.0, abs=0.05)


def test_a_forced_start_cuts_a_least_rest_short_and_the_plan_says_so():
    history = {"lift": [Change(at(-HOUR), 1), Change(at(-600), 0)]}
    state = forcing(State(at(0), {"tower": 4}, history=history), "lift", HOUR)
    plan = planner.plan(village(planning={"min_rest": "30 min"}), state, time_limit=2)
    assert plan.schedule.switches["lift"][0].running == 1
    assert [(each.limit, each.amount) for each in plan.violations] == [("min_rest", 1200)]


def test_water_that_a_full_tank_refuses_is_not_counted_on():
    """The tank is full after 1.4 h. From 8 m at noon, it needs the pump again to end at 7.5 m."""
    state = forcing(State(at(0), {"tower": 7.5}), "lift", 12 * HOUR)
    plan = planner.plan(village(), state, time_limit=2)
    assert [each.limit for each in plan.violations] == ["dead_head"]
    assert plan.outcome.levels_m["tower"][-1] == pytest.approx(7.5, abs=0.01)


def test_the_audit_names_a_schedule_that_stops_a_forced_pump():
    problem = planner.pose(village(), forcing(State(at(0), {"tower": 4}), "lift", HOUR), Forecast())
    trace = simulate(problem, Schedule({"lift": [Switch(0, 1), Switch(600, 0), Switch(900, 1)]}))
    (found,) = [each for each in violations(problem, trace) if each.limit == "forced"]
    assert (found.time, found.amount) == (at(600), 300)


@pytest.mark.parametrize("pump", ["RiverPump", "Twin"])
def test_the_search_on_a_network_keeps_either_of_two_like_pumps_running(pump, tmp_path):
    twin = r"^(RiverPump\s+River.*)$", r"\1\nTwin River Works HEAD RiverCurve"
    site = edited(tmp_path, twin)
    plan = planner.plan(site, forcing(state_of(site, 17), pump, 10_000), time_limit=1)
    first, *later = plan.schedule.switches[pump]
    assert first.running and all(each.at_s >= 10_000 for each in later)
    assert "forced" not in [each.limit for each in plan.violations]

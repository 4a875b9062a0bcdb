"""Start costs, default run and off times, duty rotation and the switch step, in the MILP."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from dispatch import planner
from dispatch.forecast import Forecast
from dispatch.schedule import Schedule, Switch, intervals
from dispatch.series import Steps
from tests.dispatch.model.cases import HOUR, MIDNIGHT, history, lift, planned, posed, pump, runs

UNSTATED = {"min_run": None, "min_rest": None}


def lengths(plan, name="lift"):
    return [each.seconds for each in intervals(plan.schedule.switches[name], plan.horizon_s)]


@pytest.mark.parametrize(("start_cost", "starts", "cost"), [(9, 2, 20), (11, 1, 30)])
def test_a_start_is_made_only_if_it_pays_and_is_not_billed(start_cost, starts, cost):
    """Two hours of 10 kWh: both at a price of 1, or one of them at 2."""
    plan = planned(posed(lift(station={"start_cost": f"{start_cost} /start"}), (1, 2, 1, 2)))
    assert (plan.outcome.starts, plan.cost) == ({"lift": starts}, approx(cost))
    assert plan.start_costs == {"lift": start_cost}


def test_by_default_a_start_costs_three_minutes_of_running_at_the_mean_price():
    plan = planned(posed(lift(planning={"start_cost": None}), (1, 2, 1, 4)))
    assert plan.start_costs == {"lift": approx(10 * 2 * 3 / 60)}


def test_a_plan_tells_what_fewer_starts_would_cost():
    problem = posed(lift(), (1, 1.1, 1, 1.1))
    inputs = problem.site, problem.state, problem.forecast
    plan = planner.plan_with_alternative(*inputs, time_limit=60, workers=1)
    assert (plan.outcome.starts["lift"], plan.cost) == (2, approx(20))
    assert (plan.fewer_starts.starts, plan.fewer_starts.cost) == (1, approx(21))


def test_a_run_lasts_half_an_hour_unless_a_limit_needs_less():
    assert planned(posed(lift(demand=5, planning=UNSTATED))).cost == approx(5)
    # 20 m³ are drawn, and the tank has no room for the 50 m³ of half an hour.
    small = lift(demand=5, tower={"area": "3 m2"}, planning=UNSTATED)
    plan = planned(posed(small))
    assert plan.status == "verified" and 0 < plan.cost < 3.2


@pytest.mark.parametrize(("price", "hour"), [(0.99, 1), (0.5, 2)])
def test_a_live_plan_keeps_its_next_switches_unless_a_change_pays(price, hour):
    state = {"live": True, "history": {"lift": history((-5, 0))}}
    problem = posed(lift(demand=25), (2, 1, price, 2), **state)
    before = Schedule({"lift": [Switch(0, 0), Switch(HOUR, 1), Switch(2 * HOUR, 0)]})
    plan = planned(replace(problem, previous=before))
    assert runs(plan.schedule) == [(0, 0), (hour, 1), (hour + 1, 0)]


def test_of_two_identical_pumps_the_one_with_fewer_hours_runs():
    site = lift(demand=25, pumps={"a": pump(), "b": pump()}, planning={"start_cost": "1 /start"})
    for busy, idle in ("ab", "ba"):
        past = {busy: history((-9, 1), (-3, 0)), idle: history((-9, 0))}
        plan = planned(posed(site, history=past))
        assert plan.outcome.starts == {busy: 0, idle: 1}


@pytest.mark.parametrize("seed", range(4))
def test_on_the_clock_the_plan_is_the_best_of_all_half_hours(seed):
    rng = np.random.default_rng(seed)
    prices, demand = rng.integers(1, 9, 4), int(rng.integers(20, 70))
    site = lift(demand, tower={"area": "12 m2"}, planning={"switch_step": "30 min"})
    plan, costs = planned(posed(site, prices)), []
    for on in map(np.array, product((0, 1), repeat=8)):
        stored = 60 + np.cumsum(50 * on - demand / 2)
        if stored.min() >= 0 and stored.max() <= 120 and stored[-1] >= 60:
            costs.append(5 * on @ np.repeat(prices, 2))
    assert (plan.status, plan.cost) == ("verified", approx(min(costs)))
    assert all(seconds % 1800 == 0 for seconds in lengths(plan))


def test_a_plan_that_starts_between_two_steps_waits_for_the_next():
    site = lift(planning={"switch_step": "30 min"})
    plan = planned(posed(site, (1, 5, 5, 5), at=1 / 6, history={"lift": history((-5, 0))}))
    assert plan.schedule.switches["lift"][:2] == [Switch(0, 0), Switch(1200, 1)]
    assert all(each.at_s % 1800 == 1200 for each in plan.schedule.switches["lift"][1:])


def test_speeds_change_only_on_the_clock():
    modes = [{"speed": s, "flow": f"{100 * s} m3/h", "power": f"{10 * s**3} kW"} for s in (0.5, 1)]
    plan = planned(posed(lift(70, station={"modes": modes}, planning={"switch_step": "1 h"})))
    assert plan.status == "verified" and all(seconds % HOUR == 0 for seconds in lengths(plan))
    assert plan.cost == approx(2 * 10 + 2 * 1.25)


def test_the_step_gives_way_to_supply_and_the_plan_says_so():
    plan = planned(posed(lift(20, tower={"area": "6 m2"}, planning={"switch_step": "1 h"})))
    assert {each.limit for each in plan.violations} - {"end_level"} == {"switch_step"}


@pytest.mark.parametrize(
    ("minutes", "cost", "notes"), [(15, 20, []), (5, None, [planner.MEAN_PRICES])]
)
def test_periods_follow_prices_down_to_a_quarter_of_an_hour(minutes, cost, notes):
    times = MIDNIGHT.timestamp() + np.arange(0, 4 * HOUR, 60 * minutes)
    prices = Steps(times, np.resize([1, 3], len(times)) / 3.6e6)
    plan = planned(replace(posed(lift()), forecast=Forecast(prices)))
    assert plan.notes == notes and (cost is None or plan.cost == approx(cost))

"""Each operating limit, on a case where it changes the plan."""

import numpy as np
import pytest
from pytest import approx

from dispatch.trace import Meter
from tests.dispatch.model.cases import (
    drafted,
    history,
    hourly,
    lift,
    link,
    outage,
    planned,
    posed,
    pump,
    runs,
    tank,
)

RESTING = {"lift": history((-9, 0))}


def verified(problem, cost):
    plan = planned(problem)
    assert (plan.violations, plan.cost) == ([], approx(cost, abs=0.02))
    return plan


@pytest.mark.parametrize(("most", "cost"), [(2, 20), (1, 10 + 40)])
def test_most_starts(most, cost):
    verified(posed(lift(station={"max_starts": most}), [1, 5, 1, 4], history=RESTING), cost)


def test_starts_made_earlier_today_count():
    done = {"lift": history((0, 0), (1, 1), (2, 0))}
    verified(posed(lift(station={"max_starts": 2}), [1, 5, 1, 4], at=6, history=done), 50)


def test_starts_count_anew_at_midnight():
    done = {"lift": history((0, 0), (1, 1), (2, 0))}
    plan = verified(posed(lift(station={"max_starts": 1}), [1, 1, 2, 3], at=22, history=done), 50)
    assert runs(plan.schedule) == [(0, 0), (2, 1)]


def test_with_no_history_a_run_through_the_end_of_the_day_is_one_start():
    plan = verified(posed(lift(station={"max_starts": 1}), [1, 5, 5, 1]), 20)
    assert runs(plan.schedule) == [(0, 1), (1, 0), (3, 1)]


def test_minimum_run_time():
    # 100 m³ would do, but a run lasts 90 minutes.
    site = lift(demand=25, station={"min_run": "90 min"})
    plan = verified(posed(site, [3, 1, 2, 9], history=RESTING), 10 + 10)
    assert runs(plan.schedule) == [(0, 0), (1, 1), (2.5, 0)]


def test_minimum_off_time():
    site = lift(station={"min_rest": "90 min"})
    plan = verified(posed(site, [1, 5, 1, 2], history=RESTING), 10 + 5 + 10)
    assert runs(plan.schedule) == [(0, 1), (1, 0), (2.5, 1), (3.5, 0)]


def test_a_run_under_way_is_finished():
    site, past = lift(station={"min_run": "2 h"}), {"lift": history((-9, 0), (-0.5, 1))}
    plan = verified(posed(site, [9, 9, 9, 1], history=past), 135 + 5)
    assert runs(plan.schedule)[:2] == [(0, 1), (1.5, 0)]


def test_a_minimum_off_time_that_has_begun_is_completed():
    site, past = lift(station={"min_rest": "2 h"}), {"lift": history((-9, 1), (-0.5, 0))}
    plan = verified(posed(site, [1, 1, 2, 3], history=past), 5 + 20 + 15)
    assert runs(plan.schedule) == [(0, 0), (1.5, 1), (3.5, 0)]


def test_an_outage_ends_a_run_however_short():
    site = lift(station={"min_run": "2 h"}, outages=[outage("lift", 0.5, 2)])
    plan = verified(posed(site, [1, 1, 3, 2], history={"lift": history((-9, 0), (-0.1, 1))}), 40)
    assert runs(plan.schedule) == [(0, 1), (0.5, 0), (2.5, 1)]


@pytest.mark.parametrize(("count", "cost"), [(1, 10 + 20), (None, 40)])
def test_an_outage_takes_some_pumps_or_all(count, cost):
    site = lift(station={"count": 2}, outages=[outage("lift", 0, 1, count=count)])
    verified(posed(site, [1, 2, 3, 4]), cost)


def test_a_reserve_forces_pumping_in_an_expensive_hour():
    # The tower may give 50 m³ of the 100 that are drawn before power is cheap.
    plan = verified(posed(lift(tower={"reserve": "45%"}), [8, 9, 1, 2]), 40 + 10 + 10)
    assert min(plan.outcome.levels_m["tower"]) == approx(4.5, abs=0.005)


def test_a_margin_keeps_clear_of_the_reserve():
    site = lift(tower={"reserve": "40%"}, planning={"margin": "5%"})
    verified(posed(site, [8, 9, 1, 2]), 40 + 10 + 10)


def test_a_dip_inside_a_period_is_backed_off():
    # At the edges, starting at 00:27 would do. But the tower reaches its reserve at 00:06.
    site = lift(tower={"reserve": "49.5%"})
    plan = planned(posed(site, [9, 1, 1, 1], history=RESTING))
    assert (plan.status, plan.cost) == ("verified", approx(0.9 * 90 + 11))
    assert runs(plan.schedule)[:2] == [(0, 0), (0.1, 1)]


def test_no_full_tanks_keeps_a_centimetre_clear():
    site = lift(level=9, planning={"full_tanks": False})
    plan = planned(posed(site, [-1, -1, -1, -1]))
    assert plan.status == "verified"
    assert max(plan.outcome.levels_m["tower"]) == approx(9.99, abs=0.002)


def works(plant=None, **more):
    """A cheap plant and expensive bulk water feed a tank, whose town draws 400 m³ in four hours."""
    return {
        "sources": {"river": {}, "bulk": {"fee": "2 /m3"}},
        "plants": {"works": {"cost": "1 /m3"} | (plant or {})},
        "tanks": {"tower": tank()},
        "zones": {"town": {"demand": "100 m3/h"}},
        "pipes": {
            "raw": link("river", "works"),
            "treated": link("works", "tower"),
            "bought": link("bulk", "tower"),
            "main": link("tower", "town"),
        },
    } | more


def treated(problem):
    return hourly(drafted(problem).trace, Meter("plant", "works"))


def test_plant_capacity():
    verified(posed(works({"capacity": "70 m3/h"})), 280 + 2 * 120)


@pytest.mark.parametrize(("may_stop", "cost"), [(False, 3 * 120 + 2 * 280), (True, 2 * 400)])
def test_an_expensive_plant_keeps_its_minimum_flow_unless_it_may_stop(may_stop, cost):
    verified(posed(works({"cost": "3 /m3", "min_flow": "30 m3/h", "may_stop": may_stop})), cost)


def test_a_plant_that_may_stop_never_runs_below_its_minimum():
    problem = posed(works({"min_flow": "180 m3/h", "capacity": "190 m3/h", "may_stop": True}))
    verified(problem, 380 + 2 * 20)
    assert sorted(treated(problem)) == [0, 0, 190, 190]


def test_a_plant_ramps_up_from_what_it_treats_now():
    problem = posed(works({"ramp": "20 m3/h/h"}), flows={"works": 10 / 3600})
    verified(problem, 240 + 2 * 160)
    assert treated(problem) == [30, 50, 70, 90]


@pytest.mark.parametrize("asset", ["river", "works", "treated"])
def test_an_outage_of_a_source_a_plant_or_a_main(asset):
    problem = posed(works({"capacity": "100 m3/h"}, outages=[outage(asset, 1, 2.5)]))
    verified(problem, 250 + 2 * 150)
    assert treated(problem) == [100, 0, 50, 100]


@pytest.mark.parametrize(
    ("river", "state", "cheap"),
    [
        ({"max_flow": "80 m3/h"}, {}, 320),
        ({"daily_yield": "300 m3"}, {"today": {"river": 50}}, 250),
    ],
)
def test_what_a_source_can_give(river, state, cheap):
    site = works(sources={"river": river, "bulk": {"fee": "2 /m3"}})
    verified(posed(site, **state), cheap + 2 * (400 - cheap))


@pytest.mark.parametrize(
    ("limit", "cheap"),
    [
        ({"flows": {"works": 1, "bulk": -3}, "max_flow": "0 m3/h"}, 300),
        ({"flows": {"bought": 1}, "min_flow": "10 m3/h"}, 360),
        ({"flows": {"river": 1}, "max_daily": "1200 m3"}, 200),
        ({"flows": {"bulk": 2}, "min_daily": "1200 m3"}, 300),
    ],
)
def test_limits_on_sums_of_flows(limit, cheap):
    verified(posed(works(limits={"mine": limit})), cheap + 2 * (400 - cheap))


def test_a_valve_is_shut_or_between_its_limits():
    site = works({"capacity": "95 m3/h"})
    del site["pipes"]["bought"]
    site["valves"] = {"gate": link("bulk", "tower", min_flow="50 m3/h", max_flow="60 m3/h")}
    verified(posed(site), 350 + 2 * 50)
    assert sorted(hourly(drafted(posed(site)).trace, Meter("link", "gate"))) == [0, 0, 0, 50]


def test_turnover_sends_water_through_a_tank_that_could_be_bypassed():
    site = lift(tower={"turnover": "60%"})
    site["pipes"]["bypass"] = link("well", "town")
    # A sixth of a day's 600 m³.
    verified(posed(site), 10)


def test_a_mode_that_cannot_pass_the_plant_before_it_is_not_used():
    site = lift(plants={"works": {"capacity": "150 m3/h"}}, pumps={"lift": pump("works", count=2)})
    site["pipes"]["raw"] = link("well", "works")
    plan = verified(posed(site, [1, 2, 3, 4]), 10 + 20)
    assert max(running for _, running in runs(plan.schedule)) == 1


def test_two_stations_on_one_main_never_overfill_it():
    site = lift(demand=37.5, junctions=["tee"])
    site["pumps"] = {"lift": pump(end="tee"), "other": pump(end="tee")}
    site["pipes"]["rising"] = link("tee", "tower", capacity="150 m3/h")
    verified(posed(site, [1, 2, 3, 4]), 10 + 10)


def test_a_number_that_is_not_finite_never_reaches_the_solver():
    with pytest.raises(ValueError, match="finite"):
        planned(posed(lift(), levels={"tower": np.nan}))


def test_a_pump_that_shares_a_main_stops_while_the_main_is_out():
    site = lift(pumps={"lift": pump(end="town")}, outages=[outage("main", 0, 1)])
    site["pipes"]["main"]["two_way"] = True
    plan = planned(posed(site))
    assert [each.limit for each in plan.violations] == ["demand"]
    assert runs(plan.schedule)[0] == (0, 0)


def test_of_plans_that_cost_the_same_the_steadiest_is_taken():
    assert treated(posed(works())) == [100] * 4


@pytest.mark.parametrize(
    ("rule", "cost"), [("independent", 40), ("together", 40), ("exclusive", 80), ("opposite", 80)]
)
def test_an_interlock_is_kept(rule, cost):
    # The town draws 400 m³, which two pumps lift in the two cheap hours, or one in all four.
    site = lift(demand=100, interlocks=[{"links": ["lift", "second"], "rule": rule}])
    site["pumps"]["second"] = pump()
    plan = planned(posed(site, (1, 3, 1, 3)))
    assert (plan.violations, plan.cost) == ([], pytest.approx(cost, abs=0.05))

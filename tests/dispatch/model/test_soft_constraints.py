"""When limits cannot all hold, there is still a plan, and it says which are broken."""

from pytest import approx

from dispatch.search.milp import search_mass_balance
from dispatch.solver.milp import Slack
from tests.dispatch.model.cases import (
    broken,
    history,
    lift,
    link,
    outage,
    planned,
    posed,
    pump,
    runs,
    solved,
    tank,
)


def test_demand_that_cannot_be_met_is_named_with_its_time_and_amount():
    # 150 m³ last three hours, and the pump is out.
    problem = posed(lift(level=1.5, outages=[outage("lift", 0, 4)]))
    assert solved(problem).slack == [
        Slack("end_level", "tower", 4 * 3600, approx(150, abs=1e-3), "m3"),
        Slack("demand", "town", 3 * 3600, approx(50, abs=1e-3), "m3"),
    ]
    plan = planned(problem)
    assert plan.status == "relaxed"
    assert broken(plan)["demand", "town"] == approx((3, 50))


def test_reserves_and_targets_give_way_before_demand():
    plan = planned(posed(lift(demand=150, tower={"reserve": "40%"}), [9, 9, 9, 9]))
    assert broken(plan) == {
        ("reserve", "tower"): approx((2, 1), abs=0.1),
        ("end_level", "tower"): approx((4, 2)),
    }
    assert runs(plan.schedule) == [(0, 1)]


def test_a_tank_found_below_its_reserve_is_refilled_whatever_the_price():
    plan = planned(posed(lift(level=3, tower={"reserve": "40%"}), [9, 9, 1, 1]))
    assert broken(plan) == {("reserve", "tower"): approx((0, 1))}
    assert runs(plan.schedule)[0] == (0, 1)


def test_a_tank_found_too_high_is_left_to_fall():
    plan = planned(posed(lift(), [-1, -1, 1, 1], levels={"tower": 11}))
    assert broken(plan) == {("max_level", "tower"): approx((0, 1))}
    assert all(hour >= 2 for hour, running in runs(plan.schedule) if running)


def test_a_shortage_is_spread_over_zones():
    site = {
        "sources": {"spring": {"max_flow": "120 m3/h"}},
        "tanks": {"east": tank(0), "west": tank(0)},
        "zones": {"a": {"demand": "100 m3/h"}, "b": {"demand": "100 m3/h"}},
        "pipes": {
            f"{start}-{end}": link(start, end)
            for start, end in [("spring", "east"), ("spring", "west"), ("east", "a"), ("west", "b")]
        },
    }
    amounts = {key: amount for key, (_, amount) in broken(planned(posed(site))).items()}
    assert amounts == approx({("demand", "a"): 160, ("demand", "b"): 160}, abs=0.1)


def test_one_start_too_many_is_better_than_dry_taps():
    site = lift(level=1, station={"max_starts": 1}, tower={"end_level": "0 m"})
    plan = planned(posed(site, at=6, history={"lift": history((0, 0), (1, 1), (2, 0))}))
    assert list(broken(plan)) == [("max_starts", "lift")]


def test_a_missed_target_is_better_than_one_start_too_many():
    site = lift(station={"max_starts": 1})
    plan = planned(posed(site, at=6, history={"lift": history((0, 0), (1, 1), (2, 0))}))
    assert broken(plan) == {("end_level", "tower"): approx((4, 2))}


def test_a_run_is_cut_short_before_a_tank_overflows():
    site = lift(demand=0, level=9.5, station={"min_run": "2 h"})
    plan = planned(posed(site, history={"lift": history((-9, 0), (-0.5, 1))}))
    assert broken(plan) == {("min_run", "lift"): approx((0.5, 3600))}


def test_a_plant_goes_below_its_minimum_when_there_is_no_room():
    site = lift(demand=10, level=10, pumps={}, plants={"works": {"min_flow": "30 m3/h"}})
    site["pipes"] |= {"raw": link("well", "works"), "treated": link("works", "tower")}
    assert broken(planned(posed(site))) == {("min_flow", "works"): approx((0, 20 / 3600))}


def test_there_is_a_plan_even_with_no_time():
    problem = posed(lift(station={"max_starts": 1}), [1, 1, 9, 9])
    assert runs(search_mass_balance(problem, deadline=0.0).trace.schedule) == [(0, 1), (2, 0)]


def test_no_pump_is_planned_against_a_full_tank_to_make_up_for_a_low_one():
    # The hill can never reach its target, so every plan breaks a limit of a higher rank than cost.
    site = lift(demand=20, level=9.9, outages=[outage("other", 0, 4)])
    site["tanks"]["hill"] = tank(end_level="9 m")
    site["pumps"]["other"] = pump(end="hill")
    plan = planned(posed(site, [1, 2, 3, 4]))
    assert list(broken(plan)) == [("end_level", "hill")]
    assert plan.gap is None

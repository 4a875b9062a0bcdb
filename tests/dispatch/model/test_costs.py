"""Costs, on cases solved by hand."""

import pytest
from pytest import approx

from dispatch.trace import Meter
from tests.dispatch.model.cases import (
    drafted,
    hourly,
    lift,
    link,
    planned,
    posed,
    pump,
    runs,
    solved,
    tank,
)


def costs(problem, expected):
    """The MILP and the bill of its replay both come to the sum worked out by hand."""
    plan = planned(problem)
    assert solved(problem).cost == approx(expected, abs=1e-3)
    assert (plan.status, plan.cost) == ("verified", approx(expected, abs=0.02))
    assert plan.gap < 1e-4
    return plan


def test_pumps_in_the_cheapest_hours_and_for_part_of_the_next():
    # 150 m³ are an hour at 1 and half an hour at 2.
    plan = costs(posed(lift(demand=37.5), [5, 1, 2, 4]), 10 * 1 + 5 * 2)
    assert runs(plan.schedule) == [(0, 0), (1, 1), (2.5, 0)]


def test_energy_follows_from_head_and_efficiency():
    station = {"power": None, "head": "36 m", "efficiency": "50%"}
    costs(posed(lift(station=station)), 200 * 1000 * 9.81 * 36 / 0.5 / 3.6e6)


def test_a_second_pump_joins_in_while_that_beats_a_more_expensive_hour():
    modes = [
        {"running": 1, "flow": "100 m3/h", "power": "10 kW"},
        {"running": 2, "flow": "150 m3/h", "power": "20 kW"},
    ]
    # The second pump's 50 m³ cost 0.2 each, and the last 50 m³ cost 0.3 in the hour after.
    plan = costs(posed(lift(station={"count": 2, "modes": modes}), [1, 3, 9, 9]), 20 + 15)
    assert runs(plan.schedule) == [(0, 2), (1, 1), (1.5, 0)]


def test_a_variable_speed_pump_runs_fast_only_when_power_is_cheap():
    modes = [
        {"speed": 0.8, "flow": "50 m3/h", "power": "3 kW"},
        {"speed": 1.0, "flow": "100 m3/h", "power": "10 kW"},
    ]
    plan = costs(posed(lift(station={"modes": modes}), [1, 3, 3, 9]), 10 + 9 + 9)
    orders = [(s.at_s, s.running, s.setting) for s in plan.schedule.switches["lift"]]
    assert orders == [(0, 1, 1.0), (3600, 1, 0.8), (10800, 0, None)]


def two_sources(first, second):
    return {
        "sources": {"first": first, "second": second},
        "zones": {"town": {"demand": "100 m3/h"}},
        "pipes": {"a": link("first", "town"), "b": link("second", "town")},
    }


def contract(per, *tiers, **more):
    *blocks, last = tiers
    tiers = [{"up_to": f"{size} m3", "price": f"{price} /m3"} for size, price in blocks]
    return {"contract": {"per": per, "tiers": [*tiers, {"price": f"{last} /m3"}], **more}}


def test_fees_and_a_chemical_recipe_choose_between_plants():
    recipe = {
        "alum": {"dose": "40 mg/L", "price": "500 /t"},
        "chlorine": {"dose": "5 mg/L", "price": "2 /kg"},
    }
    site = two_sources({"fee": "0.01 /m3"}, {"fee": "0.02 /m3"})
    site["plants"] = {"old": {"recipe": recipe, "capacity": "60 m3/h"}, "new": {"cost": "0.05 /m3"}}
    ends = [("first", "old"), ("second", "new"), ("old", "town"), ("new", "town")]
    site["pipes"] = {f"{a}-{b}": link(a, b) for a, b in ends}
    plan = costs(posed(site), 240 * (0.01 + 0.02 + 0.01) + 160 * 0.07)
    assert plan.outcome.costs.treatment == approx(240 * 0.03 + 160 * 0.05)


@pytest.mark.parametrize(
    ("per", "at", "state", "cheap"),
    [
        ("period", 0, {}, 4 * 60),
        ("day", 0, {}, 60),
        ("day", 0, {"today": {"first": 45}}, 15),
        ("day", 22, {"today": {"first": 45}}, 15 + 60),
        ("month", 22, {"this_month": {"first": 20}}, 40),
        ("month", 26 * 24 + 22, {"this_month": {"first": 500}}, 60),
    ],
)
def test_a_rising_tier_is_bought_up_to_its_end(per, at, state, cheap):
    site = two_sources(contract(per, (60, 1), 3), {"fee": "2 /m3"})
    costs(posed(site, at=at, **state), cheap * 1 + (400 - cheap) * 2)


def test_a_volume_discount_is_not_taken_before_it_is_earned():
    # An LP would buy all 400 m³ in the second tier, for 400. They really cost 900 + 100.
    site = two_sources(contract("day", (300, 3), 1), {"fee": "2 /m3"})
    plan = costs(posed(site), 800)
    assert max(plan.outcome.flows_m3s["first"]) == 0


def test_a_volume_discount_is_taken_once_it_pays():
    site = two_sources(contract("month", (300, 3), 1, bought="200 m3"), {"fee": "2 /m3"})
    costs(posed(site), 100 * 3 + 300 * 1)


@pytest.mark.parametrize(
    ("charge", "peak", "expected"),
    [(0.5, 10, 20 + 5), (5, 10, 10 + 30), (5, 20, 20), (5, 0, 10 + 30 + 50), (5, 19, 20 + 5)],
)
def test_a_demand_charge_counts_only_above_the_peak_already_set(charge, peak, expected):
    tariffs = {"grid": {"price": "1 /kWh", "demand_charge": f"{charge} /kW"}}
    site = lift(station={"count": 2}, tariffs=tariffs)
    costs(posed(site, [1, 3, 9, 9], peaks={"grid": peak * 1e3}), expected)


def test_two_stations_take_turns_to_keep_the_peak_down():
    site = lift(demand=25, tariffs={"grid": {"price": "1 /kWh", "demand_charge": "5 /kW"}})
    site["tanks"]["hill"] = tank()
    site["zones"]["farms"] = {"demand": "25 m3/h"}
    site["pumps"]["other"] = pump(end="hill")
    site["pipes"]["lane"] = link("hill", "farms")
    costs(posed(site, [1, 2, 9, 9]), 10 + 20 + 50)


def test_a_two_way_main_runs_one_way_and_then_the_other():
    site = {
        "sources": {"spring": {"max_flow": "50 m3/h"}},
        "tanks": {"west": tank(0, max_level="0.01 m"), "east": tank(0)},
        "zones": {"town": {"demand": "100 m3/h", "pattern": "late"}},
        "patterns": {"late": {"values": [0, 0, 1, 1], "step": "1 h"}},
        "pipes": {
            "in": link("spring", "west"),
            "out": link("west", "town"),
            "cross": link("west", "east", two_way=True, capacity="50 m3/h", cost="0.1 /m3"),
        },
    }
    # West holds 1 m³, so 99 must go east and come back.
    costs(posed(site), 2 * 99 * 0.1)
    assert hourly(drafted(posed(site)).trace, Meter("link", "cross"), 4)[1:3] != [0, 0]


def test_a_free_start_begins_full_enough_to_pump_nothing():
    problem = posed(lift(demand=300, level=1, planning={"free_start": True}))
    # The full tower gives 1,000 of the 1,200 m³.
    costs(problem, 20)
    assert drafted(problem).problem.state.levels == {"tower": approx(10)}


def test_a_free_start_still_meets_a_stated_end_level():
    site = lift(demand=100, tower={"end_level": "9 m"}, planning={"free_start": True})
    costs(posed(site), 30)


def test_negative_prices_fill_the_tank_and_spill_nothing():
    # Only what the town draws makes room: 200 m³ in all.
    plan = costs(posed(lift(level=10), [-1, -1, -1, -1]), -20)
    assert max(plan.outcome.levels_m["tower"]) <= 10


@pytest.mark.parametrize("prices", [[-1, -1, -1, -1], [1, 1, -1, -1], [-1, 1, -1, 1]])
@pytest.mark.parametrize(
    "way_back",
    [
        {"pipes": {"back": link("tower", "sump")}},
        {"pipes": {"back": link("sump", "tower", two_way=True, cost="0.001 /m3")}},
        {"pumps": {"back": pump("tower", "sump")}},
        {"valves": {"back": link("tower", "sump")}},
    ],
)
def test_negative_prices_pump_nothing_in_circles(way_back, prices):
    site = lift(demand=0, level=10, pumps={"lift": pump("sump", "tower")})
    site["tanks"]["sump"] = tank(5)
    site["pipes"]["inlet"] = link("well", "sump")
    for section, links in way_back.items():
        site[section] = site.get(section, {}) | links
    assert costs(posed(site, prices), 0).outcome.energy_kwh == 0


def test_water_that_is_needed_below_still_comes_down_at_negative_prices():
    site = lift(demand=0, level=5, pumps={"lift": pump("sump", "tower")})
    site["tanks"] = {"tower": tank(5, end_level="0 m"), "sump": tank(0)}
    site["zones"]["valley"] = {"demand": "50 m3/h"}
    site["pipes"] |= {"back": link("tower", "sump"), "low": link("sump", "valley")}
    trace = drafted(posed(site, [-1] * 4)).trace
    assert sum(hourly(trace, Meter("link", "back"))) == approx(200)
    assert trace.power["lift"].max() == 0

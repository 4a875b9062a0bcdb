"""The plain water balance, against sums done by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from dispatch.evaluation.limits import violations
from dispatch.schedule import FlowOrder, Schedule, Switch
from dispatch.simulation.mass_balance.replay import run_mass_balance
from dispatch.site.layout import steered
from dispatch.trace import Meter
from tests.dispatch.model.cases import (
    HOUR,
    history,
    hourly,
    lift,
    link,
    outage,
    posed,
    pump,
    runs,
    tank,
)

ON, OFF = (Schedule({"lift": [Switch(0, running)]}) for running in (1, 0))
RULE = {"rule": {"tank": "tower", "on_below": "4.5 m", "off_above": "5.25 m"}}


def summed(trace, rate):
    return rate @ np.diff(trace.times)


def ordered(**flows):
    return Schedule(flows={name: [FlowOrder(0, flow / HOUR)] for name, flow in flows.items()})


def gravity(*ends, **more):
    return {"pipes": {f"{a}_{b}": link(a, b) for a, b in map(str.split, ends)}, **more}


def test_a_pump_obeys_its_schedule_to_the_second():
    schedule = Schedule({"lift": [Switch(0, 0), Switch(1001, 1), Switch(4601, 0)]})
    trace = run_mass_balance(posed(lift()), schedule)
    assert trace.levels["tower"][-1] == approx(5 + 1 - 2)
    assert summed(trace, trace.power["lift"]) == approx(10 * 3.6e6)
    assert trace.schedule == schedule
    assert 0 < np.diff(trace.times).min() <= np.diff(trace.times).max() <= 300
    kinds = {meter.name: meter.kind for meter in trace.flows}
    assert kinds == {
        "well": "source",
        "tower": "tank",
        "town": "zone",
        "lift": "link",
        "main": "link",
    }


def test_an_empty_tank_gives_nothing_more():
    trace = run_mass_balance(posed(lift(level=0.7)), OFF)
    assert hourly(trace, Meter("zone", "town")) == [50, 20, 0, 0]
    assert summed(trace, trace.shortfall["town"]) == approx(130, abs=1e-3)
    assert trace.levels["tower"].min() == approx(0, abs=1e-9)


def test_zones_share_what_reaches_an_empty_tank():
    site = lift(demand=150, level=0)
    site["zones"]["farms"] = {"demand": "50 m3/h"}
    site["pipes"]["lane"] = link("tower", "farms")
    trace = run_mass_balance(posed(site), ON)
    assert [hourly(trace, Meter("zone", zone))[0] for zone in ("town", "farms")] == [75, 25]


def test_a_pump_against_a_full_tank_is_dead_headed_and_nothing_spills():
    trace = run_mass_balance(posed(lift(level=9)), ON)
    assert hourly(trace, Meter("link", "lift")) == [100, 100, 50, 50]
    assert summed(trace, trace.dead_head["lift"]) == approx(HOUR, abs=0.01)
    assert trace.levels["tower"].max() == approx(10)


def test_a_pump_on_an_empty_suction_is_dead_headed():
    site = lift(pumps={"lift": pump("sump")})
    site["tanks"]["sump"] = tank(1)
    trace = run_mass_balance(posed(site), ON)
    assert summed(trace, trace.dead_head["lift"]) == approx(3 * HOUR, abs=0.01)


def test_outages_override_a_schedule():
    site = lift(station={"count": 2}, outages=[outage("lift", 1, 2, count=1), outage("main", 3, 9)])
    trace = run_mass_balance(posed(site, levels={"tower": 1}), Schedule({"lift": [Switch(0, 2)]}))
    assert runs(trace.schedule) == [(0, 2), (1, 1), (2, 2)]
    assert hourly(trace, Meter("zone", "town")) == [50, 50, 50, 0]


def test_a_level_rule_switches_at_its_levels():
    trace = run_mass_balance(posed(lift(station=RULE)), Schedule())
    assert runs(trace.schedule) == [(0, 0), (approx(1, abs=1e-3), 1), (approx(2.5, abs=1e-3), 0)]


@pytest.mark.parametrize("running", [0, 1])
def test_inside_its_band_a_pump_goes_on_as_it_was(running):
    problem = posed(lift(station=RULE), history={"lift": history((-1, running))})
    assert runs(run_mass_balance(problem, Schedule()).schedule)[0] == (0, running)


def test_a_second_pump_starts_when_the_first_cannot_hold_the_level():
    trace = run_mass_balance(posed(lift(demand=190, station=RULE | {"count": 2})), Schedule())
    assert [running for _, running in runs(trace.schedule)] == [0, 1, 2]


def test_ticks_come_to_the_same_as_one_run():
    site, level, past = lift(station=RULE), 5.0, history((0, 0))
    for hour in np.arange(0, 3, 0.25).tolist():
        tick = posed(site, at=hour, levels={"tower": level}, history={"lift": past})
        trace = run_mass_balance(replace(tick, seconds=900), Schedule())
        past += history(*((hour + at, running) for at, running in runs(trace.schedule)))
        level = trace.levels["tower"][-1]
    whole = run_mass_balance(posed(site, [1] * 3), Schedule())
    assert level == approx(whole.levels["tower"][-1], abs=1e-3)


WORKS = {
    "sources": {"river": {}},
    "plants": {"works": {"capacity": "90 m3/h", "min_flow": "20 m3/h", "ramp": "30 m3/h/h"}},
    "tanks": {"tower": tank()},
    "zones": {"town": {"demand": "50 m3/h"}},
}


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        (["river works", "works tower", "tower town"], ["works"]),
        (["river works", "works town", "river tower"], ["river_tower"]),
        (["river works", "works tower", "tower town", "river town"], ["works", "river_town"]),
    ],
)
def test_only_real_choices_are_steered(ends, expected):
    assert steered(posed(WORKS | gravity(*ends)).site) == expected


def test_a_full_tank_shuts_its_inlet():
    site = WORKS | gravity("river works", "works tower", "tower town")
    trace = run_mass_balance(posed(site, levels={"tower": 9.6}), ordered(works=90))
    assert hourly(trace, Meter("plant", "works")) == [90, 50, 50, 50]


@pytest.mark.parametrize(("demand", "first", "second"), [(50, 30, 20), (15, 0, 15), (70, 40, 30)])
def test_a_second_feed_follows_its_order_as_far_as_the_demand_lets_it(demand, first, second):
    site = WORKS | {"plants": {}}
    site["pipes"] = {
        "first": link("tower", "town", capacity="40 m3/h"),
        "second": link("river", "town", capacity="35 m3/h"),
    }
    site["zones"] = {"town": {"demand": f"{demand} m3/h"}}
    trace = run_mass_balance(posed(site), ordered(second=20))
    assert [hourly(trace, Meter("link", name))[0] for name in ("first", "second")] == [
        first,
        second,
    ]


def test_a_tank_that_floats_on_the_main_fills_and_empties_through_it():
    site = lift(pumps={"lift": pump(end="town")})
    site["pipes"]["main"]["two_way"] = True
    trace = run_mass_balance(posed(site), Schedule({"lift": [Switch(0, 1), Switch(HOUR, 0)]}))
    assert hourly(trace, Meter("link", "main")) == [-50, 50, 50, 50]
    assert hourly(trace, Meter("tank", "tower")) == [0, 50, 50, 50]


def test_with_no_plan_the_cheapest_water_tops_a_tank_up_within_the_plants_limits():
    site = WORKS | gravity("river works", "works tower", "tower town", "bulk tower")
    site["sources"] = {"bulk": {"fee": "1 /m3"}, "river": {}}
    problem = posed(site, [1] * 24, flows={"works": 20 / HOUR})
    trace = run_mass_balance(problem, Schedule())
    assert violations(problem, trace) == []
    assert trace.levels["tower"][-1] == approx(8, abs=0.01)
    assert hourly(trace, Meter("source", "bulk"), 24)[-12:] == [0] * 12
    assert list(trace.schedule.flows) == steered(problem.site)


def test_with_no_plan_a_plant_takes_from_its_cheaper_intake_first():
    site = WORKS | gravity("river works", "creek works", "works tower", "tower town")
    site["sources"] = {"river": {"fee": "1 /m3"}, "creek": {"max_flow": "30 m3/h"}}
    trace = run_mass_balance(posed(site, levels={"tower": 8}), Schedule())
    assert [hourly(trace, Meter("source", name))[0] for name in ("creek", "river")] == [30, 20]

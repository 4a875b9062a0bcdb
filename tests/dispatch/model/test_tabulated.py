"""The same model on tabulated modes, as an EPANET site has them. The tables are made up."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from dispatch.evaluation.switching import SwitchingPrices
from dispatch.model.network import FlowEffect, Group, InletValve, Mode, Network, Slope
from dispatch.schedule import Setting
from dispatch.solver.milp import solve
from dispatch.trace import Meter
from tests.dispatch.model.cases import HOUR, history, link, outage, posed, runs, tank

EACH = np.ones(4)
M3H = EACH / HOUR


def problem(prices, level=5, state=None, **more):
    site = {
        "network": "town.inp",
        "sources": {"lake": {}},
        "tanks": {"tower": tank(level)},
        "pumps": {"a": link("lake", "tower"), "b": link("lake", "tower")},
    }
    return posed(site | more, prices, **(state or {}))


def lifting(flow, **kilowatts):
    power = {pump: 1e3 * kw * EACH for pump, kw in kilowatts.items()}
    return FlowEffect({"tower": flow * M3H}, {Meter("source", "lake"): flow * M3H}, power)


def identical_pumps(drawn=50, **more):
    effects = [FlowEffect(), lifting(100, a=10), lifting(150, a=10, b=10)]
    modes = [Mode({"a": Setting(n)}, effect, EACH > 0) for n, effect in enumerate(effects)]
    background = FlowEffect({"tower": -drawn * M3H})
    edges = HOUR * np.arange(5.0)
    free = SwitchingPrices({"a": 0, "b": 0}, {})
    return Network(edges, [Group("station", modes)], free, {"a": ["a", "b"]}, background, **more)


def best(problem, network):
    return solve(problem, network, time_limit=60, gap=0)


def test_identical_pumps_are_planned_as_a_count_and_ordered_by_name():
    solution = best(problem([1, 3, 9, 9]), identical_pumps())
    assert solution.cost == approx(20 + 15)
    assert runs(solution.schedule, "a") == [(0, 1), (1.5, 0)]
    assert runs(solution.schedule, "b") == [(0, 1), (1, 0)]
    assert solution.schedule.flows == {}


def test_the_identical_pump_that_is_running_stays_the_one_that_runs():
    past = {"history": {"a": history((-9, 0)), "b": history((-9, 1))}}
    solution = best(problem([1, 1, 9, 9], state=past), identical_pumps())
    assert runs(solution.schedule, "a") == [(0, 0)]
    assert runs(solution.schedule, "b") == [(0, 1), (2, 0)]


def test_an_outage_of_one_identical_pump_leaves_the_other():
    solution = best(problem([1, 3, 9, 9], outages=[outage("a", 0, 4)]), identical_pumps())
    assert solution.cost == approx(10 + 30)
    assert runs(solution.schedule, "a") == [(0, 0)]


def test_a_fee_on_the_source_is_part_of_the_cost():
    solution = best(problem([1, 3, 9, 9], sources={"lake": {"fee": "0.5 /m3"}}), identical_pumps())
    assert solution.cost == approx(35 + 100)


def test_a_slope_acts_on_the_mean_volume():
    # The tank loses a tenth of what it holds above 400 m³ each hour: x' − x = −(x + x') / 20.
    slope = Slope(400 * EACH, FlowEffect({"tower": -0.1 * M3H}))
    solution = best(
        replace(problem([9] * 4), targets={}), identical_pumps(0, slopes={"tower": slope})
    )
    assert solution.volumes["tower"] == approx(400 + 100 * (19 / 21) ** np.arange(5))


def test_a_full_tank_turns_water_away_only_if_it_has_an_inlet_that_shuts():
    inlet = InletValve(50 * M3H, FlowEffect({"tower": -EACH}))
    assert (
        best(problem([1] * 4, 9), identical_pumps(-50, inlet_valves={"tower": inlet})).slack == []
    )
    overflow = best(problem([1] * 4, 9), identical_pumps(-50)).slack
    assert [(s.limit, s.at_s, round(s.amount)) for s in overflow] == [
        ("tank_walls", 3 * HOUR, 50),
        ("tank_walls", 4 * HOUR, 100),
    ]


def test_a_tank_stays_a_centimetre_off_its_floor():
    solution = best(replace(problem([1, 2, 3, 4], 1), targets={}), identical_pumps())
    assert solution.volumes["tower"][-1] == approx(1)


def test_rounding_alone_keeps_wear_limits_and_its_seed_varies_the_answer():
    flat = problem([1] * 4, planning={"max_starts": 1})
    found = [
        solve(flat, identical_pumps(), time_limit=60, branch=False, seed=seed) for seed in range(6)
    ]
    assert [(each.cost, each.slack) for each in found] == [(approx(20), [])] * 6
    assert len({str(each.schedule) for each in found}) > 1


def test_it_gives_up_at_its_time_limit():
    with pytest.raises(TimeoutError):
        solve(problem([1, 3, 9, 9]), identical_pumps(), time_limit=0)
